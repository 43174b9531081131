//! The blocks of [`StateType::Q8`].
//!
//! A byte is the top of an f32's bit pattern, less the block's base. So rounding is adding random bits, which is
//! exactly unbiased, and the grid stays where it is when the base changes. Zero stands for zero.

use core::ops::Range;

use bytemuck::{cast_slice, cast_slice_mut};
use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f32x16, i32x16, u32x16};

use super::staging::{PIECE, Room, Staging};
use crate::noise::Noise;
use crate::simd::q8_block::{BLOCK, DRAWS, MAGNITUDE};
use crate::simd::{Real, stochastic};
use crate::state_type::StateType;
use crate::update::PackedState;

const WORDS: usize = StateType::BLOCK_WORDS;
/// The bits of an f32 that are dropped.
const DROPPED: u32 = 20;
const LARGEST_FINITE: u32 = f32::MAX.to_bits() >> DROPPED;
/// With this base, a byte of 1 is the least normal number.
const LEAST_BASE: u32 = (f32::MIN_POSITIVE.to_bits() >> DROPPED) - 1;

/// A first moment gives one of its bits to its sign.
#[inline(always)]
fn levels_of(is_signed: bool) -> u32 {
    if is_signed { 127 } else { 255 }
}

#[inline(always)]
fn widen_block<S: Simd, const IS_SIGNED: bool>(simd: S, block: &[u32; WORDS]) -> [f32x16<S>; 2] {
    crate::simd::lanes::prefetch(core::ptr::from_ref(block).wrapping_add(64));
    // A word's first byte is its lowest.
    let ([base, bytes @ ..], levels) = (*block, levels_of(IS_SIGNED));
    let (bytes, mut values) = (bytes.map(u32::to_le), [f32x16::splat(simd, 0.0); 2]);
    for (value, bytes) in values.iter_mut().zip(cast_slice::<u32, u8>(&bytes).as_chunks::<16>().0) {
        let byte = u32x16::from_fn(
            simd,
            #[inline(always)]
            |lane| bytes[lane].into(),
        );
        let magnitude =
            (byte & levels).simd_eq(0).select(u32x16::splat(simd, 0), ((byte & levels) + base) << DROPPED);
        *value = if IS_SIGNED { magnitude | (byte & !levels) << 24 } else { magnitude }.bitcast();
    }
    values
}

/// Into the front of `values`, padding included.
#[inline(never)]
fn widen(level: Level, is_signed: bool, words: &[u32], values: &mut [f32]) {
    dispatch!(level, simd => for (block, values) in words.as_chunks().0.iter().zip(values.as_chunks_mut::<BLOCK>().0) {
        let [low, high] = if is_signed { widen_block::<_, true>(simd, block) } else { widen_block::<_, false>(simd, block) };
        low.store_slice(&mut values[..16]);
        high.store_slice(&mut values[16..]);
    });
}

/// [`widen`] for Adam's two moments, which also holds each first one within `bound` times the root of its second.
#[inline(never)]
fn widen_within(level: Level, words: [&[u32]; 2], [first, second]: [&mut [f32]; 2], bound: f64) {
    let (inverse, bound) = ((1.0 / bound) as f32, bound as f32);
    let blocks = words[0].as_chunks().0.iter().zip(words[1].as_chunks().0);
    let targets = first.as_chunks_mut::<BLOCK>().0.iter_mut().zip(second.as_chunks_mut::<BLOCK>().0);
    dispatch!(level, simd => for (blocks, (first, second)) in blocks.zip(targets) {
        let (mut m, v) = (widen_block::<_, true>(simd, blocks.0), widen_block::<_, false>(simd, blocks.1));
        let is_past = [((m[0] * inverse) * (m[0] * inverse)).simd_gt(v[0]), ((m[1] * inverse) * (m[1] * inverse)).simd_gt(v[1])];
        let is_any_past = (is_past[0] | is_past[1]).any_true();
        for half in 0..2 {
            if is_any_past {
                m[half] = is_past[half].select((v[half].sqrt() * bound).copysign(m[half]), m[half]);
            }
            m[half].store_slice(&mut first[16 * half..][..16]);
            v[half].store_slice(&mut second[16 * half..][..16]);
        }
    });
}

