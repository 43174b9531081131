//! The Newton–Schulz iteration, with most of its work moved onto the small Gram matrix.
//!
//! One iteration is `X ← P·X`, where `P = a·I + b·A + c·A²` and `A = X·Xᵀ`. The next Gram matrix is
//! then `P·A·P`, so several iterations can run without touching X, while their `P`s are multiplied
//! together. All of these matrices are polynomials in A: they commute, every product of them is
//! symmetric, and only half of each is computed.
//!
//! The catch is rounding. Each iteration multiplies an error in A's null space by `a² ≈ 12`, so X is
//! brought up to date, and A formed afresh, after at most three.
//!
//! These matrices are also near a multiple of I, whose rounding to bf16 would be most of the error. So there
//! the mean of each diagonal is held apart, and never enters a product.

use core::mem::swap;

use crate::backend::MuonScalars;
use crate::matmul::{Matmul, Matrix, MatrixMut};
use crate::simd::{Processor, Real};

const LONGEST_STAGE: usize = 3;
/// With three, an ill-conditioned matrix can leave the range in which the iteration converges.
const LONGEST_STAGE_IN_BF16: usize = 2;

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
    let [mut gram, mut total, mut factor, mut spare] =
        core::array::from_fn(|_| Square { values: squares.next().unwrap_or_default(), shift: R::of(0.0) });
    let in_bf16 = scalars.allows_bf16 && processor.has_bf16_matmul::<R>();
    let small = Squares { processor, side, coefficients: scalars.coefficients, in_bf16 };

    let longest = match uses_stages(rows, columns) {
        false => 1,
        true if in_bf16 => LONGEST_STAGE_IN_BF16,
        true => LONGEST_STAGE,
    };
    let mut left = scalars.steps;
    while left > 0 {
        // The short stage goes first, while the matrix is at its worst conditioned.
        let stage = (left - 1) % longest + 1;
        left -= stage;

        let view = Matrix::whole(x, columns);
        let wide = if is_wide { view } else { view.transposed() };
        processor.matmul_symmetric(Matmul::new(wide, wide.transposed()).allowing_bf16(in_bf16), gram.values);
        small.centre(&mut gram, R::of(0.0));
        small.polynomial(&gram, &mut total);
        for iteration in 1..stage {
            let latest = if iteration == 1 { &total } else { &factor };
            small.multiply(latest, &gram, &mut spare);
            small.multiply(&spare, latest, &mut gram);
            small.polynomial(&gram, &mut factor);
            small.multiply(&factor, &total, &mut spare);
            swap(&mut total, &mut spare);
        }
        if in_bf16 {
            processor.for_parts(next_x, |at, part| {
                part.iter_mut().zip(&x[at..]).for_each(|(next, x)| *next = total.shift * *x)
            });
        }
        let total = Matrix::whole(total.values, side);
        let product = if is_wide { Matmul::new(total, view) } else { Matmul::new(view, total) };
        let product = product.allowing_bf16(in_bf16).added(in_bf16);
        processor.matmul_fitting(product, MatrixMut::whole(next_x, columns));
        swap(&mut x, &mut next_x);
    }
    x
}

/// The matrix `values + shift·I`.
struct Square<'a, R> {
    values: &'a mut [R],
    shift: R,
}

/// Arithmetic on symmetric matrices of one size that commute.
struct Squares {
    processor: Processor,
    side: usize,
    coefficients: [f64; 3],
    in_bf16: bool,
}

impl Squares {
    fn product<'a, R: Real>(&self, left: &'a [R], right: &'a [R]) -> Matmul<'a, R> {
        Matmul::new(Matrix::whole(left, self.side), Matrix::whole(right, self.side))
            .allowing_bf16(self.in_bf16)
    }

    /// Makes `square` its values plus `shift·I`.
    fn centre<R: Real>(&self, square: &mut Square<'_, R>, shift: R) {
        let trace = || square.values.iter().step_by(self.side + 1).map(|value| value.get()).sum::<f64>();
        let moved = if self.in_bf16 { R::of(-trace() / self.side as f64) } else { shift };
        square.values.iter_mut().step_by(self.side + 1).for_each(|diagonal| *diagonal += moved);
        square.shift = shift - moved;
    }

    fn multiply<R: Real>(&self, left: &Square<'_, R>, right: &Square<'_, R>, out: &mut Square<'_, R>) {
        self.processor.matmul_symmetric(self.product(left.values, right.values), out.values);
        if self.in_bf16 {
            let (left_shift, right_shift) = (left.shift, right.shift);
            self.processor.for_parts(out.values, |at, part| {
                let terms = left.values[at..].iter().zip(&right.values[at..]);
                part.iter_mut()
                    .zip(terms)
                    .for_each(|(out, (l, r))| *out += right_shift * *l + left_shift * *r);
            });
            self.centre(out, left.shift * right.shift);
        }
    }

    /// `out ← a·I + b·gram + c·gram²`.
    fn polynomial<R: Real>(&self, gram: &Square<'_, R>, out: &mut Square<'_, R>) {
        let ([a, b, c], shift) = (self.coefficients.map(R::of), gram.shift);
        self.processor.matmul_symmetric(self.product(gram.values, gram.values).scaled(c), out.values);
        let slope = b + (c + c) * shift;
        self.processor.for_parts(out.values, |at, part| {
            part.iter_mut().zip(&gram.values[at..]).for_each(|(out, gram)| *out += slope * *gram)
        });
        self.centre(out, a + (b + c * shift) * shift);
    }
}
