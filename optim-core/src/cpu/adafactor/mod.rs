//! Adafactor in two passes: one for the averages and both root mean squares, one for the weights.

mod careful;
mod factored;
mod full;
mod grams;

pub(super) use factored::scratch_len as factored_scratch_len;
use fearless_simd::Level;
use fearless_simd::prelude::*;

use super::norm::Norm;
use super::runs::Runs;
use super::stored::{Stored, View};
use super::values::{Options, Place, Values, clip_finite};
use super::writer::Writer;
use super::{Cpu, Element, Real};
use crate::backend::AdafactorScalars;
use crate::{Error, Shape};

impl<R: Real> Cpu<'_, R> {
    pub(super) fn step_adafactor<W: Stored<R>, G: Element<Real = R>>(
        &mut self,
        runs: Runs<'_, W, G, R>,
        scalars: &AdafactorScalars,
    ) -> Result<(), Error> {
        let (processor, shape, form) = (self.processor, runs.shape, runs.gradient.form());
        if scalars.factored {
            factored::step(
                processor,
                runs,
                scalars,
                self.scratch(factored_scratch_len(processor, shape, form))?,
            );
        } else {
            full::step(processor, runs, scalars, self.scratch(processor.reading_len(shape, form))?);
        }
        Ok(())
    }
}

/// Reads the gradient as the rule sees it, held to [`AdafactorScalars::gradient_limit`].
#[derive(Clone, Copy)]
struct Reader<R> {
    writer: Writer<R>,
    limit: R,
    /// A sum of squares below this has no element at the limit.
    unclipped_squares: f64,
}

impl<R: Real> Reader<R> {
    fn new(scalars: &AdafactorScalars, shape: Shape) -> Self {
        let limit = scalars.gradient_limit(shape, R::GREATEST.get());
        Self {
            writer: Writer::new(&scalars.update),
            limit: R::of(limit),
            unclipped_squares: limit * limit / 2.0,
        }
    }

    #[inline(always)]
    fn read<'w, S: Simd, G: Element<Real = R>>(
        self,
        lanes: Place<S>,
        gradient: &[G],
        weights: impl View<'w, R>,
    ) -> Values<R, S> {
        let g = self.writer.gradient(lanes, lanes.stream(gradient), weights);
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
struct Squares {
    direction: f64,
    weights: f64,
}

impl Squares {
    /// Adds a product to `Σ u²`, which even f64 state must not take to infinity.
    fn add_direction(&mut self, one: f64, other: f64) {
        let sum = self.direction + one * other;
        self.direction = if sum > f64::MAX { f64::MAX } else { sum };
    }

    fn direction_scale<'w, R: Real>(
        self,
        scalars: &AdafactorScalars,
        level: Level,
        weights: impl View<'w, R>,
    ) -> f64 {
        let rms = |sum: f64| libm::sqrt(sum / weights.len() as f64);
        let mut weight_rms = rms(self.weights);
        if weight_rms.is_infinite() {
            // The squares of very large weights have overflowed, which is rare enough for a pass of its own.
            let mut norm = Norm::default();
            weights.add_rows_to(&mut norm, level);
            weight_rms = norm.rms(weights.len());
        }
        scalars.direction_scale(rms(self.direction), weight_rms)
    }
}
