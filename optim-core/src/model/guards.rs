//! A step as a value, whose methods are the calls that may come next.
//!
//! A guard borrows its optimizer, so nothing can change that in mid-step, and it leaves nothing to undo when it
//! is dropped.

use alloc::vec::Vec;
use core::borrow::BorrowMut;
use core::ops::DerefMut;

use super::entry::{Entry, Round};
use super::error::ModelError;
use super::optimizer::ModelOptimizer;
use super::parameter::{Key, Parameter};
use crate::backend::{Gradients, Kernels, Storage};
use crate::error::Error;
use crate::step::Step;

impl<S> ModelOptimizer<S> {
    /// Opens a step that is fused into the backward pass: its tensors come one at a time, through
    /// [`Stepping::update`]. Each gradient can then be dropped at once, so the model's never exists whole.
    ///
    /// The optimizer cannot change while the step is open:
    ///
    /// ```compile_fail,E0499
    /// # use optim_core::{Cpu, ModelOptimizer, Parameter, Sgd, Step};
    /// # let mut cpu = Cpu::new();
    /// # let mut optimizer = ModelOptimizer::new(&mut cpu, [Parameter::vector("w", 1)?], Sgd::new())?;
    /// let mut stepping = optimizer.begin_step(Step::new(1.0, 1)?)?;
    /// optimizer.set_clipping(Some(1.0))?;
    /// stepping.update(&mut cpu, "w", &mut [0.0_f32], &[3.0_f32])?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn begin_step(&mut self, step: Step) -> Result<Stepping<&mut Self>, ModelError> {
        Stepping::begin(self, step)
    }

    /// Opens a step that is fused into the backward pass, and yet clipped or guarded as a whole.
    ///
    /// Run the backward pass twice. The first only measures each gradient, and the second steps on the same
    /// gradients. The result is that of [`step`](Self::step).
    ///
    /// ```
    /// use optim_core::{Cpu, ModelOptimizer, Parameter, Sgd, Step};
    ///
    /// let (mut cpu, parameters) = (Cpu::new(), [Parameter::vector("a", 1)?, Parameter::vector("b", 1)?]);
    /// let mut optimizer = ModelOptimizer::new(&mut cpu, parameters, Sgd::new())?.with_clipping(1.0)?;
    /// let (mut weights, backward) = ([[0.0_f32]; 2], || [(1, [4.0_f32]), (0, [3.0])]);
    ///
    /// let mut measuring = optimizer.begin_measuring(Step::new(1.0, 1)?);
    /// for (layer, gradient) in backward() {
    ///     measuring.measure(&mut cpu, layer, &gradient)?;
    /// }
    /// let mut stepping = measuring.finish(&mut cpu)?;
    /// for (layer, gradient) in backward() {
    ///     stepping.update(&mut cpu, layer, &mut weights[layer], &gradient)?;
    /// }
    /// assert_eq!((stepping.norm(), weights), (Some(5.0), [[-0.6], [-0.8]]));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn begin_measuring(&mut self, step: Step) -> Measuring<&mut Self> {
        Measuring::begin(self, step)
    }

    /// Turns a round's measured gradients into its clip, and returns their joint norm if the host knows it.
    pub(super) fn finish_measuring<B: Storage<Owned = S>>(
        &mut self,
        backend: &mut B,
        round: &mut Round,
    ) -> Result<Option<f64>, ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        let (max_norm, step) = (self.max_norm.unwrap_or(f64::INFINITY), round.step);
        if round.clips_on_device {
            let measured = self
                .entries
                .iter()
                .filter(|entry| entry.active().is_some() && entry.measured.0 == round.number);
            let squares: Vec<&B::Buffer> =
                measured.filter_map(|entry| entry.squares.as_ref().map(S::borrow)).collect();
            let clip = &mut self.clip;
            let clip = if let Some(clip) = clip {
                clip
            } else {
                clip.insert(backend.zeros(8).map_err(ModelError::Backend)?)
            };
            backend
                .write_clip(clip.borrow_mut(), &squares, max_norm / step.gradient_scale)
                .map_err(ModelError::Backend)?;
            return Ok(None);
        }
        // In the parameters' order, so that the order of the gradients changes no bit.
        let mut joint = 0.0;
        for entry in &self.entries {
            joint = libm::hypot(joint, entry.norm(round) * step.gradient_scale);
            if !joint.is_finite() {
                let is_only_diverging = round.is_diverging && !step.guarded && self.max_norm.is_none();
                return Err(entry.parameter.error(if is_only_diverging {
                    Error::Diverged
                } else {
                    Error::NonFiniteGradient
                }));
            }
        }
        let saturates = step.saturates || round.is_diverging;
        round.step = Step { guarded: false, saturates, ..step.clipped_at(max_norm, joint) };
        if saturates {
            self.entries.iter().try_for_each(|entry| entry.guard_measured::<B>(round))?;
        }
        Ok(Some(joint))
    }
}

