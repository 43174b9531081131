//! Stepping a whole model at once, or one tensor at a time.

use core::borrow::BorrowMut;

use super::{Entry, Key, ModelError, ModelOptimizer};
use crate::backend::{Clipping, Kernels};
use crate::error::non_negative;
use crate::{Error, Shape, Step};

impl<S> ModelOptimizer<S> {
    /// Steps every `(parameter, weights, gradient)` listed. Parameters that are not listed rest.
    ///
    /// All of them are checked before any is written. With clipping or a [guarded](Step::guarded) step,
    /// a gradient that is not finite is refused, and the joint norm before clipping is returned. The
    /// exception is an unguarded step on a GPU, which clips or skips by itself and returns no norm.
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
        for (key, weights, gradient) in tensors.iter() {
            let index = self.index_of(key)?;
            self.entries[index].check(backend, self.round, &**weights, *gradient, step)?;
            self.entries[index].round = self.round;
        }
        let mut norm = None;
        if let Some(limit) = self.clip.filter(|_| B::CLIPS_ON_DEVICE && !step.guarded) {
            backend.clip(Clipping::Measure).map_err(ModelError::Backend)?;
            self.for_each_gradient(tensors, |shape, gradient| backend.add_to_joint_norm(shape, gradient))?;
            backend.clip(Clipping::Apply(limit / step.gradient_scale)).map_err(ModelError::Backend)?;
            let stepped = self.step_each(backend, tensors, step);
            stepped.and(backend.clip(Clipping::Done).map_err(ModelError::Backend))?;
        } else {
            if self.clip.is_some() || step.guarded {
                let joint = norm.insert(0.0);
                self.for_each_gradient::<B::Error, _, _>(tensors, |shape, gradient| {
                    *joint =
                        libm::hypot(*joint, backend.gradient_norm(shape, gradient)? * step.gradient_scale);
                    if joint.is_finite() { Ok(()) } else { Err(Error::NonFiniteGradient.into()) }
                })?;
            }
            let shrink = self.clip.zip(norm).map_or(1.0, |(limit, norm)| (limit / norm).min(1.0));
            self.step_each(
                backend,
                tensors,
                Step { gradient_scale: step.gradient_scale * shrink, guarded: false, ..step },
            )?;
        }
        self.count(step);
        Ok(norm)
    }

    /// Visits the gradients of the parameters that are not frozen.
    fn for_each_gradient<E, W: ?Sized, G: ?Sized>(
        &self,
        tensors: &[(impl Key, &mut W, &G)],
        mut visit: impl FnMut(Shape, &G) -> Result<(), E>,
    ) -> Result<(), ModelError<E>> {
        tensors.iter().try_for_each(|(key, _, gradient)| match &self.entries[self.index_of(key)?] {
            Entry { parameter, training: Some(_), .. } => {
                visit(parameter.shape, gradient).map_err(|cause| parameter.error(cause))
            }
            _ => Ok(()),
        })
    }

    fn step_each<B, W: ?Sized, G: ?Sized>(
        &mut self,
        backend: &mut B,
        tensors: &mut [(impl Key, &mut W, &G)],
        step: Step,
    ) -> Result<(), ModelError<B::Error>>
    where
        B: Kernels<W, G>,
        S: BorrowMut<B::Buffer>,
    {
        tensors.iter_mut().try_for_each(|(key, weights, gradient)| {
            let index = self.index_of(key)?;
            self.entries[index].step(backend, &mut **weights, *gradient, step)
        })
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
