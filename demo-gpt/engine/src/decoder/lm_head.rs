//! The model's two ends: the logits and the loss, and the embeddings' gradients.

use std::ops::Range;

use anyhow::Result;

use super::pass::Pass;
use crate::device::{Lookup, StreamedLmHead, WeightGradient};
use crate::model::{Part, WeightId};
use crate::workspace::{LmHeadGradient, Span};

/// Each stretch, and where it stands when all stand together.
fn gathering(scored: &[Range<usize>]) -> impl Iterator<Item = (Range<usize>, Range<usize>)> {
    scored.iter().scan(0, |end, rows| {
        *end += rows.len();
        Some((rows.clone(), *end - rows.len()..*end))
    })
}

impl Pass<'_> {
    pub(super) fn forward(&mut self) -> Result<()> {
        let [stream] = self.own([self.work.stream]);
        self.device.embed(self.weight(0, Part::Embedding)?, Lookup::Tokens, stream)?;
        self.scale_as_embedded(stream)?;
        if let Some(table) = self.find(0, Part::Positions) {
            self.device.embed(table, Lookup::Positions, stream)?;
        }
        (0..self.model.config.layers).try_for_each(|layer| self.block(layer))
    }

    fn scale_as_embedded(&mut self, span: Span) -> Result<()> {
        let config = &self.model.config;
        if config.design.scales_embeddings {
            self.device.scale(span, (config.width as f32).sqrt())
        } else {
            Ok(())
        }
    }

    fn lm_head_weight(&self) -> Result<WeightId> {
        self.weight(0, if self.model.config.design.is_tied { Part::Embedding } else { Part::Head })
    }

    /// What the LM head multiplies: these stretches of the stream, one after another.
    fn lm_head_input(&mut self, scored: &[Range<usize>]) -> Result<Span> {
        let work = self.work;
        for (rows, gathered) in gathering(scored) {
            self.norm(
                work.stream.rows(rows),
                work.lm_head_input.rows(gathered),
                self.find(0, Part::FinalNorm),
                false,
            )?;
        }
        Ok(work.lm_head_input.output.first(scored.iter().map(Range::len).sum()))
    }

    fn lm_head_input_backward(&mut self, scored: &[Range<usize>], d_input: Span) -> Result<()> {
        let (work, targets) = (self.work, d_input.rows);
        let normed = work.lm_head_input.normed.rows(0..targets);
        let d_normed = work.d_normed.first(targets);
        if let Some(norm_weight) = self.find(0, Part::FinalNorm) {
            self.device.norm_weight(d_input, norm_weight, d_normed, false)?;
            self.step_norm_weight(normed, norm_weight, d_input)?;
        }
        if targets < self.rows().end {
            self.device.clear(work.d_stream.first(self.rows().end))?;
        }
        gathering(scored).try_for_each(|(rows, gathered)| {
            self.device.norm_backward(
                normed.rows(gathered.clone()),
                d_normed.rows(gathered),
                work.d_stream.rows(rows),
                false,
            )
        })
    }

    /// Where they will stand, one row after another.
    pub(super) fn logits(&mut self, rows: &[Range<usize>]) -> Result<Span> {
        let input = self.lm_head_input(rows)?;
        let logits = self.work.logits.first(input.rows);
        if input.rows > 0 {
            self.device.linear(input, self.lm_head_weight()?, logits, false)?;
        }
        Ok(logits)
    }

    /// The loss, and with `backward` the head's backward pass too, while each block of logits is at hand.
    pub(super) fn head(&mut self, scored: &[Range<usize>], backward: bool) -> Result<()> {
        let (input, embedding, work) = (self.lm_head_input(scored)?, self.lm_head_weight()?, self.work);
        let (targets, d_input) = (input.rows, self.d_weighted(input.rows));
        if let LmHeadGradient::Streamed(layout) = work.lm_head_gradient {
            let (head, config) = (StreamedLmHead { input, weight: embedding, layout }, &self.model.config);
            self.low_memory()?.streamed_loss(head, backward.then_some(d_input))?;
            if backward && !config.design.is_tied && config.lora_rank.is_none() {
                self.device.apply(embedding, WeightGradient::Streamed(head, None))?;
            }
            return if backward { self.lm_head_input_backward(scored, d_input) } else { Ok(()) };
        }
        let mut start = 0;
        while start < targets {
            let rows = start..targets.min(start + work.logits.rows);
            let logits = work.logits.first(rows.len());
            self.device.linear(input.rows(rows.clone()), embedding, logits, false)?;
            self.device.cross_entropy(logits, start, 1.0 / targets as f32)?;
            if backward {
                self.device.linear_backward(logits, embedding, d_input.rows(rows.clone()), false)?;
                if let LmHeadGradient::Summed(sum) = work.lm_head_gradient {
                    self.device.transposed_matmul(logits, input.rows(rows.clone()), sum, start > 0)?;
                }
            }
            start = rows.end;
        }
        if !backward {
            return Ok(());
        }
        match work.lm_head_gradient {
            LmHeadGradient::Summed(sum) => self.device.apply(embedding, WeightGradient::Dense(sum))?,
            LmHeadGradient::FromLogits => self
                .device
                .apply(embedding, WeightGradient::Matmul { input, d_output: work.logits.first(targets) })?,
            LmHeadGradient::Tied | LmHeadGradient::Frozen | LmHeadGradient::Streamed(_) => {}
        }
        self.lm_head_input_backward(scored, d_input)
    }

    pub(super) fn embedding_backward(&mut self, targets: usize) -> Result<()> {
        let work = self.work;
        let [token_rows] = self.own([work.d_stream]);
        if let Some(table) = self.find(0, Part::Positions).filter(|&table| !self.model.specs[table].is_frozen)
        {
            self.device.apply(table, WeightGradient::Rows(Lookup::Positions, token_rows))?;
        }
        self.scale_as_embedded(token_rows)?;
        let gradient = match work.lm_head_gradient {
            _ if self.model.config.lora_rank.is_some() => return Ok(()),
            LmHeadGradient::Streamed(layout) if self.model.config.design.is_tied => {
                let head = StreamedLmHead {
                    input: work.lm_head_input.output.first(targets),
                    weight: self.lm_head_weight()?,
                    layout,
                };
                WeightGradient::Streamed(head, Some(token_rows))
            }
            LmHeadGradient::Tied => WeightGradient::Tied {
                input: work.lm_head_input.output.first(targets),
                d_logits: work.logits,
                token_rows,
            },
            _ => WeightGradient::Rows(Lookup::Tokens, token_rows),
        };
        self.device.apply(self.weight(0, Part::Embedding)?, gradient)
    }
}
