//! Causal attention, a block of queries at a time.
//!
//! A block meets only the keys from the start of its window to its own end, which skips most of what is
//! masked. Probabilities are not kept: the backward pass makes them again from each softmax's logarithm.

use std::cell::RefCell;
use std::ops::Range;

use anyhow::Result;
use fearless_simd::dispatch;
use fearless_simd::prelude::*;
use optim_core::cpu::Processor;
use optim_core::matmul::{Matmul, Matrix, MatrixMut};
use rayon::prelude::*;

use super::vector::{LANES, Vector, dot, exp_or_zero, load, softmax, store};
use super::weights::Precision;
use crate::device::{Attending, Sequences};
use crate::model::ModelConfig;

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
    qkv: &'a [f32],
    heads: usize,
    kv_heads: usize,
    head_size: usize,
    window: usize,
    scale: f32,
    sequences: Sequences,
    precision: Precision,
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
    pub fn new(
        qkv: &'a [f32],
        config: &ModelConfig,
        Attending { sequences, attention_window, .. }: Attending,
    ) -> Self {
        let (heads, kv_heads, head_size) = (config.heads, config.kv_heads(), config.head_size);
        Self {
            qkv,
            heads,
            kv_heads,
            head_size,
            window: config.window(attention_window),
            scale: config.score_scale(),
            sequences,
            precision: Precision::F32,
        }
    }

    pub fn within(self, precision: Precision) -> Self {
        Self { precision, ..self }
    }

    pub fn forward(self, mixed: &mut [f32], log_sums: &mut [f32]) -> Result<()> {
        let new = self.sequences.length - self.sequences.first_new;
        let rows = self.sequences.count * new;
        let mixed = grid(MatrixMut::new(mixed, rows, self.width())?, new, self.head_size);
        let log_sums = grid(MatrixMut::new(log_sums, rows, self.heads)?, new, 1);
        self.share(
            mixed.into_iter().zip(log_sums).collect(),
            |index, (mixed, log_sums), processor, scores| {
                self.head(index, processor)?.forward(mixed, log_sums, scores)
            },
        )
    }

    pub fn backward(self, outputs: Outputs<'_>, d_qkv: &mut [f32]) -> Result<()> {
        let (Sequences { count, length, .. }, size, group) =
            (self.sequences, self.head_size, self.heads / self.kv_heads);
        let (d_queries, rest) =
            MatrixMut::new(d_qkv, count * length, self.qkv_width())?.split_at_column(self.width());
        let (d_keys, d_values) = rest.split_at_column(self.kv_heads * size);
        let [d_queries, d_keys, d_values] = [(d_queries, group * size), (d_keys, size), (d_values, size)]
            .map(|(part, columns)| grid(part, length, columns));
        let targets = d_queries.into_iter().zip(d_keys).zip(d_values).map(|((q, k), v)| [q, k, v]).collect();
        // The heads of a group add to the same keys and values, so they stay together.
        self.share(targets, |index, [mut d_queries, mut d_keys, mut d_values], processor, scores| {
            d_keys.rows_mut().chain(d_values.rows_mut()).for_each(|row| row.fill(0.0));
            (0..group).try_for_each(|member| {
                let d_queries = d_queries.block(ALL, member * size..(member + 1) * size);
                let targets = [d_queries, d_keys.block(ALL, ALL), d_values.block(ALL, ALL)];
                self.head(index * group + member, processor)?.backward(outputs, targets, scores)
            })
        })
    }

    fn width(self) -> usize {
        self.heads * self.head_size
    }

    fn qkv_width(self) -> usize {
        (self.heads + 2 * self.kv_heads) * self.head_size
    }

    /// `index` counts through the heads of all sequences.
    fn head(self, index: usize, processor: Processor) -> Result<Head<'a>> {
        let Sequences { count, length, .. } = self.sequences;
        let qkv = Matrix::new(self.qkv, count * length, self.qkv_width())?;
        let (first_row, index) = (index / self.heads * length, index % self.heads);
        let key = self.heads + index / (self.heads / self.kv_heads);
        let [queries, keys, values] = [index, key, key + self.kv_heads].map(|head| {
            qkv.block(first_row..first_row + length, head * self.head_size..(head + 1) * self.head_size)
        });
        Ok(Head { attention: self, processor, first_row, index, queries, keys, values })
    }

    /// Threads take whole targets, or if there is only one, share its matmuls.
    fn share<T: Send>(
        self,
        targets: Vec<T>,
        work: impl Fn(usize, T, Processor, &mut [f32]) -> Result<()> + Sync,
    ) -> Result<()> {
        let (Sequences { count, length, first_new }, is_alone) = (self.sequences, targets.len() == 1);
        let processor =
            if is_alone { super::isa::processor() } else { super::isa::processor().with_threads(1) };
        let one = |(index, target): (usize, T)| {
            SCORES.with_borrow_mut(|scores| {
                scores.resize(scores.len().max(scratch_len(length)), 0.0);
                work(index, target, processor, scores)
            })
        };
        if !is_alone && count * (length - first_new) * length * self.width() >= LEAST_SHARED_WORK {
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
    processor: Processor,
    first_row: usize,
    index: usize,
    queries: Matrix<'a, f32>,
    keys: Matrix<'a, f32>,
    values: Matrix<'a, f32>,
}

const ALL: Range<usize> = 0..usize::MAX;

/// A block of queries by the keys that they can see. Rows are padded to whole vectors.
struct Scores<'a> {
    data: &'a mut [f32],
    queries: Range<usize>,
    keys: Range<usize>,
    stride: usize,
}