/// The first of `values` is the tensor's `index`th.
#[inline(never)]
fn narrow(level: Level, is_signed: bool, values: &[f32], words: &mut [u32], noise: Noise, index: usize) {
    let (blocks, values) = (words.as_chunks_mut().0, values.as_chunks().0);
    dispatch!(level, simd => match is_signed {
        true => narrow_blocks::<_, true>(simd, values, blocks, noise, index),
        false => narrow_blocks::<_, false>(simd, values, blocks, noise, index),
    });
}

#[inline(always)]
fn narrow_blocks<S: Simd, const IS_SIGNED: bool>(
    simd: S,
    values: &[[f32; BLOCK]],
    blocks: &mut [[u32; WORDS]],
    noise: Noise,
    index: usize,
) {
    for (first, (blocks, values)) in
        (index..).step_by(16 * BLOCK).zip(blocks.chunks_mut(16).zip(values.chunks(16)))
    {
        #[cfg(feature = "std")]
        if let (true, Some(blocks), Some(values)) = (
            const { crate::simd::values::has_plain_copy::<S>() },
            blocks.first_chunk_mut(),
            values.first_chunk(),
        ) && narrow_sixteen::<S, IS_SIGNED>(
            simd,
            values,
            blocks,
            stochastic::Words::new(simd, noise, first),
        ) {
            continue;
        }
        for (place, (block, values)) in blocks.iter_mut().zip(values).enumerate() {
            narrow_block::<S, IS_SIGNED>(simd, values, block, noise, first + place * BLOCK);
        }
    }
}

/// [`narrow_block`] with no reduction for each block. It declines, and returns false, for values at the top of f32's range.
#[cfg(feature = "std")]
#[inline(always)]
fn narrow_sixteen<S: Simd, const IS_SIGNED: bool>(
    simd: S,
    values: &[[f32; BLOCK]; 16],
    blocks: &mut [[u32; WORDS]; 16],
    mut hashes: stochastic::Words<S>,
) -> bool {
    use crate::simd::batch::{largest_of_each, signed_bytes, unrolled};
    let (bits, mut largest): (&[[u32; 16]], _) =
        (cast_slice(values.as_flattened()), [u32x16::splat(simd, 0); 16]);
    unrolled!(block < 16 => {
        let (low, high) = (u32x16::load_array_ref(simd, &bits[2 * block]), u32x16::load_array_ref(simd, &bits[2 * block + 1]));
        largest[block] = (low & MAGNITUDE).max(high & MAGNITUDE);
    });
    let largest = largest_of_each(largest) >> DROPPED;
    if largest.simd_ge(LARGEST_FINITE).any_true() {
        return false;
    }
    let levels = levels_of(IS_SIGNED);
    let bases = ((largest + 1).max(LEAST_BASE + levels) - levels).to_array();
    for ((blocks, bits), bases) in
        blocks.as_chunks_mut::<2>().0.iter_mut().zip(bits.as_chunks::<4>().0).zip(bases.as_chunks::<2>().0)
    {
        // Each byte less 128, which is how four vectors pack fastest.
        let (mut bytes, mut draws) = ([i32x16::splat(simd, 0); 4], [largest; 4]);
        unrolled!(part in [0, 1, 2, 3] => {
            let (bits, base) = (u32x16::load_array_ref(simd, &bits[part]), bases[part / 2]);
            draws[part] = hashes.next();
            let pattern = ((bits & MAGNITUDE) + (draws[part] >> (32 - DROPPED))) >> DROPPED;
            bytes[part] = (pattern - base).bitcast();
        });
        if IS_SIGNED {
            // A level of 1 may have been rounded up from below the grid.
            let has_small = bytes[0].min(bytes[1]).min(bytes[2].min(bytes[3])).simd_le(1).any_true();
            unrolled!(part in [0, 1, 2, 3] => {
                let bits = u32x16::load_array_ref(simd, &bits[part]);
                bytes[part] = match has_small {
                    true => bytes_of::<S, true>(bits, bases[part / 2], draws[part]).bitcast::<i32x16<S>>() - 128,
                    false => bytes[part] | (!bits.bitcast::<i32x16<S>>() >> 24 & !127),
                };
            });
        } else {
            unrolled!(part in [0, 1, 2, 3] => {
                let least = (u32x16::load_array_ref(simd, &bits[part]) & MAGNITUDE).min(1);
                bytes[part] = bytes[part].max(least.bitcast::<i32x16<S>>()) - 128;
            });
        }
        let (low, high) = (signed_bytes(bytes) ^ i8::MIN).split();
        for (([base, bytes @ ..], own), half) in blocks.iter_mut().zip(bases).zip([low, high]) {
            half.store_slice(cast_slice_mut(bytes));
            (*base, *bytes) = (*own, bytes.map(u32::from_le));
        }
    }
    true
}

