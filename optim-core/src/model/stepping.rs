//! Stepping a whole model at once.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::borrow::BorrowMut;
use core::fmt;

use super::{Entry, Key, ModelError, ModelOptimizer, Phase};
use crate::backend::{Backend, Clipping, Kernels};
use crate::{Error, Step};

/// What a step does with each listed tensor, in this order.
#[derive(Clone, Copy)]
enum Task {
    Check { round: u64, step: Step },
    Measure { round: u64, on_device: bool },
    Step(Step),
}

/// A parameter's key with its weights and gradient.
trait Listed<B: Backend, S> {
    fn find(&self, by_name: &BTreeMap<String, usize>) -> Result<usize, ModelError<B::Error>>;
    fn run(&mut self, task: Task, entry: &mut Entry<S>, backend: &mut B) -> Result<(), ModelError<B::Error>>;
}

impl<B: Kernels<W, G>, S: BorrowMut<B::Buffer>, K: Key, W: ?Sized, G: ?Sized> Listed<B, S>
    for (K, &mut W, &G)
{
    fn find(&self, by_name: &BTreeMap<String, usize>) -> Result<usize, ModelError<B::Error>> {
        self.0.find_in(by_name).ok_or_else(|| ModelError::UnknownParameter(self.0.to_string()))
    }

    #[inline]
    fn run(&mut self, task: Task, entry: &mut Entry<S>, backend: &mut B) -> Result<(), ModelError<B::Error>> {
        let (weights, gradient) = (&mut *self.1, self.2);
        match task {
            Task::Check { round, step } => {
                entry.check(backend, round, weights, gradient, step).map(|()| entry.round = round)
            }
            Task::Measure { round, on_device } => entry.measure(backend, round, gradient, on_device),
            Task::Step(step) => entry.step(backend, weights, gradient, step),
        }
    }
}

/// A parameter's weights and gradient, of any types that `B` steps, for [`ModelOptimizer::step_mixed`].
pub struct AnyTensor<'a, B: Backend, S = Vec<f32>>(Box<dyn Listed<B, S> + 'a>);

impl<'a, B: Backend, S: BorrowMut<B::Buffer>> AnyTensor<'a, B, S> {
    /// What `(key, weights, gradient)` is to [`ModelOptimizer::step`].
    pub fn new<W: ?Sized, G: ?Sized>(key: impl Key + 'a, weights: &'a mut W, gradient: &'a G) -> Self
    where
        B: Kernels<W, G>,
    {
        Self(Box::new((key, weights, gradient)))
    }
}

impl<B: Backend, S> Listed<B, S> for AnyTensor<'_, B, S> {
    fn find(&self, by_name: &BTreeMap<String, usize>) -> Result<usize, ModelError<B::Error>> {
        self.0.find(by_name)
    }

    fn run(&mut self, task: Task, entry: &mut Entry<S>, backend: &mut B) -> Result<(), ModelError<B::Error>> {
        self.0.run(task, entry, backend)
    }
}

