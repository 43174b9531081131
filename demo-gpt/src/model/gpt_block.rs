//! The paper's block: pre-norm, with no biases and no norm gains. q and k are normalised and then
//! rotated, and the MLP is four times as wide, with tanh-GELU.

use anyhow::Result;

use super::Reach;
use super::pass::Pass;
use super::weights::GptWeights;

impl Pass<'_> {
    pub(super) fn gpt_block(&mut self, layer: usize, is_recomputing: bool) -> Result<()> {
        let (weights, (block, all_qkv)) = (GptWeights::of(layer), self.buffers(layer));
        let [stream] = self.own([self.model.workspace.stream]);
        self.device.rms_norm(stream, block.attention_input)?;
        self.linear(block.attention_input.values, weights.qkv, block.qkv.values, false)?;
        self.device.norm_and_rotate(block.qkv, self.sequences)?;
        self.device.attend(block.attending(all_qkv, self.sequences, Reach::Global))?;
        self.linear(block.mixed, weights.out, stream, true)?;

        self.device.rms_norm(stream, block.mlp_input)?;
        self.linear(block.mlp_input.values, weights.up, block.hidden, false)?;
        self.device.gelu(block.hidden, block.activated)?;
        // The backward pass does not need the last product.
        if is_recomputing { Ok(()) } else { self.linear(block.activated, weights.down, stream, true) }
    }

    pub(super) fn gpt_block_backward(&mut self, layer: usize) -> Result<()> {
        let (weights, (block, all_qkv), work) =
            (GptWeights::of(layer), self.buffers(layer), &self.model.workspace);
        let [d_stream, d_normed, d_hidden, d_mixed, d_qkv] =
            self.own([work.d_stream, work.d_normed, work.d_activated, work.d_mixed, work.d_qkv]);
        self.linear_backward(block.activated, weights.down, d_stream, d_hidden, false)?;
        self.device.gelu_backward(block.hidden, d_hidden)?;
        self.linear_backward(block.mlp_input.values, weights.up, d_hidden, d_normed, false)?;
        self.device.rms_norm_backward(block.mlp_input, d_normed, d_stream, true)?;

        self.linear_backward(block.mixed, weights.out, d_stream, d_mixed, false)?;
        self.device.attend_backward(
            block.attending(all_qkv, self.sequences, Reach::Global),
            d_mixed,
            d_qkv,
        )?;
        self.device.norm_and_rotate_backward(block.qkv, d_qkv, self.sequences)?;
        self.linear_backward(block.attention_input.values, weights.qkv, d_qkv, d_normed, false)?;
        self.device.rms_norm_backward(block.attention_input, d_normed, d_stream, true)
    }
}
