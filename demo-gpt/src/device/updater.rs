//! What becomes of a gradient on any backend: a step at once, or a sum for the end of the step.

use std::borrow::BorrowMut;
use std::fmt::{Debug, Display};

use anyhow::{Context, Result};
use optim_core::backend::{Accumulate, Backend, Kernels, Transfer};
use optim_core::model::{Accumulator, Group};
use optim_core::{Layout, ModelOptimizer, Optimizer, Rounding, Step};

use crate::model::{Role, Storage, WeightId, WeightSpec};

/// How a device is to train its weights.
#[derive(Clone, Copy, Debug)]
pub struct Training {
    pub hidden: Optimizer,
    /// For the gains too.
    pub embeddings: Optimizer,
    pub rounding: Rounding,
    pub clip: Option<f64>,
    /// Whether a step has several micro-batches.
    pub accumulates: bool,
    /// Whether to spend time to save memory, as `--recompute` asks.
    pub frugal: bool,
}

impl Training {
    /// `None` for a frozen weight.
    pub fn optimizer_of(&self, spec: &WeightSpec) -> Option<Optimizer> {
        (!spec.is_frozen).then(|| match (spec.role, self.hidden) {
            (Role::Embedding | Role::Gain, _) => self.embeddings,
            (_, Optimizer::Muon(muon)) if spec.storage == Storage::OutIn => {
                muon.with_layout(Layout::OutIn).into()
            }
            (_, hidden) => hidden,
        })
    }

    /// Whether the model's whole gradient has to exist.
    pub fn sums_gradients(&self) -> bool {
        self.accumulates || self.clip.is_some()
    }
}

pub struct Updater<B: Transfer> {
    pub backend: B,
    optimizer: ModelOptimizer<B::Owned>,
    sums: Option<Accumulator<B::Owned>>,
    step: Option<Step>,
}

impl<B: Transfer<Error: Debug + Display + Send + Sync + 'static>> Updater<B> {
    /// Without `training`, every weight is frozen and there is no state.
    pub fn new(mut backend: B, specs: &[WeightSpec], training: Option<Training>) -> Result<Self> {
        let mut groups = specs
            .iter()
            .map(|spec| training.and_then(|training| training.optimizer_of(spec)).map(Group::new));
        let parameters = specs.iter().map(WeightSpec::parameter);
        let mut optimizer = ModelOptimizer::with_groups(&mut backend, parameters, |_| {
            groups.next().flatten().unwrap_or(Group::FROZEN)
        })?;
        let mut sums = None;
        if let Some(training) = training {
            optimizer = optimizer.with_rounding(training.rounding);
            if let Some(limit) = training.clip {
                optimizer = optimizer.with_clipping(limit)?;
            }
            sums =
                training.sums_gradients().then(|| Accumulator::new(&mut backend, &optimizer)).transpose()?;
        }
        Ok(Self { backend, optimizer, sums, step: None })
    }

    pub fn begin_step(&mut self, step: Step) -> Result<()> {
        self.step = Some(step);
        if self.sums.is_none() {
            self.optimizer.begin_step(step)?;
        }
        Ok(())
    }

    /// Does nothing outside a step, where a batch is only evaluated.
    pub fn begin_micro_batch(&mut self, targets: usize) -> Result<()> {
        if let (Some(sums), Some(_)) = (&mut self.sums, self.step) {
            sums.begin_micro_batch(targets as u64)?;
        }
        Ok(())
    }

    pub fn apply<W: ?Sized, G: ?Sized>(&mut self, id: WeightId, weights: &mut W, gradient: &G) -> Result<()>
    where
        B: Kernels<W, G> + Accumulate<G>,
    {
        match &mut self.sums {
            Some(sums) => sums.add(&mut self.backend, &self.optimizer, id, gradient)?,
            None => self.optimizer.update(&mut self.backend, id, weights, gradient)?,
        }
        Ok(())
    }

    /// None, unless whole gradients are kept.
    pub fn sums_mut(&mut self) -> impl Iterator<Item = &mut B::Owned> {
        self.sums.iter_mut().flat_map(Accumulator::sums_mut)
    }

    /// `weights` start with the weight `first`, and hold all that are trained.
    pub fn end_step<W>(&mut self, first: WeightId, weights: &mut [W]) -> Result<()>
    where
        B: Kernels<W, <B as Backend>::Buffer>,
        B::Owned: BorrowMut<<B as Backend>::Buffer>,
    {
        let step = self.step.take().context("no step has been begun")?;
        if let Some(sums) = &mut self.sums {
            sums.step(&mut self.backend, &mut self.optimizer, (first..).zip(weights), step)?;
        }
        Ok(())
    }

    pub fn save(&mut self) -> Result<Vec<u8>> {
        Ok(self.optimizer.save(&mut self.backend)?)
    }

    pub fn load(&mut self, saved: &[u8]) -> Result<()> {
        Ok(self.optimizer.load(&mut self.backend, saved)?)
    }
}
