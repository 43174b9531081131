//! The block, which reads the model's design from top to bottom. Each half stands beside its backward pass.

use anyhow::Result;

use super::pass::{Pass, SavedActivations};
use crate::device::{Attending, Direction};
use crate::model::{Part, WeightId};
use crate::workspace::{BlockBuffers, Normed, Span, WeightedNorm};

/// How a branch ends: in a linear map, and in some designs a norm.
struct End {
    input: Span,
    weight: WeightId,
    norm: Option<WeightId>,
    normed: Normed,
}

impl Pass<'_> {
    pub(super) fn block(&mut self, layer: usize) -> Result<()> {
        let work = self.work;
        if let Some(&input) = work.block_inputs.get(layer) {
            let [stream, input] = self.own([work.stream, input]);
            self.device.copy(stream, input)?;
        }
        self.saved = work.saved_activations.get(layer).map(|&span| SavedActivations {
            span,
            place: 0,
            direction: Direction::Forward,
        });
        self.attention(layer)?;
        self.mlp(layer, true)
    }

    pub(super) fn block_backward(&mut self, layer: usize) -> Result<()> {
        let work = self.work;
        if let Some(&input) = work.block_inputs.get(layer) {
            let [input, stream] = self.own([input, work.stream]);
            self.device.copy(input, stream)?;
            self.saved = work.saved_activations.get(layer).map(|&span| SavedActivations {
                span,
                place: 0,
                direction: Direction::Backward,
            });
            self.attention(layer)?;
            // The backward pass needs the last matmul only for a norm of it.
            self.mlp(layer, self.model.config.design.norms_branches)?;
        }
        self.mlp_backward(layer)?;
        self.attention_backward(layer)
    }

    fn buffers(&self, layer: usize) -> BlockBuffers {
        self.work.blocks[layer].rows(self.rows())
    }

    fn attending(&self, layer: usize) -> Attending {
        let BlockBuffers { mixed, log_sums, .. } = self.buffers(layer);
        // Attention looks back, so it takes q, k and v from row 0.
        let qkv = self.work.blocks[layer].qkv.values.first(self.rows().end);
        Attending {
            qkv,
            mixed,
            log_sums,
            sequences: self.sequences,
            attention_window: self.model.config.attention_window(layer),
        }
    }

    /// The matrices that make q, k and v, each with the buffer that it writes.
    fn projections(
        &self,
        layer: usize,
        qk: Span,
        qkv: Span,
    ) -> impl Iterator<Item = (WeightId, Span)> + use<> {
        let qk = if self.model.config.design.has_qk_norm_weights() { qk } else { qkv };
        let targets = [(Part::Qkv, qkv), (Part::Query, qk), (Part::Key, qk), (Part::Value, qkv)];
        targets.map(|(part, target)| Some((self.find(layer, part)?, target))).into_iter().flatten()
    }

    fn qk_norm_weights(&self, layer: usize) -> Result<[WeightId; 2]> {
        Ok([self.weight(layer, Part::QueryNorm)?, self.weight(layer, Part::KeyNorm)?])
    }

    fn attention_end(&self, layer: usize) -> Result<End> {
        let (block, norm) = (self.buffers(layer), self.find(layer, Part::AttendedNorm));
        Ok(End { input: block.mixed, weight: self.weight(layer, Part::Out)?, norm, normed: block.attended })
    }

    fn attention(&mut self, layer: usize) -> Result<()> {
        let (config, work, block) = (&self.model.config, self.work, self.buffers(layer));
        let ([stream, qk], qkv, design) =
            (self.own([work.stream, work.qk]), block.qkv.values, &config.design);
        self.norm(stream, block.attention_input, self.find(layer, Part::AttentionNorm), false)?;
        for (weight, output) in self.projections(layer, qk, qkv) {
            self.linear(block.attention_input.output, weight, output, false)?;
        }
        if design.has_qk_norm_weights() {
            let target = WeightedNorm { normed: block.qk, output: qkv };
            self.device.weighted_norm(qk, target, &self.qk_norm_weights(layer)?, false)?;
        }
        if design.norms_heads && !design.has_norm_weights() {
            self.device.qk_norm_and_rope(block.qkv, self.sequences)?;
        } else if design.ropes.is_some() {
            self.device.rope(qkv, self.sequences, config.attention_window(layer), Direction::Forward)?;
        }
        match work.caches.get(layer) {
            Some(&cache) => {
                self.kv_cache()?.attend_cached(qkv, cache, config.attention_window(layer), block.mixed)?
            }
            None => self.device.attend(self.attending(layer))?,
        }
        self.join_stream(self.attention_end(layer)?)
    }

    fn attention_backward(&mut self, layer: usize) -> Result<()> {
        let (config, work, block) = (&self.model.config, self.work, self.buffers(layer));
        let [d_stream, d_mixed, d_qkv, d_qk_normed, d_qk] =
            self.own([work.d_stream, work.d_mixed, work.d_qkv, work.d_qk_normed, work.qk]);
        let (design, input, d_input) =
            (&config.design, block.attention_input, self.d_weighted(d_stream.rows));
        let end = self.attention_end(layer)?;
        let d_branch = self.join_stream_backward(&end)?;
        self.linear_backward(end.input, end.weight, d_branch, d_mixed, false)?;
        self.device.attend_backward(self.attending(layer), d_mixed, d_qkv)?;
        if design.norms_heads && !design.has_norm_weights() {
            self.device.qk_norm_and_rope_backward(block.qkv, d_qkv, self.sequences)?;
        } else if design.ropes.is_some() {
            self.device.rope(d_qkv, self.sequences, config.attention_window(layer), Direction::Backward)?;
        }
        if design.has_qk_norm_weights() {
            let norm_weights = self.qk_norm_weights(layer)?;
            self.device.weighted_norm_backward(block.qk, &norm_weights, [d_qkv, d_qk_normed, d_qk], false)?;
            norm_weights
                .into_iter()
                .try_for_each(|norm_weight| self.step_norm_weight(block.qk, norm_weight, d_qkv))?;
        }
        for (place, (weight, d_output)) in self.projections(layer, d_qk, d_qkv).enumerate() {
            self.linear_backward(input.output, weight, d_output, d_input, place > 0)?;
        }
        self.norm_backward(input.normed, self.find(layer, Part::AttentionNorm), d_input, d_stream, true)
    }

    fn expansions(&self, layer: usize) -> impl Iterator<Item = WeightId> + use<> {
        [Part::Gate, Part::Up].map(|part| self.find(layer, part)).into_iter().flatten()
    }

    fn mlp_end(&self, layer: usize) -> Result<End> {
        let (block, norm) = (self.buffers(layer), self.find(layer, Part::MlpOutputNorm));
        Ok(End {
            input: block.activated,
            weight: self.weight(layer, Part::Down)?,
            norm,
            normed: block.mlp_output,
        })
    }

    fn mlp(&mut self, layer: usize, joins_stream: bool) -> Result<()> {
        let ([stream], block) = (self.own([self.work.stream]), self.buffers(layer));
        self.norm(stream, block.mlp_input, self.find(layer, Part::MlpNorm), false)?;
        let input = block.mlp_input.output;
        if self.model.config.design.is_gated {
            self.expansions(layer).try_for_each(|weight| self.linear(input, weight, block.hidden, false))?;
            self.device.glu(block.hidden, block.activated)?;
        } else {
            self.linear_and_activate(input, self.weight(layer, Part::Up)?, block.hidden, block.activated)?;
        }
        self.saved.take_if(|_| !self.model.config.design.norms_branches);
        let joined = if joins_stream { self.join_stream(self.mlp_end(layer)?) } else { Ok(()) };
        self.saved = None;
        joined
    }

    fn mlp_backward(&mut self, layer: usize) -> Result<()> {
        let (work, block) = (self.work, self.buffers(layer));
        let [d_stream, d_activated] = self.own([work.d_stream, work.d_activated]);
        let (input, d_input) = (block.mlp_input, self.d_weighted(d_stream.rows));
        let end = self.mlp_end(layer)?;
        let d_branch = self.join_stream_backward(&end)?;
        let d_hidden = if self.model.config.design.is_gated {
            self.linear_backward(end.input, end.weight, d_branch, d_activated, false)?;
            self.device.glu_backward(block.hidden, d_activated).map(|()| block.hidden)?
        } else {
            self.activate_and_linear_backward([block.hidden, end.input], end.weight, d_branch, d_activated)?;
            d_activated
        };
        for (place, weight) in self.expansions(layer).enumerate() {
            self.linear_backward(input.output, weight, d_hidden, d_input, place > 0)?;
        }
        self.norm_backward(input.normed, self.find(layer, Part::MlpNorm), d_input, d_stream, true)
    }

    fn join_stream(&mut self, End { input, weight, norm, normed }: End) -> Result<()> {
        let [stream, branch] = self.own([self.work.stream, self.work.branch]);
        if norm.is_none() {
            return self.linear(input, weight, stream, true);
        }
        self.linear(input, weight, branch, false)?;
        self.norm(branch, WeightedNorm { normed, output: stream }, norm, true)
    }

    /// Returns the gradient of the map's output.
    fn join_stream_backward(&mut self, &End { norm, normed, .. }: &End) -> Result<Span> {
        let [d_stream, d_branch] = self.own([self.work.d_stream, self.work.branch]);
        if norm.is_none() {
            return Ok(d_stream);
        }
        self.norm_backward(normed, norm, d_stream, d_branch, false).map(|()| d_branch)
    }
}
