//! The paper's decoder, forward and backward, written once over the [`Device`] kernels.
//!
//! Pre-norm, with no biases and no norm gains; q and k are normalised and then rotated; the MLP is
//! four times as wide, with tanh-GELU; the two embeddings are untied.
//!
//! The backward pass hands each weight's gradient to the device as soon as it has finished with that
//! weight, and as the two factors of a product, so the model's gradient never exists whole.

mod config;
mod init;
mod workspace;

use std::ops::Range;

use anyhow::Result;
pub use config::{BlockWeights, EMBED_IN, EMBED_OUT, ModelConfig, Storage, WeightId, WeightSpec};
pub use init::initialize;
use workspace::BlockBuffers;
pub use workspace::{Normed, Purpose, Span, Workspace};

use crate::device::{Device, Sequences, WeightGradient};

/// Whole windows, one after another, and the token that follows each of their tokens.
#[derive(Default)]
pub struct Batch {
    pub inputs: Vec<u32>,
    pub targets: Vec<u32>,
}

pub struct Gpt {
    config: ModelConfig,
    workspace: Workspace,
}

/// Which rows of the workspace a pass computes.
#[derive(Clone, Copy)]
struct Pass {
    sequences: Sequences,
}

impl Pass {
    fn rows(self) -> Range<usize> {
        self.sequences.first_new..self.sequences.count * self.sequences.length
    }

    /// The buffers' rows for this pass. Keys and values start at row 0, since attention looks back.
    fn cut(self, block: &BlockBuffers) -> (BlockBuffers, Span) {
        let rows = self.rows();
        let cut = BlockBuffers {
            attention_input: block.attention_input.rows(rows.clone()),
            qkv: block.qkv.rows(rows.clone()),
            mixed: block.mixed.rows(rows.clone()),
            log_sums: block.log_sums.rows(rows.clone()),
            mlp_input: block.mlp_input.rows(rows.clone()),
            hidden: block.hidden.rows(rows.clone()),
            activated: block.activated.rows(rows.clone()),
        };
        (cut, block.qkv.values.first(rows.end))
    }
}

impl Gpt {
    /// Makes room on `device` for up to `tokens` tokens at a time. Any earlier `Gpt` on it is void.
    pub fn new(
        device: &mut dyn Device,
        config: ModelConfig,
        tokens: usize,
        purpose: Purpose,
    ) -> Result<Self> {
        let workspace = Workspace::new(&config, tokens, purpose);
        device.reserve(&workspace)?;
        Ok(Self { config, workspace })
    }

    /// Adds the batch's loss to the device's running sum.
    pub fn evaluate(&self, device: &mut dyn Device, batch: &Batch) -> Result<()> {
        let pass = self.whole_windows(batch);
        self.forward(device, &batch.inputs, &batch.targets, pass)?;
        self.head(device, pass, false)
    }

    /// The same, and hands the gradient of the batch's mean loss to the device, weight by weight.
    pub fn train(&self, device: &mut dyn Device, batch: &Batch) -> Result<()> {
        let (pass, work) = (self.whole_windows(batch), &self.workspace);
        self.forward(device, &batch.inputs, &batch.targets, pass)?;
        self.head(device, pass, true)?;
        for layer in (0..self.config.layers).rev() {
            if let Some(input) = work.block_inputs.get(layer) {
                device.copy(input.rows(pass.rows()), work.stream.rows(pass.rows()))?;
                self.attention(device, layer, pass)?;
                self.mlp_hidden(device, layer, pass)?;
            }
            self.mlp_backward(device, layer, pass)?;
            self.attention_backward(device, layer, pass)?;
        }
        device.apply(EMBED_IN, WeightGradient::TokenRows(work.d_stream.rows(pass.rows())))
    }

    /// The logits of the token after `tokens`, which continue the `seen` tokens already in the cache.
    pub fn next_logits(&self, device: &mut dyn Device, seen: usize, tokens: &[u32]) -> Result<Vec<f32>> {
        let (work, length) = (&self.workspace, seen + tokens.len());
        let pass = Pass { sequences: Sequences { count: 1, length, first_new: seen } };
        self.forward(device, tokens, &[], pass)?;
        let last = work.head_input.rows(0..1);
        device.rms_norm(work.stream.rows(length - 1..length), last)?;
        device.linear(last.values, EMBED_OUT, work.logits, false)?;
        device.read(work.logits)
    }

    fn whole_windows(&self, batch: &Batch) -> Pass {
        let length = self.config.context;
        Pass { sequences: Sequences { count: batch.inputs.len() / length, length, first_new: 0 } }
    }

    fn forward(&self, device: &mut dyn Device, inputs: &[u32], targets: &[u32], pass: Pass) -> Result<()> {
        let stream = self.workspace.stream.rows(pass.rows());
        device.load_tokens(inputs, targets)?;
        device.embed(EMBED_IN, stream)?;
        for layer in 0..self.config.layers {
            if let Some(input) = self.workspace.block_inputs.get(layer) {
                device.copy(stream, input.rows(pass.rows()))?;
            }
            self.attention(device, layer, pass)?;
            let activated = self.mlp_hidden(device, layer, pass)?;
            device.linear(activated, BlockWeights::of(layer).down, stream, true)?;
        }
        Ok(())
    }

