//! The streamed LM head, and saved activations for gradient checkpointing.

use anyhow::Result;
use fearless_simd::dispatch;

use super::lm_head::Head;
use super::vector::Packing;
use super::{CpuDevice, isa};
use crate::device::{Direction, LowMemoryKernels, StreamedLmHead};
use crate::model::{WeightId, WeightType};
use crate::workspace::Span;

impl CpuDevice {
    pub(super) fn packing(&self) -> Packing {
        Packing { is_narrow: self.weight_type != WeightType::F32 }
    }
}

impl LowMemoryKernels for CpuDevice {
    fn streamed_loss(
        &mut self,
        StreamedLmHead { input, weight, layout }: StreamedLmHead,
        d_input: Option<Span>,
    ) -> Result<()> {
        let packing = self.packing();
        let [input, scratch, kept, gradient] =
            self.arena.get([input, layout.scratch, layout.shares, d_input.unwrap_or(input.first(0))])?;
        let (head, loss);
        head = Head { input, targets: &self.targets, layout, packing };
        (loss, self.scored) = head.loss(
            self.weights[weight].rows(&self.specs[weight]),
            [scratch, kept],
            d_input.map(|_| gradient),
        )?;
        self.loss += loss;
        Ok(())
    }

    fn save_activations(
        &mut self,
        output: Span,
        weight: WeightId,
        saved: Span,
        place: usize,
        direction: Direction,
    ) -> Result<()> {
        let packing = self.packing();
        let ([values, saved], columns) =
            (self.arena.get([output, saved])?, self.specs[weight].outputs.clone());
        dispatch!(isa::level(), _ => for (row, values) in values.chunks_exact_mut(output.columns).enumerate() {
            let (values, place) = (&mut values[columns.clone()], place + row * columns.len());
            if direction == Direction::Forward { packing.store(values, saved, place) } else { packing.load(saved, place, values) }
        });
        Ok(())
    }
}
