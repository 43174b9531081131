//! The model's two ends: the logits and the loss, and the embeddings' gradients.

use std::ops::Range;

use anyhow::Result;

use super::pass::Pass;
use super::weights::FINAL_NORM;
use super::workspace::HeadGradient;
use super::{EMBED_IN, Span};
use crate::device::WeightGradient;

impl Pass<'_> {
    /// The rows that have a target.
    fn last_rows(&self, count: usize) -> Range<usize> {
        self.rows().end - count..self.rows().end
    }

    /// What the output embedding multiplies, for the last `count` rows.
    fn head_input(&mut self, count: usize) -> Result<Span> {
        let work = &self.model.workspace;
        let (stream, normed) = (work.stream.rows(self.last_rows(count)), work.head_normed.rows(0..count));
        match self.model.config.gemma {
            Some(_) => self.norm(stream, normed, FINAL_NORM, work.head_input.first(count), false)?,
            None => self.device.rms_norm(stream, normed)?,
        }
        Ok(work.head_input.first(count))
    }

    pub(super) fn last_logits(&mut self) -> Result<Vec<f32>> {
        let (input, logits) = (self.head_input(1)?, self.model.workspace.logits);
        self.device.linear(input, self.model.config.embed_out(), logits, false)?;
        self.device.read(logits)
    }

    /// The loss, and with `backward` the head's backward pass too, while each block of logits is at hand.
    pub(super) fn head(&mut self, targets: usize, backward: bool) -> Result<()> {
        let (input, embedding, work) =
            (self.head_input(targets)?, self.model.config.embed_out(), &self.model.workspace);
        let is_gemma = self.model.config.gemma.is_some();
        let d_input = if is_gemma { work.branch } else { work.d_normed }.first(targets);
        let shrinks = backward && work.head_gradient == HeadGradient::Tied && self.device.shrinks_logits();
        let mut start = 0;
        while start < targets {
            // Shrunk rows stay at the front, two in the room of one, so every block but the last is even.
            let free = if shrinks { start / 2..work.logits.rows } else { 0..work.logits.rows };
            let rows = start..if targets - start <= free.len() {
                targets
            } else {
                start + (free.len() / 2 * 2).max(1)
            };
            let logits = work.logits.rows(free).first(rows.len());
            self.device.linear(input.rows(rows.clone()), embedding, logits, false)?;
            self.device.cross_entropy(logits, start, 1.0 / targets as f32)?;
            if backward {
                self.device.linear_backward(logits, embedding, d_input.rows(rows.clone()), false)?;
                if let HeadGradient::Summed(sum) = work.head_gradient {
                    self.device.outer_product(logits, input.rows(rows.clone()), sum, start > 0)?;
                }
            }
            if shrinks {
                self.device.shrink_logits(logits)?;
            }
            start = rows.end;
        }
        if !backward {
            return Ok(());
        }
        match work.head_gradient {
            HeadGradient::Summed(sum) => self.device.apply(embedding, WeightGradient::Dense(sum))?,
            HeadGradient::FromLogits => self
                .device
                .apply(embedding, WeightGradient::Product { input, d_output: work.logits.first(targets) })?,
            HeadGradient::Tied | HeadGradient::Frozen => {}
        }
        let (normed, rows) = (work.head_normed.rows(0..targets), self.last_rows(targets));
        if rows.start > 0 {
            self.device.clear(work.d_stream.first(rows.start))?;
        }
        if is_gemma {
            self.norm_backward(normed, FINAL_NORM, d_input, work.d_stream.rows(rows), false)
        } else {
            self.device.rms_norm_backward(normed, d_input, work.d_stream.rows(rows), false)
        }
    }

    pub(super) fn embedding_backward(&mut self, targets: usize) -> Result<()> {
        let work = &self.model.workspace;
        let [token_rows] = self.own([work.d_stream]);
        self.scale_as_embedded(token_rows)?;
        let gradient = match work.head_gradient {
            HeadGradient::Frozen => return Ok(()),
            HeadGradient::Tied => WeightGradient::Tied {
                input: work.head_input.first(targets),
                d_logits: work.logits,
                token_rows,
            },
            HeadGradient::FromLogits | HeadGradient::Summed(_) => WeightGradient::TokenRows(token_rows),
        };
        self.device.apply(EMBED_IN, gradient)
    }
}
