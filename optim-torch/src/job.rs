//! One tensor's step, apart from its tensors. Python keeps the buffers and the counters.

use std::borrow::BorrowMut;

use optim_core::backend::Kernels;
use optim_core::{Axes, Counters, Optimizer, Rounding, RoundingKey, State, Step};
use pyo3::prelude::*;

use crate::failure::Result;
use crate::rule::Rule;

#[pyclass(frozen)]
pub struct Shape(pub optim_core::Shape);

#[pymethods]
impl Shape {
    #[new]
    fn new(sizes: Vec<usize>, is_stack: bool) -> Result<Self> {
        Ok(Self(optim_core::Shape::with_axes(
            &sizes,
            if is_stack { Axes::Stack } else { Axes::Convolution },
        )?))
    }
}

/// The fields of [`Counters`].
pub type Counted = (u64, [f64; 2], f64);

#[pyclass(frozen)]
pub struct Job {
    optimizer: Optimizer,
    pub shape: optim_core::Shape,
    counters: Counters,
    rounding: Rounding,
    step: Step,
}

#[pymethods]
impl Job {
    /// `noise` is the seed and the parameter's place in the optimizer, or `None` to round to nearest.
    #[new]
    fn new(
        rule: &Rule,
        shape: &Shape,
        counted: Counted,
        noise: Option<(u64, u64)>,
        learning_rate: f64,
        tokens: u64,
        gradient_scale: f64,
    ) -> Result<Self> {
        let mut counters = Counters::default();
        (counters.steps, counters.filled, counters.bound) = counted;
        let rounding = noise.map_or(Rounding::Nearest, |(seed, place)| {
            Rounding::Stochastic(RoundingKey::from_seed(seed)).for_tensor(&place.to_string())
        });
        let step = Step::new(learning_rate, tokens)?.with_gradient_scale(gradient_scale)?;
        let job = Self { optimizer: rule.0, shape: shape.0, counters, rounding, step };
        job.state([(); 2])?;
        Ok(job)
    }
}

impl Job {
    fn state<S>(&self, buffers: [S; 2]) -> std::result::Result<State<S>, optim_core::Error> {
        State::from_zeroed_buffers(self.optimizer, self.shape, buffers)
            .with_rounding(self.rounding)
            .with_counters(self.counters)
    }

    /// Returns the new counters.
    pub fn run<B: Kernels<W, G>, W, G>(
        &self,
        backend: &mut B,
        weights: &mut W,
        gradient: &G,
        buffers: [impl BorrowMut<B::Buffer>; 2],
    ) -> std::result::Result<Counted, B::Error> {
        let mut state = self.state(buffers)?;
        self.optimizer.step(backend, &mut state, weights, gradient, self.step)?;
        let Counters { steps, filled, bound, .. } = state.counters();
        Ok((steps, filled, bound))
    }
}
