//! The kernels that the model is written in. A device holds the weights, the workspace and the optimizer.

mod filling;
mod lease;
mod updater;

use anyhow::Result;
pub use filling::{FILL_CHUNK, Fill, FillBlocks, fill_rows, quantizing};
use optim_core::Step;
pub use updater::{Training, Updater};

use crate::model::{Reach, WeightId, WeightType};
use crate::workspace::{Gained, HeadLayout, Normed, Span, Workspace};

/// How the rows of a batch divide into sequences.
#[derive(Clone, Copy, Debug)]
pub struct Sequences {
    pub count: usize,
    pub length: usize,
    /// The positions before this one are already cached. Above zero only when there is one sequence.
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
    pub reach: Reach,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    Forward = 1,
    Back = -1,
}

/// A weight's gradient, in whichever form takes the least memory.
#[derive(Clone, Copy)]
pub enum WeightGradient {
    /// A linear layer's gradient `d_outputᵀ · input`, as its two factors.
    Matmul {
        input: Span,
        d_output: Span,
    },
    /// Row i belongs to the row that input i looked up.
    Rows(Lookup, Span),
    /// The sum of both, for an embedding that makes the logits too. `d_logits` starts with a row for each
    /// row of `input`.
    Tied {
        input: Span,
        d_logits: Span,
        token_rows: Span,
    },
    /// The gradient of the LM head whose loss was taken last, and if it is tied, of the input tokens' rows.
    Streamed(StreamedHead, Option<Span>),
    Dense(Span),
}

