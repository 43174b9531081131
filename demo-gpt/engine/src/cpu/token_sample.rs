//! Choosing the tokens of the vocabulary that a step trains on, in one int8 sweep over the LM head.
//!
//! A pretrained model finds a few percent of its vocabulary likely in a step (Wijmans et al., *Cut Your Losses*). Those are
//! chosen for sure, and each other token with a chance in proportion to its probability.

use anyhow::Result;
use fearless_simd::dispatch;
use fearless_simd::prelude::*;
use optim_core::matmul::{Matrix, MatrixMut};
use rayon::prelude::*;

use super::isa;
use super::lm_head::Head;
use super::vector::{LANES, Vector, exp_or_zero, load, store};
use super::weights::{Precision, Rows, Usage};

/// A token is chosen for sure if any target gives it this probability.
const LIKELY: f32 = 1.0 / 4096.0;
/// Where too many tokens are that likely, the bar may rise by up to this factor.
const MOST_RAISED: f32 = 16.0;
/// A sweep that holds more pairs than this has met a model that finds too much likely.
const MOST_NOTED: usize = 1 << 18;

/// A softmax's denominator, as `sum·exp(largest)`.
#[derive(Clone, Copy)]
struct Denominator {
    largest: f32,
    sum: f32,
}

impl Denominator {
    fn plus(self, other: Self) -> Self {
        let largest = self.largest.max(other.largest);
        let sum = self.sum * (self.largest - largest).exp() + other.sum * (other.largest - largest).exp();
        Self { largest, sum }
    }

    fn ln(&self) -> f32 {
        self.largest + self.sum.ln()
    }
}

/// A uniform draw in `(0, 1]` for each token. Steps of the golden ratio spread a sample evenly over the vocabulary.
#[derive(Clone, Copy)]
struct Draws(u32);

impl Draws {
    /// From the head's input, which is new in each step, and the same after a resume.
    fn new(input: &[f32]) -> Self {
        let mix = |hash: u32, value: &f32| (hash.rotate_left(15) ^ value.to_bits()).wrapping_mul(0x846C_A68B);
        Self(input.iter().rev().take(64).fold(0, mix))
    }

    #[inline(always)]
    fn of(self, token: u32) -> f32 {
        ((token.wrapping_mul(0x9E37_79B9).wrapping_add(self.0) >> 8) + 1) as i32 as f32 / (1 << 24) as f32
    }
}

/// A token that would be chosen for a target, if the denominator were what has been seen of it so far.
struct Noted {
    token: u32,
    target: u32,
    /// The logit, less the logarithm of the token's draw.
    priority: f32,
}

