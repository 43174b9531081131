//! The decoder, forward and backward, written once over the [`Device`] kernels.
//!
//! The backward pass hands each weight's gradient to the device as soon as it has finished with that
//! weight, and as the two factors of a matmul, so the model's gradient never exists whole.

mod block;
mod init;
mod lm_head;
mod pass;

use std::ops::Range;

use anyhow::Result;
pub use init::{initialize, initialize_weight};
use optim_core::Step;
use pass::Pass;

use crate::device::{Device, KvCacheSlot, Sequences};
use crate::model::{ModelConfig, Part, Role, WeightId, WeightSpec};
use crate::workspace::{Budget, Purpose, Room, Span, Workspace};

/// Whole windows, one after another, or one sequence that is shorter than a window.
#[derive(Clone, Default)]
pub struct Batch {
    pub inputs: Vec<u32>,
    /// The token that follows each input that has a loss.
    pub targets: Vec<u32>,
    /// The ranges of inputs that have a target, in order. Without any, they are the last.
    pub scored: Vec<Range<usize>>,
}

impl Batch {
    pub fn new(inputs: impl Into<Vec<u32>>, targets: impl Into<Vec<u32>>) -> Self {
        Self { inputs: inputs.into(), targets: targets.into(), scored: Vec::new() }
    }

    fn size(&self) -> Room {
        Room { tokens: self.inputs.len(), targets: self.targets.len() }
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
    /// With this, each batch gets a layout of its own.
    budget: Option<Budget>,
}

impl Decoder {
    /// Makes room on `device` for batches of up to that size. Any earlier `Decoder` on it is void.
    pub fn new(
        device: &mut dyn Device,
        config: ModelConfig,
        room: impl Into<Room>,
        purpose: Purpose,
    ) -> Result<Self> {
        Self::on(device, config, Workspace::new(&config, room.into(), purpose), None)
    }

    /// A decoder within about so many `bytes`, for a device that can: its logits are streamed, and what an example
    /// keeps for the backward pass depends on its length.
    pub fn within(
        device: &mut dyn Device,
        config: ModelConfig,
        room: Room,
        purpose: Purpose,
        bytes: usize,
    ) -> Result<Self> {
        let Some(skips) = device.low_memory().map(|kernels| kernels.skips_vocabulary()) else {
            return Self::new(device, config, room, purpose);
        };
        let budget = Budget::new(&config, room, purpose, (device.weight_type(), skips), bytes);
        Self::on(device, config, budget.least(&config, room), Some(budget))
    }

    fn on(
        device: &mut dyn Device,
        config: ModelConfig,
        workspace: Workspace,
        budget: Option<Budget>,
    ) -> Result<Self> {
        device.reserve(&workspace)?;
        let (specs, mut ids) = (config.weights()?, vec![[None; Part::COUNT]; config.layers]);
        for (id, spec) in
            specs.iter().enumerate().filter(|(_, spec)| !matches!(spec.role, Role::Bias | Role::Adapter))
        {
            ids[spec.layer][spec.part as usize] = Some(id);
        }
        Ok(Self { config, specs, ids, workspace, budget })
    }

    /// Adds the batch's loss to the device's running sum.
    pub fn evaluate(&self, device: &mut dyn Device, batch: &Batch) -> Result<()> {
        let own = self.budget.map(|budget| budget.least(&self.config, batch.size()));
        self.begin(device, batch, own.as_ref())?.head(&batch.scored(), false)
    }

    /// The forward and backward passes. Hands the gradient of the batch's mean loss to the device, weight by weight.
    fn train(&self, device: &mut dyn Device, batch: &Batch) -> Result<()> {
        let own = self.budget.map(|budget| budget.fit(&self.config, batch.size()));
        let mut pass = self.begin(device, batch, own.as_ref())?;
        pass.head(&batch.scored(), true)?;
        (0..self.config.layers).rev().try_for_each(|layer| pass.block_backward(layer))?;
        pass.embedding_backward(batch.targets.len())
    }

    /// One optimizer step. `fill` gives each of its micro-batches in turn, and the step's loss joins the device's queue.
    pub fn step(
        &self,
        device: &mut dyn Device,
        step: Step,
        micro_batches: u64,
        mut fill: impl FnMut(u64, &mut Batch) -> Result<()>,
    ) -> Result<()> {
        let mut batch = Batch::default();
        device.optimizer().begin_step(step)?;
        for index in 0..micro_batches {
            fill(index, &mut batch)?;
            self.train(device, &batch)?;
        }
        if device.optimizer().finish_measuring()? {
            device.drop_loss();
            self.train(device, &batch)?;
        }
        device.close_loss()?;
        device.end_step()
    }

    /// [`step`](Self::step) without accumulation.
    pub fn step_on(&self, device: &mut dyn Device, step: Step, batch: &Batch) -> Result<()> {
        self.step(device, step, 1, |_, own| {
            own.clone_from(batch);
            Ok(())
        })
    }

    /// The forward pass through the blocks, in the batch's `own` workspace if it has one.
    fn begin<'a>(
        &'a self,
        device: &'a mut dyn Device,
        batch: &Batch,
        own: Option<&'a Workspace>,
    ) -> Result<Pass<'a>> {
        own.map_or(Ok(()), |own| device.reserve(own))?;
        let length = self.config.context.min(batch.inputs.len());
        let sequences = Sequences { count: batch.inputs.len() / length, length, first_new: 0 };
        device.load_tokens(&batch.inputs, &batch.targets, sequences)?;
        let mut pass =
            Pass { model: self, device, work: own.unwrap_or(&self.workspace), sequences, saved: None };
        pass.forward().map(|()| pass)
    }

    /// The logits of the token after `tokens`, which continue the `seen` tokens already in the cache.
    pub fn next_logits(&self, device: &mut dyn Device, seen: usize, tokens: &[u32]) -> Result<Vec<f32>> {
        let logits = self.record_next_logits(device, seen, tokens)?;
        device.read(logits)
    }

    /// The next token's logits, left on the device.
    pub fn record_next_logits(&self, device: &mut dyn Device, seen: usize, tokens: &[u32]) -> Result<Span> {
        let sequences = Sequences { count: 1, length: seen + tokens.len(), first_new: seen };
        device.load_tokens(tokens, &[], sequences)?;
        let (mut pass, last) = (
            Pass { model: self, device, work: &self.workspace, sequences, saved: None },
            sequences.length - 1..sequences.length,
        );
        pass.forward()?;
        pass.logits(&[last])
    }

    /// When answering: the logits after the `wanted` ones among `tokens`, each of which continues its slot's text.
    pub fn mixed_logits(
        &self,
        device: &mut dyn Device,
        tokens: &[u32],
        cache_slots: &[KvCacheSlot],
        wanted: &[Range<usize>],
    ) -> Result<Vec<f32>> {
        let sequences = Sequences { count: 1, length: tokens.len(), first_new: 0 };
        device.load_tokens(tokens, &[], sequences)?;
        let mut pass = Pass { model: self, device, work: &self.workspace, sequences, saved: None };
        pass.kv_cache()?.assign_slots(cache_slots);
        pass.forward()?;
        let logits = pass.logits(wanted)?;
        device.read(logits)
    }
}
