//! The kernels that the model is written in: matmul, RMSNorm and LayerNorm, RoPE, attention, SwiGLU and the loss.

use anyhow::Result;

use crate::model::{AttentionWindow, WeightId};
use crate::workspace::{LmHeadLayout, Normed, Span, WeightedNorm, Workspace};

/// How the rows of a batch divide into sequences.
#[derive(Clone, Copy, Debug)]
pub struct Sequences {
    pub count: usize,
    pub length: usize,
    /// The positions before this one are in the KV cache. Above zero only when there is one sequence.
    pub first_new: usize,
}

impl Sequences {
    /// The position of each row that is computed.
    pub fn positions(self) -> impl Iterator<Item = u32> {
        (self.first_new..self.count * self.length).map(move |row| (row % self.length) as u32)
    }
}

/// What picks an embedding's rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lookup {
    Tokens,
    Positions,
}

/// Causal attention. `qkv` has a row for every position, and the outputs one for every new position.
#[derive(Clone, Copy)]
pub struct Attending {
    pub qkv: Span,
    pub mixed: Span,
    pub log_sums: Span,
    pub sequences: Sequences,
    pub attention_window: AttentionWindow,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Forward = 1,
    Backward = -1,
}

/// Where a kernel has `adds`, that chooses between adding to its output and overwriting it. Where it has a
/// weight, it touches only that weight's `outputs` among the columns on its output side.
pub trait Kernels {
    fn reserve(&mut self, workspace: &Workspace) -> Result<()>;
    /// Starts a micro-batch. All ids lie within the vocabulary.
    fn load_tokens(&mut self, inputs: &[u32], targets: &[u32], sequences: Sequences) -> Result<()>;
    fn read(&mut self, span: Span) -> Result<Vec<f32>>;
    fn copy(&mut self, source: Span, target: Span) -> Result<()>;
    fn clear(&mut self, span: Span) -> Result<()>;
    fn scale(&mut self, span: Span, factor: f32) -> Result<()>;
    /// The tokens' rows overwrite the output, and the positions' are added to it.
    fn embed(&mut self, weight: WeightId, lookup: Lookup, output: Span) -> Result<()>;

    /// RMSNorm, or LayerNorm if the model has that, before its weight.
    fn norm(&mut self, input: Span, output: Normed) -> Result<()>;
    fn norm_backward(&mut self, output: Normed, d_output: Span, d_input: Span, adds: bool) -> Result<()>;

    /// Multiplies by a norm's weight.
    fn norm_weight(&mut self, input: Span, weight: WeightId, output: Span, adds: bool) -> Result<()>;

    /// A norm of each stretch that has a scale, and then each norm weight on its own columns.
    fn weighted_norm(
        &mut self,
        input: Span,
        target: WeightedNorm,
        norm_weights: &[WeightId],
        adds: bool,
    ) -> Result<()> {
        let stretches = target.normed.by_head();
        self.norm(input.reshaped(stretches.values.columns), stretches)?;
        norm_weights.iter().try_for_each(|&norm_weight| {
            self.norm_weight(target.normed.values, norm_weight, target.output, adds)
        })
    }

    /// The gradients are those of the output, of `normed`, which a device need not write, and of the input.
    fn weighted_norm_backward(
        &mut self,
        normed: Normed,
        norm_weights: &[WeightId],
        [d_output, d_normed, d_input]: [Span; 3],
        adds: bool,
    ) -> Result<()> {
        norm_weights
            .iter()
            .try_for_each(|&norm_weight| self.norm_weight(d_output, norm_weight, d_normed, false))?;
        let stretches = normed.by_head();
        let [d_normed, d_input] = [d_normed, d_input].map(|span| span.reshaped(stretches.values.columns));
        self.norm_backward(stretches, d_normed, d_input, adds)
    }

    fn add_bias(&mut self, weight: WeightId, output: Span) -> Result<()>;
    /// Hands over the gradient of a norm's weight, which multiplied `input`, or of a bias.
    fn vector_gradient(
        &mut self,
        input: Option<Span>,
        weight: WeightId,
        d_output: Span,
        gradient: Span,
    ) -> Result<()>;

    /// The matmul of a linear layer.
    fn linear(&mut self, input: Span, weight: WeightId, output: Span, adds: bool) -> Result<()>;
    fn linear_backward(&mut self, d_output: Span, weight: WeightId, d_input: Span, adds: bool) -> Result<()>;
    /// `leftᵀ·right`.
    fn transposed_matmul(&mut self, left: Span, right: Span, output: Span, adds: bool) -> Result<()>;

