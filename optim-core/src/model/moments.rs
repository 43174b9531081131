//! One parameter's state as plain numbers, for moving a run between libraries.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;
use core::borrow::BorrowMut;

use super::buffers::{numbers, read, settled, with_capacity};
use super::entry::Entry;
use super::error::ModelError;
use super::optimizer::ModelOptimizer;
use super::parameter::Key;
use crate::backend::{MOST_SLOTS, Storage};
use crate::beta::Beta;
use crate::counters::Counters;
use crate::cpu::q8::state::Conversion;
use crate::error::Error;
use crate::simd::Real;
use crate::state_type::StateType;

/// One parameter's state on the host, in full precision and before bias correction. `R` is `f32` or `f64`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Moments<R = f32> {
    /// The steps, which are PyTorch's `step`, and the bias corrections.
    pub counters: Counters,
    /// Each slot that the rule stores, row-major, under the name that [`State`](crate::State) lists.
    pub slots: BTreeMap<String, Vec<R>>,
}

impl<R> Moments<R> {
    /// State that has taken `steps` steps at this β₁ and β₂, which need not be those of the next step.
    ///
    /// Give [`Beta::ZERO`] for a β that the rule lacks.
    pub fn new<'a>(steps: u64, betas: [Beta; 2], slots: impl IntoIterator<Item = (&'a str, Vec<R>)>) -> Self {
        let mut counters = Counters { steps, ..Counters::default() };
        for (correction, beta) in counters.bias_correction.iter_mut().zip(betas).filter(|_| steps > 0) {
            *correction = -libm::expm1(steps as f64 * libm::log1p(-beta.complement()));
        }
        Self { counters, slots: slots.into_iter().map(|(name, values)| (name.into(), values)).collect() }
    }
}

impl<S> ModelOptimizer<S> {
    /// Each trained parameter's name and [`Counters`], with its skipped steps. On a device this waits.
    pub fn counters<B: Storage<Owned = S>>(
        &self,
        backend: &mut B,
    ) -> Result<Vec<(&str, Counters)>, ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        let trained = self
            .entries
            .iter()
            .filter_map(|entry| Some((entry.parameter.name(), &entry.training.as_ref()?.state)));
        let (names, states): (Vec<_>, Vec<_>) = trained.unzip();
        Ok(names.into_iter().zip(settled(backend, &states).map_err(ModelError::Backend)?).collect())
    }

    /// A copy of one parameter's state.
    pub fn moments<R: Real, B: Storage<Owned = S>>(
        &self,
        backend: &mut B,
        key: impl Key,
    ) -> Result<Moments<R>, ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        let Entry { parameter, training, .. } = &self.entries[self.index_of(&key)?];
        let training = training.as_ref().ok_or_else(|| ModelError::NoOptimizer(parameter.name.clone()))?;
        let mut copy = || {
            let mut slots = BTreeMap::new();
            for (slot, buffer) in training.state.buffers.iter().enumerate() {
                let Some(buffer) = buffer else { continue };
                let mut bytes = read(backend, &[buffer.borrow()])?;
                if training.plan.is_packed {
                    bytes = Conversion::of(&training.plan, slot).widened(&bytes)?;
                }
                let mut values = with_capacity(bytes.len() / size_of::<B::Real>())?;
                values.extend(numbers::<B::Real>(&bytes).map(R::of));
                slots.insert(training.plan.slots()[slot].name().into(), values);
            }
            Ok(Moments {
                counters: Counters { bound: 0.0, ..settled(backend, &[&training.state])?[0] },
                slots,
            })
        };
        copy().map_err(|cause: B::Error| parameter.error(cause))
    }

    /// Replaces one parameter's state, or returns an error and changes nothing.
    ///
    /// ```
    /// use optim_core::model::Moments;
    /// use optim_core::{Adam, Beta, Cpu, ModelOptimizer, Parameter, Step};
    ///
    /// let (mut cpu, betas) = (Cpu::new(), [Beta::new(0.9)?, Beta::new(0.999)?]);
    /// let mut optimizer = ModelOptimizer::new(&mut cpu, [Parameter::vector("w", 1)?], Adam::new(betas[0], betas[1]))?;
    ///
    /// // PyTorch's state after one step on a gradient of 1.
    /// let from_pytorch = Moments::new(1, betas, [("exp_avg", vec![0.1_f32]), ("exp_avg_sq", vec![0.001])]);
    /// optimizer.set_moments(&mut cpu, "w", &from_pytorch)?;
    ///
    /// let mut weights = [0.9_f32];
    /// optimizer.step(&mut cpu, &mut [("w", &mut weights, &[-1.0_f32])], Step::new(0.1, 1)?)?;
    /// assert!((weights[0] - 0.905263).abs() < 1e-6);
    /// let back: Moments = optimizer.moments(&mut cpu, "w")?;
    /// assert_eq!((back.counters.steps, back.slots["exp_avg"].len()), (2, 1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn set_moments<R: Real, B: Storage<Owned = S>>(
        &mut self,
        backend: &mut B,
        key: impl Key,
        moments: &Moments<R>,
    ) -> Result<(), ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        let Entry { parameter, training, .. } = self.entry_mut(&key)?;
        let training = training.as_mut().ok_or_else(|| ModelError::NoOptimizer(parameter.name.clone()))?;
        let slots = training.plan.slots();
        if let Some(slot) = moments.slots.keys().find(|name| slots.iter().all(|slot| slot.name() != *name)) {
            return Err(ModelError::UnknownSlot { name: parameter.name.clone(), slot: slot.clone() });
        }
        let mut state = || {
            let (lens, mut bytes) = (
                training.plan.stored_as(StateType::FullPrecision)?.buffer_lens,
                [const { Vec::new() }; MOST_SLOTS],
            );
            for ((slot, len), bytes) in slots.iter().zip(lens).zip(&mut bytes) {
                let values = moments.slots.get(slot.name()).map_or(&[][..], Vec::as_slice);
                Error::check_length(slot.name(), len, values.len())?;
                *bytes = with_capacity(len * size_of::<B::Real>())?;
                for value in values.iter().map(|value| value.get()) {
                    match size_of::<B::Real>() {
                        4 => bytes.extend((value as f32).to_le_bytes()),
                        _ => bytes.extend(value.to_le_bytes()),
                    }
                }
            }
            training.state_from(
                backend,
                bytes.each_ref().map(Vec::as_slice),
                false,
                Counters { bound: 0.0, ..moments.counters },
            )
        };
        let state = state().map_err(|cause: B::Error| parameter.error(cause))?;
        training.replace_state(state);
        Ok(())
    }
}
