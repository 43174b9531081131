//! What becomes of a gradient on any backend: a step at once, or a sum for the end of the step.

use std::fmt::{Debug, Display};

use anyhow::{Result, bail};
use optim_core::backend::{Gradients, Kernels, Storage as Buffers};
use optim_core::model::{Accumulator, AnyTensor, Group, Measuring, Stepping};
use optim_core::{Adafactor, Layout, ModelOptimizer, Muon, Optimizer, Rounding, Step};

use super::lease::{Lease, Owner};
use crate::model::{ModelConfig, Role, Storage, WeightId, WeightSpec};

/// How a device is to train its weights.
#[derive(Clone, Copy, Debug)]
pub struct Training {
    pub hidden: Optimizer,
    /// For the norm weights and the biases too.
    pub embeddings: Optimizer,
    /// A factor on the learning rate of that optimizer.
    pub embedding_lr_factor: f64,
    pub rounding: Rounding,
    pub clip: Option<f64>,
    /// Whether a step has several micro-batches.
    pub accumulates: bool,
    /// Whether to spend time to save memory, as `--recompute` asks.
    pub frugal: bool,
    /// Whether a step on the CPU may take int8 matmuls, and leave out the unlikely rows of a streamed LM head.
    pub approximates: bool,
}

impl Training {
    /// One exact step for each batch, with stochastic rounding and no clipping.
    pub fn new(hidden: Optimizer, embeddings: Optimizer) -> Self {
        Self {
            hidden,
            embeddings,
            embedding_lr_factor: 1.0,
            rounding: Rounding::default(),
            clip: None,
            accumulates: false,
            frugal: false,
            approximates: false,
        }
    }

    /// Only where the LM head's other rows then stay as they are: if it is frozen, or under Adafactor without weight decay.
    pub fn skips_vocabulary(&self, config: &ModelConfig) -> bool {
        let rests = self.embeddings.config::<Adafactor>().is_some() && self.embeddings.weight_decay() == 0.0;
        self.approximates && (config.lora_rank.is_some() || rests)
    }

    /// `None` for a frozen weight.
    pub fn optimizer_of(&self, spec: &WeightSpec) -> Option<Optimizer> {
        (!spec.is_frozen).then(|| self.optimizer_and_lr_factor(spec).0)
    }

    fn group_of(&self, spec: &WeightSpec) -> Result<Group> {
        let (optimizer, factor) = self.optimizer_and_lr_factor(spec);
        Ok(if spec.is_frozen {
            Group::FROZEN
        } else {
            Group::new(optimizer).with_learning_rate_factor(factor)?
        })
    }

    fn optimizer_and_lr_factor(&self, spec: &WeightSpec) -> (Optimizer, f64) {
        match (spec.role, self.hidden.config::<Muon>()) {
            (Role::Embedding | Role::NormWeight | Role::Bias, _) => {
                (self.embeddings, self.embedding_lr_factor)
            }
            (_, Some(muon)) if spec.storage == Storage::OutIn => {
                (muon.with_layout(Layout::OutIn).into(), 1.0)
            }
            _ => (self.hidden, 1.0),
        }
    }
}

enum Phase<S> {
    Idle,
    Accumulating(Step),
    Measuring(Measuring<Lease<ModelOptimizer<S>>>),
    Stepping(Stepping<Lease<ModelOptimizer<S>>>),
}

pub struct Updater<B: Buffers> {
    pub backend: B,
    optimizer: Owner<ModelOptimizer<B::Owned>>,
    sums: Option<Accumulator<B::Owned>>,
    phase: Phase<B::Owned>,
    /// Whether a step goes through the model twice, first for the norm alone.
    measures_first: bool,
}