impl<B: Backend, S> fmt::Debug for AnyTensor<'_, B, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AnyTensor").finish_non_exhaustive()
    }
}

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
        self.step_listed(backend, tensors, step)
    }

    /// [`step`](Self::step) for tensors of several types, under one joint norm.
    ///
    /// ```
    /// use optim_core::model::{AnyTensor, ModelOptimizer, Parameter};
    /// use optim_core::{Cpu, Sgd, Shape, Step, bf16};
    ///
    /// let (mut cpu, one) = (Cpu::new(), Shape::vector(1)?);
    /// let parameters = [Parameter::new("matrix", one), Parameter::new("gain", one)];
    /// let mut optimizer = ModelOptimizer::new(&mut cpu, parameters, Sgd::new())?.with_clipping(2.5)?;
    ///
    /// let (mut matrix, mut gain, d_matrix) = ([bf16::ZERO], [0.0_f32], [bf16::from_f32(3.0)]);
    /// let norm = optimizer.step_mixed(
    ///     &mut cpu,
    ///     [AnyTensor::new("matrix", &mut matrix, &d_matrix), AnyTensor::new("gain", &mut gain, &[4.0_f32])],
    ///     Step::new(1.0, 1)?,
    /// )?;
    /// assert_eq!((norm, matrix[0].to_f32(), gain[0]), (Some(5.0), -1.5, -2.0));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn step_mixed<'a, B: Backend + 'a>(
        &mut self,
        backend: &mut B,
        tensors: impl IntoIterator<Item = AnyTensor<'a, B, S>>,
        step: Step,
    ) -> Result<Option<f64>, ModelError<B::Error>> {
        self.step_listed(backend, &mut tensors.into_iter().collect::<Vec<_>>(), step)
    }

    fn step_listed<B: Backend>(
        &mut self,
        backend: &mut B,
        tensors: &mut [impl Listed<B, S>],
        step: Step,
    ) -> Result<Option<f64>, ModelError<B::Error>> {
        self.end_step(backend)?;
        self.round += 1;
        let round = self.round;
        self.for_each(backend, tensors, Task::Check { round, step })?;
        if self.clip.is_none() && !step.guarded {
            self.for_each(backend, tensors, Task::Step(step))?;
            self.count(step);
            return Ok(None);
        }
        let on_device = self.start_measuring(backend, step)?;
        self.for_each(backend, tensors, Task::Measure { round, on_device })?;
        let (clipped, norm) = self.finish_measuring(backend, step, on_device)?;
        self.phase = Phase::Stepping { step: clipped, was_measured: true, on_device };
        let stepped = self.for_each(backend, tensors, Task::Step(clipped));
        stepped.and(self.end_step(backend))?;
        self.count(step);
        Ok(norm)
    }

    #[inline]
    fn for_each<B: Backend>(
        &mut self,
        backend: &mut B,
        tensors: &mut [impl Listed<B, S>],
        task: Task,
    ) -> Result<(), ModelError<B::Error>> {
        tensors.iter_mut().try_for_each(|tensor| {
            let index = tensor.find(&self.by_name)?;
            tensor.run(task, &mut self.entries[index], backend)
        })
    }

    /// Returns whether the norms stay on the device.
    pub(super) fn start_measuring<B: Backend>(
        &self,
        backend: &mut B,
        step: Step,
    ) -> Result<bool, ModelError<B::Error>> {
        let on_device = B::CLIPS_ON_DEVICE && self.clip.is_some() && !step.guarded;
        if on_device {
            backend.clip(Clipping::Measure).map_err(ModelError::Backend)?;
        }
        Ok(on_device)
    }

    /// The step to take on this round's measured gradients, and their joint norm if the host knows it.
    pub(super) fn finish_measuring<B: Backend>(
        &self,
        backend: &mut B,
        step: Step,
        on_device: bool,
    ) -> Result<(Step, Option<f64>), ModelError<B::Error>> {
        let limit = self.clip.unwrap_or(f64::INFINITY);
        if on_device {
            backend.clip(Clipping::Apply(limit / step.gradient_scale)).map_err(ModelError::Backend)?;
            return Ok((step, None));
        }
        // In the parameters' order, so that the order of the gradients changes no bit.
        let mut joint = 0.0;
        for entry in &self.entries {
            joint = libm::hypot(joint, entry.norm(self.round) * step.gradient_scale);
            if !joint.is_finite() {
                return Err(entry.parameter.error(Error::NonFiniteGradient));
            }
        }
        let clipped =
            Step { gradient_scale: step.gradient_scale * (limit / joint).min(1.0), guarded: false, ..step };
        if step.guarded {
            self.entries.iter().try_for_each(|entry| entry.guard::<B>(self.round, clipped))?;
        }
        Ok((clipped, Some(joint)))
    }

    pub(super) fn count(&mut self, step: Step) {
        self.steps = self.steps.saturating_add(1);
        self.tokens_seen = self.tokens_seen.saturating_add(step.tokens);
    }
}
