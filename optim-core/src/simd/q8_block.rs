//! GGUF's Q8_0 block, and how it takes new values.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f32x16, i32x16};
use half::f16;

use crate::error::Error;
use crate::noise::Noise;
use crate::shape::Shape;

pub(crate) const BLOCK: usize = Q8Block::LEN;
/// The count of values that a draw of rounding noise can have.
pub(crate) const DRAWS: f32 = (1 << 24) as f32;
/// All of an f32's bits but its sign.
pub(crate) const MAGNITUDE: u32 = 0x7FFF_FFFF;
/// A block's scale is kept while its largest level lies in this range, since a new one moves all 32 weights.
const KEPT_LEVELS: [u32; 2] = [32, 127];
/// The largest level under a new scale, which leaves room to grow.
const NEW_LEVEL: f32 = 120.0;
const LARGEST_SCALE: u16 = 0x7BFF;
/// Adding this leaves the nearest whole number in the low bits.
pub(crate) const SHIFT: f32 = 1.5 * (1 << 23) as f32;

/// Thirty-two weights of a row in 34 bytes, exactly as in GGUF's Q8_0: each is its level times the scale.
///
/// A slice of these serves as the weights of any matrix or stack, on [`Cpu<f32>`](crate::Cpu). Each row starts a
/// new block, and levels past its end are zero. A step widens, updates and rounds each block in place.
/// A new scale would round every weight again, so a block keeps its own while its largest level has a magnitude
/// from 32 to 127. A zero update changes no bit.
///
/// ```
/// use optim_core::{Cpu, Q8Block, Sgd, Shape, State, Step};
///
/// let shape = Shape::matrix(2, 40)?;
/// let mut weights = [Q8Block::default(); 4];
/// assert_eq!(Q8Block::count(shape), 4);
/// Q8Block::quantize(shape, &[1.0; 80], &mut weights)?;
///
/// let mut state = State::in_memory(Sgd::new(), shape, &mut [])?;
/// Sgd::new().step(&mut Cpu::new(), &mut state, &mut weights, &[1.0_f32; 80], Step::new(0.5, 1)?)?;
/// let mut values = [0.0; 80];
/// Q8Block::widen(shape, &weights, &mut values)?;
/// assert!(values.iter().all(|value| (value - 0.5).abs() < 0.008));
/// # Ok::<(), optim_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(C)]
pub struct Q8Block {
    /// What a level of 1 stands for.
    pub scale: f16,
    /// From −127 to 127.
    pub levels: [i8; 32],
}

// SAFETY: zero is a valid `f16` and a valid `i8`.
unsafe impl bytemuck::Zeroable for Q8Block {}
// SAFETY: it is `repr(C)`, both fields are `Pod`, and 2 + 32 bytes at an alignment of 2 leave no padding.
unsafe impl bytemuck::Pod for Q8Block {}

impl Q8Block {
    /// The weights in a block.
    pub const LEN: usize = 32;
    /// The largest weight: 127 times the largest f16.
    pub const MAX: f32 = 127.0 * 65504.0;

    /// The blocks that hold a tensor.
    pub fn count(shape: Shape) -> usize {
        shape.total_rows() * shape.columns().div_ceil(BLOCK)
    }

    /// Rounds a tensor to nearest, as llama.cpp does. A value beyond [`MAX`](Self::MAX), or NaN, is refused.
    pub fn quantize(shape: Shape, values: &[f32], blocks: &mut [Self]) -> Result<(), Error> {
        Error::check_length("values", shape.len(), values.len())?;
        Error::check_length("blocks", Self::count(shape), blocks.len())?;
        let largest = f32::from_bits(largest_bits(values));
        crate::error::require(
            largest <= Self::MAX,
            "an 8-bit weight's size",
            largest.into(),
            "at most 8.3e6",
        )?;
        let parts = values.chunks(shape.columns().max(1)).flat_map(|row| row.chunks(BLOCK));
        for (block, values) in blocks.iter_mut().zip(parts) {
            let scale = f32::from_bits(largest_bits(values)) / 127.0;
            // The inverse of a scale that f16 takes for zero may be infinite.
            let inverse = if scale > 1e-30 { 1.0 / scale } else { 0.0 };
            *block = Self { scale: f16::from_f32(scale), levels: [0; BLOCK] };
            for (level, value) in block.levels.iter_mut().zip(values) {
                // Halves go away from zero.
                *level = (value * inverse + 0.5_f32.next_down().copysign(*value)) as i8;
            }
        }
        Ok(())
    }