    /// QK-norm and then RoPE, on each head's q and k in place.
    fn qk_norm_and_rope(&mut self, qkv: Normed, sequences: Sequences) -> Result<()>;
    fn qk_norm_and_rope_backward(&mut self, qkv: Normed, d_qkv: Span, sequences: Sequences) -> Result<()>;
    /// RoPE alone.
    fn rope(
        &mut self,
        qkv: Span,
        sequences: Sequences,
        attention_window: AttentionWindow,
        direction: Direction,
    ) -> Result<()>;

    fn attend(&mut self, attending: Attending) -> Result<()>;
    fn attend_backward(&mut self, attending: Attending, d_mixed: Span, d_qkv: Span) -> Result<()>;

    /// GELU or SiLU.
    fn activate(&mut self, input: Span, output: Span) -> Result<()>;
    /// Turns the output's gradient into the input's, in place.
    fn activate_backward(&mut self, input: Span, gradient: Span) -> Result<()>;

    /// For a map that writes all of `hidden`.
    fn linear_and_activate(
        &mut self,
        input: Span,
        weight: WeightId,
        hidden: Span,
        output: Span,
    ) -> Result<()> {
        self.linear(input, weight, hidden, false)?;
        self.activate(hidden, output)
    }

    /// Back through a map, and through the activation of `hidden` that was its input.
    fn activate_and_linear_backward(
        &mut self,
        d_output: Span,
        weight: WeightId,
        hidden: Span,
        d_hidden: Span,
    ) -> Result<()> {
        self.linear_backward(d_output, weight, d_hidden, false)?;
        self.activate_backward(hidden, d_hidden)
    }

    /// SwiGLU or GeGLU: the activation of the first half of each row, times the second half.
    fn glu(&mut self, input: Span, output: Span) -> Result<()>;
    /// Overwrites the input with its gradient.
    fn glu_backward(&mut self, input: Span, d_output: Span) -> Result<()>;

    /// Adds each row's loss to the running sum, and overwrites the logits with `scale` times their
    /// gradient. The rows belong to the targets from `first_target` on, and all targets must come, in order.
    fn cross_entropy(&mut self, logits: Span, first_target: usize, scale: f32) -> Result<()>;

    /// `None` on a device that keeps whole logits and activations.
    fn low_memory(&mut self) -> Option<&mut dyn LowMemoryKernels> {
        None
    }

    /// `None` on a device that generates one text at a time.
    fn batched_kv_cache(&mut self) -> Option<&mut dyn BatchedKvCache> {
        None
    }
}

/// An LM head whose logits never exist whole, and its input.
#[derive(Clone, Copy)]
pub struct StreamedLmHead {
    pub input: Span,
    pub weight: WeightId,
    pub layout: LmHeadLayout,
}

/// The kernels that let fine-tuning keep to a budget of memory.
pub trait LowMemoryKernels {
    /// Whether a short example's step takes only the likely tokens' gradients, and so keeps no logits.
    fn skips_vocabulary(&self) -> bool;
    /// Adds the targets' losses to the running sum, and writes the gradient of their mean.
    fn streamed_loss(&mut self, head: StreamedLmHead, d_input: Option<Span>) -> Result<()>;
    /// Gradient checkpointing: saves the columns that `weight` has written, from `place` of `saved` on, or restores
    /// them. They are kept in bf16 unless the weights are f32.
    fn save_activations(
        &mut self,
        output: Span,
        weight: WeightId,
        saved: Span,
        place: usize,
        direction: Direction,
    ) -> Result<()>;
}

/// A token's place in a KV cache that several texts share.
#[derive(Clone, Copy)]
pub struct KvCacheSlot {
    /// The cache's row for its text's first position.
    pub first_row: usize,
    pub position: usize,
}

/// Decoding several texts in one pass over the weights.
pub trait BatchedKvCache {
    /// Gives each loaded token its slot, in place of a position in one sequence.
    fn assign_slots(&mut self, cache_slots: &[KvCacheSlot]);
    /// Adds each row's key and value to the KV cache, and attends to its own text there.
    fn attend_cached(
        &mut self,
        qkv: Span,
        cache: Span,
        attention_window: AttentionWindow,
        mixed: Span,
    ) -> Result<()>;
}
