//! A step of an exponential moving average, in vectors.

use fearless_simd::prelude::*;

use crate::noise::Noise;
use crate::simd::Real;
use crate::simd::values::{Values, add_unbiased, clip, flush_subnormal};
use crate::update::Ema;

/// An [`Ema`] in the precision of the state.
#[derive(Clone, Copy)]
pub(crate) struct Blend<R> {
    /// Whichever of β and `1 − β` is smaller, since that has the more digits.
    rate: R,
    rate_is_beta: bool,
    pub gain: R,
    noise: Option<Noise>,
    saturates: bool,
}

impl<R: Real> Blend<R> {
    #[inline(always)]
    pub fn new(average: &Ema, saturates: bool) -> Self {
        let rate_is_beta = average.one_minus_beta >= 0.5;
        let rate = R::of(if rate_is_beta { 1.0 - average.one_minus_beta } else { average.one_minus_beta });
        Self { rate, rate_is_beta, gain: R::of(average.gain), noise: average.noise, saturates }
    }

    /// The new average, given the new value already multiplied by the gain. The first lane is element `index`.
    #[inline(always)]
    pub fn add<S: Simd>(self, average: Values<R, S>, gained: Values<R, S>, index: usize) -> Values<R, S> {
        let part = average * self.rate;
        match self.noise {
            Some(noise) => add_unbiased::<R, S>(average, gained - part, noise, index),
            None if self.rate_is_beta => part + gained,
            None => average + (gained - part),
        }
    }

    #[inline(always)]
    pub fn blend<S: Simd>(self, average: Values<R, S>, new: Values<R, S>, index: usize) -> Values<R, S> {
        in_range::<R, S>(self.add::<S>(average, new * self.gain, index), self.saturates)
    }

    /// Nesterov's second blend. It is not stored, so it cannot stall.
    #[inline(always)]
    pub fn look_ahead<S: Simd>(self, average: Values<R, S>, new: Values<R, S>) -> Values<R, S> {
        Self { noise: None, ..self }.blend::<S>(average, new, 0)
    }
}

/// Zero in place of a subnormal, and if it `saturates`, the largest number in place of infinity.
#[inline(always)]
pub(crate) fn in_range<R: Real, S: Simd>(value: Values<R, S>, saturates: bool) -> Values<R, S> {
    let value = if saturates { clip::<R, S>(value, R::GREATEST) } else { value };
    flush_subnormal::<R, S>(value, value.abs())
}

/// One element's step of `average`, worked out in f64 and rounded once.
#[inline(always)]
pub(crate) fn blend_one<R: Real>(average: &Ema, old: R, new: f64, index: usize) -> R {
    let exact = average.blend(old.get(), new);
    let nearest = R::of(exact);
    average.noise.map_or(nearest, |noise| round_stochastically(exact, noise.fraction(index)))
}

#[inline]
fn round_stochastically<R: Real>(exact: f64, draw: f32) -> R {
    let nearest = R::of(exact);
    let missed = exact - nearest.get();
    let other = nearest.neighbour(missed > 0.0);
    // Both sides have the sign of `missed`.
    let threshold = f64::from(draw) * (other.get() - nearest.get());
    if threshold.abs() < missed.abs() { other } else { nearest }
}
