//! Stepping one tensor at a time, as the backward pass or another thread comes to it.

use alloc::vec::Vec;
use core::borrow::BorrowMut;

use super::{Entry, Key, ModelError, ModelOptimizer, Parameter};
use crate::Step;
use crate::backend::{Backend, Clipping, Gradients, Kernels};

/// How far the latest step has come.
#[derive(Clone, Copy, Debug)]
pub(super) enum Phase {
    Closed,
    Measuring { step: Step, on_device: bool },
    Stepping { step: Step, was_measured: bool, on_device: bool },
}

impl<S> ModelOptimizer<S> {
    /// Opens a step whose tensors will come one at a time, through [`update`](Self::update).
    ///
    /// That lets the backward pass drop each gradient at once, so the model's never exists whole.
    pub fn begin_step(&mut self, step: Step) -> Result<(), ModelError> {
        if self.clip.is_some() {
            return Err(ModelError::ClippingNeedsAllGradients);
        }
        if matches!(self.phase, Phase::Stepping { on_device: true, .. }) {
            return Err(ModelError::NotEnded);
        }
        self.round += 1;
        self.phase = Phase::Stepping { step, was_measured: false, on_device: false };
        self.count(step);
        Ok(())
    }

    /// Steps one tensor of the open step, or returns an error and leaves that tensor as it was.
    ///
    /// Tensors that came before it stay stepped. For a guard over the whole step, start with
    /// [`begin_measuring`](Self::begin_measuring).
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
        if matches!(self.phase, Phase::Closed) {
            return Err(ModelError::NotBegun);
        }
        self.handle(&key)?.update(backend, weights, gradient)
    }

    /// Opens a step that is fused into the backward pass, and yet clipped or guarded as a whole.
    ///
    /// Run the backward pass twice. The first only [`measure`](Self::measure)s each gradient, and the second
    /// gives the same gradients to [`update`](Self::update). The result is that of [`step`](Self::step).
    ///
    /// ```
    /// use optim_core::model::{ModelOptimizer, Parameter};
    /// use optim_core::{Cpu, Sgd, Shape, Step};
    ///
    /// let (mut cpu, one) = (Cpu::new(), Shape::vector(1)?);
    /// let parameters = [Parameter::new("a", one), Parameter::new("b", one)];
    /// let mut optimizer = ModelOptimizer::new(&mut cpu, parameters, Sgd::new())?.with_clipping(1.0)?;
    /// let (mut weights, backward) = ([[0.0_f32]; 2], || [(1, [4.0_f32]), (0, [3.0])]);
    ///
    /// optimizer.begin_measuring(&mut cpu, Step::new(1.0, 1)?)?;
    /// for (layer, gradient) in backward() {
    ///     optimizer.measure(&mut cpu, layer, &gradient)?;
    /// }
    /// assert_eq!(optimizer.begin_measured_step(&mut cpu)?, Some(5.0));
    /// for (layer, gradient) in backward() {
    ///     optimizer.update(&mut cpu, layer, &mut weights[layer], &gradient)?;
    /// }
    /// optimizer.end_step(&mut cpu)?;
    /// assert_eq!(weights, [[-0.6], [-0.8]]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn begin_measuring<B: Backend>(
        &mut self,
        backend: &mut B,
        step: Step,
    ) -> Result<(), ModelError<B::Error>> {
        self.end_step(backend)?;
        self.round += 1;
        self.phase = Phase::Measuring { step, on_device: self.start_measuring(backend, step)? };
        Ok(())
    }

    /// Takes one gradient into the joint norm. A tied weight's parts must have been summed.
    pub fn measure<B: Gradients<G>, G: ?Sized>(
        &mut self,
        backend: &mut B,
        key: impl Key,
        gradient: &G,
    ) -> Result<(), ModelError<B::Error>> {
        self.handle(&key)?.measure(backend, gradient)
    }

    /// Ends the measuring, and opens the step for [`update`](Self::update).
    ///
    /// It returns the joint norm, or refuses the step with nothing written, as [`step`](Self::step) does.
    pub fn begin_measured_step<B: Backend>(
        &mut self,
        backend: &mut B,
    ) -> Result<Option<f64>, ModelError<B::Error>> {
        let Phase::Measuring { step, on_device } = self.phase else { return Err(ModelError::NotBegun) };
        self.phase = Phase::Closed;
        let (step, norm) = self.finish_measuring(backend, step, on_device)?;
        self.phase = Phase::Stepping { step, was_measured: true, on_device };
        self.count(step);
        Ok(norm)
    }

    /// Closes the open step, if any. A measured step needs this on a GPU, which clips until it is told to stop.
    pub fn end_step<B: Backend>(&mut self, backend: &mut B) -> Result<(), ModelError<B::Error>> {
        match core::mem::replace(&mut self.phase, Phase::Closed) {
            Phase::Stepping { on_device: true, .. } => {
                backend.clip(Clipping::Done).map_err(ModelError::Backend)
            }
            _ => Ok(()),
        }
    }

    /// A [`Handle`] on the open step for each parameter, in their order.
    ///
    /// Handles share nothing, so each can go to another thread, which brings a backend of its own.
    ///
    /// ```
    /// use optim_core::model::{ModelOptimizer, Parameter};
    /// use optim_core::{Adam, Cpu, Shape, Step};
    ///
    /// let shape = Shape::vector(3)?;
    /// let parameters = ["a", "b"].map(|name| Parameter::new(name, shape));
    /// let mut optimizer = ModelOptimizer::new(&mut Cpu::new(), parameters, Adam::default())?;
    /// let mut weights = [[1.0_f32; 3]; 2];
    ///
    /// optimizer.begin_step(Step::new(0.1, 1)?)?;
    /// std::thread::scope(|scope| {
    ///     for (mut handle, weights) in optimizer.handles().into_iter().zip(&mut weights) {
    ///         scope.spawn(move || handle.update(&mut Cpu::new(), weights, &[1.0_f32; 3]).unwrap());
    ///     }
    /// });
    /// assert!(weights.as_flattened().iter().all(|weight| (weight - 0.9).abs() < 1e-6));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// With rayon that is `handles().into_par_iter().zip(..).try_for_each_init(Cpu::new, ..)`.
    pub fn handles(&mut self) -> Vec<Handle<'_, S>> {
        let (phase, round) = (self.phase, self.round);
        self.entries.iter_mut().map(|entry| Handle { entry, phase, round }).collect()
    }

    fn handle<E>(&mut self, key: &impl Key) -> Result<Handle<'_, S>, ModelError<E>> {
        let (phase, round) = (self.phase, self.round);
        self.entry_mut(key).map(|entry| Handle { entry, phase, round })
    }
}