/// The block of the vocabulary from token `first` on: its part of each denominator, and the pairs worth noting.
///
/// No whole denominator is less than what has been `seen`, nor than the term of its `largest`.
fn sweep_block(
    head: &Head<'_>,
    (first, weights): (usize, Rows<'_>),
    seen: &[Denominator],
    threads: usize,
    logits: &mut [f32],
) -> Result<(Vec<Denominator>, Vec<Noted>)> {
    let (count, len, mut noted, mut own) = (seen.len(), weights.count(), Vec::new(), seen.to_vec());
    let usage = Usage { is_transposed: true, adds: false, precision: Precision::Int8 };
    let input = Matrix::new(head.input, count, head.width())?;
    weights.multiply(
        isa::processor().with_threads(threads),
        input,
        usage,
        MatrixMut::new(logits, count, len)?,
    )?;
    dispatch!(isa::level(), simd => {
        let (source, mut draws) = (Draws::new(head.input), vec![0.0; len]);
        draws.iter_mut().enumerate().for_each(|(place, draw)| *draw = source.of((first + place) as u32));
        for (target, (row, own)) in logits.chunks_exact_mut(len).zip(&mut own).enumerate() {
            let (mut largest, mut sums) = (Vector::splat(simd, own.largest), Vector::splat(simd, 0.0));
            for chunk in row.chunks(LANES) {
                largest = largest.max(load(simd, chunk, f32::NEG_INFINITY));
                // The exponential clamps, so a logit that is not a number has to be carried past it.
                sums = load(simd, chunk, 0.0).mul_add(0.0, sums);
            }
            let largest = largest.reduce_max();
            for chunk in row.chunks_mut(LANES) {
                let powers = exp_or_zero(load(simd, chunk, f32::NEG_INFINITY) - largest);
                sums += powers;
                store(powers, chunk);
            }
            *own = Denominator { largest, sum: sums.reduce_sum() };
            let bar = LIKELY * own.plus(seen[target]).sum.max(1.0);
            for (start, (powers, draws)) in (first as u32..).step_by(LANES).zip(row.chunks(LANES).zip(draws.chunks(LANES))) {
                if load(simd, powers, 0.0).simd_ge(load(simd, draws, 1.0) * bar).any_true() {
                    for (token, (power, draw)) in (start..).zip(powers.iter().zip(draws)) {
                        if *power >= bar * draw {
                            noted.push(Noted { token, target: target as u32, priority: largest + (power / draw).ln() });
                        }
                    }
                }
            }
        }
    });
    Ok((own, noted))
}

/// The pairs whose priority clears the bar, with that now less the logarithm of the denominator. `None` if too many do.
fn sweep(head: &Head<'_>, weights: Rows<'_>, scratch: &mut [f32]) -> Result<Option<Vec<Noted>>> {
    let own_logit = |(&token, input)| Denominator {
        largest: dispatch!(isa::level(), simd => weights.dot(simd, token as usize, input)),
        sum: 0.0,
    };
    let mut seen: Vec<_> = head.targets.iter().zip(head.input.chunks(head.width())).map(own_logit).collect();
    let (block, bands, vocabulary) = (head.layout.block, head.layout.scratch, weights.count());
    let (mut first, mut noted, mut log_sums) = (0, Vec::new(), Vec::new());
    // In waves of blocks, each of which learns from the last. They start small, while little is known.
    while first < vocabulary {
        let blocks = (first / block).clamp(1, bands.rows).min((vocabulary - first).div_ceil(block));
        let threads = rayon::current_num_threads().div_ceil(blocks);
        let wave = scratch.par_chunks_mut(bands.columns).take(blocks).enumerate().map(|(index, logits)| {
            let start = first + index * block;
            sweep_block(
                head,
                (start, weights.part(start..vocabulary.min(start + block))),
                &seen,
                threads,
                logits,
            )
        });
        let wave = wave.collect::<Result<Vec<_>>>()?;
        for (parts, _) in &wave {
            seen.iter_mut().zip(parts).for_each(|(seen, part)| *seen = seen.plus(*part));
        }
        log_sums = seen.iter().map(Denominator::ln).collect();
        let clears = |pair: &Noted| pair.priority - log_sums[pair.target as usize] > LIKELY.ln();
        noted.retain(clears);
        noted.extend(wave.into_iter().flat_map(|(_, pairs)| pairs).filter(clears));
        first += blocks * block;
        if noted.len() > MOST_NOTED {
            return Ok(None);
        }
    }
    noted.iter_mut().for_each(|pair| pair.priority -= log_sums[pair.target as usize]);
    Ok(log_sums.iter().all(|log_sum| log_sum.is_finite()).then_some(noted))
}

/// Up to `most` tokens, each with the logarithm of its chance of being chosen. Those for which that is zero come first and
/// in order, and include the targets. `None` if so few will not do.
pub fn choose(
    head: &Head<'_>,
    weights: Rows<'_>,
    most: usize,
    scratch: &mut [f32],
) -> Result<Option<Vec<(u32, f32)>>> {
    let Some(noted) = sweep(head, weights, scratch)? else { return Ok(None) };
    let targets = head.targets.iter().map(|&token| (token, f32::INFINITY));
    let mut chosen: Vec<_> =
        noted.into_iter().map(|pair| (pair.token, pair.priority)).chain(targets).collect();
    chosen.sort_unstable_by(|one, other| one.0.cmp(&other.0).then(other.1.total_cmp(&one.1)));
    chosen.dedup_by_key(|(token, _)| *token);
    // Priority sampling: where too many would be chosen, the bar rises to the first that does not fit.
    let (mut bar, draws) = (LIKELY.ln(), Draws::new(head.input));
    if chosen.len() > most {
        bar = chosen.select_nth_unstable_by(most, |one, other| other.1.total_cmp(&one.1)).1.1;
        chosen.retain(|(_, priority)| *priority > bar);
    }
    chosen
        .iter_mut()
        .for_each(|(token, priority)| *priority = (*priority + draws.of(*token).ln() - bar).min(0.0));
    chosen.sort_unstable_by_key(|&(token, log_chance)| (log_chance < 0.0, token));
    Ok((bar < (MOST_RAISED * LIKELY).ln()).then_some(chosen))
}
