//! Weights and state as a kernel gets them: a run at a time, widened into scratch memory if they are blocks.

use std::ops::Range;

use optim_core::backend::{Backend, MOST_SLOTS, Noise, Operands, Plan, Update};
use optim_core::{Q8Block, Shape};

use crate::error::Result;
use crate::gradient::Cut;
use crate::shaders::{NARROW_STATE, NARROW_WEIGHTS, WIDEN_STATE, WIDEN_WEIGHTS};
use crate::slots::Slot;
use crate::{Dtype, Gpu, Gradient, Tensor, words};

/// The words of a block of packed state.
const STATE_WORDS: usize = 9;

#[derive(Clone, Copy)]
pub(super) struct Staging<'a> {
    pub shape: Shape,
    pub update: &'a Update,
    pub weights: &'a Tensor,
    pub gate: &'a Tensor,
}

/// The gate and the ledger, which every kernel of a step is given, and each slot's buffer or an empty tensor.
pub(super) fn tensors_of(
    gpu: &mut Gpu,
    operands: &Operands<'_, Tensor>,
) -> Result<([Tensor; 2], [Tensor; MOST_SLOTS])> {
    let status = gpu.status()?;
    let ledger =
        operands.ledger.as_deref().cloned().map_or_else(|| gpu.scratch(Slot::Ledger, Gpu::LEDGER_LEN), Ok)?;
    optim_core::Error::check_length("ledger", Gpu::LEDGER_LEN, gpu.buffer_len(&ledger))?;
    let state = operands
        .state
        .each_ref()
        .map(|buffer| buffer.as_deref().cloned().unwrap_or_else(|| status.slice(0..0)));
    Ok(([operands.clip.cloned().unwrap_or(status), ledger], state))
}

/// Makes sure that the gradient can be read, with at least `cut`, and that there is room to widen any blocks.
pub(super) fn reserve(
    gpu: &mut Gpu,
    plan: &Plan,
    weights: &Tensor,
    gradient: Gradient<'_>,
    cut: Cut,
) -> Result<()> {
    let has_blocks = weights.dtype == Dtype::Q8;
    let cut = if has_blocks || plan.is_packed { Cut::InFewBands } else { cut };
    gradient.reserve(gpu, plan.shape, cut)?;
    let (len, [first, second, ..]) =
        (gradient.run_len(gpu, plan.shape, cut)?, plan.buffer_lens.map(|len| plan.is_packed && len > 0));
    let slots = [(Slot::WideWeights, has_blocks), (Slot::WideFirst, first), (Slot::WideSecond, second)];
    slots
        .into_iter()
        .filter(|(_, is_used)| *is_used)
        .try_for_each(|(slot, _)| gpu.scratch(slot, len).map(drop))
}

/// What a kernel does with the weights.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    Nothing,
    Reads,
    Writes,
}

impl Staging<'_> {
    /// How to cut the tensor, for a kernel that needs at least `cut`.
    pub fn cut(self, cut: Cut) -> Cut {
        if self.weights.dtype == Dtype::Q8 || self.update.packed_state.is_some() {
            Cut::InFewBands
        } else {
            cut
        }
    }

    /// Calls `kernel(gpu, weights, state)` on these elements of each.
    pub fn run<const N: usize>(
        self,
        gpu: &mut Gpu,
        (run, usage): (Range<usize>, Use),
        state: [&Tensor; N],
        kernel: impl FnOnce(&mut Gpu, &Tensor, [&Tensor; N]) -> Result<()>,
    ) -> Result<()> {
        let (columns, gate) = (self.shape.columns(), self.gate);
        let blocks = run.start / columns * columns.div_ceil(Q8Block::LEN)
            ..run.end / columns * columns.div_ceil(Q8Block::LEN);
        let stored = (self.weights.dtype == Dtype::Q8)
            .then(|| self.weights.slice(blocks.start * Q8Block::LEN..blocks.end * Q8Block::LEN));
        let packed = state.map(|buffer| buffer.slice(blocks.start * STATE_WORDS..blocks.end * STATE_WORDS));
        let packing = self.update.packed_state.filter(|_| N > 0);

        let weights = match stored {
            Some(_) => gpu.scratch(Slot::WideWeights, run.len())?,
            None => self.weights.slice(run.clone()),
        };
        let mut wide = state.map(|buffer| buffer.slice(run.clone()));
        if let Some(packing) = packing {
            for ((wide, packed), slot) in
                wide.iter_mut().zip(&packed).zip([Slot::WideFirst, Slot::WideSecond])
            {
                *wide = gpu.scratch(slot, if packed.is_empty() { 0 } else { run.len() })?;
            }
            let none = gate.slice(0..0);
            let [second, wide_second] = [&packed, &wide].map(|both| both.get(1).unwrap_or(&none));
            let [first_levels, second_levels] = packing.is_signed.map(levels);
            let parameters = words![
                columns,
                first_levels,
                second_levels,
                packing.first_bound.min(f32::MAX.into()),
                packing.first_bound.recip().min(f32::MAX.into())
            ];
            gpu.dispatch(
                &WIDEN_STATE,
                &parameters,
                &[&packed[0], second, &wide[0], wide_second],
                run.len().div_ceil(256),
            )?;
        }
        if let Some(stored) = stored.as_ref().filter(|_| usage != Use::Nothing) {
            gpu.dispatch(&WIDEN_WEIGHTS, &words![columns], &[stored, &weights], run.len().div_ceil(256))?;
        }

        kernel(gpu, &weights, wide.each_ref())?;

        let roundings = packing.iter().flat_map(|packing| packing.noise.into_iter().zip(packing.is_signed));
        for (moment, (noise, is_signed)) in roundings.enumerate().take(N) {
            let ([one, other], tensors) = (noise.seeds(), [&wide[moment], &packed[moment], gate]);
            let parameters = words![one, other, run.start, columns, levels(is_signed)];
            gpu.dispatch(
                &NARROW_STATE,
                &parameters,
                &tensors,
                (packed[moment].len / STATE_WORDS).div_ceil(64),
            )?;
        }
        let Some(stored) = stored.filter(|_| usage == Use::Writes) else { return Ok(()) };
        let (Update { noise, .. }, [one, other]) =
            (*self.update, self.update.noise.map_or([0; 2], Noise::seeds));
        let parameters = words![one, other, noise.is_some(), run.start, columns, blocks.len()];
        gpu.dispatch(
            &NARROW_WEIGHTS,
            &parameters,
            &[&weights, &stored.as_words(), gate],
            blocks.len().div_ceil(128),
        )
    }
}

/// The magnitudes that a byte of packed state can have.
fn levels(is_signed: bool) -> u32 {
    if is_signed { 127 } else { 255 }
}