    /// A tensor's exact values.
    pub fn widen(shape: Shape, blocks: &[Self], values: &mut [f32]) -> Result<(), Error> {
        Error::check_length("values", shape.len(), values.len())?;
        Error::check_length("blocks", Self::count(shape), blocks.len())?;
        let parts = values.chunks_mut(shape.columns().max(1)).flat_map(|row| row.chunks_mut(BLOCK));
        parts.zip(blocks).for_each(|(values, block)| values.copy_from_slice(&block.values()[..values.len()]));
        Ok(())
    }

    /// This block's exact values.
    #[inline(always)]
    pub fn values(&self) -> [f32; 32] {
        let (scale, mut values) = (self.wide_scale(), [0.0; BLOCK]);
        for (value, level) in values.iter_mut().zip(&self.levels) {
            *value = f32::from(*level) * scale;
        }
        values
    }

    #[inline(always)]
    pub(crate) fn vectors<S: Simd>(&self, simd: S) -> [f32x16<S>; 2] {
        let scale = self.wide_scale();
        [self.half(simd, 0) * scale, self.half(simd, 1) * scale]
    }

    /// Sixteen of the levels.
    #[inline(always)]
    pub(crate) fn half<S: Simd>(&self, simd: S, half: usize) -> f32x16<S> {
        let levels = &self.levels.as_chunks::<16>().0[half];
        f32x16::float_from(i32x16::from_fn(
            simd,
            #[inline(always)]
            |lane| levels[lane].into(),
        ))
    }

    #[inline(always)]
    pub(crate) fn wide_scale(&self) -> f32 {
        match self.scale.to_bits() {
            bits @ 0x0400..=LARGEST_SCALE => f32::from_bits((u32::from(bits) << 13) + ((127 - 15) << 23)),
            _ => unusual_scale(self.scale),
        }
    }
}

#[cold]
fn unusual_scale(scale: f16) -> f32 {
    scale.to_f32_const()
}

/// The bits of the largest magnitude, among which NaN counts as the largest.
#[inline(always)]
fn largest_bits(values: &[f32]) -> u32 {
    values.iter().fold(0, |most, value| most.max(value.to_bits() & MAGNITUDE))
}

/// Into the front of `values`, padding included.
#[inline(never)]
pub(crate) fn widen(level: Level, blocks: &[Q8Block], values: &mut [f32]) {
    dispatch!(level, _ => for (block, values) in blocks.iter().zip(values.as_chunks_mut().0) {
        crate::simd::lanes::prefetch(core::ptr::from_ref(block).wrapping_add(64));
        *values = block.values();
    });
}

/// Rounds `values`, of which the first is the tensor's `index`th, into the blocks that they came from.
#[inline(never)]
pub(crate) fn narrow(
    level: Level,
    values: &[f32],
    blocks: &mut [Q8Block],
    (noise, index): (Option<Noise>, usize),
) {
    let batches = blocks.chunks_mut(16).zip(values.as_chunks().0.chunks(16));
    dispatch!(level, _simd => for (first, (blocks, values)) in (index..).step_by(16 * BLOCK).zip(batches) {
        #[cfg(feature = "std")]
        if let Some(noise) = noise && narrow_keeping_scales(_simd, values, blocks, noise, first) {
            continue;
        }
        for (place, (block, values)) in blocks.iter_mut().zip(values).enumerate() {
            let (scale, index) = (block.wide_scale(), first + place * BLOCK);
            let (levels, largest) = round(values, scale, noise, index);
            if scale > 0.0 && (KEPT_LEVELS[0]..=KEPT_LEVELS[1]).contains(&largest) {
                block.levels.iter_mut().zip(&levels).for_each(|(level, wide)| *level = *wide as i8);
            } else {
                rescale(block, values, &levels, (noise, index));
            }
        }
    });
}

