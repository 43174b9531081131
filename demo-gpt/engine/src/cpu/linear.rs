//! A weight as a linear map: its product, the input's gradient, and its own gradient by rows.

use std::ops::Range;

use fearless_simd::dispatch;
use optim_core::Error;
use optim_core::cpu::{Element, Matrix, MatrixMut, Processor, Product};
use rayon::prelude::*;

use super::vector::widened_dot;
use crate::model::{Storage, WeightSpec};

const ALL: Range<usize> = 0..usize::MAX;
/// The multiply-adds below which a map's heads stay on one thread.
const LEAST_SHARED_WORK: usize = 1 << 19;

pub struct Linear<'a, W> {
    pub spec: &'a WeightSpec,
    pub weights: &'a [W],
    pub allows_bf16: bool,
}

impl<W: Element<Real = f32>> Linear<'_, W> {
    /// The whole stack as one tall matrix.
    fn stored(&self) -> Result<Matrix<'_, W>, Error> {
        Matrix::new(self.weights, self.spec.shape.total_rows(), self.spec.shape.columns())
    }

    /// Each head's matrix, and its columns of the output.
    fn heads(&self) -> Result<impl Iterator<Item = (Matrix<'_, W>, Range<usize>)>, Error> {
        let (stored, shape) = (self.stored()?, self.spec.shape);
        Ok((0..shape.matrices()).map(move |head| {
            (
                stored.block(head * shape.rows()..(head + 1) * shape.rows(), ALL),
                head * shape.columns()..(head + 1) * shape.columns(),
            )
        }))
    }

    fn product<'a>(&self, left: Matrix<'a, f32>, right: Matrix<'a, W>, adds: bool) -> Product<'a, W> {
        Product::new(left, right).added(adds).allowing_bf16(self.allows_bf16)
    }

    /// One token's product straight from the stored rows, which packing them would only slow down.
    /// Returns whether that was the case.
    pub fn forward_one_row(&self, input: &[f32], output: &mut [f32], adds: bool) -> bool {
        const ROWS: usize = 128;
        if self.spec.storage != Storage::OutIn || input.len() != self.spec.inputs() {
            return false;
        }
        let blocks = output[self.spec.outputs.clone()]
            .par_chunks_mut(ROWS)
            .zip(self.weights.par_chunks(ROWS * input.len()));
        blocks.for_each(|(outputs, weights)| {
            dispatch!(super::isa::level(), simd => {
                for (output, weights) in outputs.iter_mut().zip(weights.chunks_exact(input.len())) {
                    *output = if adds { *output } else { 0.0 } + widened_dot(simd, input, weights);
                }
            })
        });
        true
    }

    pub fn forward(
        &self,
        input: Matrix<'_, f32>,
        mut output: MatrixMut<'_, f32>,
        adds: bool,
    ) -> Result<(), Error> {
        let output = output.block(ALL, self.spec.outputs.clone());
        let right = match self.spec.storage {
            Storage::InOut => self.stored()?,
            Storage::OutIn => self.stored()?.transposed(),
            Storage::Heads => {
                return self.share_rows(input, output, &|processor, input, mut output| {
                    self.heads()?.try_for_each(|(head, columns)| {
                        processor.multiply(self.product(input, head, adds), output.block(ALL, columns))
                    })
                });
            }
        };
        super::isa::processor().multiply(self.product(input, right, adds), output)
    }

    pub fn backward(
        &self,
        d_output: Matrix<'_, f32>,
        d_input: MatrixMut<'_, f32>,
        adds: bool,
    ) -> Result<(), Error> {
        let d_output = d_output.block(ALL, self.spec.outputs.clone());
        let right = match self.spec.storage {
            Storage::InOut => self.stored()?.transposed(),
            Storage::OutIn => self.stored()?,
            Storage::Heads => {
                return self.share_rows(d_output, d_input, &|processor, d_output, mut d_input| {
                    self.heads()?.try_for_each(|(head, columns)| {
                        let product = self.product(
                            d_output.block(ALL, columns.clone()),
                            head.transposed(),
                            adds || columns.start > 0,
                        );
                        processor.multiply(product, d_input.block(ALL, ALL))
                    })
                });
            }
        };
        super::isa::processor().multiply(self.product(d_output, right, adds), d_input)
    }

    /// One head's product is too small to share, so each thread takes some tokens through all of them.
    fn share_rows(
        &self,
        left: Matrix<'_, f32>,
        output: MatrixMut<'_, f32>,
        work: &RowWork<'_>,
    ) -> Result<(), Error> {
        let worth = (left.rows() * self.weights.len() / (LEAST_SHARED_WORK / 2)).min(left.rows() / 12);
        fork(rayon::current_num_threads().min(worth).max(1), left, output, work)
    }
}

type RowWork<'a> = dyn Fn(Processor, Matrix<'_, f32>, MatrixMut<'_, f32>) -> Result<(), Error> + Sync + 'a;

fn fork(
    threads: usize,
    left: Matrix<'_, f32>,
    output: MatrixMut<'_, f32>,
    work: &RowWork<'_>,
) -> Result<(), Error> {
    if threads == 1 {
        return work(super::isa::processor().with_threads(1), left, output);
    }
    let (half, row) = (threads / 2, left.rows() * (threads / 2) / threads);
    let (top, bottom) = output.split_at_row(row);
    let results = rayon::join(
        || fork(half, left.block(0..row, ALL), top, work),
        || fork(threads - half, left.block(row..usize::MAX, ALL), bottom, work),
    );
    results.0.and(results.1)
}

/// A linear map's gradient, as the product of what went into it and what came back.
pub struct OuterProduct<'a> {
    pub spec: &'a WeightSpec,
    pub input: Matrix<'a, f32>,
    /// The weight's own columns alone.
    pub d_output: Matrix<'a, f32>,
    pub allows_bf16: bool,
}

impl OuterProduct<'_> {
    /// Writes these rows of the stored tensor's gradient into `block`, on the calling thread.
    pub fn fill(&self, rows: Range<usize>, block: &mut [f32]) -> Result<(), Error> {
        let (shape, processor) = (self.spec.shape, super::isa::processor().with_threads(1));
        let mut block = MatrixMut::new(block, rows.len(), shape.columns())?;
        let product = |left: Matrix<'_, f32>, left_columns, right, out| {
            processor.multiply(
                Product::new(left.block(ALL, left_columns).transposed(), right)
                    .allowing_bf16(self.allows_bf16),
                out,
            )
        };
        match self.spec.storage {
            Storage::InOut => product(self.input, rows, self.d_output, block),
            Storage::OutIn => product(self.d_output, rows, self.input, block),
            Storage::Heads => {
                for head in rows.start / shape.rows()..rows.end.div_ceil(shape.rows()) {
                    let first = head * shape.rows();
                    let own = rows.start.max(first) - first..rows.end.min(first + shape.rows()) - first;
                    let target;
                    (target, block) = block.split_at_row(own.len());
                    product(
                        self.input,
                        own,
                        self.d_output.block(ALL, head * shape.columns()..(head + 1) * shape.columns()),
                        target,
                    )?;
                }
                Ok(())
            }
        }
    }
}

/// The rows of a gradient to make at a time: enough to pay for packing the other factor, few enough to
/// be still in cache when they are stepped, and in a count that keeps the threads level.
pub fn block_rows(spec: &WeightSpec, threads: usize) -> usize {
    let rows = spec.shape.total_rows();
    let most = (1 << 17) / spec.shape.columns();
    let blocks = rows.div_ceil(most.clamp(192, 768)).next_multiple_of(threads);
    rows.div_ceil(blocks).next_multiple_of(16)
}
