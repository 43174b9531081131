//! Weights and state as a kernel gets them: a run at a time, widened into scratch memory if they are blocks.

use std::ops::Range;

use optim_core::backend::{Noise, Update};
use optim_core::{Q8Block, Shape};

use super::{NARROW_STATE, NARROW_WEIGHTS, Slot, WIDEN_STATE, WIDEN_WEIGHTS};
use crate::error::Result;
use crate::gradient::Cut;
use crate::{Dtype, Gpu, Tensor, words};

/// The words of a block of packed state.
const STATE_WORDS: usize = 9;

#[derive(Clone, Copy)]
pub(super) struct Staging<'a> {
    pub shape: Shape,
    pub update: &'a Update,
    pub weights: &'a Tensor,
}

/// What a kernel does with the weights.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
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
        let (columns, gate) = (self.shape.columns(), gpu.gate()?);
        let blocks = run.start / columns * columns.div_ceil(Q8Block::LEN)
            ..run.end / columns * columns.div_ceil(Q8Block::LEN);
        let stored = (self.weights.dtype == Dtype::Q8)
            .then(|| self.weights.slice(blocks.start * Q8Block::LEN..blocks.end * Q8Block::LEN));
        let packed = state.map(|buffer| buffer.slice(blocks.start * STATE_WORDS..blocks.end * STATE_WORDS));
        let packing = self.update.packed_state.filter(|_| N > 0);

        // All scratch memory is there before anything is written.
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
            let parameters = words![
                columns,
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
        if let Some(stored) = &stored {
            gpu.dispatch(&WIDEN_WEIGHTS, &words![columns], &[stored, &weights], run.len().div_ceil(256))?;
        }

        kernel(gpu, &weights, wide.each_ref())?;

        for (moment, noise) in packing.iter().flat_map(|packing| packing.noise).enumerate().take(N) {
            let ([one, other], tensors) = (noise.seeds(), [&wide[moment], &packed[moment], &gate]);
            let parameters = words![one, other, run.start, columns, [127_u32, 255][moment]];
            gpu.dispatch(
                &NARROW_STATE,
                &parameters,
                &tensors,
                (packed[moment].len / STATE_WORDS).div_ceil(64),
            )?;
        }
        let Some(stored) = stored.filter(|_| usage == Use::Writes) else { return Ok(()) };
        let (Update { noise, saturates, .. }, [one, other]) =
            (*self.update, self.update.noise.map_or([0; 2], Noise::seeds));
        let parameters = words![one, other, noise.is_some(), saturates, run.start, columns, blocks.len()];
        gpu.dispatch(
            &NARROW_WEIGHTS,
            &parameters,
            &[&weights, &stored.as_words(), &gate],
            blocks.len().div_ceil(128),
        )
    }
}
