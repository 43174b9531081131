//! Causal attention, a block of queries at a time.
//!
//! A block meets only the keys up to its own end, which skips most of the masked half. Probabilities
//! are not kept: the backward pass makes them again from each softmax's logarithm.

use std::cell::RefCell;
use std::ops::Range;

use anyhow::Result;
use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use optim_core::cpu::{Matrix, MatrixMut, Processor, Product};
use rayon::prelude::*;

use super::vector::{LANES, Vector, dot, exp_or_zero, load, softmax, store};
use crate::device::Sequences;

/// The multiply-adds in all scores below which the heads stay on one thread.
const LEAST_SHARED_WORK: usize = 1 << 17;

thread_local! {
    /// One block's scores and their gradient.
    static SCORES: RefCell<Vec<f32>> = const { RefCell::new(Vec::new()) };
}

/// Small enough to skip most of the mask, and large enough to pay for packing the keys.
fn block_rows(length: usize) -> usize {
    if length <= 128 { 32 } else { 96 }
}

/// The f32 elements that each thread keeps for attention.
pub fn scratch_len(length: usize) -> usize {
    2 * block_rows(length) * length.next_multiple_of(LANES)
}

#[derive(Clone, Copy)]
pub struct Attention<'a> {
    pub qkv: &'a [f32],
    pub heads: usize,
    pub head_size: usize,
    pub sequences: Sequences,
}

/// What the backward pass reads beside q, k and v.
#[derive(Clone, Copy)]
pub struct Outputs<'a> {
    pub mixed: &'a [f32],
    pub log_sums: &'a [f32],
    pub d_mixed: &'a [f32],
}

/// Cuts a matrix into a grid, row by row.
fn grid(mut matrix: MatrixMut<'_, f32>, rows: usize, columns: usize) -> Vec<MatrixMut<'_, f32>> {
    let mut cells = Vec::new();
    while matrix.rows() > 0 {
        let mut strip;
        (strip, matrix) = matrix.split_at_row(rows);
        while strip.columns() > 0 {
            let cell;
            (cell, strip) = strip.split_at_column(columns);
            cells.push(cell);
        }
    }
    cells
}

impl<'a> Attention<'a> {
    pub fn forward(self, mixed: &mut [f32], log_sums: &mut [f32]) -> Result<()> {
        let new = self.sequences.length - self.sequences.first_new;
        let rows = self.sequences.count * new;
        let mixed = grid(MatrixMut::new(mixed, rows, self.width())?, new, self.head_size);
        let log_sums = grid(MatrixMut::new(log_sums, rows, self.heads)?, new, 1);
        self.for_each_head(mixed.into_iter().zip(log_sums).collect(), |head, (mixed, log_sums), scores| {
            head.forward(mixed, log_sums, scores)
        })
    }

    pub fn backward(self, outputs: Outputs<'_>, d_qkv: &mut [f32]) -> Result<()> {
        let Sequences { count, length, .. } = self.sequences;
        let (d_queries, rest) =
            MatrixMut::new(d_qkv, count * length, 3 * self.width())?.split_at_column(self.width());
        let (d_keys, d_values) = rest.split_at_column(self.width());
        let [d_queries, d_keys, d_values] =
            [d_queries, d_keys, d_values].map(|part| grid(part, length, self.head_size));
        let targets = d_queries.into_iter().zip(d_keys).zip(d_values).map(|((q, k), v)| [q, k, v]).collect();
        self.for_each_head(targets, |head, targets, scores| head.backward(outputs, targets, scores))
    }

    fn width(self) -> usize {
        self.heads * self.head_size
    }

    /// `targets` has an entry for each head of each sequence.
    fn for_each_head<T: Send>(
        self,
        targets: Vec<T>,
        work: impl Fn(Head<'a>, T, &mut [f32]) -> Result<()> + Sync,
    ) -> Result<()> {
        let Sequences { count, length, first_new } = self.sequences;
        let qkv = Matrix::new(self.qkv, count * length, 3 * self.width())?;
        let one = |(index, target): (usize, T)| {
            let (first_row, index) = (index / self.heads * length, index % self.heads);
            let part = |part: usize| {
                let start = part * self.width() + index * self.head_size;
                qkv.block(first_row..first_row + length, start..start + self.head_size)
            };
            let head =
                Head { attention: self, first_row, index, queries: part(0), keys: part(1), values: part(2) };
            SCORES.with_borrow_mut(|scores| {
                scores.resize(scores.len().max(scratch_len(length)), 0.0);
                work(head, target, scores)
            })
        };
        if count * (length - first_new) * length * self.width() >= LEAST_SHARED_WORK {
            targets.into_par_iter().enumerate().try_for_each(one)
        } else {
            targets.into_iter().enumerate().try_for_each(one)
        }
    }
}

/// One head of one sequence.
#[derive(Clone, Copy)]
struct Head<'a> {
    attention: Attention<'a>,
    first_row: usize,
    index: usize,
    queries: Matrix<'a, f32>,
    keys: Matrix<'a, f32>,
    values: Matrix<'a, f32>,
}

const ALL: Range<usize> = 0..usize::MAX;

fn multiply(product: Product<'_, f32>, out: MatrixMut<'_, f32>) -> Result<()> {
    Ok(Processor::detect().with_threads(1).multiply(product, out)?)
}

/// A block of queries by the keys that they can see. Rows are padded to whole vectors.
struct Scores<'a> {
    data: &'a mut [f32],
    queries: Range<usize>,
    stride: usize,
}

