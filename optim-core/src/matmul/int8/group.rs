//! The packed form of a factor: groups of levels, with four neighbours of the inner dimension in each lane.

use core::mem::MaybeUninit;

use fearless_simd::prelude::*;
use fearless_simd::{f32x16, u32x16};

use crate::simd::batch::unrolled;
use crate::simd::q8_block::{MAGNITUDE, SHIFT};

pub(super) const LANES: usize = 16;
/// The elements of the inner dimension that share a scale.
pub(super) const GROUP: usize = 64;
/// Turns four levels with 128 added into signed bytes, and back.
pub(super) const SIGNS: u32 = 0x8080_8080;
/// A group that is smaller still comes out as zeros, since the inverse of its scale would overflow.
const LEAST_LARGEST: f32 = 1e-36;

/// One group each of sixteen rows of the left factor, or columns of the right.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(super) struct Group {
    /// Four levels in each.
    pub quads: [[u32; LANES]; GROUP / 4],
    pub scales: [f32; LANES],
    /// What a kernel starts these rows' sums from.
    pub starts: [i32; LANES],
}

/// A [`Group`] in vectors. Its levels go from −127 to 127, and have 128 added.
pub(in crate::matmul) struct Quantized<S: Simd> {
    pub(super) quads: [u32x16<S>; GROUP / 4],
    pub(super) scales: f32x16<S>,
}

impl<S: Simd> Quantized<S> {
    /// Vector by vector, since a whole [`Group`] would be built elsewhere and then copied.
    #[inline(always)]
    pub(super) fn write(self, target: &mut MaybeUninit<Group>, flip: u32) {
        let group = target.as_mut_ptr();
        // SAFETY: `group` is valid for writes, and these are all its fields.
        unsafe {
            unrolled!(quad < 16 => (&raw mut (*group).quads[quad]).write((self.quads[quad] ^ flip).to_array()));
            (&raw mut (*group).scales).write(self.scales.to_array());
            (&raw mut (*group).starts).write([0; LANES]);
        }
    }
}

/// As bits, among which NaN counts as the largest. It then reaches the product through the scale.
#[inline(always)]
pub(super) fn magnitude<S: Simd>(values: f32x16<S>) -> u32x16<S> {
    values.bitcast::<u32x16<S>>() & MAGNITUDE
}

/// The scales for these largest magnitudes, and their inverses.
#[inline(always)]
pub(super) fn scales<S: Simd>(largest: u32x16<S>) -> [f32x16<S>; 2] {
    let divisor: f32x16<S> = largest.max(LEAST_LARGEST.to_bits()).bitcast();
    [largest.bitcast::<f32x16<S>>() * (1.0 / 127.0), f32x16::splat(largest.token(), 127.0) / divisor]
}

/// The levels of four neighbours in each lane. With 128 more a level is positive, and borrows nothing from the next.
#[inline(always)]
pub(super) fn quad<S: Simd>(values: [f32x16<S>; 4], inverses: f32x16<S>) -> u32x16<S> {
    let mut sum = u32x16::splat(inverses.token(), SHIFT.to_bits().wrapping_mul(0x0101_0101).wrapping_neg());
    unrolled!(byte in [0, 1, 2, 3] => {
        sum += values[byte].mul_add(inverses, SHIFT + 128.0).bitcast::<u32x16<S>>() << (8 * byte as u32)
    });
    sum
}
