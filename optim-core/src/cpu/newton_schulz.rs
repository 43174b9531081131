//! The Newton–Schulz iteration, with most of its work moved onto the small Gram matrix.
//!
//! One iteration is `X ← P·X`, where `P = a·I + b·A + c·A²` and `A = X·Xᵀ`. The next Gram matrix is
//! then `P·A·P`, so several iterations can run without touching X, while their `P`s are multiplied
//! together. All of these matrices are polynomials in A: they commute, every product of them is
//! symmetric, and only half of each is computed.
//!
//! The catch is rounding. Each iteration multiplies an error in A's null space by `a² ≈ 12`, so X is
//! brought up to date, and A formed afresh, after at most three.

use core::mem::swap;

use super::matrix::{Matrix, MatrixMut, Product};
use super::{Processor, Real};
use crate::backend::MuonScalars;

const LONGEST_STAGE: usize = 3;

/// For a nearly square matrix the detour saves nothing, so it takes one iteration a stage.
fn uses_stages(rows: usize, columns: usize) -> bool {
    rows.max(columns) / 3 >= rows.min(columns).div_ceil(2)
}

pub(super) fn scratch_len(rows: usize, columns: usize) -> usize {
    let side = rows.min(columns);
    rows * columns + side * side * if uses_stages(rows, columns) { 4 } else { 2 }
}

/// Iterates on the normalised row-major matrix `x`. The result lies in `x` or in `scratch`.
pub(super) fn iterate<'a, R: Real>(
    processor: Processor,
    scalars: &MuonScalars,
    mut x: &'a mut [R],
    columns: usize,
    scratch: &'a mut [R],
) -> &'a [R] {
    let rows = x.len() / columns;
    let (side, is_wide) = (rows.min(columns), rows <= columns);
    let (mut next_x, scratch) = scratch.split_at_mut(x.len());
    let mut squares = scratch.chunks_exact_mut(side * side);
    let [gram, mut total, factor, mut spare] = core::array::from_fn(|_| squares.next().unwrap_or_default());
    let small = Squares { processor, side, coefficients: scalars.coefficients };

    let longest = if uses_stages(rows, columns) { LONGEST_STAGE } else { 1 };
    let mut left = scalars.iterations;
    while left > 0 {
        // The short stage goes first, while the matrix is at its worst conditioned.
        let stage = (left - 1) % longest + 1;
        left -= stage;

        let view = Matrix::whole(x, columns);
        let wide = if is_wide { view } else { view.transposed() };
        processor.multiply_symmetric(Product::new(wide, wide.transposed()), gram);
        small.polynomial(gram, total);
        for iteration in 1..stage {
            let latest = if iteration == 1 { &*total } else { &*factor };
            small.multiply(latest, gram, spare);
            small.multiply(spare, latest, gram);
            small.polynomial(gram, factor);
            small.multiply(factor, total, spare);
            swap(&mut total, &mut spare);
        }
        let total = Matrix::whole(total, side);
        let product = if is_wide { Product::new(total, view) } else { Product::new(view, total) };
        processor.multiply_fitting(product, MatrixMut::whole(next_x, columns));
        swap(&mut x, &mut next_x);
    }
    x
}

/// Arithmetic on symmetric matrices of one size that commute.
struct Squares {
    processor: Processor,
    side: usize,
    coefficients: [f64; 3],
}

impl Squares {
    fn product<'a, R: Real>(&self, left: &'a [R], right: &'a [R]) -> Product<'a, R> {
        Product::new(Matrix::whole(left, self.side), Matrix::whole(right, self.side))
    }

    fn multiply<R: Real>(&self, left: &[R], right: &[R], out: &mut [R]) {
        self.processor.multiply_symmetric(self.product(left, right), out);
    }

    /// `out ← a·I + b·gram + c·gram²`.
    fn polynomial<R: Real>(&self, gram: &[R], out: &mut [R]) {
        let [a, b, c] = self.coefficients.map(R::of);
        self.processor.multiply_symmetric(self.product(gram, gram).scaled(c), out);
        out.iter_mut().zip(gram).for_each(|(out, gram)| *out += b * *gram);
        out.iter_mut().step_by(self.side + 1).for_each(|diagonal| *diagonal += a);
    }
}