/// [`narrow`] for up to sixteen blocks, with one division and one reduction for all. Returns false, and has done nothing,
/// if a scale is not a normal number.
#[cfg(feature = "std")]
#[inline(always)]
fn narrow_keeping_scales<S: Simd>(
    simd: S,
    values: &[[f32; BLOCK]],
    blocks: &mut [Q8Block],
    noise: Noise,
    index: usize,
) -> bool {
    use fearless_simd::u32x16;

    use super::batch::{largest_of_each, unrolled};
    let mut bits = [0x0400; 16];
    bits.iter_mut().zip(&*blocks).for_each(|(bits, block)| *bits = block.scale.to_bits().into());
    let bits = u32x16::load_array(simd, bits);
    if const { !super::values::has_plain_copy::<S>() }
        || (bits - 0x0400).simd_gt(u32::from(LARGEST_SCALE) - 0x0400).any_true()
    {
        return false;
    }
    let scales: f32x16<S> = ((bits << 13) + ((127 - 15) << 23)).bitcast();
    let (inverses, units) =
        ((f32x16::splat(simd, 1.0) / scales).to_array(), (scales * (1.0 / DRAWS)).to_array());
    let (scales, mut hashes) = (scales.to_array(), super::stochastic::Words::new(simd, noise, index));
    let (mut levels, mut largest) = ([[i32x16::splat(simd, 0); 2]; 16], [u32x16::splat(simd, 0); 16]);
    for (place, values) in values.iter().enumerate().take(blocks.len().min(16)) {
        unrolled!(half in [0, 1] => {
            let value = f32x16::from_slice(simd, &values[16 * half..][..16]);
            let shifted = value * inverses[place] + SHIFT;
            let missed = value - (shifted - SHIFT) * scales[place];
            let moves = (f32x16::float_from((hashes.next() >> 8).bitcast::<i32x16<S>>()) * units[place]).simd_lt(missed.abs());
            let nearest = shifted.bitcast::<i32x16<S>>() - SHIFT.to_bits() as i32;
            levels[place][half] = moves.select(nearest + (missed.bitcast::<i32x16<S>>() >> 31 | 1), nearest);
        });
        largest[place] =
            levels[place][0].abs().bitcast::<u32x16<S>>().max(levels[place][1].abs().bitcast::<u32x16<S>>());
    }
    let largest = largest_of_each(largest).to_array();
    for (place, (block, [low, high])) in blocks.iter_mut().zip(&levels).enumerate() {
        if (KEPT_LEVELS[0]..=KEPT_LEVELS[1]).contains(&largest[place]) {
            let (low, high) = low.saturating_narrow(*high).split();
            low.saturating_narrow(high).store_slice(&mut block.levels);
        } else {
            let levels = bytemuck::cast([low.to_array(), high.to_array()]);
            rescale(block, &values[place], &levels, (Some(noise), index + place * BLOCK));
        }
    }
    true
}

/// A whole number below 2²⁴, from the top of a hash.
#[inline(always)]
fn draw(word: u32) -> f32 {
    (word >> 8) as i32 as f32
}

/// Each value's level and the largest size among them, which is vast if a value is out of all range.
///
/// It starts from the nearest level, whose distance is exact, so a value that lies on the grid stays.
#[inline(always)]
fn round(values: &[f32; BLOCK], scale: f32, noise: Option<Noise>, index: usize) -> ([i32; BLOCK], u32) {
    let (inverse, unit) = (1.0 / scale, scale / DRAWS);
    let (noise, least_miss) = noise.map_or((Noise::UNUSED, f32::INFINITY), |noise| (noise, 0.0));
    let (mut levels, mut largest) = ([0; BLOCK], 0);
    for (lane, (level, value)) in levels.iter_mut().zip(values).enumerate() {
        let shifted = value * inverse + SHIFT;
        let missed = value - (shifted - SHIFT) * scale;
        let moves = draw(noise.word(index + lane)) * unit + least_miss < missed.abs();
        let towards = (missed.to_bits() as i32 >> 31) | 1;
        *level = (shifted.to_bits().wrapping_sub(SHIFT.to_bits()) as i32).wrapping_add(if moves {
            towards
        } else {
            0
        });
        largest = level.unsigned_abs().max(largest);
    }
    (levels, largest)
}

#[cold]
#[inline(never)]
fn rescale(
    block: &mut Q8Block,
    values: &[f32; BLOCK],
    levels: &[i32; BLOCK],
    (noise, index): (Option<Noise>, usize),
) {
    if *values == block.values() {
        return;
    }
    // Near the range's ends the draws have decided that the scale changes, so they must count, or there would be bias.
    let (old, mut values) = (block.wide_scale(), *values);
    let near = (KEPT_LEVELS[0] - 1) as f32 * old..=(KEPT_LEVELS[1] + 2) as f32 * old;
    if old > 0.0 && old.is_finite() && near.contains(&f32::from_bits(largest_bits(&values))) {
        values = levels.map(|level| level as f32 * old);
    }
    if old.is_finite() {
        values = values.map(|value| value.clamp(-Q8Block::MAX, Q8Block::MAX));
    }
    let largest = f32::from_bits(largest_bits(&values));
    if largest.is_nan() || largest > Q8Block::MAX {
        *block = Q8Block { scale: f16::NAN, levels: [0; BLOCK] };
        return;
    }
    // The next f16 above, in whole numbers so that a shader finds the same.
    let wanted = largest * (1.0 / NEW_LEVEL);
    let below = if wanted < 1.0 / 16384.0 {
        (wanted * DRAWS) as u32
    } else {
        (wanted.to_bits() >> 13) - ((127 - 15) << 10)
    };
    block.scale = f16::from_bits((below + 1).min(LARGEST_SCALE.into()) as u16);
    block.levels =
        round(&values, block.wide_scale(), noise.map(Noise::redrawn), index).0.map(|level| level as i8);
}