    fn attention(&self, device: &mut dyn Device, layer: usize, pass: Pass) -> Result<()> {
        let (weights, stream) = (BlockWeights::of(layer), self.workspace.stream.rows(pass.rows()));
        let (block, all_qkv) = pass.cut(&self.workspace.blocks[layer]);
        device.rms_norm(stream, block.attention_input)?;
        device.linear(block.attention_input.values, weights.qkv, block.qkv.values, false)?;
        device.norm_and_rotate(block.qkv, pass.sequences)?;
        device.attend(all_qkv, block.mixed, block.log_sums, pass.sequences)?;
        device.linear(block.mixed, weights.out, stream, true)
    }

    fn attention_backward(&self, device: &mut dyn Device, layer: usize, pass: Pass) -> Result<()> {
        let (weights, work) = (BlockWeights::of(layer), &self.workspace);
        let (block, _) = pass.cut(&work.blocks[layer]);
        let [d_stream, d_normed, d_mixed, d_qkv] =
            [work.d_stream, work.d_normed, work.d_mixed, work.d_qkv].map(|span| span.rows(pass.rows()));
        linear_backward(device, block.mixed, weights.out, d_stream, d_mixed)?;
        device.attend_backward(
            block.qkv.values,
            block.mixed,
            block.log_sums,
            d_mixed,
            d_qkv,
            pass.sequences,
        )?;
        device.norm_and_rotate_backward(block.qkv, d_qkv, pass.sequences)?;
        linear_backward(device, block.attention_input.values, weights.qkv, d_qkv, d_normed)?;
        device.rms_norm_backward(block.attention_input, d_normed, d_stream, true)
    }

    /// The MLP up to its last product, which recomputing does not need.
    fn mlp_hidden(&self, device: &mut dyn Device, layer: usize, pass: Pass) -> Result<Span> {
        let (block, _) = pass.cut(&self.workspace.blocks[layer]);
        device.rms_norm(self.workspace.stream.rows(pass.rows()), block.mlp_input)?;
        device.linear(block.mlp_input.values, BlockWeights::of(layer).up, block.hidden, false)?;
        device.gelu(block.hidden, block.activated)?;
        Ok(block.activated)
    }

    fn mlp_backward(&self, device: &mut dyn Device, layer: usize, pass: Pass) -> Result<()> {
        let (weights, work) = (BlockWeights::of(layer), &self.workspace);
        let (block, _) = pass.cut(&work.blocks[layer]);
        let [d_stream, d_normed, d_hidden] =
            [work.d_stream, work.d_normed, work.d_hidden].map(|span| span.rows(pass.rows()));
        linear_backward(device, block.activated, weights.down, d_stream, d_hidden)?;
        device.gelu_backward(block.hidden, d_hidden)?;
        linear_backward(device, block.mlp_input.values, weights.up, d_hidden, d_normed)?;
        device.rms_norm_backward(block.mlp_input, d_normed, d_stream, true)
    }

    /// The loss, and with `backward` the head's backward pass too, while each block of logits is at hand.
    fn head(&self, device: &mut dyn Device, pass: Pass, backward: bool) -> Result<()> {
        let (work, tokens) = (&self.workspace, pass.rows().len());
        let input = work.head_input.rows(0..tokens);
        device.rms_norm(work.stream.first(tokens), input)?;
        for start in (0..tokens).step_by(work.logits.rows) {
            let rows = start..tokens.min(start + work.logits.rows);
            let (block_input, logits) = (input.values.rows(rows.clone()), work.logits.first(rows.len()));
            device.linear(block_input, EMBED_OUT, logits, false)?;
            device.cross_entropy(logits, start, 1.0 / tokens as f32)?;
            if backward {
                device.linear_backward(logits, EMBED_OUT, work.d_normed.rows(rows))?;
                if let Some(gradient) = work.head_gradient {
                    device.outer_product(logits, block_input, gradient, start > 0)?;
                }
            }
        }
        if backward {
            let in_blocks =
                || WeightGradient::Product { input: input.values, d_output: work.logits.first(tokens) };
            device.apply(EMBED_OUT, work.head_gradient.map_or_else(in_blocks, WeightGradient::Dense))?;
            device.rms_norm_backward(
                input,
                work.d_normed.first(tokens),
                work.d_stream.first(tokens),
                false,
            )?;
        }
        Ok(())
    }
}

/// The input's gradient comes first, as it needs the weights that the second call may overwrite.
fn linear_backward(
    device: &mut dyn Device,
    input: Span,
    weight: WeightId,
    d_output: Span,
    d_input: Span,
) -> Result<()> {
    device.linear_backward(d_output, weight, d_input)?;
    device.apply(weight, WeightGradient::Product { input, d_output })
}
