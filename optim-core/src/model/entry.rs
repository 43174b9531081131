//! One parameter's place in a model's optimizer.

use core::borrow::BorrowMut;

use super::error::ModelError;
use super::parameter::{Group, Parameter};
use crate::backend::{Backend, Gradients, Kernels, Plan, Storage};
use crate::error::non_negative;
use crate::optimizer::Optimizer;
use crate::rounding::Rounding;
use crate::state::{State, check_norm, guard};
use crate::step::Step;

/// A round is a step that has been begun or tried. Marks hold its number, and so never need clearing.
#[derive(Clone, Debug)]
pub(super) struct Entry<S> {
    pub parameter: Parameter,
    /// `None` in [`Group::FROZEN`].
    pub training: Option<Training<S>>,
    /// Set by `freeze`, which keeps the training for later.
    pub is_frozen: bool,
    /// The last round in which the parameter was given a gradient.
    pub given: u64,
    /// The last round in which it was stepped.
    pub stepped: u64,
    /// The last round in which its step met NaN or infinity.
    pub skipped: u64,
    /// The last round in which its gradient was measured, and the norm found, before any scale.
    pub measured: (u64, f64),
    /// The measured gradient's sum of squares, where it stays on the device.
    pub squares: Option<S>,
}

/// In the order of use, so that checking a tensor reads few cache lines.
#[derive(Clone, Debug)]
#[repr(C)]
pub(super) struct Training<S> {
    pub plan: Plan,
    pub learning_rate_factor: f64,
    pub state: State<S>,
    /// The steps that the weights took elsewhere, if the state is fresh and they have had its first noise.
    pub steps_elsewhere: u64,
    pub optimizer: Optimizer,
}

/// The step in progress.
#[derive(Clone, Copy, Debug)]
pub(super) struct Round {
    pub number: u64,
    pub step: Step,
    /// Whether the gradients' norms stay on the device, which clips by them.
    pub clips_on_device: bool,
    /// Whether too many steps in a row have met NaN or infinity for this one to skip any.
    pub is_diverging: bool,
}

impl Round {
    /// This round with its gradients measured by `B`, for an optimizer that `clips` or not.
    pub fn measured_by<B: Backend>(self, clips: bool) -> Self {
        Self {
            clips_on_device: B::LEDGER_LEN > 0 && clips && !self.step.guarded && !self.is_diverging,
            ..self
        }
    }
}

impl<S> Training<S> {
    fn own_step(&self, step: Step) -> Step {
        Step { learning_rate: step.learning_rate * self.learning_rate_factor, ..step }
    }

    /// The rounding of the next step.
    pub fn rounding(&self) -> Rounding {
        self.state.rounding.restarted_after(self.steps_elsewhere)
    }

    pub fn replace_state(&mut self, state: State<S>) {
        (self.state, self.steps_elsewhere) = (state.with_zero_init_floor(), 0);
    }
}

impl<S> Entry<S> {
    pub fn new(parameter: Parameter) -> Self {
        Self {
            parameter,
            training: None,
            is_frozen: false,
            given: 0,
            stepped: 0,
            skipped: 0,
            measured: (0, 0.0),
            squares: None,
        }
    }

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
    #[inline]
    pub fn check<B: Kernels<W, G>, W: ?Sized, G: ?Sized>(
        &self,
        backend: &mut B,
        round: &Round,
        weights: &W,
        gradient: &G,
    ) -> Result<(), ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        if self.given == round.number {
            return Err(ModelError::DuplicateGradient(self.parameter.name.clone()));
        }
        let Some(training) = self.active() else { return Ok(()) };
        non_negative("the learning rate", training.own_step(round.step).learning_rate)?;
        training
            .state
            .check(backend, &training.plan, weights, gradient)
            .map_err(|cause| self.parameter.error(cause))
    }

    /// Notes the gradient's norm, or has the device note its sum of squares.
    pub fn measure<B: Gradients<G> + Storage<Owned = S>, G: ?Sized>(
        &mut self,
        backend: &mut B,
        round: &Round,
        gradient: &G,
    ) -> Result<(), ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        if self.measured.0 == round.number {
            return Err(ModelError::DuplicateGradient(self.parameter.name.clone()));
        }
        let (shape, is_active, squares) = (self.parameter.shape, self.active().is_some(), &mut self.squares);
        let mut norm = || {
            backend.check_gradient(shape, gradient)?;
            if !round.clips_on_device {
                return backend.gradient_norm(shape, gradient);
            }
            let squares =
                if let Some(squares) = squares { squares } else { squares.insert(backend.zeros(4)?) };
            backend.sum_squares(shape, gradient, squares.borrow_mut()).map(|()| 0.0)
        };
        self.measured = (
            round.number,
            if is_active { norm().map_err(|cause| self.parameter.error(cause))? } else { 0.0 },
        );
        Ok(())
    }

    /// The norm that was measured in this round, or 0.
    pub fn norm(&self, round: &Round) -> f64 {
        if self.measured.0 == round.number { self.measured.1 } else { 0.0 }
    }

    /// The guard, on the norm that was measured in this round.
    pub fn guard_measured<B: Backend>(&self, round: &Round) -> Result<(), ModelError<B::Error>> {
        let Some(training) = self.active() else { return Ok(()) };
        let checked = check_norm::<B::Real>(&training.plan, self.norm(round), training.own_step(round.step));
        checked.map_err(|cause| self.parameter.error(cause))
    }

    /// Takes a step that has been checked.
    #[inline]
    pub fn step<B: Kernels<W, G>, W: ?Sized, G: ?Sized>(
        &mut self,
        backend: &mut B,
        (round, clip): (&Round, Option<&S>),
        weights: &mut W,
        gradient: &G,
    ) -> Result<(), B::Error>
    where
        S: BorrowMut<B::Buffer>,
    {
        let Some(training) = self.training.as_mut().filter(|_| !self.is_frozen) else { return Ok(()) };
        if training.steps_elsewhere > 0 {
            (training.state.rounding, training.steps_elsewhere) = (training.rounding(), 0);
        }
        // A step that saturates has passed the guard, or is about to meet it.
        let is_diverging = (round.is_diverging || training.state.is_diverging()) && !round.step.saturates;
        let step = guard(backend, &training.plan, gradient, training.own_step(round.step), is_diverging);
        let step =
            step.inspect_err(|_| self.skipped = if is_diverging { round.number } else { self.skipped })?;
        let (rule, clip) = ((&training.optimizer, &training.plan), clip.map(S::borrow));
        if training.state.advance(backend, rule, weights, gradient, (step, clip))? {
            self.skipped = round.number;
        }
        self.stepped = round.number;
        Ok(())
    }
}