impl Scores<'_> {
    fn matrix(&self) -> Result<Matrix<'_, f32>> {
        Ok(Matrix::with_stride(self.data, self.queries.len(), self.keys.len(), self.stride)?)
    }

    /// Each query's position and row.
    fn rows(&mut self) -> impl Iterator<Item = (usize, &mut [f32])> {
        self.queries.clone().zip(self.data.chunks_exact_mut(self.stride))
    }
}

/// Masks all of `row` but the `window` columns that end with `own`. The whole vectors past that are
/// zeroed instead, and the others returned.
#[inline(always)]
fn mask<S: Simd>(simd: S, row: &mut [f32], own: usize, window: usize) -> &mut [f32] {
    let (visible, hidden) = row.split_at_mut((own + 1).next_multiple_of(LANES));
    hidden.fill(0.0);
    visible[..(own + 1).saturating_sub(window)].fill(f32::NEG_INFINITY);
    let last = &mut visible[own / LANES * LANES..];
    let lanes = Vector::from_fn(simd, |lane| lane as f32);
    let infinite = Vector::splat(simd, f32::NEG_INFINITY);
    store(lanes.simd_gt((own % LANES) as f32).select(infinite, load(simd, last, 0.0)), last);
    visible
}

impl Head<'_> {
    /// Each block's queries, and the keys that any of them sees.
    fn blocks(&self) -> impl DoubleEndedIterator<Item = [Range<usize>; 2]> {
        let (Sequences { length, first_new, .. }, window) = (self.attention.sequences, self.attention.window);
        (first_new..length).step_by(block_rows(length)).map(move |start| {
            let end = length.min(start + block_rows(length));
            [start..end, (start + 1).saturating_sub(window)..end]
        })
    }

    fn matmul(&self, product: Matmul<'_, f32>, out: MatrixMut<'_, f32>) -> Result<()> {
        Ok(self.processor.matmul(product.allowing_bf16(self.attention.precision > Precision::F32), out)?)
    }

    /// `scale·left·rightᵀ`, over a block's queries among the rows of `left` and its keys among those of `right`.
    fn scores<'s>(
        &self,
        data: &'s mut [f32],
        [queries, keys]: [Range<usize>; 2],
        [left, right]: [Matrix<'_, f32>; 2],
        scale: f32,
    ) -> Result<Scores<'s>> {
        let stride = keys.len().next_multiple_of(LANES);
        let data = &mut data[..queries.len() * stride];
        let product =
            Matmul::new(left.block(queries.clone(), ALL), right.block(keys.clone(), ALL).transposed());
        self.matmul(
            product.scaled(scale),
            MatrixMut::new(data, queries.len(), stride)?.block(ALL, 0..keys.len()),
        )?;
        Ok(Scores { data, queries, keys, stride })
    }

    fn forward(
        self,
        mut mixed: MatrixMut<'_, f32>,
        mut log_sums: MatrixMut<'_, f32>,
        scratch: &mut [f32],
    ) -> Result<()> {
        let Attention { window, scale, sequences: Sequences { first_new, .. }, .. } = self.attention;
        for block in self.blocks() {
            let (out_rows, seen) = (block[0].start - first_new..block[0].end - first_new, block[1].clone());
            let mut scores = self.scores(scratch, block, [self.queries, self.keys], scale)?;
            let mut log_sums = log_sums.block(out_rows.clone(), ALL);
            dispatch!(super::isa::level(), simd => {
                for ((position, row), log_sum) in scores.rows().zip(log_sums.rows_mut()) {
                    log_sum[0] = softmax(simd, mask(simd, row, position - seen.start, window), 1.0);
                }
            });
            self.matmul(
                Matmul::new(scores.matrix()?, self.values.block(seen, ALL)),
                mixed.block(out_rows, ALL),
            )?;
        }
        Ok(())
    }

    /// Overwrites the queries' gradient, and adds to the keys' and the values'.
    fn backward(
        self,
        outputs: Outputs<'_>,
        targets: [MatrixMut<'_, f32>; 3],
        scratch: &mut [f32],
    ) -> Result<()> {
        let Attention { heads, head_size, window, scale, sequences, .. } = self.attention;
        let [mut d_queries, mut d_keys, mut d_values] = targets;
        let start_of = |position: usize| ((self.first_row + position) * heads + self.index) * head_size;
        let d_mixed = Matrix::with_stride(
            &outputs.d_mixed[start_of(0)..],
            sequences.length,
            head_size,
            heads * head_size,
        )?;
        let (scratch, d_scratch) = scratch.split_at_mut(scratch.len() / 2);
        for block in self.blocks().rev() {
            let mut shares = self.scores(scratch, block.clone(), [self.queries, self.keys], scale)?;
            let mut d_scores = self.scores(d_scratch, block.clone(), [d_mixed, self.values], 1.0)?;
            let [own, seen] = block;
            dispatch!(super::isa::level(), simd => {
                for ((position, shares), (_, d_scores)) in shares.rows().zip(d_scores.rows()) {
                    let head = start_of(position)..start_of(position) + head_size;
                    let expected = dot(simd, &outputs.mixed[head.clone()], &outputs.d_mixed[head]);
                    let log_sum = outputs.log_sums[(self.first_row + position) * heads + self.index];
                    softmax_backward(simd, mask(simd, shares, position - seen.start, window), d_scores, log_sum, expected);
                }
            });
            let (shares, d_scores) = (shares.matrix()?, d_scores.matrix()?);
            let [queries, d_mixed] = [self.queries, d_mixed].map(|matrix| matrix.block(own.clone(), ALL));
            self.matmul(
                Matmul::new(shares.transposed(), d_mixed).added(true),
                d_values.block(seen.clone(), ALL),
            )?;
            self.matmul(
                Matmul::new(d_scores.transposed(), queries).scaled(scale).added(true),
                d_keys.block(seen.clone(), ALL),
            )?;
            self.matmul(
                Matmul::new(d_scores, self.keys.block(seen, ALL)).scaled(scale),
                d_queries.block(own, ALL),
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
