//! The LM head's cross-entropy and both its gradients, over a sample of the vocabulary.
//!
//! A token that was drawn by chance counts for as many as it stands for, so the loss and the input's gradient are nearly
//! right on average. Without those tokens nothing would lower the tail's probability, which costs a few hundredths of a nat.
//! Their own rows get no gradient: Adafactor would take a large step on a row that it sees so seldom.

use std::ops::Range;

use anyhow::Result;
use fearless_simd::dispatch;
use optim_core::matmul::{Matrix, MatrixMut};

use super::arena::Aligned;
use super::lm_head::Head;
use super::weights::{Precision, Rows};
use super::{isa, rowwise, token_sample};

/// The rows that are gathered for one matmul.
const GATHERED: usize = 192;
const ALL: Range<usize> = 0..usize::MAX;

/// Of the last step.
#[derive(Default)]
pub struct SampledSoftmax {
    /// The tokens whose rows have a gradient, in order. With none, that step took the whole vocabulary.
    pub likely: Vec<u32>,
    /// `[targets, sampled]`, with the likely tokens first.
    d_logits: Aligned<f32>,
    sampled: usize,
}

/// Calls `work(places, rows)` on the chosen tokens' weights in f32, a few at a time.
fn gathering(
    weights: Rows<'_>,
    chosen: &[(u32, f32)],
    mut work: impl FnMut(Range<usize>, Matrix<'_, f32>) -> Result<()>,
) -> Result<()> {
    let mut room = Aligned::zeros(GATHERED * weights.columns)?;
    chosen.chunks(GATHERED).zip((0..).step_by(GATHERED)).try_for_each(|(part, first)| {
        dispatch!(isa::level(), _ => for (row, &(token, _)) in room.chunks_exact_mut(weights.columns).zip(part) {
            weights.zip_row(token as usize, row, |value, weight| *value = weight);
        });
        work(first..first + part.len(), Matrix::new(&room, part.len(), weights.columns)?)
    })
}

impl SampledSoftmax {
    /// The sum of the losses, and in `d_input` the gradient of their mean. `None` if `most` tokens will not do.
    pub fn loss(
        &mut self,
        head: &Head<'_>,
        weights: Rows<'_>,
        most: usize,
        scratch: &mut [f32],
        d_input: &mut [f32],
    ) -> Result<Option<f64>> {
        self.likely.clear();
        let chosen = if most > 0 { token_sample::choose(head, weights, most, scratch)? } else { None };
        let Some(chosen) = chosen else { return Ok(None) };
        self.likely
            .extend(chosen.iter().take_while(|(_, log_chance)| *log_chance == 0.0).map(|(token, _)| token));
        self.sampled = chosen.len();
        let (count, len, width, processor) =
            (head.targets.len(), chosen.len(), head.width(), isa::processor());
        let (logits, input) = (self.d_logits.at_least(count * len)?, Matrix::new(head.input, count, width)?);
        gathering(weights, &chosen, |places, rows| {
            let product = Precision::Bf16.matmul::<f32>(input, rows.transposed());
            Ok(processor.matmul(product, MatrixMut::new(logits, count, len)?.block(ALL, places))?)
        })?;
        let mut loss = 0.0;
        dispatch!(isa::level(), simd => for (row, target) in logits.chunks_exact_mut(len).zip(head.targets) {
            row.iter_mut().zip(&chosen).for_each(|(logit, (_, log_chance))| *logit -= log_chance);
            let own = self.likely.partition_point(|token| token < target);
            loss += f64::from(rowwise::cross_entropy(simd, row, own, 1.0 / count as f32));
        });
        gathering(weights, &chosen, |places, rows| {
            let (adds, d_logits) = (places.start > 0, Matrix::new(logits, count, len)?.block(ALL, places));
            let product = Precision::Bf16.matmul::<f32>(d_logits, rows).added(adds);
            Ok(processor.matmul(product, MatrixMut::new(d_input, count, width)?)?)
        })?;
        Ok(Some(loss))
    }

    /// Writes the likely tokens' rows of the head's gradient at the front of `rows`.
    pub fn weight_gradient(&self, input: Matrix<'_, f32>, rows: &mut [f32]) -> Result<()> {
        let d_logits = Matrix::with_stride(&self.d_logits, input.rows(), self.likely.len(), self.sampled)?;
        let product = Precision::Bf16.matmul::<f32>(d_logits.transposed(), input);
        Ok(isa::processor().matmul(product, MatrixMut::new(rows, self.likely.len(), input.columns())?)?)
    }
}
