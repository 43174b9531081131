//! Vector building blocks. Those that take vectors or a token are `inline(always)`, to take on their caller's instruction set.

use bytemuck::{Pod, cast_slice, cast_slice_mut};
use fearless_simd::prelude::*;
use fearless_simd::{f32x16, u32x16};
use optim_core::Q8Block;
use optim_core::cpu::Element;

pub const LANES: usize = 16;
pub type Vector<S> = f32x16<S>;

/// `exp` stops here. e⁻⁴⁰ is lost beside 1 in f32, and its matmuls stay clear of the slow subnormals.
const EXP_LIMIT: f32 = 40.0;

/// `eˣ` to within 3e-7, for x clamped to ±[`EXP_LIMIT`].
#[inline(always)]
pub fn exp<S: Simd>(x: Vector<S>) -> Vector<S> {
    // Adding this leaves the nearest integer in the low bits.
    const ROUND: f32 = 1.5 * (1 << 23) as f32;
    // ln 2 in two parts, of which the first times a small integer is exact.
    const LN_2: [f32; 2] = [0.693_359_4, -2.121_944_4e-4];
    let x = x.max(-EXP_LIMIT).min(EXP_LIMIT);
    let shifted = x.mul_add(std::f32::consts::LOG2_E, ROUND);
    let power = shifted - ROUND;
    let rest = power.mul_add(-LN_2[1], power.mul_add(-LN_2[0], x));
    let mut series = Vector::splat(x.token(), 1.0 / 720.0);
    for coefficient in [1.0 / 120.0, 1.0 / 24.0, 1.0 / 6.0, 0.5, 1.0, 1.0] {
        series = series.mul_add(rest, coefficient);
    }
    (series.bitcast::<u32x16<S>>() + (shifted.bitcast::<u32x16<S>>() << 23)).bitcast()
}

/// Up to a vector's worth from the front of `values`, with `fill` in the lanes that are left.
#[inline(always)]
pub fn load<S: Simd>(simd: S, values: &[f32], fill: f32) -> Vector<S> {
    if let Some(whole) = values.first_chunk::<LANES>() {
        return Vector::load_array_ref(simd, whole);
    }
    let mut padded = [fill; LANES];
    padded[..values.len()].copy_from_slice(values);
    Vector::load_array(simd, padded)
}

/// As many lanes as fit the front of `target`.
#[inline(always)]
pub fn store<S: Simd>(vector: Vector<S>, target: &mut [f32]) {
    match target.first_chunk_mut::<LANES>() {
        Some(whole) => vector.store_array(whole),
        None => target.copy_from_slice(&vector.to_array()[..target.len()]),
    }
}

#[inline(always)]
pub fn dot<S: Simd>(simd: S, left: &[f32], right: &[f32]) -> f32 {
    let ((left, left_tail), (right, right_tail)) = (left.as_chunks::<LANES>(), right.as_chunks::<LANES>());
    let mut sums = Vector::splat(simd, 0.0);
    for (left, right) in left.iter().zip(right) {
        sums = Vector::load_array_ref(simd, left).mul_add(Vector::load_array_ref(simd, right), sums);
    }
    sums.reduce_sum() + left_tail.iter().zip(right_tail).map(|(left, right)| left * right).sum::<f32>()
}

/// The dot product with weights of any type, in enough sums to keep up with main memory.
#[inline(always)]
pub fn widened_dot<S: Simd, W: Element<Real = f32>>(simd: S, values: &[f32], weights: &[W]) -> f32 {
    let ((values, value_tail), (weights, weight_tail)) =
        (values.as_chunks::<{ 2 * LANES }>(), weights.as_chunks::<{ 2 * LANES }>());
    let mut sums = [Vector::splat(simd, 0.0); 2];
    for (values, weights) in values.iter().zip(weights) {
        for (half, sum) in sums.iter_mut().enumerate() {
            let widened = Vector::from_fn(
                simd,
                #[inline(always)]
                |lane| weights[half * LANES + lane].to_real(),
            );
            *sum = load(simd, &values[half * LANES..], 0.0).mul_add(widened, *sum);
        }
    }
    let tail = value_tail.iter().zip(weight_tail).map(|(value, weight)| value * weight.to_real());
    (sums[0] + sums[1]).reduce_sum() + tail.sum::<f32>()
}