impl<'a> Scores<'a> {
    /// `scale·left·rightᵀ`, over the rows of `right` that `queries` can see.
    fn of(
        data: &'a mut [f32],
        queries: &Range<usize>,
        left: Matrix<'_, f32>,
        right: Matrix<'_, f32>,
        scale: f32,
    ) -> Result<Self> {
        let stride = queries.end.next_multiple_of(LANES);
        let data = &mut data[..queries.len() * stride];
        let product = Product::new(left, right.block(0..queries.end, ALL).transposed()).scaled(scale);
        multiply(product, MatrixMut::new(data, queries.len(), stride)?.block(ALL, 0..queries.end))?;
        Ok(Self { data, queries: queries.clone(), stride })
    }

    fn matrix(&self) -> Result<Matrix<'_, f32>> {
        Ok(Matrix::with_stride(self.data, self.queries.len(), self.queries.end, self.stride)?)
    }

    /// Each query's position and row.
    fn rows(&mut self) -> impl Iterator<Item = (usize, &mut [f32])> {
        self.queries.clone().zip(self.data.chunks_exact_mut(self.stride))
    }
}

/// Zeros the whole vectors of `row` that lie past `position`, masks the rest, and returns those in sight.
#[inline(always)]
fn mask<S: Simd>(simd: S, row: &mut [f32], position: usize) -> &mut [f32] {
    let (visible, hidden) = row.split_at_mut((position + 1).next_multiple_of(LANES));
    hidden.fill(0.0);
    let last = &mut visible[position / LANES * LANES..];
    let lanes = Vector::from_fn(simd, |lane| lane as f32);
    let infinite = Vector::splat(simd, f32::NEG_INFINITY);
    store(lanes.simd_gt((position % LANES) as f32).select(infinite, load(simd, last, 0.0)), last);
    visible
}

