//! The loop that every elementwise kernel is written in, and limits on the values that it computes with.
//!
//! Those are vectors, or single numbers on a target without vector instructions. The bits are the same.

use fearless_simd::prelude::*;

use super::element::Real;

core::cfg_select! {
    any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64", target_feature = "simd128") => {
        pub(crate) use super::element::Vector as Values;
        pub(crate) use super::lanes::Lanes as Place;
        pub(crate) type Mask<R, S> = <Values<R, S> as SimdBase<S>>::Mask;
        pub(crate) const HAS_VECTORS: bool = true;

        #[inline(always)]
        pub(crate) fn zero_below<R: Real, S: Simd>(value: Values<R, S>, magnitude: Values<R, S>, limit: R) -> Values<R, S> {
            R::zero_below::<S>(value, magnitude, limit)
        }

        #[inline(always)]
        pub(crate) fn add_unbiased<R: Real, S: Simd>(
            total: Values<R, S>,
            change: Values<R, S>,
            noise: crate::noise::Noise,
            index: usize,
        ) -> Values<R, S> {
            R::add_unbiased::<S>(total, change, noise, index)
        }
    }
    _ => {
        #[path = "single.rs"]
        mod single;
        pub(crate) use single::{Place, Values, add_unbiased, zero_below};
        pub(crate) type Mask<R, S> = <Values<R, S> as single::Compared>::Mask;
        pub(crate) const HAS_VECTORS: bool = false;
    }
}

/// Constants of a kernel that have options which most steps do not use.
pub(crate) trait Options: Copy {
    /// Whether none of those options is in use.
    fn is_plain(&self) -> bool;
    /// These constants with the options switched off, in a way that the compiler can see.
    fn into_plain(self) -> Self;
}

/// Whether a kernel is compiled a second time for plain steps. With SSE that is a third of a debug build's time.
#[inline(always)]
pub(crate) const fn has_plain_copy<S: Simd>() -> bool {
    let is_sse = cfg!(any(target_arch = "x86", target_arch = "x86_64")) && size_of::<S::f32s>() == 16;
    HAS_VECTORS && !(is_sse && cfg!(debug_assertions))
}

/// Runs the body on each [`Place`] of `0..$len`. The token's type is named `S`.
///
/// For vectors the body is compiled twice. The first copy knows its width, and that the listed [`Options`] are
/// plain. The second takes the tail, or everything if they are not.
///
/// `@once` is the second copy alone, from `$start` on, for a kernel that seldom runs.
macro_rules! for_lanes {
    (@width $real:ty) => {
        if $crate::simd::values::HAS_VECTORS { <$real as $crate::simd::element::sealed::Arithmetic>::LANES } else { 1 }
    };
    (@once $simd:expr, $real:ty, $start:expr, $len:expr, $lanes:ident => $body:block) => {{
        let (mut start, len, width) = ($start, $len, $crate::simd::values::for_lanes!(@width $real));
        while start < len {
            let $lanes = $crate::simd::values::Place::new($simd, start, width.min(len - start));
            $body
            start += width;
        }
    }};
    ($simd:expr, $real:ty, $len:expr, $([$($options:ident),+],)? $lanes:ident => $body:block) => {{
        let (mut start, len, width) = (0, $len, $crate::simd::values::for_lanes!(@width $real));
        if const { $crate::simd::values::has_plain_copy::<S>() } {
            if true $($(&& $crate::simd::values::Options::is_plain(&$options))+)? {
                $($(let $options = $crate::simd::values::Options::into_plain($options);)+)?
                while len - start >= width {
                    let $lanes = $crate::simd::values::Place::new($simd, start, width);
                    $body
                    start += width;
                }
            }
        }
        $crate::simd::values::for_lanes!(@once $simd, $real, start, len, $lanes => $body)
    }};
}
pub(crate) use for_lanes;

/// `value`, held within `±limit`. NaN stays NaN.
#[inline(always)]
pub(crate) fn clip<R: Real, S: Simd>(value: Values<R, S>, limit: R) -> Values<R, S> {
    value.abs().simd_gt(limit).select(Values::<R, S>::splat(value.token(), limit).copysign(value), value)
}

/// `value`, held within `±limit` if it is finite. Infinity and NaN stay, so that the step can see and skip them.
#[inline(always)]
pub(crate) fn clip_finite<R: Real, S: Simd>(value: Values<R, S>, limit: R) -> Values<R, S> {
    value.abs().simd_gt(R::GREATEST).select(value, clip::<R, S>(value, limit))
}

/// `value`, but no less than `least`. NaN stays NaN, which `max` does not promise.
#[inline(always)]
pub(crate) fn at_least<R: Real, S: Simd>(value: Values<R, S>, least: Values<R, S>) -> Values<R, S> {
    value.simd_lt(least).select(least, value)
}

/// Zero in place of a subnormal, which left in the state would slow every later step.
#[inline(always)]
pub(crate) fn flush_subnormal<R: Real, S: Simd>(
    value: Values<R, S>,
    magnitude: Values<R, S>,
) -> Values<R, S> {
    zero_below::<R, S>(value, magnitude, R::LEAST_NORMAL)
}
