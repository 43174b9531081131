//! The kernels that make one pass over memory: SGD, Adam, and summing gradients.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use super::blend::{Blend, OftenSlow};
use super::gradient::with_sums_widened;
use super::runs::{Kernel, Run, Runs};
use super::stored::Stored;
use super::values::{clip_finite, flush_subnormal, for_lanes};
use super::writer::Writer;
use super::{Cpu, CpuGradient, Element, Real};
use crate::backend::{Accumulate, AdamScalars, SgdScalars, Update};
use crate::{Error, Shape};

impl<R: Real> Cpu<'_, R> {
    pub(super) fn step_sgd<W: Stored<R>, G: Element<Real = R>>(
        &mut self,
        mut runs: Runs<'_, W, G, R>,
        scalars: &SgdScalars,
    ) -> Result<(), Error> {
        let (level, writer) = (self.processor.level, Writer::new(&scalars.update));
        let momentum = scalars.momentum.map(|average| Blend::new(average, &scalars.update));
        runs.skip_zeros = momentum.is_none() && writer.rests_at_zero();
        self.run(runs, &|run| run_sgd(level, run, &writer, &momentum, scalars.nesterov))
    }

    pub(super) fn step_adam<W: Stored<R>, G: Element<Real = R>>(
        &mut self,
        runs: Runs<'_, W, G, R>,
        scalars: &AdamScalars,
    ) -> Result<(), Error> {
        let (level, constants) = (self.processor.level, AdamConstants::new(scalars));
        self.run(runs, &|run| run_adam(level, run, &constants))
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

// Functions of their own, so that blocks and f32 weights share one compiled kernel.

fn run_sgd<R: Real, W: Element<Real = R>, G: Element<Real = R>>(
    level: Level,
    run: Run<'_, W, G, R>,
    writer: &Writer<R>,
    momentum: &Option<Blend<R>>,
    nesterov: bool,
) {
    match *momentum {
        None => dispatch!(level, simd => plain_sgd(simd, run, *writer)),
        Some(momentum) => dispatch!(level, simd => momentum_sgd(simd, run, *writer, momentum, nesterov)),
    }
}

fn run_adam<R: Real, W: Element<Real = R>, G: Element<Real = R>>(
    level: Level,
    run: Run<'_, W, G, R>,
    constants: &AdamConstants<R>,
) {
    dispatch!(level, simd => adam(simd, run, constants))
}

#[inline(always)]
fn plain_sgd<S: Simd, R: Real, W: Element<Real = R>, G: Element<Real = R>>(
    simd: S,
    run: Run<'_, W, G, R>,
    writer: Writer<R>,
) {
    let Run { offset, weights, gradient, .. } = run;
    let weights = &mut weights[..gradient.len()];
    for_lanes!(simd, R, gradient.len(), [writer], lanes => {
        let g = writer.gradient(lanes, lanes.stream(gradient), &*weights);
        writer.apply(lanes, weights, offset, g);
    });
}

#[inline(always)]
fn momentum_sgd<S: Simd, R: Real, W: Element<Real = R>, G: Element<Real = R>>(
    simd: S,
    run: Run<'_, W, G, R>,
    writer: Writer<R>,
    blend: Blend<R>,
    nesterov: bool,
) {
    let Run { offset, weights, gradient, state: [momentum, _] } = run;
    let (weights, momentum) = (&mut weights[..gradient.len()], &mut momentum[..gradient.len()]);
    for_lanes!(simd, R, gradient.len(), [writer, blend], lanes => {
        let g = writer.gradient(lanes, lanes.stream(gradient), &*weights);
        let m = blend.blend::<S>(lanes.stream(momentum), g, offset + lanes.start);
        lanes.store(m, momentum);
        writer.apply(lanes, weights, offset, if nesterov { blend.look_ahead::<S>(m, g) } else { m });
    });
}

#[derive(Clone, Copy)]
struct AdamConstants<R> {
    writer: Writer<R>,
    first: Option<Blend<R>>,
    second: OftenSlow<R>,
    /// Both bias corrections, taken out of the fraction.
    correction: R,
    epsilon: R,
}

impl<R: Real> AdamConstants<R> {
    #[inline]
    fn new(scalars: &AdamScalars) -> Self {
        Self {
            writer: Writer::new(&scalars.update),
            first: scalars.first_moment.map(|average| Blend::new(average, &scalars.update)),
            second: OftenSlow(Blend::new(scalars.second_moment, &scalars.update)),
            correction: R::of(scalars.first_correction / scalars.root_correction),
            // Never zero, so that a zero gradient does not give 0/0.
            epsilon: R::of((scalars.epsilon / scalars.root_correction).max(R::LEAST_NORMAL.get())),
        }
    }
}

#[inline(always)]
fn adam<S: Simd, R: Real, W: Element<Real = R>, G: Element<Real = R>>(
    simd: S,
    run: Run<'_, W, G, R>,
    constants: &AdamConstants<R>,
) {
    let AdamConstants { writer, first, second, correction, epsilon } = *constants;
    let Run { offset, weights, gradient, state: [first_moment, second_moment] } = run;
    let (weights, second_moment) = (&mut weights[..gradient.len()], &mut second_moment[..gradient.len()]);
    for_lanes!(simd, R, gradient.len(), [writer, first, second], lanes => {
        let (old_v, index) = (lanes.stream(second_moment), offset + lanes.start);
        let mut g = writer.gradient(lanes, lanes.stream(gradient), &*weights);
        let mut gained = g * second.0.gain * g;
        // `AdamKernel` says why v is kept in step with m at both ends of its range.
        let overflows = (old_v + gained).simd_gt(R::GREATEST * R::of(0.5));
        if overflows.any_true() {
            g = overflows.select(clip_finite::<R, S>(g, R::GREATEST_ROOT * R::of(0.5)), g);
            gained = g * second.0.gain * g;
        }
        let (mut m, mut size) = (g, g.abs());
        if let Some(first) = first {
            let old_m = lanes.stream(first_moment);
            (m, size) = (first.blend::<S>(old_m, g, index), size + old_m.abs());
            lanes.store(m, first_moment);
        }
        let v = second.0.add::<S>(old_v, gained.max(size.min(R::LEAST_NORMAL)), index);
        lanes.store(flush_subnormal::<R, S>(v, v), second_moment);
        writer.apply(lanes, weights, offset, m / (v.sqrt() + epsilon) * correction);
    });
}

impl<R: Real, G: CpuGradient<Element: Element<Real = R>> + ?Sized> Accumulate<G> for Cpu<'_, R> {
    fn accumulate(
        &mut self,
        shape: Shape,
        sum: &mut [R],
        gradient: &G,
        scale: f64,
        overwrite: bool,
    ) -> Result<(), Error> {
        let (gradient, level, scale) = (gradient.as_gradient(), self.processor.level, R::of(scale));
        gradient.check(shape)?;
        gradient.check_weight_type(None)?;
        Error::check_length("sum of gradients", shape.len(), sum.len())?;
        if shape.is_empty() {
            return Ok(());
        }
        with_sums_widened!(gradient => {
            let (state, update) = ([&mut [][..], &mut []], &Update::NONE);
            let runs = Runs { shape, first: 0, weights: sum, gradient, state, update, skip_zeros: !overwrite };
            self.run(runs, &|run| dispatch!(level, simd => add_scaled(simd, run.weights, run.gradient, scale, overwrite)))
        })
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
