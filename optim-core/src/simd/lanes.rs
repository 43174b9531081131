//! What every kernel is built from: a vector's loads and stores.
//!
//! All of it is `inline(always)`, so that it is compiled for the instruction set of its caller. None
//! of it fuses a multiply with an add, which would make the bits depend on the processor.

use fearless_simd::prelude::*;

use super::element::{Element, MOST_LANES, Real, Vector, sealed::Arithmetic};
use crate::noise::Noise;

/// Far enough to hide main memory's latency. Processors' own prefetchers stop at the edge of each page.
const PREFETCH_BYTES: usize = 1536;

/// A hint that `address` will be read soon. It may point anywhere.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse", not(miri)))]
    // SAFETY: the target has SSE, and a prefetch neither reads nor faults.
    unsafe {
        core::arch::x86_64::_mm_prefetch::<{ core::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    let _ = address;
}

/// One vector's worth of a slice, or the shorter tail, which is padded with zeros.
#[derive(Clone, Copy)]
pub(crate) struct Lanes<S> {
    pub simd: S,
    pub start: usize,
    pub len: usize,
}

#[allow(dead_code, reason = "without vector instructions, only matrix products use these")]
impl<S: Simd> Lanes<S> {
    #[inline(always)]
    pub fn new(simd: S, start: usize, len: usize) -> Self {
        Self { simd, start, len }
    }

    /// Adds `value` to the lanes of `sums` that these elements have.
    #[inline(always)]
    pub fn add_to<R: Real>(self, sums: &mut Vector<R, S>, value: Vector<R, S>) {
        *sums += value;
    }

    #[inline(always)]
    pub fn load<E: Element>(self, source: &[E]) -> Vector<E::Real, S> {
        let source = &source[self.start..][..self.len];
        if self.len == E::Real::LANES {
            return E::load(self.simd, source);
        }
        E::load(self.simd, &padded(source)[..E::Real::LANES])
    }

    /// Loads from a tensor that is read once from main memory, and asks for what lies ahead in it.
    #[inline(always)]
    pub fn stream<E: Element>(self, source: &[E]) -> Vector<E::Real, S> {
        prefetch(source.as_ptr().wrapping_add(self.start).wrapping_byte_add(PREFETCH_BYTES));
        self.load(source)
    }

    #[inline(always)]
    pub fn store<R: Real>(self, value: Vector<R, S>, target: &mut [R]) {
        self.round(value, target, None, 0);
    }

    /// `offset` is the index of `target[0]` in its tensor.
    #[inline(always)]
    pub fn round<E: Element>(
        self,
        value: Vector<E::Real, S>,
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
pub(crate) fn zero<R: Real, S: Simd>(simd: S) -> Vector<R, S> {
    Vector::<R, S>::splat(simd, R::default())
}