#[inline(always)]
fn narrow_block<S: Simd, const IS_SIGNED: bool>(
    simd: S,
    values: &[f32; BLOCK],
    [base, bytes @ ..]: &mut [u32; WORDS],
    noise: Noise,
    index: usize,
) {
    let bits: &[u32] = cast_slice(values);
    let (low, high) = (u32x16::from_slice(simd, &bits[..16]), u32x16::from_slice(simd, &bits[16..]));
    let largest = (low & MAGNITUDE).max(high & MAGNITUDE).reduce_max();
    *base = ((largest >> DROPPED) + 1).saturating_sub(levels_of(IS_SIGNED)).max(LEAST_BASE);
    let (first, second) = bytes_of::<S, IS_SIGNED>(low, *base, stochastic::words(simd, noise, index)).split();
    let (third, fourth) =
        bytes_of::<S, IS_SIGNED>(high, *base, stochastic::words(simd, noise, index + 16)).split();
    first
        .relaxed_narrow(second)
        .relaxed_narrow(third.relaxed_narrow(fourth))
        .store_slice(cast_slice_mut(bytes));
    *bytes = bytes.map(u32::from_le);
}

/// The byte of each of these f32 patterns, given a hash for each.
#[inline(always)]
fn bytes_of<S: Simd, const IS_SIGNED: bool>(bits: u32x16<S>, base: u32, hashes: u32x16<S>) -> u32x16<S> {
    let (magnitude, least) = (bits & MAGNITUDE, (base + 1) << DROPPED);
    // Nothing finite is rounded to infinity, and NaN does not carry into the sign.
    let pattern =
        ((magnitude + (hashes >> (32 - DROPPED))) >> DROPPED).min((magnitude >> DROPPED).max(LARGEST_FINITE));
    let (mut level, is_below) = (pattern - base, magnitude.bitcast::<i32x16<S>>().simd_lt(least as i32));
    if !IS_SIGNED {
        return is_below.select(magnitude.min(1), level);
    }
    if is_below.any_true() {
        let draws = f32x16::float_from((hashes >> 8).bitcast::<i32x16<S>>());
        let rises = (draws * f32::from_bits(least)).simd_lt(magnitude.bitcast::<f32x16<S>>() * DRAWS);
        level = is_below
            .select(rises.select(u32x16::splat(bits.token(), 1), u32x16::splat(bits.token(), 0)), level);
    }
    level | (bits >> 24 & 0x80)
}

type Work<'a, R> = dyn FnMut(Range<usize>, [&mut [R]; 2]) + 'a;

impl Staging<'_> {
    /// Calls `work(elements, wide state)` on pieces that cover the `len` elements from `offset` on.
    #[inline]
    pub fn with_wide_state<R: Real>(
        self,
        offset: usize,
        len: usize,
        state: [&mut [R]; 2],
        work: &mut Work<'_, R>,
    ) {
        match self.update.packed() {
            Some(packed) if state.iter().any(|buffer| !buffer.is_empty()) => {
                self.widening_state(packed, offset, len, state.map(cast_slice_mut), work)
            }
            _ => work(0..len, state),
        }
    }

    /// `R` is f32, as `prepare` refuses any other.
    #[inline(never)]
    fn widening_state<R: Real>(
        self,
        packed: &PackedState,
        offset: usize,
        len: usize,
        state: [&mut [u32]; 2],
        work: &mut Work<'_, R>,
    ) {
        let (mut rooms, is_used) =
            ([const { Room([0.0; PIECE]) }; 2], state.each_ref().map(|words| !words.is_empty()));
        let moments = (0..2).filter(|&moment| is_used[moment]);
        for [elements, blocks] in self.pieces(offset, len) {
            let words = blocks.start * WORDS..blocks.end * WORDS;
            let [Room(first), Room(second)] = &mut rooms;
            if is_used == [true; 2] && packed.first_bound.is_finite() {
                let both = [&state[0][words.clone()], &state[1][words.clone()]];
                widen_within(self.level, both, [first, second], packed.first_bound);
            } else {
                for moment in moments.clone() {
                    let room = if moment == 0 { &mut *first } else { &mut *second };
                    widen(self.level, packed.is_signed[moment], &state[moment][words.clone()], room);
                }
            }
            let [first_len, second_len] = is_used.map(|is_used| if is_used { elements.len() } else { 0 });
            work(elements.clone(), [&mut first[..first_len], &mut second[..second_len]].map(cast_slice_mut));
            for moment in moments.clone() {
                let (noise, index) = (packed.noise[moment], self.first + offset + elements.start);
                narrow(
                    self.level,
                    packed.is_signed[moment],
                    &rooms[moment].0,
                    &mut state[moment][words.clone()],
                    noise,
                    index,
                );
            }
        }
    }
}

