//! One tensor's step, apart from its tensors. Python keeps the buffers and the counters.

use std::borrow::BorrowMut;
use std::sync::OnceLock;

use optim_core::backend::{Kernels, MOST_SLOTS, Plan};
use optim_core::{Counters, Muon, Optimizer, Rounding, RoundingKey, State, Step};
use pyo3::prelude::*;

use crate::counters::{self, Counted};
use crate::failure::Result;
use crate::rule::Rule;
use crate::shape::Shape;

pub fn rounding_for(seed: Option<u64>, place: u64) -> Rounding {
    seed.map_or(Rounding::Nearest, |seed| {
        Rounding::Stochastic(RoundingKey::from_seed(seed)).for_tensor(&place.to_string())
    })
}

#[pyclass(frozen)]
pub struct Job {
    optimizer: Optimizer,
    pub plan: Plan,
    counters: Counters,
    rounding: Rounding,
    offset: usize,
    step: Step,
    counted: OnceLock<Counted>,
}

#[pymethods]
impl Job {
    /// `noise` is the seed, or `None` to round to nearest, the parameter's place in the optimizer, and a shard's
    /// offset in the parameter.
    #[new]
    fn new(
        rule: &Rule,
        shape: &Shape,
        counted: Counted,
        noise: (Option<u64>, u64, usize),
        learning_rate: f64,
        tokens: u64,
        gradient_scale: f64,
    ) -> Result<Self> {
        let counters = counters::from_python(counted);
        let (seed, place, offset) = noise;
        let rounding = rounding_for(seed, place);
        let step = Step::new(learning_rate, tokens)?.with_gradient_scale(gradient_scale)?;
        let plan = rule.0.plan(shape.0)?;
        let job =
            Self { optimizer: rule.0, plan, counters, rounding, offset, step, counted: OnceLock::new() };
        job.state::<()>([None; MOST_SLOTS], None)?;
        Ok(job)
    }

    #[getter]
    fn shape(&self) -> Shape {
        Shape(self.plan.shape)
    }

    #[getter]
    fn is_muon(&self) -> bool {
        self.optimizer.config::<Muon>().is_some()
    }

    /// The new counters, once the step has run. A return value could be lost to a `KeyboardInterrupt`.
    #[getter]
    fn counted(&self) -> Option<Counted> {
        self.counted.get().copied()
    }
}

impl Job {
    /// The same step of another tensor, which may be a shard of one of shape `whole`.
    pub fn for_tensor(
        &self,
        plan: Plan,
        whole: Option<optim_core::Shape>,
        rounding: Rounding,
        offset: usize,
    ) -> Result<Self> {
        let optimizer = whole.map_or(Ok(self.optimizer), |whole| self.optimizer.for_shard_of(whole))?;
        Ok(Self { optimizer, plan, rounding, offset, counted: OnceLock::new(), ..*self })
    }

    pub fn count_as(&self, other: &Self) {
        _ = other.counted.get().map(|counted| self.counted.set(*counted));
    }

    fn state<S>(
        &self,
        buffers: [Option<S>; MOST_SLOTS],
        ledger: Option<S>,
    ) -> std::result::Result<State<S>, optim_core::Error> {
        State::from_buffers(&self.plan, buffers, ledger)
            .with_zero_init_floor()
            .with_rounding(self.rounding)
            .with_offset(self.offset)
            .with_counters(self.counters)
    }

    pub fn run<B: Kernels<W, G>, W, G, S: BorrowMut<B::Buffer>>(
        &self,
        backend: &mut B,
        weights: &mut W,
        gradient: &G,
        buffers: [Option<S>; MOST_SLOTS],
        ledger: Option<S>,
    ) -> std::result::Result<(), B::Error> {
        let mut state = self.state(buffers, ledger)?;
        self.optimizer.step(backend, &mut state, weights, gradient, self.step)?;
        _ = self.counted.set(counters::to_python(state.counters()));
        Ok(())
    }
}
