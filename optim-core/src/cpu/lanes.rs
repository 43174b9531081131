//! What every kernel is built from: a loop over vectors, moving averages, and the write to a weight.
//!
//! All of it is `inline(always)`, so that it is compiled for the instruction set of its caller. None
//! of it fuses a multiply with an add, which would make the bits depend on the processor.

use fearless_simd::prelude::*;

use super::element::{Element, MOST_LANES, Real, Wide, sealed::Arithmetic};
use crate::backend::{Average, Noise, Update};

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
    fn round<E: Element>(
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

/// An [`Average`] in the precision of the state.
#[derive(Clone, Copy)]
pub(super) struct Blend<R> {
    /// Whichever of β and `1 − β` is smaller, since that has the more digits.
    rate: R,
    rate_is_beta: bool,
    pub gain: R,
}

impl<R: Real> Blend<R> {
    #[inline]
    pub fn new(average: Average) -> Self {
        let rate_is_beta = average.forget >= 0.5;
        let rate = R::of(if rate_is_beta { 1.0 - average.forget } else { average.forget });
        Self { rate, rate_is_beta, gain: R::of(average.gain) }
    }

    /// The new average, given the new value already multiplied by the gain.
    #[inline(always)]
    pub fn add<S: Simd>(self, average: Wide<R, S>, gained: Wide<R, S>) -> Wide<R, S> {
        let part = average * self.rate;
        if self.rate_is_beta { part + gained } else { average + (gained - part) }
    }

    #[inline(always)]
    pub fn blend<S: Simd>(self, average: Wide<R, S>, new: Wide<R, S>) -> Wide<R, S> {
        let next = self.add::<S>(average, new * self.gain);
        flush_subnormal::<R, S>(next, next.abs())
    }
}

/// Zero in place of a subnormal, which left in the state would slow every later step.
#[inline(always)]
pub(super) fn flush_subnormal<R: Real, S: Simd>(value: Wide<R, S>, magnitude: Wide<R, S>) -> Wide<R, S> {
    R::zero_below::<S>(value, magnitude, R::LEAST_NORMAL)
}

/// An [`Update`] in the precision of the state.
#[derive(Clone, Copy)]
pub(super) struct Writer<R> {
    learning_rate: R,
    weight_decay: Option<R>,
    noise: Option<Noise>,
    pub gradient_scale: R,
}

impl<R: Real> Writer<R> {
    #[inline]
    pub fn new(update: &Update) -> Self {
        Self {
            learning_rate: R::of(update.learning_rate),
            weight_decay: (update.weight_decay != 0.0).then(|| R::of(update.weight_decay)),
            noise: update.noise,
            gradient_scale: R::of(update.gradient_scale),
        }
    }

    /// Whether a zero direction leaves a weight as it is.
    pub fn rests_at_zero(self) -> bool {
        self.weight_decay.is_none()
    }

    /// `w ← w − lr·(direction + weight_decay·w)`. `offset` is the index of `weights[0]` in its tensor.
    #[inline(always)]
    pub fn apply<S: Simd, W: Element<Real = R>>(
        self,
        lanes: Lanes<S>,
        weights: &mut [W],
        offset: usize,
        direction: Wide<R, S>,
    ) {
        let old = lanes.stream(weights);
        let direction = match self.weight_decay {
            Some(decay) => direction + old * decay,
            None => direction,
        };
        lanes.round(old - direction * self.learning_rate, weights, self.noise, offset);
    }
}
