//! One parameter's place in a model's optimizer.

use core::borrow::BorrowMut;

use super::{Group, ModelError, Parameter};
use crate::backend::{Backend, Gradients, Kernels};
use crate::error::non_negative;
use crate::{Optimizer, State, Step};

#[derive(Clone, Debug)]
pub(super) struct Entry<S> {
    pub parameter: Parameter,
    /// `None` in [`Group::FROZEN`].
    pub training: Option<Training<S>>,
    /// Set by `freeze`, which keeps the training for later.
    pub is_frozen: bool,
    /// The last round in which the parameter was given a gradient.
    pub round: u64,
    /// The last round in which its gradient was measured, and the norm found, before any scale.
    pub measured: (u64, f64),
}

#[derive(Clone, Debug)]
pub(super) struct Training<S> {
    pub optimizer: Optimizer,
    pub learning_rate_factor: f64,
    pub state: State<S>,
}

impl<S> Training<S> {
    fn own_step(&self, step: Step) -> Step {
        Step { learning_rate: step.learning_rate * self.learning_rate_factor, ..step }
    }
}

impl<S> Entry<S> {
    /// The training, unless the parameter is frozen in either way.
    pub fn active(&self) -> Option<&Training<S>> {
        self.training.as_ref().filter(|_| !self.is_frozen)
    }

    pub fn group(&self) -> Group {
        self.training.as_ref().map_or(Group::FROZEN, |training| Group {
            optimizer: Some(training.optimizer),
            learning_rate_factor: training.learning_rate_factor,
        })
    }

    /// Everything that a step refuses without reading the gradient's values.
    pub fn check<B, W: ?Sized, G: ?Sized>(
        &self,
        backend: &mut B,
        round: u64,
        weights: &W,
        gradient: &G,
        step: Step,
    ) -> Result<(), ModelError<B::Error>>
    where
        B: Kernels<W, G>,
        S: BorrowMut<B::Buffer>,
    {
        if self.round == round {
            return Err(ModelError::DuplicateGradient(self.parameter.name.clone()));
        }
        let Some(training) = self.active() else { return Ok(()) };
        non_negative("the learning rate", training.own_step(step).learning_rate)?;
        let checked = training.state.check(backend, &training.optimizer, weights, gradient);
        checked
            .and_then(|()| backend.prepare(&training.optimizer, self.parameter.shape, gradient))
            .map_err(|cause| self.parameter.error(cause))
    }

    /// Notes the gradient's norm, or with `on_device` has the backend take it into the joint norm.
    pub fn measure<B: Gradients<G>, G: ?Sized>(
        &mut self,
        backend: &mut B,
        round: u64,
        gradient: &G,
        on_device: bool,
    ) -> Result<(), ModelError<B::Error>> {
        let (shape, mut norm) = (self.parameter.shape, 0.0);
        if self.measured.0 == round {
            return Err(ModelError::DuplicateGradient(self.parameter.name.clone()));
        }
        if self.active().is_some() {
            let measured = backend.check_gradient(shape, gradient).and_then(|()| match on_device {
                true => backend.add_to_joint_norm(shape, gradient).map(|()| 0.0),
                false => backend.gradient_norm(shape, gradient),
            });
            norm = measured.map_err(|cause| self.parameter.error(cause))?;
        }
        self.measured = (round, norm);
        Ok(())
    }

    /// The norm that was measured in this round, or 0.
    pub fn norm(&self, round: u64) -> f64 {
        if self.measured.0 == round { self.measured.1 } else { 0.0 }
    }

    /// The guard, on the norm that was measured in this round.
    pub fn guard<B: Backend>(&self, round: u64, step: Step) -> Result<(), ModelError<B::Error>> {
        let Some(training) = self.active() else { return Ok(()) };
        let checked = training.optimizer.check_norm::<B>(self.norm(round), training.own_step(step));
        checked.map_err(|cause| self.parameter.error(cause))
    }

    pub fn step<B, W: ?Sized, G: ?Sized>(
        &mut self,
        backend: &mut B,
        weights: &mut W,
        gradient: &G,
        step: Step,
    ) -> Result<(), ModelError<B::Error>>
    where
        B: Kernels<W, G>,
        S: BorrowMut<B::Buffer>,
    {
        let Some(training) = self.training.as_mut().filter(|_| !self.is_frozen) else { return Ok(()) };
        let step = training.own_step(step);
        let stepped = training.optimizer.step(backend, &mut training.state, weights, gradient, step);
        stepped.map_err(|cause| self.parameter.error(cause))
    }
}