/// The first pass of a clipped or guarded step, from [`ModelOptimizer::begin_measuring`]. It writes no weight.
///
/// `O` is `&mut ModelOptimizer`, or a pointer that owns one, where the step has to outlive a call.
#[derive(Debug)]
#[must_use = "no step is taken until `finish`"]
pub struct Measuring<O> {
    optimizer: O,
    round: Round,
}

impl<S, O: DerefMut<Target = ModelOptimizer<S>>> Measuring<O> {
    /// [`ModelOptimizer::begin_measuring`] through any pointer to the optimizer.
    pub fn begin(mut optimizer: O, step: Step) -> Self {
        Self { round: optimizer.open_round(step), optimizer }
    }

    /// Takes one gradient into the joint norm. A tied weight's parts must have been summed.
    pub fn measure<B: Gradients<G> + Storage<Owned = S>, G: ?Sized>(
        &mut self,
        backend: &mut B,
        key: impl Key,
        gradient: &G,
    ) -> Result<(), ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        let round = self.round.measured_by::<B>(self.optimizer.max_norm.is_some());
        self.optimizer.entry_mut(&key)?.measure(backend, &round, gradient)
    }

    /// A handle for each parameter, in their order, as in [`Stepping::handles`].
    pub fn handles(&mut self) -> Vec<MeasuringHandle<'_, S>> {
        let (round, clips) = (self.round, self.optimizer.max_norm.is_some());
        self.optimizer.entries.iter_mut().map(|entry| MeasuringHandle { entry, round, clips }).collect()
    }

    /// Ends the measuring and opens the step, or refuses it with nothing written, as [`ModelOptimizer::step`] does.
    pub fn finish<B: Storage<Owned = S>>(self, backend: &mut B) -> Result<Stepping<O>, ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        let mut optimizer = self.optimizer;
        let mut round = self.round.measured_by::<B>(optimizer.max_norm.is_some());
        let norm = optimizer.finish_measuring(backend, &mut round)?;
        backend.flush().map_err(ModelError::Backend)?;
        optimizer.count(&round);
        Ok(Stepping { optimizer, round, was_measured: true, norm })
    }
}

/// An open step, from [`ModelOptimizer::begin_step`] or [`Measuring::finish`]. It ends when it is dropped.
///
/// `O` is `&mut ModelOptimizer`, or a pointer that owns one, where the step has to outlive a call.
#[derive(Debug)]
#[must_use = "tensors are stepped by `update`"]
pub struct Stepping<O> {
    optimizer: O,
    round: Round,
    was_measured: bool,
    norm: Option<f64>,
}

impl<S, O: DerefMut<Target = ModelOptimizer<S>>> Stepping<O> {
    /// [`ModelOptimizer::begin_step`] through any pointer to the optimizer.
    pub fn begin(mut optimizer: O, step: Step) -> Result<Self, ModelError> {
        if optimizer.max_norm.is_some() {
            return Err(ModelError::ClippingNeedsAllGradients);
        }
        let round = optimizer.open_round(step);
        optimizer.count(&round);
        Ok(Self { optimizer, round, was_measured: false, norm: None })
    }

    /// The joint norm before clipping, if the gradients were measured on the host.
    pub fn norm(&self) -> Option<f64> {
        self.norm
    }