impl<B: Buffers<Error: Debug + Display + Send + Sync + 'static>> Updater<B> {
    /// Without `training`, every weight is frozen and there is no state.
    pub fn new(mut backend: B, specs: &[WeightSpec], training: Option<Training>) -> Result<Self> {
        let group = |spec| training.map_or(Ok(Group::FROZEN), |training| training.group_of(spec));
        let mut groups = specs.iter().map(group).collect::<Result<Vec<_>>>()?.into_iter();
        let parameters = specs.iter().map(WeightSpec::parameter);
        let mut optimizer = ModelOptimizer::with_groups(&mut backend, parameters, |_| {
            groups.next().unwrap_or(Group::FROZEN)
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
        Ok(Self { backend, optimizer: Owner::new(optimizer), sums, phase: Phase::Idle, measures_first })
    }

    /// Does nothing outside a step, where a batch is only evaluated.
    pub fn begin_micro_batch(&mut self, targets: usize) -> Result<()> {
        if let (Some(sums), Phase::Accumulating(_)) = (&mut self.sums, &self.phase) {
            sums.begin_micro_batch(targets as u64)?;
        }
        Ok(())
    }

    pub fn apply<W: ?Sized, G: ?Sized>(&mut self, id: WeightId, weights: &mut W, gradient: &G) -> Result<()>
    where
        B: Kernels<W, G>,
    {
        match &mut self.phase {
            Phase::Stepping(stepping) => Ok(stepping.update(&mut self.backend, id, weights, gradient)?),
            _ => self.gather(id, gradient),
        }
    }

    /// Outside a step a batch is only evaluated.
    pub fn is_in_step(&self) -> bool {
        !matches!(self.phase, Phase::Idle)
    }

    /// Whether a gradient is only summed or measured for now, for which [`gather`](Self::gather) needs no weights.
    pub fn only_gathers(&self) -> bool {
        !matches!(self.phase, Phase::Stepping(_))
    }

    pub fn gather<G: ?Sized>(&mut self, id: WeightId, gradient: &G) -> Result<()>
    where
        B: Gradients<G>,
    {
        match (&mut self.sums, &mut self.phase) {
            (Some(sums), _) => Ok(sums.add(&mut self.backend, &*self.optimizer.lend()?, id, gradient)?),
            (_, Phase::Measuring(measuring)) => Ok(measuring.measure(&mut self.backend, id, gradient)?),
            _ => bail!("no step has been begun"),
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
        let phase = std::mem::replace(&mut self.phase, Phase::Idle);
        if let (Phase::Accumulating(step), Some(sums)) = (phase, &mut self.sums) {
            let (mut optimizer, weights) = (self.optimizer.lend()?, weights.iter_mut().enumerate());
            sums.step_mixed(&mut self.backend, &mut optimizer, weights, pair, step)?;
        }
        Ok(())
    }
}

/// The part of an optimizer's life that needs no weights.
pub trait OptimizerState {
    /// `step` counts the tokens of all its micro-batches.
    fn begin_step(&mut self, step: Step) -> Result<()>;
    /// Whether the gradients so far were only measured, for clipping. If so, the same batch must be trained on again.
    fn finish_measuring(&mut self) -> Result<bool>;
    /// The most steps that any weight has skipped because of NaN or infinity. On a GPU this waits.
    fn skipped_steps(&mut self) -> Result<u64>;
    fn save(&mut self) -> Result<Vec<u8>>;
    fn load(&mut self, saved: &[u8]) -> Result<()>;
}

impl<B: Buffers<Error: Debug + Display + Send + Sync + 'static>> OptimizerState for Updater<B> {
    fn begin_step(&mut self, step: Step) -> Result<()> {
        self.phase = Phase::Idle;
        self.phase = match self.sums {
            Some(_) => Phase::Accumulating(step),
            None if self.measures_first => Phase::Measuring(Measuring::begin(self.optimizer.lend()?, step)),
            None => Phase::Stepping(Stepping::begin(self.optimizer.lend()?, step)?),
        };
        Ok(())
    }

    fn finish_measuring(&mut self) -> Result<bool> {
        let has_measured = matches!(self.phase, Phase::Measuring(_));
        self.phase = match std::mem::replace(&mut self.phase, Phase::Idle) {
            Phase::Measuring(measuring) => Phase::Stepping(measuring.finish(&mut self.backend)?),
            other => other,
        };
        Ok(has_measured)
    }

    fn skipped_steps(&mut self) -> Result<u64> {
        let optimizer = self.optimizer.lend()?;
        let counters = optimizer.counters(&mut self.backend)?;
        Ok(counters.iter().map(|(_, counters)| counters.skipped).max().unwrap_or(0))
    }

    fn save(&mut self) -> Result<Vec<u8>> {
        Ok(self.optimizer.lend()?.save(&mut self.backend)?)
    }

    fn load(&mut self, saved: &[u8]) -> Result<()> {
        Ok(self.optimizer.lend()?.load(&mut self.backend, saved)?)
    }
}

/// Whether clipping refused a step because its gradient held NaN or infinity.
pub fn is_non_finite_gradient(error: &anyhow::Error) -> bool {
    use optim_core::Error::{Diverged, NonFiniteGradient};
    use optim_core::model::ModelError;
    matches!(error.downcast_ref(), Some(ModelError::Parameter { cause: NonFiniteGradient | Diverged, .. }))
}
