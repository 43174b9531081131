//! What both forms of Adafactor share: reading the gradient, and the scale of the step.

use fearless_simd::Level;
use fearless_simd::prelude::*;

use super::ranks::Ranks;
use crate::backend::{AdafactorScalars, Outcome};
use crate::cpu::norm::Norm;
use crate::cpu::view::{View, seen};
use crate::elementwise::writer::Writer;
use crate::shape::Shape;
use crate::simd::values::{Options, Place, Values, clip_finite};
use crate::simd::{Element, Real};
use crate::update::Update;

/// Reads the gradient as the rule sees it, held to [`AdafactorScalars::gradient_limit`].
#[derive(Clone, Copy)]
pub(super) struct Reader<R> {
    pub writer: Writer<R>,
    limit: R,
    /// A sum of squares below this has no element at the limit.
    pub unclipped_squares: f64,
}

impl<R: Real> Reader<R> {
    pub fn new(scalars: &AdafactorScalars, shape: Shape) -> Self {
        let limit = scalars.gradient_limit(shape, R::GREATEST.get());
        Self {
            writer: Writer::new(&Update { saturates: false, ..scalars.update }),
            limit: R::of(limit),
            unclipped_squares: limit * limit / 2.0,
        }
    }

    #[inline(always)]
    pub fn read<'w, S: Simd, G: Element<Real = R>>(
        self,
        lanes: Place<S>,
        gradient: &[G],
        weights: impl View<'w, R>,
    ) -> Values<R, S> {
        let g = seen(self.writer, lanes, lanes.stream(gradient), weights);
        if g.abs().simd_gt(self.limit).any_true() { clip_finite::<R, S>(g, self.limit) } else { g }
    }
}

impl<R: Real> Options for Reader<R> {
    #[inline(always)]
    fn is_plain(&self) -> bool {
        self.writer.is_plain()
    }

    #[inline(always)]
    fn into_plain(self) -> Self {
        Self { writer: self.writer.into_plain(), ..self }
    }
}

/// `Σ u²` and `Σ w²`.
#[derive(Clone, Copy, Default)]
pub(super) struct Squares {
    pub direction: f64,
    pub weights: f64,
}

impl Squares {
    /// Adds a product to `Σ u²`, which even f64 state must not take to infinity.
    pub fn add_direction(&mut self, one: f64, other: f64) {
        let sum = self.direction + one * other;
        self.direction = if sum > f64::MAX { f64::MAX } else { sum };
    }

    /// What to multiply u by. It also makes `writer` saturate if a weight of type `W` could overflow, which is
    /// cheaper to rule out here than for each element.
    pub fn finish<'w, R: Real, W: Element<Real = R>>(
        self,
        scalars: &AdafactorScalars,
        ranks: Option<Ranks<'_, R>>,
        level: Level,
        weights: impl View<'w, R>,
        writer: &mut Writer<R>,
    ) -> (f64, Outcome) {
        let len = ranks.map_or(weights.len(), |ranks| ranks.whole.len());
        let rms = |sum: f64| libm::sqrt(sum / len as f64);
        let mut weight_rms = rms(self.weights);
        if weight_rms.is_infinite() {
            // The squares of very large weights have overflowed, which is rare enough for a pass of its own.
            let mut norm = Norm::default();
            weights.add_rows_to(&mut norm, level);
            weight_rms = norm.rms(len);
            if let Some(ranks) = ranks {
                // Scaled, so that its square is within the range of f64.
                let scale = libm::sqrt(R::GREATEST.get());
                weight_rms = libm::sqrt(ranks.sum([weight_rms / scale * (weight_rms / scale)])[0]) * scale;
            }
        }
        let scale = scalars.direction_scale(rms(self.direction), weight_rms);
        // No element is larger than its tensor's norm.
        let (Update { learning_rate, weight_decay, .. }, norm) = (scalars.update, libm::sqrt(self.weights));
        let most = norm + learning_rate.max(1.0) * (scale * libm::sqrt(self.direction) + weight_decay * norm);
        writer.saturates = !(0.0..W::LARGEST_STORED.get() / 2.0).contains(&most);
        (scale, if weight_rms == 0.0 { Outcome::SteppedFromZero } else { Outcome::Stepped })
    }
}
