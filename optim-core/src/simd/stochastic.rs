//! Rounding noise for sixteen elements at a time, and the sum that keeps a slow f32 average moving.

use fearless_simd::prelude::*;
use fearless_simd::{f32x16, i32x16, u32x16};

use crate::noise::Noise;

const UNITS: f32 = (1 << 23) as f32;
const ONE: u32 = 127 << 23;
const EXPONENT: u32 = 0x7F80_0000;

/// The hashes whose top halves are [`Noise::bits`], from element `index` on.
#[inline(always)]
pub(crate) fn words<S: Simd>(simd: S, noise: Noise, index: usize) -> u32x16<S> {
    Words::new(simd, noise, index).next()
}

/// The hashes of one vector after another.
pub(crate) struct Words<S: Simd> {
    counters: u32x16<S>,
    /// The second seed as it comes out of the shift that follows it, so that both go into one instruction.
    mask: u32,
}

impl<S: Simd> Words<S> {
    #[inline(always)]
    pub fn new(simd: S, noise: Noise, index: usize) -> Self {
        let [offset, mask] = noise.seeds();
        let strides = u32x16::from_fn(simd, |lane| (lane as u32).wrapping_mul(Noise::STRIDE));
        let first = (index as u32).wrapping_mul(Noise::STRIDE).wrapping_add(offset);
        Self { counters: strides + first, mask: mask ^ (mask >> 15) }
    }

    #[inline(always)]
    pub fn next(&mut self) -> u32x16<S> {
        let x = (self.counters ^ (self.counters >> 16)) * Noise::MULTIPLIERS[0];
        self.counters += Noise::STRIDE.wrapping_mul(16);
        (x ^ (x >> 15) ^ self.mask) * Noise::MULTIPLIERS[1]
    }
}

/// `total + change`, where the change is first rounded stochastically to whole units of the last place.
///
/// Everything is scaled by a power of two to lie near 1, so only the choice of a neighbour rounds.
#[inline(always)]
pub(crate) fn add_stochastically<S: Simd>(
    total: f32x16<S>,
    change: f32x16<S>,
    noise: Noise,
    index: usize,
) -> f32x16<S> {
    let larger = (total.bitcast::<u32x16<S>>() & EXPONENT).max(change.bitcast::<u32x16<S>>() & EXPONENT);
    // Both the power and its inverse have to be normal.
    let power = larger.max(1 << 23).min(2 * ONE - (1 << 23));
    let inverse: f32x16<S> = (u32x16::splat(total.token(), 2 * ONE) - power).bitcast();
    let units = change * inverse * UNITS;
    let below = units.floor();
    let draw = f32x16::float_from((words(total.token(), noise, index) >> 8).bitcast::<i32x16<S>>());
    let rounded = draw.simd_lt((units - below) * (2.0 * UNITS)).select(below + 1.0, below);
    (total * inverse + rounded * (1.0 / UNITS)) * power.bitcast::<f32x16<S>>()
}

/// [`add_stochastically`] for one element, whose [`Noise::fraction`] is `draw`.
#[allow(dead_code, reason = "only targets without vectors use it")]
pub(crate) fn add_one_stochastically(total: f32, change: f32, draw: f32) -> f32 {
    let power =
        (total.to_bits() & EXPONENT).max(change.to_bits() & EXPONENT).clamp(1 << 23, 2 * ONE - (1 << 23));
    let inverse = f32::from_bits(2 * ONE - power);
    let units = change * inverse * UNITS;
    let below = libm::floorf(units);
    let rounded = if draw < units - below { below + 1.0 } else { below };
    (total * inverse + rounded * (1.0 / UNITS)) * f32::from_bits(power)
}
