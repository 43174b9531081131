//! What every kernel is built from: a loop over vectors, their loads and stores, and limits on their values.
//!
//! All of it is `inline(always)`, so that it is compiled for the instruction set of its caller. None
//! of it fuses a multiply with an add, which would make the bits depend on the processor.

use fearless_simd::prelude::*;

use super::element::{Element, MOST_LANES, Real, Wide, sealed::Arithmetic};
use crate::backend::Noise;

/// Far enough to hide main memory's latency. Processors' own prefetchers stop at the edge of each page.
const PREFETCH_BYTES: usize = 1536;

/// A hint that `address` will be read soon. It may point anywhere.
#[inline(always)]
pub(super) fn prefetch<T>(address: *const T) {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse", not(miri)))]
    // SAFETY: the target has SSE, and a prefetch neither reads nor faults.
    unsafe {
        core::arch::x86_64::_mm_prefetch::<{ core::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    let _ = address;
}

/// One vector's worth of a slice, or the shorter tail, which is padded with zeros.
#[derive(Clone, Copy)]
pub(super) struct Lanes<S> {
    pub simd: S,
    pub start: usize,
    pub len: usize,
}

/// Runs the body on each [`Lanes`] of `0..$len`. The tail gets its own copy of the body, so that the
/// main loop knows its width.
macro_rules! for_lanes {
    ($simd:expr, $real:ty, $len:expr, $lanes:ident => $body:block) => {{
        let (len, width) = ($len, <$real as $crate::cpu::element::sealed::Arithmetic>::LANES);
        let mut start = 0;
        while len - start >= width {
            let $lanes = $crate::cpu::lanes::Lanes { simd: $simd, start, len: width };
            $body
            start += width;
        }
        if start < len {
            let $lanes = $crate::cpu::lanes::Lanes { simd: $simd, start, len: len - start };
            $body
        }
    }};
}
pub(super) use for_lanes;

impl<S: Simd> Lanes<S> {
    #[inline(always)]
    pub fn load<E: Element>(self, source: &[E]) -> Wide<E::Real, S> {
        let source = &source[self.start..][..self.len];
        if self.len == E::Real::LANES {
            return E::load(self.simd, source);
        }
        E::load(self.simd, &padded(source)[..E::Real::LANES])
    }

    /// Loads from a tensor that is read once from main memory, and asks for what lies ahead in it.
    #[inline(always)]
    pub fn stream<E: Element>(self, source: &[E]) -> Wide<E::Real, S> {
        prefetch(source.as_ptr().wrapping_add(self.start).wrapping_byte_add(PREFETCH_BYTES));
        self.load(source)
    }

    #[inline(always)]
    pub fn store<R: Real>(self, value: Wide<R, S>, target: &mut [R]) {
        self.round(value, target, None, 0);
    }

    /// `offset` is the index of `target[0]` in its tensor.
    #[inline(always)]
    pub fn round<E: Element>(
        self,
        value: Wide<E::Real, S>,
        target: &mut [E],
        noise: Option<Noise>,
        offset: usize,
    ) {
        let target = &mut target[self.start..][..self.len];
        if self.len == E::Real::LANES {
            return E::store(value, target, noise, offset + self.start);
        }
        let mut padded = [E::default(); MOST_LANES];
        E::store(value, &mut padded[..E::Real::LANES], noise, offset + self.start);
        target.copy_from_slice(&padded[..self.len]);
    }
}

#[inline(never)]
fn padded<E: Element>(source: &[E]) -> [E; MOST_LANES] {
    let mut padded = [E::default(); MOST_LANES];
    padded[..source.len()].copy_from_slice(source);
    padded
}

#[inline(always)]
pub(super) fn zero<R: Real, S: Simd>(simd: S) -> Wide<R, S> {
    Wide::<R, S>::splat(simd, R::default())
}

/// `value`, held within `±limit`. NaN stays NaN.
#[inline(always)]
pub(super) fn clip<R: Real, S: Simd>(value: Wide<R, S>, limit: R) -> Wide<R, S> {
    value.abs().simd_gt(limit).select(Wide::<R, S>::splat(value.token(), limit).copysign(value), value)
}

/// The same, but infinity stays too: an unguarded step must not hide it.
#[inline(always)]
pub(super) fn clip_finite<R: Real, S: Simd>(value: Wide<R, S>, limit: R) -> Wide<R, S> {
    value.abs().simd_gt(R::GREATEST).select(value, clip::<R, S>(value, limit))
}

/// `value`, but no less than `least`. NaN stays NaN, which `max` does not promise.
#[inline(always)]
pub(super) fn at_least<R: Real, S: Simd>(value: Wide<R, S>, least: Wide<R, S>) -> Wide<R, S> {
    value.simd_lt(least).select(least, value)
}

/// Zero in place of a subnormal, which left in the state would slow every later step.
#[inline(always)]
pub(super) fn flush_subnormal<R: Real, S: Simd>(value: Wide<R, S>, magnitude: Wide<R, S>) -> Wide<R, S> {
    R::zero_below::<S>(value, magnitude, R::LEAST_NORMAL)
}