impl Head<'_> {
    fn blocks(&self) -> impl DoubleEndedIterator<Item = Range<usize>> {
        let Sequences { length, first_new, .. } = self.attention.sequences;
        (first_new..length)
            .step_by(block_rows(length))
            .map(move |start| start..length.min(start + block_rows(length)))
    }

    fn scale(&self) -> f32 {
        1.0 / (self.attention.head_size as f32).sqrt()
    }

    fn forward(
        self,
        mut mixed: MatrixMut<'_, f32>,
        mut log_sums: MatrixMut<'_, f32>,
        scratch: &mut [f32],
    ) -> Result<()> {
        let first_new = self.attention.sequences.first_new;
        for block in self.blocks() {
            let out_rows = block.start - first_new..block.end - first_new;
            let mut scores =
                Scores::of(scratch, &block, self.queries.block(block.clone(), ALL), self.keys, self.scale())?;
            let mut log_sums = log_sums.block(out_rows.clone(), ALL);
            dispatch!(Level::new(), simd => {
                for ((position, row), log_sum) in scores.rows().zip(log_sums.rows_mut()) {
                    log_sum[0] = softmax(simd, mask(simd, row, position), 1.0);
                }
            });
            multiply(
                Product::new(scores.matrix()?, self.values.block(0..block.end, ALL)),
                mixed.block(out_rows, ALL),
            )?;
        }
        Ok(())
    }

    fn backward(
        self,
        outputs: Outputs<'_>,
        targets: [MatrixMut<'_, f32>; 3],
        scratch: &mut [f32],
    ) -> Result<()> {
        let Attention { heads, head_size, sequences, .. } = self.attention;
        let [mut d_queries, mut d_keys, mut d_values] = targets;
        let start_of = |position: usize| ((self.first_row + position) * heads + self.index) * head_size;
        let d_mixed = Matrix::with_stride(
            &outputs.d_mixed[start_of(0)..],
            sequences.length,
            head_size,
            heads * head_size,
        )?;
        let (scratch, d_scratch) = scratch.split_at_mut(scratch.len() / 2);
        // The last block sees every key, so going backwards it overwrites what the others add to.
        for block in self.blocks().rev() {
            let (queries, d_mixed) =
                (self.queries.block(block.clone(), ALL), d_mixed.block(block.clone(), ALL));
            let mut shares = Scores::of(scratch, &block, queries, self.keys, self.scale())?;
            let mut d_scores = Scores::of(d_scratch, &block, d_mixed, self.values, 1.0)?;
            dispatch!(Level::new(), simd => {
                for ((position, shares), (_, d_scores)) in shares.rows().zip(d_scores.rows()) {
                    let head = start_of(position)..start_of(position) + head_size;
                    let expected = dot(simd, &outputs.mixed[head.clone()], &outputs.d_mixed[head]);
                    let log_sum = outputs.log_sums[(self.first_row + position) * heads + self.index];
                    softmax_backward(simd, mask(simd, shares, position), d_scores, log_sum, expected);
                }
            });
            let (seen, adds) = (0..block.end, block.end < sequences.length);
            let (shares, d_scores) = (shares.matrix()?, d_scores.matrix()?);
            multiply(
                Product::new(shares.transposed(), d_mixed).added(adds),
                d_values.block(seen.clone(), ALL),
            )?;
            multiply(
                Product::new(d_scores.transposed(), queries).scaled(self.scale()).added(adds),
                d_keys.block(seen.clone(), ALL),
            )?;
            multiply(
                Product::new(d_scores, self.keys.block(seen, ALL)).scaled(self.scale()),
                d_queries.block(block, ALL),
            )?;
        }
        Ok(())
    }
}

/// Turns the visible scores into probabilities, and the probabilities' gradient into the scores'.
#[inline(always)]
fn softmax_backward<S: Simd>(simd: S, scores: &mut [f32], gradient: &mut [f32], log_sum: f32, expected: f32) {
    let (gradient, hidden) = gradient.split_at_mut(scores.len());
    hidden.fill(0.0);
    for (scores, gradient) in scores.chunks_exact_mut(LANES).zip(gradient.chunks_exact_mut(LANES)) {
        let shares = exp_or_zero(load(simd, scores, 0.0) - log_sum);
        store(shares, scores);
        store(shares * (load(simd, gradient, 0.0) - expected), gradient);
    }
}