/// The dot product with a row of Q8_0 blocks.
#[inline(always)]
pub fn block_dot<S: Simd>(simd: S, values: &[f32], blocks: &[Q8Block]) -> f32 {
    let mut sums = [Vector::splat(simd, 0.0); 2];
    for (values, block) in values.chunks(Q8Block::LEN).zip(blocks) {
        let weights = block.values();
        for ((sum, values), weights) in sums.iter_mut().zip(values.chunks(LANES)).zip(weights.as_chunks().0) {
            *sum = load(simd, values, 0.0).mul_add(Vector::load_array_ref(simd, weights), *sum);
        }
    }
    (sums[0] + sums[1]).reduce_sum()
}

/// The top half of the nearest bf16 to a finite value. NaN stays NaN.
#[inline(always)]
fn rounded_bits(value: f32) -> u32 {
    if value.is_nan() {
        0x7FC0
    } else {
        value.to_bits().wrapping_add(0x7FFF + (value.to_bits() >> 16 & 1)) >> 16
    }
}

/// Values in an f32 buffer, in their own type or as bf16.
#[derive(Clone, Copy)]
pub struct Packing {
    pub is_narrow: bool,
}

impl Packing {
    /// What so many values take.
    pub fn bytes(self, values: usize) -> usize {
        values * if self.is_narrow { 2 } else { 4 }
    }

    /// Keeps `values` from value `place` of `room` on.
    #[inline(always)]
    pub fn store(self, values: &[f32], room: &mut [impl Pod], place: usize) {
        let room = &mut cast_slice_mut::<_, u8>(room)[self.bytes(place)..][..self.bytes(values.len())];
        if self.is_narrow {
            let halves = cast_slice_mut::<u8, u16>(room);
            halves.iter_mut().zip(values).for_each(|(half, value)| *half = rounded_bits(*value) as u16);
        } else {
            room.copy_from_slice(cast_slice(values));
        }
    }

    #[inline(always)]
    pub fn load(self, room: &[impl Pod], place: usize, values: &mut [f32]) {
        let room = &cast_slice::<_, u8>(room)[self.bytes(place)..][..self.bytes(values.len())];
        if self.is_narrow {
            let halves = cast_slice::<u8, u16>(room);
            values
                .iter_mut()
                .zip(halves)
                .for_each(|(value, half)| *value = f32::from_bits(u32::from(*half) << 16));
        } else {
            values.copy_from_slice(cast_slice(room));
        }
    }

    /// Makes `values` what they would be after both.
    #[inline(always)]
    pub fn round(self, values: &mut [f32]) {
        if self.is_narrow {
            values.iter_mut().for_each(|value| *value = f32::from_bits(rounded_bits(*value) << 16));
        }
    }
}

/// Turns `row` into `scale` times its softmax, and returns the logarithm of the denominator.
#[inline(always)]
pub fn softmax<S: Simd>(simd: S, row: &mut [f32], scale: f32) -> f32 {
    let mut most = Vector::splat(simd, f32::NEG_INFINITY);
    for chunk in row.chunks(LANES) {
        most = most.max(load(simd, chunk, f32::NEG_INFINITY));
    }
    let most = most.reduce_max();
    let mut sums = Vector::splat(simd, 0.0);
    for chunk in row.chunks_mut(LANES) {
        let powers = exp_or_zero(load(simd, chunk, f32::NEG_INFINITY) - most);
        sums += powers;
        store(powers, chunk);
    }
    let sum = sums.reduce_sum();
    let factor = scale / sum;
    row.iter_mut().for_each(|value| *value *= factor);
    most + sum.ln()
}

/// [`exp`] that gives zero where it would clamp from below, as for a masked score.
#[inline(always)]
pub fn exp_or_zero<S: Simd>(x: Vector<S>) -> Vector<S> {
    x.simd_lt(-EXP_LIMIT).select(Vector::splat(x.token(), 0.0), exp(x))
}

#[cfg(test)]
mod tests {
    use fearless_simd::{Level, dispatch};

    use super::*;

    #[test]
    fn exp_is_accurate_over_its_range() {
        for level in [Level::new(), Level::baseline()] {
            for x in (-40_000..=40_000).map(|step| step as f32 / 1000.0) {
                let found = dispatch!(level, simd => exp(Vector::splat(simd, x))[0]);
                assert!((f64::from(found) / f64::from(x).exp() - 1.0).abs() < 3e-7, "{x}");
            }
        }
    }
}
