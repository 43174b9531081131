//! A weight as a linear map: its matmul, the input's gradient, and its own gradient by rows.

use std::ops::Range;

use fearless_simd::dispatch;
use optim_core::Error;
use optim_core::cpu::Processor;
use optim_core::matmul::{Matrix, MatrixMut};
use rayon::prelude::*;

use super::weights::{Precision, Rows, Usage};
use crate::model::{Storage, WeightSpec};

const ALL: Range<usize> = 0..usize::MAX;
/// The multiply-adds below which a map's heads stay on one thread.
const LEAST_SHARED_WORK: usize = 1 << 19;

pub struct Linear<'a> {
    pub spec: &'a WeightSpec,
    pub weights: Rows<'a>,
    pub precision: Precision,
}

impl Linear<'_> {
    /// Each head's matrix, and its columns of the output.
    fn heads(&self) -> impl Iterator<Item = (Rows<'_>, Range<usize>)> {
        let (rows, columns) = (self.spec.shape.rows(), self.spec.shape.columns());
        (0..self.spec.shape.matrices()).map(move |head| {
            (self.weights.part(head * rows..(head + 1) * rows), head * columns..(head + 1) * columns)
        })
    }

    fn usage(&self, is_transposed: bool, adds: bool) -> Usage {
        Usage { is_transposed, adds, precision: self.precision }
    }

    /// One token's matmul straight from the stored rows, which packing them would only slow down.
    /// Returns whether that was the case.
    pub fn forward_one_row(&self, input: &[f32], output: &mut [f32], adds: bool) -> bool {
        const ROWS: usize = 128;
        if self.spec.storage != Storage::OutIn || input.len() != self.spec.inputs() {
            return false;
        }
        output[self.spec.outputs.clone()].par_chunks_mut(ROWS).enumerate().for_each(|(index, outputs)| {
            dispatch!(super::isa::level(), simd => {
                for (row, output) in (index * ROWS..).zip(outputs) {
                    *output = if adds { *output } else { 0.0 } + self.weights.dot(simd, row, input);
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
        let (output, usage) = (
            output.block(ALL, self.spec.outputs.clone()),
            self.usage(self.spec.storage == Storage::OutIn, adds),
        );
        if self.spec.storage != Storage::Heads {
            return self.weights.multiply(super::isa::processor(), input, usage, output);
        }
        self.share_rows(input, output, &|processor, input, mut output| {
            self.heads().try_for_each(|(head, columns)| {
                head.multiply(processor, input, usage, output.block(ALL, columns))
            })
        })
    }

    pub fn backward(
        &self,
        d_output: Matrix<'_, f32>,
        d_input: MatrixMut<'_, f32>,
        adds: bool,
    ) -> Result<(), Error> {
        let (d_output, usage) = (
            d_output.block(ALL, self.spec.outputs.clone()),
            self.usage(self.spec.storage != Storage::OutIn, adds),
        );
        if self.spec.storage != Storage::Heads {
            return self.weights.multiply(super::isa::processor(), d_output, usage, d_input);
        }
        self.share_rows(d_output, d_input, &|processor, d_output, mut d_input| {
            self.heads().try_for_each(|(head, columns)| {
                let usage = Usage { adds: adds || columns.start > 0, ..usage };
                head.multiply(processor, d_output.block(ALL, columns), usage, d_input.block(ALL, ALL))
            })
        })
    }

    /// One head's matmul is too small to share, so each thread takes some tokens through all of them.
    fn share_rows(
        &self,
        left: Matrix<'_, f32>,
        output: MatrixMut<'_, f32>,
        work: &RowWork<'_>,
    ) -> Result<(), Error> {
        let worth = (left.rows() * self.spec.shape.len() / (LEAST_SHARED_WORK / 2)).min(left.rows() / 12);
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
    pub precision: Precision,
}

impl OuterProduct<'_> {
    /// Writes these rows of the stored tensor's gradient into `block`, on the calling thread.
    pub fn fill(&self, rows: Range<usize>, block: &mut [f32]) -> Result<(), Error> {
        let (shape, processor) = (self.spec.shape, super::isa::processor().with_threads(1));
        let mut block = MatrixMut::new(block, rows.len(), shape.columns())?;
        let product = |left: Matrix<'_, f32>, left_columns, right, out| {
            processor
                .matmul(self.precision.matmul::<f32>(left.block(ALL, left_columns).transposed(), right), out)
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
