//! The LM head's cross-entropy and both its gradients, with nothing of the vocabulary's size for each target.
//!
//! A block of the embedding makes its logits, their exponentials, and its part of the input's gradient, as attention
//! does with a block of keys. The exponentials are relative to a reference for each target that is known beforehand,
//! its own logit, so no sum is ever rescaled. The target's own term stays out of the sums, where it would drown what
//! the gradient is made of.

use std::ops::Range;

use anyhow::Result;
use fearless_simd::dispatch;
use fearless_simd::prelude::*;
use optim_core::Error;
use optim_core::cpu::Processor;
use optim_core::matmul::{Matrix, MatrixMut};
use rayon::prelude::*;

use super::isa;
use super::vector::{LANES, Packing, Vector, exp_or_zero, load, store};
use super::weights::{Precision, Rows, Usage};
use crate::workspace::LmHeadLayout;

/// A logit further than this above its reference makes the largest logit the reference, in a second attempt.
const MOST_ABOVE: f32 = 30.0;

/// What each target leaves for the embedding's gradient.
#[derive(Clone, Copy, Default)]
pub struct Scored {
    reference: f32,
    /// What turns an exponential into its logit's gradient.
    factor: f32,
    /// The gradient of its own logit.
    own: f32,
}

pub struct Head<'a> {
    /// `[targets, width]`.
    pub input: &'a [f32],
    pub targets: &'a [u32],
    pub layout: LmHeadLayout,
    pub packing: Packing,
}

/// One band's part of the scratch memory.
struct Band<'a> {
    d_input: &'a mut [f32],
    shares: &'a mut [f32],
    /// For each target: the sum of the others' exponentials, its own logit, and the largest.
    sums: &'a mut [[f32; 3]],
}

