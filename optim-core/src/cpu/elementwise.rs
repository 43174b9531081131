//! The steps that make one pass over memory: any elementwise rule, and summing gradients.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fearless_simd::dispatch;
use fearless_simd::prelude::*;

use super::gradient::Gradient;
use super::runs::{Kernel, Runs};
use super::scratch::Cpu;
use super::stored::Stored;
use crate::backend::{Job, Outcome};
use crate::elementwise::kernel::Run;
use crate::error::Error;
use crate::shape::Shape;
use crate::simd::values::for_lanes;
use crate::simd::{Element, Real};
use crate::update::Update;

impl<R: Real> Cpu<'_, R> {
    #[inline(always)]
    pub(super) fn step_elementwise<W: Stored<R>, G: Element<Real = R>>(
        &mut self,
        mut runs: Runs<'_, W, G, R>,
        job: &Job<'_, R>,
    ) -> Result<Outcome, Error> {
        let (level, has_skipped) = (self.processor.level, AtomicBool::new(false));
        let kernel = |run: Run<'_, W::Staged, G, R>| {
            if job.run(level, run) {
                has_skipped.store(true, Relaxed);
            }
        };
        if !runs.run_if_whole(self.processor, kernel) {
            self.run(Runs { skip_zeros: job.rests_at_zero, ..runs }, &kernel)?;
        }
        Ok(if has_skipped.into_inner() { Outcome::SkippedElements } else { Outcome::Stepped })
    }

    pub(super) fn add_gradient<G: Element<Real = R>>(
        &mut self,
        shape: Shape,
        sum: &mut [R],
        gradient: Gradient<'_, G>,
        scale: R,
        overwrite: bool,
    ) -> Result<(), Error> {
        let (level, state, update) = (self.processor.level, Default::default(), &Update::NONE);
        let runs = Runs { shape, first: 0, weights: sum, gradient, state, update, skip_zeros: !overwrite };
        self.run(
            runs,
            &|run| dispatch!(level, simd => add_scaled(simd, run.weights, run.gradient, scale, overwrite)),
        )
    }

    #[inline]
    fn run<W: Stored<R>, G: Element>(
        &mut self,
        runs: Runs<'_, W, G, R>,
        kernel: &Kernel<'_, W::Staged, G, R>,
    ) -> Result<(), Error> {
        let processor = self.processor;
        let scratch = self.scratch(processor.reading_len(runs.shape, runs.gradient.form()))?;
        runs.for_each(processor, scratch, kernel);
        Ok(())
    }
}

#[inline(always)]
fn add_scaled<S: Simd, R: Real, G: Element<Real = R>>(
    simd: S,
    sum: &mut [R],
    gradient: &[G],
    scale: R,
    overwrite: bool,
) {
    for_lanes!(simd, R, gradient.len(), lanes => {
        let scaled = lanes.stream(gradient) * scale;
        lanes.store(if overwrite { scaled } else { lanes.stream(sum) + scaled }, sum);
    });
}
