//! Summing gradients over micro-batches, or over the uses of a tied weight.

use alloc::vec::Vec;
use core::borrow::BorrowMut;

use super::error::ModelError;
use super::optimizer::ModelOptimizer;
use super::parameter::Key;
use super::stepping::AnyTensor;
use crate::backend::{Gradients, Kernels, Storage};
use crate::error::{Error, at_least_one};
use crate::step::Step;

/// Gradient accumulation: the mean gradient of several micro-batches, each weighted by its tokens.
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
    sums: Vec<(Option<S>, bool)>,
    micro_batch_tokens: u64,
    tokens: u64,
}

impl<S> Accumulator<S> {
    /// Room for the gradient of each of `optimizer`'s trainable parameters. One that joins later gets its room then.
    pub fn new<B: Storage<Owned = S>>(
        backend: &mut B,
        optimizer: &ModelOptimizer<S>,
    ) -> Result<Self, ModelError<B::Error>> {
        let sums = optimizer.entries.iter().map(|entry| {
            let len = if entry.training.is_some() { entry.parameter.shape.len() } else { 0 };
            Ok((
                (len > 0)
                    .then(|| backend.zeros(len))
                    .transpose()
                    .map_err(|cause| entry.parameter.error(cause))?,
                false,
            ))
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
    pub fn add<B: Gradients<G> + Storage<Owned = S>, G: ?Sized>(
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
            return Err(ModelError::NoMicroBatch);
        }
        let index = optimizer.index_of(&key)?;
        self.sums.resize_with(self.sums.len().max(index + 1), || (None, false));
        let (entry, (sum, started)) = (&optimizer.entries[index], &mut self.sums[index]);
        if entry.active().is_some() && !entry.parameter.shape.is_empty() {
            let mut zeros =
                || backend.zeros(entry.parameter.shape.len()).map_err(|cause| entry.parameter.error(cause));
            let sum = if let Some(sum) = sum { sum } else { sum.insert(zeros()?) };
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
        self.sums.iter_mut().filter_map(|(sum, started)| sum.as_mut().filter(|_| *started))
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
        B: Kernels<W, <B as crate::backend::Backend>::Buffer> + Storage<Owned = S>,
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
        B: Storage<Owned = S>,
        S: BorrowMut<B::Buffer>,
    {
        if self.tokens == 0 {
            return Err(ModelError::NoMicroBatch);
        }
        let mut tensors = Vec::with_capacity(self.sums.len());
        for (key, weights) in weights {
            let index = optimizer.index_of(&key)?;
            if let Some((Some(sum), true)) = self.sums.get(index) {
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
}
