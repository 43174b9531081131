//! The kernels that only the CPU has.

use anyhow::Result;
use fearless_simd::dispatch;
use rayon::prelude::*;

use super::head::Head;
use super::vector::{Packing, dot, softmax};
use super::{CpuDevice, isa};
use crate::device::{Lean, Lookup, Seat, StreamedHead, Turn};
use crate::model::{Reach, WeightId, WeightType};
use crate::workspace::Span;

impl CpuDevice {
    pub(super) fn packing(&self) -> Packing {
        Packing { is_narrow: self.weight_type != WeightType::F32 }
    }
}

impl Lean for CpuDevice {
    fn streamed_loss(
        &mut self,
        StreamedHead { input, weight, layout }: StreamedHead,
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

    fn tape(&mut self, output: Span, weight: WeightId, tape: Span, place: usize, turn: Turn) -> Result<()> {
        let packing = self.packing();
        let ([values, tape], columns) = (self.arena.get([output, tape])?, self.specs[weight].outputs.clone());
        dispatch!(isa::level(), _ => for (row, values) in values.chunks_exact_mut(output.columns).enumerate() {
            let (values, place) = (&mut values[columns.clone()], place + row * columns.len());
            if turn == Turn::Forward { packing.store(values, tape, place) } else { packing.load(tape, place, values) }
        });
        Ok(())
    }

    fn seat(&mut self, seats: &[Seat]) {
        self.lookups[Lookup::Positions as usize] = seats.iter().map(|seat| seat.position as u32).collect();
        seats.clone_into(&mut self.seats);
    }

    fn attend_cached(&mut self, qkv: Span, cache: Span, reach: Reach, mixed: Span) -> Result<()> {
        let ([rows, cached, mixed], config, seats) =
            (self.arena.get([qkv, cache, mixed])?, &self.config, &self.seats);
        let (heads, size, group) = (config.heads, config.head_size, config.heads / config.kv_heads());
        for (row, seat) in rows.chunks_exact(qkv.columns).zip(seats) {
            cached[(seat.first_row + seat.position) * cache.columns..][..cache.columns]
                .copy_from_slice(&row[heads * size..]);
        }
        mixed.par_chunks_mut(size).enumerate().for_each_init(Vec::new, |scores, (index, mixed)| {
            let (Seat { first_row, position }, head) = (seats[index / heads], index % heads);
            let query = &rows[index / heads * qkv.columns + head * size..][..size];
            let seen = first_row + (position + 1).saturating_sub(config.window(reach))..first_row + position + 1;
            let seen = cached[seen.start * cache.columns..seen.end * cache.columns].chunks_exact(cache.columns);
            dispatch!(isa::level(), simd => {
                scores.resize(seen.len(), 0.0);
                for (score, row) in scores.iter_mut().zip(seen.clone()) {
                    *score = config.score_scale() * dot(simd, query, &row[head / group * size..][..size]);
                }
                softmax(simd, scores, 1.0);
                mixed.fill(0.0);
                for (share, row) in scores.iter().zip(seen) {
                    mixed.iter_mut().zip(&row[cache.columns / 2 + head / group * size..]).for_each(|(sum, value)| *sum += share * value);
                }
            });
        });
        Ok(())
    }
}
