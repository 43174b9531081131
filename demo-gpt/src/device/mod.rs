//! The kernels that the model is written in. A device holds the weights, the workspace and the optimizer.

mod choice;
pub mod cpu;
pub mod gpu;
mod updater;

use anyhow::Result;
pub use choice::{DeviceChoice, describe_adapter, open};
use optim_core::Step;
pub use updater::{Training, Updater};

use crate::model::{Normed, Span, WeightId, Workspace};

pub const NORM_EPSILON: f32 = 1e-6;
/// Weights are filled this many at a time, so that no f32 copy of a tensor ever exists.
pub const FILL_CHUNK: usize = 1 << 16;

/// How the rows of a batch divide into sequences.
#[derive(Clone, Copy, Debug)]
pub struct Sequences {
    pub count: usize,
    pub length: usize,
    /// The positions before this one are already cached. Above zero only when there is one sequence.
    pub first_new: usize,
}

/// A weight's gradient, in whichever form takes the least memory.
#[derive(Clone, Copy)]
pub enum WeightGradient {
    /// That of a linear map, as the two factors of its product.
    Product {
        input: Span,
        d_output: Span,
    },
    /// Row i belongs to the row of input token i.
    TokenRows(Span),
    Dense(Span),
}

/// Writes the weights from an offset on. Several threads may call it at once.
pub type Fill<'a> = dyn Fn(usize, &mut [f32]) -> Result<()> + Sync + 'a;

/// Where a kernel has `adds`, that chooses between adding to its output and overwriting it.
pub trait Device: Send {
    fn reserve(&mut self, workspace: &Workspace) -> Result<()>;
    fn fill_weights(&mut self, weight: WeightId, fill: &Fill<'_>) -> Result<()>;
    /// Passes on the weights' little-endian bytes, in as many pieces as suits the device.
    fn read_weights(&mut self, weight: WeightId, sink: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>;
    fn save_optimizer(&mut self) -> Result<Vec<u8>>;
    fn load_optimizer(&mut self, saved: &[u8]) -> Result<()>;

    /// Opens a step. `step` counts the tokens of all its micro-batches.
    fn begin_step(&mut self, step: Step) -> Result<()>;
    /// Steps the weight now, or adds to its sum when the optimizer needs whole gradients.
    fn apply(&mut self, weight: WeightId, gradient: WeightGradient) -> Result<()>;
    fn end_step(&mut self) -> Result<()>;

    /// The steps that clipping has skipped, where a gradient that is not finite cannot be an error at once.
    fn skipped_steps(&mut self) -> Result<u64> {
        Ok(0)
    }

    /// Closes the running sum of losses, and starts another.
    fn close_loss(&mut self) -> Result<()>;
    /// The closed sums that are ready and have not been taken yet, oldest first. With `wait`, all of them.
    fn take_losses(&mut self, wait: bool) -> Result<Vec<f64>>;

    /// Starts a micro-batch. All ids lie within the vocabulary.
    fn load_tokens(&mut self, inputs: &[u32], targets: &[u32]) -> Result<()>;
    fn read(&mut self, span: Span) -> Result<Vec<f32>>;
    fn copy(&mut self, source: Span, target: Span) -> Result<()>;
    fn embed(&mut self, weight: WeightId, output: Span) -> Result<()>;

    fn rms_norm(&mut self, input: Span, output: Normed) -> Result<()>;
    fn rms_norm_backward(&mut self, output: Normed, d_output: Span, d_input: Span, adds: bool) -> Result<()>;

    fn linear(&mut self, input: Span, weight: WeightId, output: Span, adds: bool) -> Result<()>;
    fn linear_backward(&mut self, d_output: Span, weight: WeightId, d_input: Span) -> Result<()>;
    /// `leftᵀ·right`.
    fn outer_product(&mut self, left: Span, right: Span, output: Span, adds: bool) -> Result<()>;

    /// Normalises each head's q and k in place, and turns them by their position.
    fn norm_and_rotate(&mut self, qkv: Normed, sequences: Sequences) -> Result<()>;
    fn norm_and_rotate_backward(&mut self, qkv: Normed, d_qkv: Span, sequences: Sequences) -> Result<()>;

    /// Causal attention. `qkv` has a row for every position, and the outputs one for every new position.
    fn attend(&mut self, qkv: Span, mixed: Span, log_sums: Span, sequences: Sequences) -> Result<()>;
    fn attend_backward(
        &mut self,
        qkv: Span,
        mixed: Span,
        log_sums: Span,
        d_mixed: Span,
        d_qkv: Span,
        sequences: Sequences,
    ) -> Result<()>;

    fn gelu(&mut self, input: Span, output: Span) -> Result<()>;
    /// Turns the output's gradient into the input's, in place.
    fn gelu_backward(&mut self, input: Span, gradient: Span) -> Result<()>;

    /// Adds each row's loss to the running sum, and overwrites the logits with `scale` times their
    /// gradient. The rows belong to the targets from `first_target` on.
    fn cross_entropy(&mut self, logits: Span, first_target: usize, scale: f32) -> Result<()>;
}

/// For each position, the cosines and then the sines of its `head_size / 2` angles.
pub fn rotation_table(context: usize, head_size: usize) -> Vec<f32> {
    let half = head_size / 2;
    let frequencies: Vec<f64> = (0..half).map(|pair| 10_000_f64.powf(-(pair as f64) / half as f64)).collect();
    let row = |position: usize| {
        let angles = frequencies.iter().map(move |frequency| position as f64 * frequency);
        angles.clone().map(f64::cos).chain(angles.map(f64::sin))
    };
    (0..context).flat_map(row).map(|value| value as f32).collect()
}

/// Whether clipping refused a step because its gradient held NaN or infinity.
pub fn is_non_finite_gradient(error: &anyhow::Error) -> bool {
    use optim_core::model::ModelError;
    matches!(
        error.downcast_ref(),
        Some(ModelError::Parameter { cause: optim_core::Error::NonFiniteGradient, .. })
    )
}