impl Head<'_> {
    pub fn width(&self) -> usize {
        self.input.len() / self.targets.len()
    }

    pub fn precision(&self) -> Precision {
        if self.packing.is_narrow { Precision::Bf16 } else { Precision::F32 }
    }

    fn band<'s>(&self, scratch: &'s mut [f32]) -> Band<'s> {
        let (d_input, rest) = scratch.split_at_mut(self.input.len());
        let (shares, rest) = rest.split_at_mut(self.targets.len() * self.layout.block);
        Band { d_input, shares, sums: &mut rest.as_chunks_mut().0[..self.targets.len()] }
    }

    /// Writes the `[targets, tokens]` exponentials of these `tokens` of the vocabulary, whose `weights` these are.
    /// `seen` gets each target's three sums.
    fn exponentials(
        &self,
        processor: Processor,
        (tokens, weights): (Range<usize>, Rows<'_>),
        scored: &[Scored],
        shares: &mut [f32],
        mut seen: impl FnMut(usize, [f32; 3]),
    ) -> Result<(), Error> {
        let (count, len) = (self.targets.len(), tokens.len());
        let usage = Usage { is_transposed: true, adds: false, precision: self.precision() };
        weights.multiply(
            processor,
            Matrix::new(self.input, count, self.width())?,
            usage,
            MatrixMut::new(shares, count, len)?,
        )?;
        dispatch!(isa::level(), simd => for (target, row) in shares.chunks_exact_mut(len).enumerate() {
            let own = row.get_mut((self.targets[target] as usize).wrapping_sub(tokens.start));
            let own = own.map_or(0.0, |logit| std::mem::replace(logit, f32::NEG_INFINITY));
            let (mut sum, mut most) = (Vector::splat(simd, 0.0), Vector::splat(simd, f32::NEG_INFINITY));
            // The exponential clamps, so a logit that is not a number has to be carried past it.
            let mut poison = sum;
            for chunk in row.chunks_mut(LANES) {
                let logits = load(simd, chunk, f32::NEG_INFINITY);
                let powers = exp_or_zero(logits - scored[target].reference);
                (sum, most, poison) = (sum + powers, most.max(logits), logits.simd_eq(logits).select(poison, logits));
                store(powers, chunk);
            }
            self.packing.round(row);
            seen(target, [(sum + poison).reduce_sum(), own, most.reduce_max()]);
        });
        Ok(())
    }

    /// Leaves each band's sums in its scratch memory, and the first blocks' exponentials in `kept`.
    fn sweep(
        &self,
        weights: Rows<'_>,
        scored: &[Scored],
        scratch: &mut [f32],
        kept: &mut [f32],
        is_backward: bool,
    ) -> Result<()> {
        let (LmHeadLayout { block, scratch: bands, shares: layout }, count, width) =
            (self.layout, self.targets.len(), self.width());
        let blocks = weights.count().div_ceil(block).div_ceil(bands.rows);
        let processor = isa::processor().with_threads(rayon::current_num_threads().div_ceil(bands.rows));
        let kept =
            kept.chunks_mut((blocks * layout.columns).max(1)).chain(std::iter::repeat_with(Default::default));
        let tasks: Vec<_> = scratch.chunks_mut(bands.columns).zip(kept).enumerate().collect();
        tasks.into_par_iter().with_max_len(1).try_for_each(|(index, (scratch, kept))| {
            let (Band { d_input, shares, sums }, mut kept) =
                (self.band(scratch), kept.chunks_mut(layout.columns.max(1)));
            d_input.fill(0.0);
            sums.fill([0.0, 0.0, f32::NEG_INFINITY]);
            for first in (0..weights.count()).step_by(block).skip(index * blocks).take(blocks) {
                let len = block.min(weights.count() - first);
                let weights = weights.part(first..first + len);
                let shares = &mut shares[..count * len];
                self.exponentials(
                    processor,
                    (first..first + len, weights),
                    scored,
                    shares,
                    |target, [sum, own, most]| {
                        sums[target] =
                            [sums[target][0] + sum, sums[target][1] + own, sums[target][2].max(most)];
                    },
                )?;
                if let Some(room) = kept.next() {
                    dispatch!(isa::level(), _ => self.packing.store(shares, room, 0));
                }
                if is_backward {
                    let usage = Usage { is_transposed: false, adds: true, precision: self.precision() };
                    weights.multiply(
                        processor,
                        Matrix::new(shares, count, len)?,
                        usage,
                        MatrixMut::new(d_input, count, width)?,
                    )?;
                }
            }
            Ok(())
        })
    }

    /// Returns the sum of the losses, and what the embedding's gradient needs. `d_input` is that of their mean.
    pub fn loss(
        &self,
        weights: Rows<'_>,
        [scratch, kept]: [&mut [f32]; 2],
        d_input: Option<&mut [f32]>,
    ) -> Result<(f64, Vec<Scored>)> {
        let (count, width, band_len) = (self.targets.len(), self.width(), self.layout.scratch.columns);
        let own_row = |target: usize| self.targets[target] as usize;
        let own_logit = |(target, input)| Scored {
            reference: dispatch!(isa::level(), simd => weights.dot(simd, own_row(target), input)),
            ..Scored::default()
        };
        let (mut scored, mut totals): (Vec<_>, _) =
            (self.input.chunks(width).enumerate().map(own_logit).collect(), Vec::new());
        for _attempt in 0..2 {
            self.sweep(weights, &scored, scratch, kept, d_input.is_some())?;
            totals = vec![[0.0, 0.0, f32::NEG_INFINITY]; count];
            for band in scratch.chunks_mut(band_len) {
                for (total, [sum, own, most]) in totals.iter_mut().zip(self.band(band).sums) {
                    *total = [total[0] + *sum, total[1] + *own, total[2].max(*most)];
                }
            }
            let far = scored
                .iter_mut()
                .zip(&totals)
                .filter(|(scored, [.., most])| most - scored.reference > MOST_ABOVE);
            if far.map(|(scored, [.., most])| scored.reference = *most).count() == 0 {
                break;
            }
        }
        let mut loss = 0.0;
        for (scored, &[others, own, _]) in scored.iter_mut().zip(&totals) {
            let own = f64::from(own - scored.reference);
            let all = f64::from(others) + own.exp();
            loss += all.ln() - own;
            scored.factor = (1.0 / (all * count as f64)) as f32;
            scored.own = -others * scored.factor;
        }
        if let Some(d_input) = d_input {
            d_input.par_chunks_mut(width).zip(&scored).enumerate().for_each(|(target, (row, scored))| {
                weights.zip_row(own_row(target), row, |value, weight| *value = scored.own * weight);
                for band in scratch.chunks(band_len) {
                    row.iter_mut()
                        .zip(&band[target * width..])
                        .for_each(|(value, sum)| *value += scored.factor * sum);
                }
            });
        }
        Ok((loss, scored))
    }

    /// Writes the `[targets, tokens]` gradient of the logits, from what was `kept` or else from these tokens' `weights`.
    pub fn d_logits(
        &self,
        scored: &[Scored],
        kept: &[f32],
        vocabulary: usize,
        (tokens, weights): (Range<usize>, Rows<'_>),
        out: &mut [f32],
    ) -> Result<(), Error> {
        let (LmHeadLayout { block, shares, .. }, len) = (self.layout, tokens.len());
        let is_kept = tokens.end <= shares.rows * block;
        if !is_kept {
            self.exponentials(
                isa::processor().with_threads(1),
                (tokens.clone(), weights),
                scored,
                out,
                |_, _| {},
            )?;
        }
        dispatch!(isa::level(), _ => for (target, (row, scored)) in out.chunks_exact_mut(len).zip(scored).enumerate() {
            for place in (tokens.start / block..tokens.end.div_ceil(block)).filter(|_| is_kept) {
                let (first, stride) = (place * block, block.min(vocabulary - place * block));
                let part = tokens.start.max(first)..tokens.end.min(first + block);
                let values = &mut row[part.start - tokens.start..part.end - tokens.start];
                self.packing.load(&kept[place * shares.columns..], target * stride + part.start - first, values);
            }
            row.iter_mut().for_each(|value| *value *= scored.factor);
            row.get_mut((self.targets[target] as usize).wrapping_sub(tokens.start)).into_iter().for_each(|value| *value = scored.own);
        });
        Ok(())
    }
}
