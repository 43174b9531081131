//! A step of a moving average.

use fearless_simd::prelude::*;

use super::element::{Real, Wide};
use super::lanes::{clip, flush_subnormal};
use crate::backend::{Average, Noise, Update};

/// An [`Average`] in the precision of the state.
#[derive(Clone, Copy)]
pub(super) struct Blend<R> {
    /// Whichever of β and `1 − β` is smaller, since that has the more digits.
    rate: R,
    rate_is_beta: bool,
    pub gain: R,
    noise: Option<Noise>,
    saturates: bool,
}

impl<R: Real> Blend<R> {
    #[inline]
    pub fn new(average: Average, update: &Update) -> Self {
        let rate_is_beta = average.forget >= 0.5;
        let rate = R::of(if rate_is_beta { 1.0 - average.forget } else { average.forget });
        Self {
            rate,
            rate_is_beta,
            gain: R::of(average.gain),
            noise: average.noise,
            saturates: update.saturates,
        }
    }

    /// The new average, given the new value already multiplied by the gain. The first lane is element `index`.
    #[inline(always)]
    pub fn add<S: Simd>(self, average: Wide<R, S>, gained: Wide<R, S>, index: usize) -> Wide<R, S> {
        let part = average * self.rate;
        match self.noise {
            Some(noise) => R::add_unbiased::<S>(average, gained - part, noise, index),
            None if self.rate_is_beta => part + gained,
            None => average + (gained - part),
        }
    }

    #[inline(always)]
    pub fn blend<S: Simd>(self, average: Wide<R, S>, new: Wide<R, S>, index: usize) -> Wide<R, S> {
        let next = self.add::<S>(average, new * self.gain, index);
        let next = if self.saturates { clip::<R, S>(next, R::GREATEST) } else { next };
        flush_subnormal::<R, S>(next, next.abs())
    }

    /// Nesterov's second blend. It is not stored, so it cannot stall.
    #[inline(always)]
    pub fn look_ahead<S: Simd>(self, average: Wide<R, S>, new: Wide<R, S>) -> Wide<R, S> {
        Self { noise: None, ..self }.blend::<S>(average, new, 0)
    }
}

/// One element's step of `average`, worked out in f64 and rounded once.
#[inline(always)]
pub(super) fn blend_one<R: Real>(average: Average, old: R, new: f64, index: usize) -> R {
    let exact = average.blend(old.get(), new);
    let nearest = R::of(exact);
    let Some(noise) = average.noise else { return nearest };
    let missed = exact - nearest.get();
    let other = nearest.neighbour(missed > 0.0);
    // Both sides have the sign of `missed`.
    let threshold = f64::from(noise.fraction(index)) * (other.get() - nearest.get());
    if threshold.abs() < missed.abs() { other } else { nearest }
}
