//! A step of a moving average.

use fearless_simd::prelude::*;

use super::element::Real;
use super::values::{Options, Values, add_unbiased, clip, flush_subnormal};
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
        let next = self.add::<S>(average, new * self.gain, index);
        let next = if self.saturates { clip::<R, S>(next, R::GREATEST) } else { next };
        flush_subnormal::<R, S>(next, next.abs())
    }

    /// Nesterov's second blend. It is not stored, so it cannot stall.
    #[inline(always)]
    pub fn look_ahead<S: Simd>(self, average: Values<R, S>, new: Values<R, S>) -> Values<R, S> {
        Self { noise: None, ..self }.blend::<S>(average, new, 0)
    }
}

impl<R: Real> Options for Blend<R> {
    #[inline(always)]
    fn is_plain(&self) -> bool {
        self.noise.is_none() && !self.saturates && !self.rate_is_beta
    }

    #[inline(always)]
    fn into_plain(self) -> Self {
        Self { noise: None, saturates: false, rate_is_beta: false, ..self }
    }
}

/// A second moment, which at small batch sizes is slow too often for that to count as an option.
#[derive(Clone, Copy)]
pub(super) struct OftenSlow<R>(pub Blend<R>);

impl<R: Real> Options for OftenSlow<R> {
    #[inline(always)]
    fn is_plain(&self) -> bool {
        Blend { noise: None, ..self.0 }.is_plain()
    }

    #[inline(always)]
    fn into_plain(self) -> Self {
        Self(Blend { noise: self.0.noise, ..self.0.into_plain() })
    }
}

/// One element's step of `average`, worked out in f64 and rounded once.
#[inline(always)]
pub(super) fn blend_one<R: Real>(average: &Average, old: R, new: f64, index: usize) -> R {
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
