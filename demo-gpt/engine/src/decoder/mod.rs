//! The decoder, forward and backward, written once over the [`Device`] kernels.
//!
//! The backward pass hands each weight's gradient to the device as soon as it has finished with that
//! weight, and as the two factors of a product, so the model's gradient never exists whole.

mod block;
mod head;
mod init;
mod pass;

use std::ops::Range;

use anyhow::Result;
pub use init::{initialize, initialize_weight};
use pass::Pass;

use crate::device::{Device, Sequences};
use crate::model::{ModelConfig, Part, Role, WeightId, WeightSpec};
use crate::workspace::{Purpose, Room, Workspace};

/// Whole windows, one after another, or one sequence that is shorter than a window.
#[derive(Default)]
pub struct Batch {
    pub inputs: Vec<u32>,
    /// The token that follows each input that has a loss.
    pub targets: Vec<u32>,
    /// Those inputs, in order. Without any, they are the last.
    pub scored: Vec<Range<usize>>,
}

impl Batch {
    pub fn new(inputs: impl Into<Vec<u32>>, targets: impl Into<Vec<u32>>) -> Self {
        Self { inputs: inputs.into(), targets: targets.into(), scored: Vec::new() }
    }

    fn scored(&self) -> Vec<Range<usize>> {
        let last = self.inputs.len() - self.targets.len()..self.inputs.len();
        if self.scored.is_empty() { std::iter::once(last).collect() } else { self.scored.clone() }
    }
}

pub struct Decoder {
    config: ModelConfig,
    specs: Vec<WeightSpec>,
    /// Each layer's weights by [`Part`]. The first layer's row also has those outside the blocks.
    ids: Vec<[Option<WeightId>; Part::COUNT]>,
    workspace: Workspace,
}

impl Decoder {
    /// Makes room on `device` for batches of up to that size. Any earlier `Decoder` on it is void.
    pub fn new(
        device: &mut dyn Device,
        config: ModelConfig,
        room: impl Into<Room>,
        purpose: Purpose,
    ) -> Result<Self> {
        let workspace = Workspace::new(&config, room.into(), purpose, device.shrinks_logits());
        device.reserve(&workspace)?;
        let (specs, mut ids) = (config.weights()?, vec![[None; Part::COUNT]; config.layers]);
        for (id, spec) in
            specs.iter().enumerate().filter(|(_, spec)| !matches!(spec.role, Role::Bias | Role::Adapter))
        {
            ids[spec.layer][spec.part as usize] = Some(id);
        }
        Ok(Self { config, specs, ids, workspace })
    }

    /// Adds the batch's loss to the device's running sum.
    pub fn evaluate(&self, device: &mut dyn Device, batch: &Batch) -> Result<()> {
        let mut pass = Pass { model: self, device, sequences: self.sequences_of(batch) };
        pass.forward(&batch.inputs, &batch.targets)?;
        pass.head(&batch.scored(), false)
    }

    /// The same, and hands the gradient of the batch's mean loss to the device, weight by weight.
    pub fn train(&self, device: &mut dyn Device, batch: &Batch) -> Result<()> {
        let mut pass = Pass { model: self, device, sequences: self.sequences_of(batch) };
        pass.forward(&batch.inputs, &batch.targets)?;
        pass.head(&batch.scored(), true)?;
        (0..self.config.layers).rev().try_for_each(|layer| pass.block_backward(layer))?;
        pass.embedding_backward(batch.targets.len())
    }

    /// The logits of the token after `tokens`, which continue the `seen` tokens already in the cache.
    pub fn next_logits(&self, device: &mut dyn Device, seen: usize, tokens: &[u32]) -> Result<Vec<f32>> {
        let sequences = Sequences { count: 1, length: seen + tokens.len(), first_new: seen };
        let mut pass = Pass { model: self, device, sequences };
        pass.forward(tokens, &[])?;
        pass.last_logits()
    }

    fn sequences_of(&self, batch: &Batch) -> Sequences {
        let length = self.config.context.min(batch.inputs.len());
        Sequences { count: batch.inputs.len() / length, length, first_new: 0 }
    }
}
