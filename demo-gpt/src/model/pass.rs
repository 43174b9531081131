//! One batch on its way through the model, and the layers that both kinds of block are made of.

use std::ops::Range;

use anyhow::Result;

use super::workspace::BlockBuffers;
use super::{Decoder, EMBED_IN, Normed, Span, WeightId};
use crate::device::{Device, Sequences, WeightGradient};

pub(super) struct Pass<'a> {
    pub model: &'a Decoder,
    pub device: &'a mut dyn Device,
    pub sequences: Sequences,
}

impl Pass<'_> {
    /// The rows of the workspace that this pass computes.
    pub fn rows(&self) -> Range<usize> {
        self.sequences.first_new..self.sequences.count * self.sequences.length
    }

    pub fn own<const N: usize>(&self, spans: [Span; N]) -> [Span; N] {
        spans.map(|span| span.rows(self.rows()))
    }

    /// The layer's buffers for this pass, and its qkv from row 0, since attention looks back.
    pub fn buffers(&self, layer: usize) -> (BlockBuffers, Span) {
        let block = self.model.workspace.blocks[layer];
        (block.rows(self.rows()), block.qkv.values.first(self.rows().end))
    }

    pub fn forward(&mut self, inputs: &[u32], targets: &[u32]) -> Result<()> {
        let work = &self.model.workspace;
        let [stream] = self.own([work.stream]);
        self.device.load_tokens(inputs, targets)?;
        self.device.embed(EMBED_IN, stream)?;
        self.scale_as_embedded(stream)?;
        for layer in 0..self.model.config.layers {
            if let Some(input) = work.block_inputs.get(layer) {
                self.device.copy(stream, input.rows(self.rows()))?;
            }
            self.block(layer, false)?;
        }
        Ok(())
    }

    /// Gemma multiplies its embeddings by the root of the width.
    pub fn scale_as_embedded(&mut self, span: Span) -> Result<()> {
        let config = &self.model.config;
        config.gemma.map_or(Ok(()), |_| self.device.scale(span, (config.width as f32).sqrt()))
    }

    fn block(&mut self, layer: usize, is_recomputing: bool) -> Result<()> {
        match self.buffers(layer).0.gemma {
            Some(own) => self.gemma_block(layer, own),
            None => self.gpt_block(layer, is_recomputing),
        }
    }

    pub fn block_backward(&mut self, layer: usize) -> Result<()> {
        let work = &self.model.workspace;
        if let Some(&input) = work.block_inputs.get(layer) {
            let [input, stream] = self.own([input, work.stream]);
            self.device.copy(input, stream)?;
            self.block(layer, true)?;
        }
        match self.buffers(layer).0.gemma {
            Some(own) => self.gemma_block_backward(layer, own),
            None => self.gpt_block_backward(layer),
        }
    }

    pub fn linear(&mut self, input: Span, weight: WeightId, output: Span, adds: bool) -> Result<()> {
        self.device.linear(input, weight, output, adds)?;
        let Some([first, second]) = self.model.specs[weight].adapter else { return Ok(()) };
        let [low] = self.own([self.model.workspace.low_rank[0]]);
        self.device.linear(input, first, low, false)?;
        self.device.linear(low, second, output, true)
    }

    /// The input's gradient comes first, as it needs the weights that a step then overwrites.
    pub fn linear_backward(
        &mut self,
        input: Span,
        weight: WeightId,
        d_output: Span,
        d_input: Span,
        adds: bool,
    ) -> Result<()> {
        self.device.linear_backward(d_output, weight, d_input, adds)?;
        let Some([first, second]) = self.model.specs[weight].adapter else {
            return self.device.apply(weight, WeightGradient::Product { input, d_output });
        };
        let [low, d_low] = self.own(self.model.workspace.low_rank);
        self.device.linear(input, first, low, false)?;
        self.linear_backward(low, second, d_output, d_low, false)?;
        self.linear_backward(input, first, d_low, d_input, true)
    }

    /// A norm with a gain.
    pub fn norm(
        &mut self,
        input: Span,
        normed: Normed,
        gain: WeightId,
        output: Span,
        adds: bool,
    ) -> Result<()> {
        self.device.rms_norm(input, normed)?;
        self.device.gain(normed.values, gain, output, adds)
    }

    pub fn norm_backward(
        &mut self,
        normed: Normed,
        gain: WeightId,
        d_output: Span,
        d_input: Span,
        adds: bool,
    ) -> Result<()> {
        let d_normed = self.model.workspace.d_normed.first(d_input.rows);
        self.gain_backward(normed.values, gain, d_output, d_normed)?;
        self.device.rms_norm_backward(normed, d_normed, d_input, adds)
    }

    pub fn gain_backward(
        &mut self,
        input: Span,
        gain: WeightId,
        d_output: Span,
        d_input: Span,
    ) -> Result<()> {
        self.device.gain(d_output, gain, d_input, false)?;
        let spec = &self.model.specs[gain];
        if spec.is_frozen {
            return Ok(());
        }
        let gradient = self.model.workspace.d_gain.first(spec.shape.len());
        self.device.gain_gradient(input, gain, d_output, gradient)?;
        self.device.apply(gain, WeightGradient::Dense(gradient))
    }
}
