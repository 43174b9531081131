//! A trial's loop of steps, and its state's way to the host and back, on any backend.

use std::borrow::Borrow;

use anyhow::{Result, ensure};
use optim_core::backend::ledger::settled;
use optim_core::backend::{MOST_SLOTS, Plan, Storage};
use optim_core::elementwise::Slot;
use optim_core::{Optimizer, State, Step};

use crate::case::CaseStep;
use crate::naive;
use crate::trial::{Outcome, Trial};

/// Turns a backend's error into one that can be reported.
pub type Explain<E> = fn(E) -> anyhow::Error;

/// All of the outcome but the weights. `take` takes one step.
pub fn run<B: Storage>(
    backend: &mut B,
    trial: Trial<'_>,
    explain: Explain<B::Error>,
    mut take: impl FnMut(&mut B, Optimizer, &mut State<B::Owned>, &CaseStep, Step) -> Result<()>,
) -> Result<Outcome> {
    let (optimizer, shape) = trial.optimizer_and_shape()?;
    let mut state = State::new(backend, optimizer, shape).map_err(explain)?.with_rounding(trial.rounding);
    let (plan, mut refused) = (optimizer.plan(shape)?, Vec::new());
    for (index, given) in trial.case.steps.iter().enumerate() {
        if trial.reloads {
            state = reloaded(backend, &plan, &state, explain)?.with_rounding(trial.rounding);
        }
        let stepped = trial.step(given).and_then(|step| take(backend, optimizer, &mut state, given, step));
        trial.note(index, stepped, &mut refused)?;
    }
    let [buffers @ .., ledger] = read(backend, &plan, &state, explain)?;
    let slots = plan.slots().iter().zip(buffers).filter(|(_, bytes)| !bytes.is_empty());
    let slots = slots.map(|(&slot, bytes)| decoded::<B::Real>(&plan, slot, &bytes));
    Ok(Outcome::new(Vec::new(), slots, settled(state.counters(), &values::<B::Real>(&ledger)), refused))
}

/// The bytes of each slot and of the ledger, in one call as when a model is saved.
fn read<B: Storage>(
    backend: &mut B,
    plan: &Plan,
    state: &State<B::Owned>,
    explain: Explain<B::Error>,
) -> Result<[Vec<u8>; MOST_SLOTS + 1]> {
    let buffers: [Option<&B::Buffer>; MOST_SLOTS + 1] = std::array::from_fn(|place| {
        let slot = plan.slots().get(place).and_then(|slot| state.buffer(slot.name()));
        if place == MOST_SLOTS { state.ledger() } else { slot }.map(Borrow::borrow)
    });
    let (present, mut bytes) = (buffers.into_iter().flatten().collect::<Vec<_>>(), Vec::new());
    backend.read(&present, &mut |piece| bytes.extend_from_slice(piece)).map_err(explain)?;
    let lens =
        buffers.map(|buffer| buffer.map_or(0, |buffer| backend.buffer_len(buffer) * size_of::<B::Real>()));
    let expected: usize = lens.iter().sum();
    ensure!(bytes.len() == expected, "`Storage::read` gave {} bytes for buffers of {expected}", bytes.len());
    Ok(lens.map(|len| bytes.drain(..len).collect()))
}

/// A copy of `state` that has been through the host's memory.
pub fn reloaded<B: Storage>(
    backend: &mut B,
    plan: &Plan,
    state: &State<B::Owned>,
    explain: Explain<B::Error>,
) -> Result<State<B::Owned>> {
    let mut copies = [const { None }; MOST_SLOTS + 1];
    for (copy, bytes) in copies.iter_mut().zip(read(backend, plan, state, explain)?) {
        *copy = (!bytes.is_empty()).then(|| backend.buffer_from(&bytes)).transpose().map_err(explain)?;
    }
    let [buffers @ .., ledger] = copies;
    Ok(State::from_buffers(plan, buffers, ledger).with_counters(state.counters())?)
}

fn values<R>(bytes: &[u8]) -> Vec<f64> {
    match size_of::<R>() {
        4 => bytes.as_chunks().0.iter().map(|&word| f32::from_le_bytes(word).into()).collect(),
        _ => bytes.as_chunks().0.iter().map(|&word| f64::from_le_bytes(word)).collect(),
    }
}

/// The values in a buffer of state of the type `R`.
pub fn decoded<R>(plan: &Plan, slot: Slot, bytes: &[u8]) -> (Slot, Vec<f64>) {
    if !plan.is_packed {
        return (slot, values::<R>(bytes));
    }
    let words: Vec<_> = bytes.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).collect();
    (slot, naive::unpack(&words, plan.shape.columns(), slot.name() != "exp_avg_sq"))
}