#[cfg(feature = "alloc")]
impl StateType {
    /// Converts the buffer of a [`plan`](crate::Optimizer::plan)'s `slot` to this type, from the other type's
    /// little-endian f32 words. It is for a program that keeps the buffers itself: `ModelOptimizer` converts as it loads.
    pub fn converted(
        self,
        plan: &crate::plan::Plan,
        slot: usize,
        bytes: &[u8],
    ) -> Result<alloc::vec::Vec<u8>, crate::Error> {
        let from = if self == Self::Q8 { Self::FullPrecision } else { Self::Q8 };
        crate::Error::check_length("buffer's bytes", 4 * from.buffer_len(plan.shape), bytes.len())?;
        match self {
            _ if !Self::Q8.packs(plan.shape) => Ok(bytes.into()),
            _ if slot >= plan.slots().len().min(2) => {
                Err(crate::Error::Unsupported { option: "8-bit state for this slot" })
            }
            Self::Q8 => Conversion::of(plan, slot).narrowed(bytes, crate::Rounding::default()),
            Self::FullPrecision => Conversion::of(plan, slot).widened(bytes),
        }
    }
}

/// One whole buffer as little-endian bytes, from one [`StateType`] to the other.
#[cfg(feature = "alloc")]
pub(crate) struct Conversion {
    shape: crate::Shape,
    slot: usize,
    is_signed: bool,
}

#[cfg(feature = "alloc")]
impl Conversion {
    pub fn of(plan: &crate::plan::Plan, slot: usize) -> Self {
        Self { shape: plan.shape, slot, is_signed: plan.slots()[slot].is_signed }
    }

    /// The values of each block, padding included.
    pub fn blocks(&self, packed: &[u8]) -> impl Iterator<Item = [f32; BLOCK]> {
        packed.as_chunks().0.as_chunks::<WORDS>().0.iter().map(|block| {
            let mut values = [0.0; BLOCK];
            widen(Level::baseline(), self.is_signed, &block.map(u32::from_le_bytes), &mut values);
            values
        })
    }

    pub fn widened(&self, packed: &[u8]) -> Result<alloc::vec::Vec<u8>, crate::Error> {
        let mut wide = crate::cpu::scratch::zeros(4 * self.shape.len())?;
        let parts = wide.chunks_mut(4 * self.shape.columns()).flat_map(|row| row.chunks_mut(4 * BLOCK));
        for (target, values) in parts.zip(self.blocks(packed)) {
            target.copy_from_slice(&values.map(f32::to_le_bytes).as_flattened()[..target.len()]);
        }
        Ok(wide)
    }

    pub fn narrowed(
        &self,
        wide: &[u8],
        rounding: crate::Rounding,
    ) -> Result<alloc::vec::Vec<u8>, crate::Error> {
        let mut packed = crate::cpu::scratch::zeros(4 * StateType::Q8.buffer_len(self.shape))?;
        // No step has the number 0.
        let noise = crate::rounding::RoundingRng { rounding, step: 0, offset: 0 }.for_packing(self.slot);
        let parts = wide.as_chunks().0.chunks(self.shape.columns()).flat_map(|row| row.chunks(BLOCK));
        for (place, (target, part)) in packed.chunks_mut(4 * WORDS).zip(parts).enumerate() {
            let (mut values, mut block) = ([0.0; BLOCK], [0; WORDS]);
            values.iter_mut().zip(part).for_each(|(value, bytes)| *value = f32::from_le_bytes(*bytes));
            narrow(Level::baseline(), self.is_signed, &values, &mut block, noise, place * BLOCK);
            target.copy_from_slice(block.map(u32::to_le_bytes).as_flattened());
        }
        Ok(packed)
    }
}
