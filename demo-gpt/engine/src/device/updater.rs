//! What becomes of a gradient on any backend: a step at once, or a sum for the end of the step.

use std::fmt::{Debug, Display};

use anyhow::{Context, Result};
use optim_core::backend::{Accumulate, Gradients, Kernels, Transfer};
use optim_core::model::{Accumulator, AnyTensor, Group};
use optim_core::{Layout, ModelOptimizer, Optimizer, Rounding, Step};

use crate::model::{Role, Storage, WeightId, WeightSpec};

/// How a device is to train its weights.
#[derive(Clone, Copy, Debug)]
pub struct Training {
    pub hidden: Optimizer,
    /// For the gains and the biases too.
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
            (Role::Embedding | Role::Gain | Role::Bias, _) => self.embeddings,
            (_, Optimizer::Muon(muon)) if spec.storage == Storage::OutIn => {
                muon.with_layout(Layout::OutIn).into()
            }
            (_, hidden) => hidden,
        })
    }
}

pub struct Updater<B: Transfer> {
    pub backend: B,
    optimizer: ModelOptimizer<B::Owned>,
    sums: Option<Accumulator<B::Owned>>,
    step: Option<Step>,
    /// Whether a step goes through the model twice, first for the norm alone.
    measures_first: bool,
    is_measuring: bool,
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
            sums = training.accumulates.then(|| Accumulator::new(&mut backend, &optimizer)).transpose()?;
        }
        let measures_first =
            training.is_some_and(|training| training.clip.is_some() && !training.accumulates);
        Ok(Self { backend, optimizer, sums, step: None, measures_first, is_measuring: false })
    }

    pub fn begin_step(&mut self, step: Step) -> Result<()> {
        self.step = Some(step);
        self.is_measuring = self.measures_first;
        if self.measures_first {
            self.optimizer.begin_measuring(&mut self.backend, step)?;
        } else if self.sums.is_none() {
            self.optimizer.begin_step(step)?;
        }
        Ok(())
    }

    /// Whether the pass that has just ended only measured.
    pub fn finish_measuring(&mut self) -> Result<bool> {
        if !std::mem::take(&mut self.is_measuring) {
            return Ok(false);
        }
        self.optimizer.begin_measured_step(&mut self.backend)?;
        Ok(true)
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
        if self.only_gathers() {
            return self.gather(id, gradient);
        }
        Ok(self.optimizer.update(&mut self.backend, id, weights, gradient)?)
    }

    /// Whether a gradient is only summed or measured for now, for which [`gather`](Self::gather) needs no weights.
    pub fn only_gathers(&self) -> bool {
        self.sums.is_some() || self.is_measuring
    }

    pub fn gather<G: ?Sized>(&mut self, id: WeightId, gradient: &G) -> Result<()>
    where
        B: Accumulate<G> + Gradients<G>,
    {
        match &mut self.sums {
            Some(sums) => Ok(sums.add(&mut self.backend, &self.optimizer, id, gradient)?),
            None => Ok(self.optimizer.measure(&mut self.backend, id, gradient)?),
        }
    }

    /// None, unless whole gradients are kept.
    pub fn sums_mut(&mut self) -> impl Iterator<Item = &mut B::Owned> {
        self.sums.iter_mut().flat_map(Accumulator::sums_mut)
    }

    /// `pair` lists a weight with its sum of gradients.
    pub fn end_step<W>(
        &mut self,
        weights: &mut [W],
        pair: impl for<'a> Fn(WeightId, &'a mut W, &'a B::Buffer) -> AnyTensor<'a, B, B::Owned>,
    ) -> Result<()> {
        let step = self.step.take().context("no step has been begun")?;
        if let Some(sums) = &mut self.sums {
            sums.step_mixed(
                &mut self.backend,
                &mut self.optimizer,
                weights.iter_mut().enumerate(),
                pair,
                step,
            )?;
        }
        Ok(self.optimizer.end_step(&mut self.backend)?)
    }

    pub fn save(&mut self) -> Result<Vec<u8>> {
        Ok(self.optimizer.save(&mut self.backend)?)
    }

    pub fn load(&mut self, saved: &[u8]) -> Result<()> {
        Ok(self.optimizer.load(&mut self.backend, saved)?)
    }
}
