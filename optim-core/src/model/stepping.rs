//! Stepping a whole model at once, or one tensor at a time.

use core::borrow::BorrowMut;

use super::{Entry, Key, ModelError, ModelOptimizer};
use crate::backend::Kernels;
use crate::error::non_negative;
use crate::{Error, Step};

impl<S> ModelOptimizer<S> {
    /// Steps every `(parameter, weights, gradient)` listed. Parameters that are not listed rest.
    ///
    /// All of them are checked before any is written. With clipping or a [guarded](Step::guarded) step,
    /// a gradient that is not finite is refused, and the joint norm before clipping is returned.
    pub fn step<B, W: ?Sized, G: ?Sized>(
        &mut self,
        backend: &mut B,
        tensors: &mut [(impl Key, &mut W, &G)],
        step: Step,
    ) -> Result<Option<f64>, ModelError<B::Error>>
    where
        B: Kernels<W, G>,
        S: BorrowMut<B::Buffer>,
    {
        self.open_step = None;
        self.round += 1;
        let mut norm = (self.clip.is_some() || step.guarded).then_some(0.0);
        for (key, weights, gradient) in tensors.iter() {
            let index = self.index_of(key)?;
            let entry = &mut self.entries[index];
            entry.check(backend, self.round, &**weights, *gradient, step)?;
            entry.round = self.round;
            if let (Some(norm), Some(_)) = (&mut norm, &entry.training) {
                let parameter = &entry.parameter;
                let own = backend
                    .gradient_norm(parameter.shape, gradient)
                    .map_err(|cause| parameter.error(cause))?;
                if !own.is_finite() {
                    return Err(parameter.error(Error::NonFiniteGradient));
                }
                *norm = libm::hypot(*norm, own * step.gradient_scale);
            }
        }
        let shrink = self.clip.zip(norm).map_or(1.0, |(limit, norm)| (limit / norm).min(1.0));
        let step = Step { gradient_scale: step.gradient_scale * shrink, guarded: false, ..step };
        for (key, weights, gradient) in tensors {
            let index = self.index_of(key)?;
            self.entries[index].step(backend, &mut **weights, *gradient, step)?;
        }
        self.count(step);
        Ok(norm)
    }

    /// Opens a step whose tensors will come one at a time, through [`update`](Self::update).
    ///
    /// That lets the backward pass drop each gradient at once, so the model's never exists whole.
    pub fn begin_step(&mut self, step: Step) -> Result<(), ModelError> {
        if self.clip.is_some() {
            return Err(ModelError::ClippingNeedsAllGradients);
        }
        self.round += 1;
        self.open_step = Some(step);
        self.count(step);
        Ok(())
    }

    /// Steps one tensor of the open step, or returns an error and leaves that tensor as it was.
    ///
    /// The backward pass must have finished with these weights. A second gradient for the same
    /// parameter is refused, since two half steps are not one whole step.
    pub fn update<B, W: ?Sized, G: ?Sized>(
        &mut self,
        backend: &mut B,
        key: impl Key,
        weights: &mut W,
        gradient: &G,
    ) -> Result<(), ModelError<B::Error>>
    where
        B: Kernels<W, G>,
        S: BorrowMut<B::Buffer>,
    {
        let (step, index) = (self.open_step.ok_or(ModelError::NotBegun)?, self.index_of(&key)?);
        let entry = &mut self.entries[index];
        entry.check(backend, self.round, weights, gradient, step)?;
        entry.step(backend, weights, gradient, step)?;
        entry.round = self.round;
        Ok(())
    }

    fn count(&mut self, step: Step) {
        self.steps = self.steps.saturating_add(1);
        self.tokens_seen = self.tokens_seen.saturating_add(step.tokens);
    }
}

impl<S> Entry<S> {
    fn check<B, W: ?Sized, G: ?Sized>(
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
        let Some(training) = &self.training else { return Ok(()) };
        non_negative("the learning rate", step.learning_rate * training.learning_rate_factor)?;
        let checked = training.state.check(backend, &training.optimizer, weights, gradient);
        checked
            .and_then(|()| backend.prepare(&training.optimizer, self.parameter.shape, gradient))
            .map_err(|cause| self.parameter.error(cause))
    }

    fn step<B, W: ?Sized, G: ?Sized>(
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
        let Some(training) = &mut self.training else { return Ok(()) };
        let step = Step { learning_rate: step.learning_rate * training.learning_rate_factor, ..step };
        let stepped = training.optimizer.step(backend, &mut training.state, weights, gradient, step);
        stepped.map_err(|cause| self.parameter.error(cause))
    }
}
