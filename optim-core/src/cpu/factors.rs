//! A linear map's gradient as the two factors of its product.

use core::any::TypeId;
use core::ops::Range;

use super::sparse::Indices;
use super::stored::Unit;
use crate::error::Error;
use crate::matmul::{Matmul, Matrix, MatrixMut};
use crate::shape::Shape;
use crate::simd::{Processor, Real};

/// `leftᵀ·right` for k tokens: `left` is `[k, rows]` and `right` is `[k, columns]`. For a weight that is stored
/// `[outputs, inputs]` they are the output's gradient and the input.
///
/// Every optimizer makes the product a block of rows at a time. Adafactor would have to make it twice, so with
/// few tokens it takes its averages from the factors' `[k, k]` Gram matrices, wherever that costs less. Its step
/// then equals the dense one within rounding and not bit for bit: where the tokens' gradients cancel, it goes
/// back to the product.
///
/// ```
/// # #[cfg(feature = "alloc")] {
/// use optim_core::cpu::{Factors, Gradient};
/// use optim_core::matmul::Matrix;
/// use optim_core::{Cpu, Sgd, Shape, State, Step};
///
/// let (d_output, input) = ([1.0_f32, 2.0], [1.0_f32, 0.0, -1.0]);
/// let factors = Factors::new(Matrix::new(&d_output, 1, 2)?, Matrix::new(&input, 1, 3)?);
/// let (sgd, mut cpu, mut weights) = (Sgd::new(), Cpu::new(), [0.0_f32; 6]);
/// let mut state = State::new(&mut cpu, sgd, Shape::matrix(2, 3)?)?;
/// sgd.step(&mut cpu, &mut state, &mut weights, &Gradient::factors(&factors), Step::new(1.0, 1)?)?;
/// assert_eq!(weights, [-1.0, 0.0, 1.0, -2.0, 0.0, 2.0]);
/// # }
/// # Ok::<(), optim_core::Error>(())
/// ```
#[derive(Clone, Copy)]
pub struct Factors<'a, R, W = R> {
    left: Left<'a, R, W>,
    parts: Parts<'a, R>,
}

type Fill<'a, R> = dyn Fn(Range<usize>, &mut [R]) + Sync + 'a;
type FillFromWeights<'a, R, W> = dyn Fn(Range<usize>, &[W], &mut [R]) + Sync + 'a;

#[derive(Clone, Copy)]
enum Left<'a, R, W> {
    Whole(Matrix<'a, R>),
    Made(&'a Fill<'a, R>),
    FromWeights(&'a FillFromWeights<'a, R, W>),
}

/// All but the left factor.
#[derive(Clone, Copy)]
pub(super) struct Parts<'a, R> {
    pub right: Matrix<'a, R>,
    pub indices: Indices<'a>,
    pub values: &'a [R],
    pub allows_bf16: bool,
}

impl<'a, R: Real> Factors<'a, R> {
    /// Both factors as they are.
    pub fn new(left: Matrix<'a, R>, right: Matrix<'a, R>) -> Self {
        Self::of(Left::Whole(left), right)
    }

    /// For a left factor that is too large to keep. `fill(rows, block)` writes the columns of it that belong to
    /// those rows of the tensor, as `[k, rows.len()]`. It is called from several threads, and more than once.
    pub fn made(fill: &'a Fill<'a, R>, right: Matrix<'a, R>) -> Self {
        Self::of(Left::Made(fill), right)
    }
}

impl<'a, R: Real, W: Unit> Factors<'a, R, W> {
    fn of(left: Left<'a, R, W>, right: Matrix<'a, R>) -> Self {
        Self { left, parts: Parts { right, indices: Indices::new(&[]), values: &[], allows_bf16: false } }
    }

    /// For a left factor that is made from the weights: `fill(rows, weights, block)` is that of
    /// [`made`](Factors::made), and also gets those rows of the weights from before the step. So an
    /// output embedding can make its logits again, and nothing of the vocabulary's size is kept.
    ///
    /// Only a step has the weights. A guard, a norm and an accumulator refuse this form.
    pub fn made_from_weights(fill: &'a FillFromWeights<'a, R, W>, right: Matrix<'a, R>) -> Self {
        Self::of(Left::FromWeights(fill), right)
    }

    /// Adds a few rows, as in [`Gradient::rows`](super::Gradient::rows): a tied embedding's part as an input.
    #[must_use]
    pub fn plus_rows(self, indices: &'a [u32], values: &'a [R]) -> Self {
        Self { parts: Parts { indices: Indices::new(indices), values, ..self.parts }, ..self }
    }

    /// Lets both factors be rounded to bf16, as [`Matmul::allowing_bf16`] does.
    #[must_use]
    pub fn allowing_bf16(self, allows_bf16: bool) -> Self {
        Self { parts: Parts { allows_bf16, ..self.parts }, ..self }
    }
}

/// [`Factors`] without the weights' type. Behind a pointer, a program that has none links no matrix product.
pub(super) trait AnyFactors<R>: Sync {
    fn parts(&self) -> Parts<'_, R>;
    fn check(&self, shape: Shape) -> Result<(), Error>;
    /// The type of the weights that the left factor is made from, if it is.
    fn weight_type(&self) -> Option<TypeId>;
    /// Writes the left factor's columns for `rows`, whose weights these bytes start with.
    fn left(&self, rows: Range<usize>, weights: &[u8], block: &mut [R]);
    /// Writes these rows of the gradient, from their part of the left factor.
    fn matmul(&self, processor: Processor, rows: Range<usize>, left: Matrix<'_, R>, block: &mut [R]);
}

impl<R: Real, W: Unit> AnyFactors<R> for Factors<'_, R, W> {
    fn parts(&self) -> Parts<'_, R> {
        self.parts
    }

    fn check(&self, shape: Shape) -> Result<(), Error> {
        let Parts { right, indices, values, .. } = self.parts;
        if let Left::Whole(left) = self.left {
            Error::check_length("left factor's rows", right.rows(), left.rows())?;
            Error::check_length("left factor's columns", shape.total_rows(), left.columns())?;
        }
        Error::check_length("right factor's columns", shape.columns(), right.columns())?;
        indices.check(values.len(), shape)
    }

    fn weight_type(&self) -> Option<TypeId> {
        matches!(self.left, Left::FromWeights(_)).then(TypeId::of::<W>)
    }

    fn left(&self, rows: Range<usize>, weights: &[u8], block: &mut [R]) {
        let len = rows.len() * self.parts.right.columns().div_ceil(W::WEIGHTS);
        match self.left {
            Left::Whole(left) => left.block(0..usize::MAX, rows).copy_to(block),
            Left::Made(fill) => fill(rows, block),
            Left::FromWeights(fill) => fill(rows, &bytemuck::cast_slice(weights)[..len], block),
        }
    }

    fn matmul(&self, processor: Processor, rows: Range<usize>, left: Matrix<'_, R>, block: &mut [R]) {
        let (Parts { right, indices, values, allows_bf16 }, columns) =
            (self.parts, self.parts.right.columns());
        let product = Matmul::new(left.transposed(), right).allowing_bf16(allows_bf16);
        processor.with_threads(1).matmul_fitting(product, MatrixMut::whole(block, columns));
        for (entry, row) in indices.within(rows) {
            block[row * columns..][..columns]
                .iter_mut()
                .zip(&values[entry * columns..])
                .for_each(|(sum, value)| *sum += *value);
        }
    }
}

impl<R: Real, W> core::fmt::Debug for Factors<'_, R, W> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Factors").field("tokens", &self.parts.right.rows()).finish_non_exhaustive()
    }
}
