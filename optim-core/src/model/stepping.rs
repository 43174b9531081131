//! Stepping a whole model at once.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::borrow::BorrowMut;
use core::fmt;

use super::entry::{Entry, Round};
use super::error::ModelError;
use super::optimizer::ModelOptimizer;
use super::parameter::Key;
use crate::backend::{Backend, Kernels, Storage};
use crate::simd::lanes::prefetch;
use crate::step::Step;

/// What a whole-model step does with each tensor, in this order.
pub(super) enum Task<'a, S> {
    Check,
    Measure,
    /// With the device's clip, and unless the tensor has been stepped since this round.
    Step(Option<&'a S>, u64),
}

impl<S> Task<'_, S> {
    #[inline]
    pub fn run<B: Kernels<W, G> + Storage<Owned = S>, W: ?Sized, G: ?Sized>(
        &self,
        backend: &mut B,
        (entry, round): (&mut Entry<S>, &mut Round),
        weights: &mut W,
        gradient: &G,
    ) -> Result<(), ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        match *self {
            Self::Check => {
                round.is_diverging |= entry.active().is_some_and(|training| training.state.is_diverging());
                entry.check(backend, round, weights, gradient).map(|()| entry.given = round.number)
            }
            Self::Measure => entry.measure(backend, round, gradient),
            Self::Step(_, since) if entry.stepped >= since => Ok(()),
            Self::Step(clip, _) => entry
                .step(backend, (round, clip), weights, gradient)
                .map_err(|cause| entry.parameter.error(cause)),
        }
    }
}

/// The entries of a step, and their places by name.
pub(super) type Entries<'a, S> = (&'a mut [Entry<S>], &'a BTreeMap<String, usize>);

/// A parameter's key with its weights and gradient.
trait Listed<B: Backend, S> {
    fn run(
        &mut self,
        task: &Task<'_, S>,
        backend: &mut B,
        entries: Entries<'_, S>,
        round: &mut Round,
    ) -> Result<(), ModelError<B::Error>>;
}

impl<B: Kernels<W, G> + Storage<Owned = S>, S: BorrowMut<B::Buffer>, K: Key, W: ?Sized, G: ?Sized>
    Listed<B, S> for (K, &mut W, &G)
{
    #[inline]
    fn run(
        &mut self,
        task: &Task<'_, S>,
        backend: &mut B,
        (entries, by_name): Entries<'_, S>,
        round: &mut Round,
    ) -> Result<(), ModelError<B::Error>> {
        let index =
            self.0.find_in(by_name).ok_or_else(|| ModelError::UnknownParameter(self.0.to_string()))?;
        if let Task::Check = task {
            // Tensors mostly come in order, and fetching an entry would show in a small one's step.
            let ahead = entries.as_ptr().wrapping_add(index + 8).cast::<u8>();
            (0..size_of::<Entry<S>>()).step_by(64).for_each(|offset| prefetch(ahead.wrapping_add(offset)));
        }
        task.run(backend, (&mut entries[index], round), self.1, self.2)
    }
}

/// A parameter's weights and gradient, of any types that `B` steps, for [`ModelOptimizer::step_mixed`].
pub struct AnyTensor<'a, B: Backend, S = Vec<f32>>(Box<dyn Listed<B, S> + 'a>);

impl<'a, B: Backend, S: BorrowMut<B::Buffer>> AnyTensor<'a, B, S> {
    /// One entry of the list, as `(key, weights, gradient)` is for [`ModelOptimizer::step`].
    pub fn new<W: ?Sized, G: ?Sized>(key: impl Key + 'a, weights: &'a mut W, gradient: &'a G) -> Self
    where
        B: Kernels<W, G> + Storage<Owned = S>,
    {
        Self(Box::new((key, weights, gradient)))
    }
}

impl<B: Backend, S> Listed<B, S> for AnyTensor<'_, B, S> {
    fn run(
        &mut self,
        task: &Task<'_, S>,
        backend: &mut B,
        entries: Entries<'_, S>,
        round: &mut Round,
    ) -> Result<(), ModelError<B::Error>> {
        self.0.run(task, backend, entries, round)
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
    ///
    /// With neither, NaN and infinity are skipped and [counted](Self::skipped_steps): an elementwise rule leaves that
    /// element alone, and Adafactor and Muon that tensor. After 100 such steps in a row, the next is refused.
    pub fn step<B, W: ?Sized, G: ?Sized>(
        &mut self,
        backend: &mut B,
        tensors: &mut [(impl Key, &mut W, &G)],
        step: Step,
    ) -> Result<Option<f64>, ModelError<B::Error>>
    where
        B: Kernels<W, G> + Storage<Owned = S>,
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
    pub fn step_mixed<'a, B: Storage<Owned = S> + 'a>(
        &mut self,
        backend: &mut B,
        tensors: impl IntoIterator<Item = AnyTensor<'a, B, S>>,
        step: Step,
    ) -> Result<Option<f64>, ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        self.step_listed(backend, &mut tensors.into_iter().collect::<Vec<_>>(), step)
    }

    fn step_listed<B: Storage<Owned = S>>(
        &mut self,
        backend: &mut B,
        tensors: &mut [impl Listed<B, S>],
        step: Step,
    ) -> Result<Option<f64>, ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        self.step_all(backend, step, |task, backend, (entries, by_name), round| {
            tensors.iter_mut().try_for_each(|tensor| tensor.run(task, backend, (entries, by_name), round))
        })
    }

    /// Every whole-model step. `for_each` runs a task on each tensor.
    #[inline]
    pub(super) fn step_all<B: Storage<Owned = S>>(
        &mut self,
        backend: &mut B,
        step: Step,
        mut for_each: impl FnMut(
            &Task<'_, S>,
            &mut B,
            Entries<'_, S>,
            &mut Round,
        ) -> Result<(), ModelError<B::Error>>,
    ) -> Result<Option<f64>, ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        let (mut round, mut norm, clips) = (self.open_round(step), None, self.max_norm.is_some());
        for_each(&Task::Check, backend, (&mut self.entries, &self.by_name), &mut round)?;
        if clips || step.guarded || round.is_diverging {
            round = round.measured_by::<B>(clips);
            for_each(&Task::Measure, backend, (&mut self.entries, &self.by_name), &mut round)?;
            norm = self.finish_measuring(backend, &mut round)?;
        }
        let since = self.unfinished.unwrap_or(round.number);
        let task = Task::Step(self.clip.as_ref().filter(|_| round.clips_on_device), since);
        if let Err(error) = for_each(&task, backend, (&mut self.entries, &self.by_name), &mut round) {
            self.unfinished = Some(since);
            let ModelError::Parameter { name, cause } = error else { return Err(error) };
            let stepped = self.entries.iter().filter(|entry| entry.stepped >= since);
            return Err(ModelError::Interrupted {
                name,
                cause,
                stepped: stepped.map(|entry| entry.parameter.name.clone()).collect(),
            });
        }
        self.count(&round);
        Ok(norm)
    }
}