    /// Steps one tensor, with which the backward pass must have finished. After an error the call can be made
    /// again, and tensors that came before stay stepped.
    ///
    /// A second gradient for the same parameter is refused, since two half steps are not one whole step.
    pub fn update<B: Kernels<W, G>, W: ?Sized, G: ?Sized>(
        &mut self,
        backend: &mut B,
        key: impl Key,
        weights: &mut W,
        gradient: &G,
    ) -> Result<(), ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        let (index, round, was_measured) = (self.optimizer.index_of(&key)?, self.round, self.was_measured);
        let ModelOptimizer { entries, clip, .. } = &mut *self.optimizer;
        Handle { entry: &mut entries[index], round, was_measured, clip: clip.as_ref() }
            .step(backend, weights, gradient)
    }

    /// A [`Handle`] for each parameter, in their order. Each can go to another thread, which brings a backend
    /// of its own.
    ///
    /// ```
    /// use optim_core::{Adam, Cpu, ModelOptimizer, Parameter, Step};
    ///
    /// let parameters = [Parameter::vector("a", 3)?, Parameter::vector("b", 3)?];
    /// let mut optimizer = ModelOptimizer::new(&mut Cpu::new(), parameters, Adam::default())?;
    /// let mut weights = [[1.0_f32; 3]; 2];
    ///
    /// let mut stepping = optimizer.begin_step(Step::new(0.1, 1)?)?;
    /// std::thread::scope(|scope| {
    ///     for (mut handle, weights) in stepping.handles().into_iter().zip(&mut weights) {
    ///         scope.spawn(move || handle.update(&mut Cpu::new(), weights, &[1.0_f32; 3]).unwrap());
    ///     }
    /// });
    /// assert!(weights.as_flattened().iter().all(|weight| (weight - 0.9).abs() < 1e-6));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// With rayon that is `handles().into_par_iter().zip(..).try_for_each_init(Cpu::new, ..)`.
    pub fn handles(&mut self) -> Vec<Handle<'_, S>> {
        let Self { round, was_measured, .. } = *self;
        let ModelOptimizer { entries, clip, .. } = &mut *self.optimizer;
        entries.iter_mut().map(|entry| Handle { entry, round, was_measured, clip: clip.as_ref() }).collect()
    }
}

/// One parameter's share of a measuring pass, from [`Measuring::handles`].
#[derive(Debug)]
pub struct MeasuringHandle<'a, S = Vec<f32>> {
    entry: &'a mut Entry<S>,
    round: Round,
    clips: bool,
}

impl<S> MeasuringHandle<'_, S> {
    /// The parameter.
    pub fn parameter(&self) -> &Parameter {
        &self.entry.parameter
    }

    /// [`Measuring::measure`] for this parameter. On a GPU it also submits.
    pub fn measure<B: Gradients<G> + Storage<Owned = S>, G: ?Sized>(
        &mut self,
        backend: &mut B,
        gradient: &G,
    ) -> Result<(), ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        self.entry.measure(backend, &self.round.measured_by::<B>(self.clips), gradient)?;
        backend.flush().map_err(ModelError::Backend)
    }
}

/// One parameter's share of an open step, from [`Stepping::handles`].
#[derive(Debug)]
pub struct Handle<'a, S = Vec<f32>> {
    entry: &'a mut Entry<S>,
    round: Round,
    was_measured: bool,
    clip: Option<&'a S>,
}

impl<S> Handle<'_, S> {
    /// The parameter.
    pub fn parameter(&self) -> &Parameter {
        &self.entry.parameter
    }

    /// [`Stepping::update`] for this parameter. On a GPU it also submits.
    pub fn update<B: Kernels<W, G>, W: ?Sized, G: ?Sized>(
        &mut self,
        backend: &mut B,
        weights: &mut W,
        gradient: &G,
    ) -> Result<(), ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        self.step(backend, weights, gradient)?;
        backend.flush().map_err(ModelError::Backend)
    }

    fn step<B: Kernels<W, G>, W: ?Sized, G: ?Sized>(
        &mut self,
        backend: &mut B,
        weights: &mut W,
        gradient: &G,
    ) -> Result<(), ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        let Self { entry, round, was_measured, clip } = self;
        if *was_measured && entry.active().is_some() && entry.measured.0 != round.number {
            return Err(ModelError::NotMeasured(entry.parameter.name.clone()));
        }
        entry.check(backend, round, weights, gradient)?;
        let stepped = entry.step(backend, (round, clip.filter(|_| round.clips_on_device)), weights, gradient);
        stepped.map(|()| entry.given = round.number).map_err(|cause| entry.parameter.error(cause))
    }
}
