//! Summing gradients over micro-batches, or over the uses of a tied weight.

use alloc::vec::Vec;
use core::borrow::BorrowMut;

use super::{AnyTensor, Key, ModelError, ModelOptimizer};
use crate::backend::{Accumulate, Allocate, Kernels};
use crate::error::at_least_one;
use crate::{Error, Step};

/// The mean gradient of several micro-batches, each weighted by its tokens.
///
/// This is the baseline that the paper argues against. It keeps a whole copy of the model in the
/// state's precision, four bytes a parameter, which triples the memory of bf16 weights under Adafactor.
/// And it buys nothing: stepping on each micro-batch, with the second moment's
/// [`HalfLife`](crate::HalfLife) held fixed, trains as well or better. Accumulate only where a step has a
/// fixed cost to spread, such as an all-reduce over a slow network.
///
/// ```
/// use optim_core::model::{Accumulator, ModelOptimizer, Parameter};
/// use optim_core::{Cpu, Sgd, Shape};
///
/// let (mut cpu, mut weights) = (Cpu::new(), [0.0_f32]);
/// let mut optimizer = ModelOptimizer::new(&mut cpu, [Parameter::new("w", Shape::vector(1)?)], Sgd::new())?;
/// let mut accumulator = Accumulator::new(&mut cpu, &optimizer)?;
/// for (tokens, mean_gradient) in [(1, 4.0_f32), (3, 0.0)] {
///     accumulator.begin_micro_batch(tokens)?;
///     accumulator.add(&mut cpu, &optimizer, "w", &[mean_gradient])?;
/// }
/// let step = optim_core::Step::new(1.0, accumulator.tokens())?;
/// accumulator.step(&mut cpu, &mut optimizer, [("w", &mut weights)], step)?;
/// assert_eq!(weights, [-1.0]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Accumulator<S = Vec<f32>> {
    /// By parameter: `Σ tokens·gradient`, and whether anything has been added since the last step.
    sums: Vec<(S, bool)>,
    micro_batch_tokens: u64,
    tokens: u64,
}

impl<S> Accumulator<S> {
    /// Room for the gradient of each of `optimizer`'s trainable parameters.
    ///
    /// Make a new one after adding a parameter, or moving one out of [`Group::FROZEN`](super::Group::FROZEN).
    pub fn new<B: Allocate<Owned = S>>(
        backend: &mut B,
        optimizer: &ModelOptimizer<S>,
    ) -> Result<Self, ModelError<B::Error>> {
        let sums = optimizer.entries.iter().map(|entry| {
            let len = if entry.training.is_some() { entry.parameter.shape.len() } else { 0 };
            Ok((backend.zeros(len).map_err(|cause| entry.parameter.error(cause))?, false))
        });
        Ok(Self { sums: sums.collect::<Result<_, ModelError<_>>>()?, micro_batch_tokens: 0, tokens: 0 })
    }

    /// Starts a micro-batch whose gradients are means over `tokens` tokens.
    pub fn begin_micro_batch(&mut self, tokens: u64) -> Result<(), Error> {
        self.micro_batch_tokens = at_least_one("a micro-batch's token count", tokens)?;
        self.tokens = self.tokens.saturating_add(tokens);
        Ok(())
    }

    /// Adds a gradient of the current micro-batch. A tied weight may be given one for each of its uses.
    pub fn add<B: Accumulate<G>, G: ?Sized>(
        &mut self,
        backend: &mut B,
        optimizer: &ModelOptimizer<S>,
        key: impl Key,
        gradient: &G,
    ) -> Result<(), ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        if self.micro_batch_tokens == 0 {
            return Err(ModelError::NotBegun);
        }
        let index = self.index_of(optimizer, &key)?;
        let (entry, (sum, started)) = (&optimizer.entries[index], &mut self.sums[index]);
        if entry.active().is_some() {
            let added = backend.accumulate(
                entry.parameter.shape,
                sum.borrow_mut(),
                gradient,
                self.micro_batch_tokens as f64,
                !*started,
            );
            added.map_err(|cause| entry.parameter.error(cause))?;
            *started = true;
        }
        Ok(())
    }

    /// The tokens of all micro-batches since the last step, which is what the next [`Step`] should state.
    pub fn tokens(&self) -> u64 {
        self.tokens
    }

    /// Each parameter's `Σ tokens·gradient`, for averaging over machines before the step. Parameters that
    /// have had no gradient are left out.
    pub fn sums_mut(&mut self) -> impl Iterator<Item = &mut S> {
        self.sums.iter_mut().filter_map(|(sum, started)| started.then_some(sum))
    }

    /// Takes one [step](ModelOptimizer::step) on the mean gradient, and starts afresh.
    ///
    /// After an error the sums are kept, for another try or for [`clear`](Self::clear).
    pub fn step<'w, B, W: ?Sized + 'w>(
        &mut self,
        backend: &mut B,
        optimizer: &mut ModelOptimizer<S>,
        weights: impl IntoIterator<Item = (impl Key, &'w mut W)>,
        step: Step,
    ) -> Result<Option<f64>, ModelError<B::Error>>
    where
        B: Kernels<W, <B as crate::backend::Backend>::Buffer> + Allocate<Owned = S>,
        S: BorrowMut<B::Buffer>,
    {
        self.step_mixed(
            backend,
            optimizer,
            weights,
            |index, weights, sum| AnyTensor::new(index, weights, sum),
            step,
        )
    }

    /// [`step`](Self::step) for weights of several types. `pair` is given a parameter's place, its entry in `weights`
    /// and its sum, and passes them to [`AnyTensor::new`].
    pub fn step_mixed<'w, B, W: ?Sized + 'w>(
        &mut self,
        backend: &mut B,
        optimizer: &mut ModelOptimizer<S>,
        weights: impl IntoIterator<Item = (impl Key, &'w mut W)>,
        pair: impl for<'a> Fn(usize, &'a mut W, &'a B::Buffer) -> AnyTensor<'a, B, S>,
        step: Step,
    ) -> Result<Option<f64>, ModelError<B::Error>>
    where
        B: Allocate<Owned = S>,
        S: BorrowMut<B::Buffer>,
    {
        if self.tokens == 0 {
            return Err(ModelError::NotBegun);
        }
        let mut tensors = Vec::with_capacity(self.sums.len());
        for (key, weights) in weights {
            let index = self.index_of(optimizer, &key)?;
            if let (sum, true) = &self.sums[index] {
                tensors.push(pair(index, weights, sum.borrow()));
            }
        }
        let step = Step { gradient_scale: step.gradient_scale / self.tokens as f64, ..step };
        let norm = optimizer.step_mixed(backend, tensors, step)?;
        self.clear();
        Ok(norm)
    }

    /// Drops what has been added since the last step.
    pub fn clear(&mut self) {
        self.sums.iter_mut().for_each(|(_, started)| *started = false);
        (self.micro_batch_tokens, self.tokens) = (0, 0);
    }

    fn index_of<E>(&self, optimizer: &ModelOptimizer<S>, key: &impl Key) -> Result<usize, ModelError<E>> {
        Error::check_length("accumulator's list of parameters", optimizer.entries.len(), self.sums.len())?;
        optimizer.index_of(key)
    }
}