/// Where a kernel has `adds`, that chooses between adding to its output and overwriting it. Where it has a
/// weight, it touches only that weight's `outputs` among the columns on its output side.
pub trait Device: Send {
    fn weight_type(&self) -> WeightType;
    fn reserve(&mut self, workspace: &Workspace) -> Result<()>;
    fn fill_weights(&mut self, weight: WeightId, fill: &Fill<'_>) -> Result<()>;
    /// For a weight that is stored in blocks, and comes in them.
    fn fill_blocks(&mut self, weight: WeightId, fill: &FillBlocks<'_>) -> Result<()>;
    /// Passes on the weights' little-endian bytes, in as many pieces as suits the device.
    fn read_weights(&mut self, weight: WeightId, sink: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>;
    fn save_optimizer(&mut self) -> Result<Vec<u8>>;
    fn load_optimizer(&mut self, saved: &[u8]) -> Result<()>;

    /// Opens a step. `step` counts the tokens of all its micro-batches.
    fn begin_step(&mut self, step: Step) -> Result<()>;
    /// Steps the weight now, measures its gradient, or adds that to its sum over micro-batches.
    fn apply(&mut self, weight: WeightId, gradient: WeightGradient) -> Result<()>;
    /// Whether the gradients so far were only measured, for clipping. If so, their loss is dropped, and the
    /// same batch must be trained on again.
    fn finish_measuring(&mut self) -> Result<bool>;
    fn end_step(&mut self) -> Result<()>;

    /// The most steps that any weight has skipped because of NaN or infinity.
    fn skipped_steps(&mut self) -> Result<u64>;

    /// Closes the running sum of losses, and starts another.
    fn close_loss(&mut self) -> Result<()>;
    /// The closed sums that are ready and have not been taken yet, oldest first. With `wait`, all of them.
    fn take_losses(&mut self, wait: bool) -> Result<Vec<f64>>;

    /// Starts a micro-batch. All ids lie within the vocabulary.
    fn load_tokens(&mut self, inputs: &[u32], targets: &[u32], sequences: Sequences) -> Result<()>;
    fn read(&mut self, span: Span) -> Result<Vec<f32>>;
    fn copy(&mut self, source: Span, target: Span) -> Result<()>;
    fn clear(&mut self, span: Span) -> Result<()>;
    fn scale(&mut self, span: Span, factor: f32) -> Result<()>;
    /// The tokens' rows overwrite the output, and the positions' are added to it.
    fn embed(&mut self, weight: WeightId, lookup: Lookup, output: Span) -> Result<()>;

    fn norm(&mut self, input: Span, output: Normed) -> Result<()>;
    fn norm_backward(&mut self, output: Normed, d_output: Span, d_input: Span, adds: bool) -> Result<()>;

    fn gain(&mut self, input: Span, weight: WeightId, output: Span, adds: bool) -> Result<()>;

    /// A norm of each stretch that has a scale, and then each gain on its own columns.
    fn norm_and_gain(&mut self, input: Span, target: Gained, gains: &[WeightId], adds: bool) -> Result<()> {
        let stretches = target.normed.by_head();
        self.norm(input.reshaped(stretches.values.columns), stretches)?;
        gains.iter().try_for_each(|&gain| self.gain(target.normed.values, gain, target.output, adds))
    }

    /// The gradients are those of the output, of `normed`, which a device need not write, and of the input.
    fn norm_and_gain_backward(
        &mut self,
        normed: Normed,
        gains: &[WeightId],
        [d_output, d_normed, d_input]: [Span; 3],
        adds: bool,
    ) -> Result<()> {
        gains.iter().try_for_each(|&gain| self.gain(d_output, gain, d_normed, false))?;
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

    fn linear(&mut self, input: Span, weight: WeightId, output: Span, adds: bool) -> Result<()>;
    fn linear_backward(&mut self, d_output: Span, weight: WeightId, d_input: Span, adds: bool) -> Result<()>;
    /// `leftᵀ·right`.
    fn outer_product(&mut self, left: Span, right: Span, output: Span, adds: bool) -> Result<()>;

    /// Normalises each head's q and k in place, and turns them by their position.
    fn norm_and_rotate(&mut self, qkv: Normed, sequences: Sequences) -> Result<()>;
    fn norm_and_rotate_backward(&mut self, qkv: Normed, d_qkv: Span, sequences: Sequences) -> Result<()>;
    /// Turns them without the norm.
    fn rotate(&mut self, qkv: Span, sequences: Sequences, reach: Reach, turn: Turn) -> Result<()>;

    fn attend(&mut self, attending: Attending) -> Result<()>;
    fn attend_backward(&mut self, attending: Attending, d_mixed: Span, d_qkv: Span) -> Result<()>;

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

    /// The activation of the first half of each row, times the second half.
    fn gate(&mut self, input: Span, output: Span) -> Result<()>;
    /// Overwrites the input with its gradient.
    fn gate_backward(&mut self, input: Span, d_output: Span) -> Result<()>;

    /// Adds each row's loss to the running sum, and overwrites the logits with `scale` times their
    /// gradient. The rows belong to the targets from `first_target` on, and all targets must come, in order.
    fn cross_entropy(&mut self, logits: Span, first_target: usize, scale: f32) -> Result<()>;

    /// `None` if the device has none of those kernels.
    fn lean(&mut self) -> Option<&mut dyn Lean> {
        None
    }
}

/// An output embedding whose logits never exist whole, and what it multiplies.
#[derive(Clone, Copy)]
pub struct StreamedHead {
    pub input: Span,
    pub weight: WeightId,
    pub layout: HeadLayout,
}

/// Where a row stands among several texts.
#[derive(Clone, Copy)]
pub struct Seat {
    /// The cache's row for its text's first position.
    pub first_row: usize,
    pub position: usize,
}

/// The kernels that save main memory, or passes over it.
pub trait Lean {
    /// Adds the targets' losses to the running sum, and writes the gradient of their mean.
    fn streamed_loss(&mut self, head: StreamedHead, d_input: Option<Span>) -> Result<()>;
    /// Keeps the columns that `weight` has written, in bf16 unless the weights are f32, from `place` of a tape on, or brings them back.
    fn tape(&mut self, output: Span, weight: WeightId, tape: Span, place: usize, turn: Turn) -> Result<()>;
    /// Says where each loaded token stands, in place of its sequence.
    fn seat(&mut self, seats: &[Seat]);
    /// Adds each row's key and value to the cache, and attends to its own text there.
    fn attend_cached(&mut self, qkv: Span, cache: Span, reach: Reach, mixed: Span) -> Result<()>;
}

/// Whether clipping refused a step because its gradient held NaN or infinity.
pub fn is_non_finite_gradient(error: &anyhow::Error) -> bool {
    use optim_core::Error::{Diverged, NonFiniteGradient};
    use optim_core::model::ModelError;
    matches!(error.downcast_ref(), Some(ModelError::Parameter { cause: NonFiniteGradient | Diverged, .. }))
}
