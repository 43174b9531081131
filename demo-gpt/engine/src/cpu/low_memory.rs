//! The streamed LM head, and saved activations for gradient checkpointing.

use anyhow::Result;
use fearless_simd::dispatch;
use rayon::prelude::*;

use super::lm_head::Head;
use super::profile::Phase;
use super::vector::Packing;
use super::weights::Precision;
use super::{CpuDevice, isa};
use crate::device::{Direction, LowMemoryKernels, StreamedLmHead};
use crate::model::{WeightId, WeightType};
use crate::workspace::{LmHeadLayout, Span};

impl CpuDevice {
    pub(super) fn packing(&self) -> Packing {
        Packing { is_narrow: self.weight_type != WeightType::F32 }
    }
}

impl LowMemoryKernels for CpuDevice {
    fn skips_vocabulary(&self) -> bool {
        self.packing().is_narrow
            && self.training.is_some_and(|training| training.skips_vocabulary(&self.config))
    }

    fn streamed_loss(
        &mut self,
        StreamedLmHead { input, weight, layout }: StreamedLmHead,
        d_input: Option<Span>,
    ) -> Result<()> {
        let (packing, skips) = (self.packing(), d_input.is_some() && self.skips_vocabulary());
        let most = if skips { LmHeadLayout::sampled_tokens(&self.config, input.rows) } else { 0 };
        let (precision, sweeps) = if most > 0 { (Precision::Int8, 1) } else { (self.precision(weight), 2) };
        let _timer = self.time_matmul(Phase::LmHead, precision, weight, input.rows * sweeps);
        let [input, scratch, kept, gradient] =
            self.arena.get([input, layout.scratch, layout.shares, d_input.unwrap_or(input.first(0))])?;
        let (head, weights) = (
            Head { input, targets: &self.targets, layout, packing },
            self.weights[weight].rows(&self.specs[weight]),
        );
        if let Some(loss) = self.sampled.loss(&head, weights, most, scratch, gradient)? {
            self.loss += loss;
            return Ok(());
        }
        let loss;
        (loss, self.scored) = head.loss(weights, [scratch, kept], d_input.map(|_| gradient))?;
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
        let saved = &mut bytemuck::cast_slice_mut::<f32, u8>(saved)[packing.bytes(place)..];
        let rows = output.rows.div_ceil(rayon::current_num_threads());
        let shares = values
            .par_chunks_mut(rows * output.columns)
            .zip(saved.par_chunks_mut(packing.bytes(rows * columns.len())));
        shares.for_each(|(values, saved)| {
            dispatch!(isa::level(), _ => for (row, values) in values.chunks_exact_mut(output.columns).enumerate() {
                let (values, place) = (&mut values[columns.clone()], row * columns.len());
                if direction == Direction::Forward { packing.store(values, saved, place) } else { packing.load(saved, place, values) }
            })
        });
        Ok(())
    }
}