/// One parameter's share of the open step, from [`ModelOptimizer::handles`].
#[derive(Debug)]
pub struct Handle<'a, S = Vec<f32>> {
    entry: &'a mut Entry<S>,
    phase: Phase,
    round: u64,
}

impl<S> Handle<'_, S> {
    /// The parameter.
    pub fn parameter(&self) -> &Parameter {
        &self.entry.parameter
    }

    /// [`ModelOptimizer::measure`] for this parameter.
    pub fn measure<B: Gradients<G>, G: ?Sized>(
        &mut self,
        backend: &mut B,
        gradient: &G,
    ) -> Result<(), ModelError<B::Error>> {
        let Phase::Measuring { on_device, .. } = self.phase else { return Err(ModelError::NotBegun) };
        self.entry.measure(backend, self.round, gradient, on_device)
    }

    /// [`ModelOptimizer::update`] for this parameter.
    pub fn update<B, W: ?Sized, G: ?Sized>(
        &mut self,
        backend: &mut B,
        weights: &mut W,
        gradient: &G,
    ) -> Result<(), ModelError<B::Error>>
    where
        B: Kernels<W, G>,
        S: BorrowMut<B::Buffer>,
    {
        let Phase::Stepping { step, was_measured, .. } = self.phase else { return Err(ModelError::NotBegun) };
        let entry = &mut *self.entry;
        if was_measured && entry.active().is_some() && entry.measured.0 != self.round {
            return Err(ModelError::NotMeasured(entry.parameter.name.clone()));
        }
        entry.check(backend, self.round, weights, gradient, step)?;
        entry.step(backend, weights, gradient, step)?;
        entry.round = self.round;
        Ok(())
    }
}
