//! Gemma 3's block: a norm with a gain before and after each branch and on each head of q and k,
//! grouped queries, a sliding window in most layers, and a gated MLP.

use anyhow::Result;

use super::pass::Pass;
use super::weights::GemmaWeights;
use super::workspace::GemmaBuffers;
use crate::device::Turn;

impl Pass<'_> {
    pub(super) fn gemma_block(&mut self, layer: usize, own: GemmaBuffers) -> Result<()> {
        let (weights, (block, all_qkv)) = (GemmaWeights::of(layer), self.buffers(layer));
        let (config, work) = (&self.model.config, &self.model.workspace);
        let ([stream, branch, qk], qkv) = (self.own([work.stream, work.branch, work.qk]), block.qkv.values);
        self.norm(stream, block.attention_input, weights.attention_norm, own.attention_gained, false)?;
        for (weight, output) in [(weights.q, qk), (weights.k, qk), (weights.v, qkv)] {
            self.linear(own.attention_gained, weight, output, false)?;
        }
        self.device.rms_norm(qk.reshaped(config.head_size), own.qk.by_head())?;
        self.device.gain(own.qk.values, weights.q_norm, qkv, false)?;
        self.device.gain(own.qk.values, weights.k_norm, qkv, false)?;
        self.device.rotate(qkv, self.sequences, config.reach(layer), Turn::Forward)?;
        self.device.attend(block.attending(all_qkv, self.sequences, config.reach(layer)))?;
        self.linear(block.mixed, weights.out, branch, false)?;
        self.norm(branch, own.attended, weights.attended_norm, stream, true)?;

        self.norm(stream, block.mlp_input, weights.mlp_norm, own.mlp_gained, false)?;
        self.linear(own.mlp_gained, weights.gate, block.hidden, false)?;
        self.linear(own.mlp_gained, weights.up, block.hidden, false)?;
        self.device.gated_gelu(block.hidden, block.activated)?;
        self.linear(block.activated, weights.down, branch, false)?;
        self.norm(branch, own.mlp_output, weights.mlp_output_norm, stream, true)
    }

    pub(super) fn gemma_block_backward(&mut self, layer: usize, own: GemmaBuffers) -> Result<()> {
        let (weights, (block, all_qkv)) = (GemmaWeights::of(layer), self.buffers(layer));
        let (config, work) = (&self.model.config, &self.model.workspace);
        let [d_stream, d_branch, d_activated, d_mixed, d_qkv, d_qk_normed, d_qk] = self.own([
            work.d_stream,
            work.branch,
            work.d_activated,
            work.d_mixed,
            work.d_qkv,
            work.d_qk_normed,
            work.qk,
        ]);
        self.norm_backward(own.mlp_output, weights.mlp_output_norm, d_stream, d_branch, false)?;
        self.linear_backward(block.activated, weights.down, d_branch, d_activated, false)?;
        self.device.gated_gelu_backward(block.hidden, d_activated)?;
        self.linear_backward(own.mlp_gained, weights.gate, block.hidden, d_branch, false)?;
        self.linear_backward(own.mlp_gained, weights.up, block.hidden, d_branch, true)?;
        self.norm_backward(block.mlp_input, weights.mlp_norm, d_branch, d_stream, true)?;

        self.norm_backward(own.attended, weights.attended_norm, d_stream, d_branch, false)?;
        self.linear_backward(block.mixed, weights.out, d_branch, d_mixed, false)?;
        self.device.attend_backward(
            block.attending(all_qkv, self.sequences, config.reach(layer)),
            d_mixed,
            d_qkv,
        )?;
        self.device.rotate(d_qkv, self.sequences, config.reach(layer), Turn::Back)?;
        self.gain_backward(own.qk.values, weights.q_norm, d_qkv, d_qk_normed)?;
        self.gain_backward(own.qk.values, weights.k_norm, d_qkv, d_qk_normed)?;
        let [d_normed_heads, d_heads] = [d_qk_normed, d_qk].map(|span| span.reshaped(config.head_size));
        self.device.rms_norm_backward(own.qk.by_head(), d_normed_heads, d_heads, false)?;
        for (weight, d_output) in [(weights.q, d_qk), (weights.k, d_qk), (weights.v, d_qkv)] {
            self.linear_backward(own.attention_gained, weight, d_output, d_branch, weight != weights.q)?;
        }
        self.norm_backward(block.attention_input, weights.attention_norm, d_branch, d_stream, true)
    }
}
