//! Muon's step: momentum, normalisation, orthogonalisation and the write, one matrix at a time.

use fearless_simd::dispatch;
use fearless_simd::prelude::*;

use super::blend::Blend;
use super::gradient::{Reading, split};
use super::norm::{Norm, SUM_CHUNK};
use super::runs::{Run, Runs, take};
use super::values::for_lanes;
use super::writer::Writer;
use super::{Cpu, Element, Gradient, GradientForm, Processor, Real, newton_schulz};
use crate::backend::MuonScalars;
use crate::{Error, Shape};

/// The multiply-adds in one `X·Xᵀ` of every matrix below which a stack stays on one thread.
const LEAST_SHARED_WORK: usize = 1 << 18;

/// The threads that each take whole matrices. If that is one, a matrix is shared among threads.
fn stack_workers(processor: Processor, shape: Shape) -> usize {
    let work = shape.len().saturating_mul(shape.rows().min(shape.columns()));
    if shape.matrices() > 1 && work >= LEAST_SHARED_WORK {
        processor.threads().min(shape.matrices())
    } else {
        1
    }
}

pub(super) fn scratch_len(processor: Processor, shape: Shape, form: GradientForm) -> usize {
    let iterating = newton_schulz::scratch_len(shape.rows(), shape.columns());
    let reading = processor.reading_len(shape, form);
    // The gradient has been read into X before the iteration starts, so the two share their scratch.
    (shape.rows() * shape.columns() + iterating.max(reading)).saturating_mul(stack_workers(processor, shape))
}

impl<R: Real> Cpu<'_, R> {
    pub(super) fn step_muon<W: Element<Real = R>, G: Element<Real = R>>(
        &mut self,
        runs: Runs<'_, W, G, R>,
        scalars: &MuonScalars,
    ) -> Result<(), Error> {
        let Runs { shape, weights, gradient, state: [momentum, _], .. } = runs;
        let workers = stack_workers(self.processor, shape);
        let processor = if workers > 1 { self.processor.with_threads(1) } else { self.processor };
        let matrix_len = shape.rows() * shape.columns();
        let matrices = weights.chunks_mut(matrix_len).zip(momentum.chunks_mut(matrix_len)).enumerate();
        let scratch = self.scratch(scratch_len(self.processor, shape, gradient.form()))?;
        Processor::share(workers, scratch, matrices, |(index, (weights, momentum)), scratch| {
            let (x, scratch) = scratch.split_at_mut(matrix_len);
            let matrix = OneMatrix { processor, scalars, shape, index };
            matrix.read_gradient(gradient, weights, momentum, x, scratch);
            matrix.write(weights, orthogonalize(processor, scalars, shape, x, scratch));
        });
        Ok(())
    }
}

fn orthogonalize<'a, R: Real>(
    processor: Processor,
    scalars: &MuonScalars,
    shape: Shape,
    x: &'a mut [R],
    scratch: &'a mut [R],
) -> &'a [R] {
    let mut norm = Norm::default();
    norm.add(processor.level, x, SUM_CHUNK);
    let mut divisor = norm.get() + scalars.epsilon;
    // The inverse of so large a norm would be subnormal, and in f64 the norm itself may be infinite.
    if divisor > 1.0 / R::LEAST_NORMAL.get() {
        x.iter_mut().for_each(|value| *value *= R::of(1.0 / R::RESCALE));
        norm = Norm::default();
        norm.add(processor.level, x, SUM_CHUNK);
        divisor = norm.get();
    }
    let inverse = R::of(1.0 / divisor);
    processor.for_parts(x, |_, part| part.iter_mut().for_each(|value| *value *= inverse));
    newton_schulz::iterate(processor, scalars, x, shape.columns(), scratch)
}

/// The matrix at `index` in a stack of `shape`.
struct OneMatrix<'a> {
    processor: Processor,
    scalars: &'a MuonScalars,
    shape: Shape,
    index: usize,
}

impl OneMatrix<'_> {
    /// Updates the momentum, and leaves what is to be orthogonalised in `x`.
    fn read_gradient<R: Real, W: Element<Real = R>, G: Element<Real = R>>(
        &self,
        gradient: Gradient<'_, G>,
        weights: &[W],
        mut momentum: &mut [R],
        mut x: &mut [R],
        scratch: &mut [R],
    ) {
        let Self { processor, scalars, shape, index } = *self;
        let (form, workers) = (gradient.form(), processor.workers(shape, gradient.form()));
        let task_rows = form.block_rows(shape).min(shape.rows().div_ceil(workers));
        let tasks = split(index * shape.rows()..(index + 1) * shape.rows(), task_rows).map(|rows| {
            let len = rows.len() * shape.columns();
            (rows, take(&mut momentum, len), take(&mut x, len))
        });
        let reading = &mut scratch[..workers * form.block_len(shape)];
        Processor::share(workers, reading, tasks, |(rows, mut momentum, mut x), reading| {
            let own_weights = &weights[rows.start % shape.rows() * shape.columns()..];
            gradient.visit(Reading::of(processor, shape, rows).with_weights(own_weights), reading, &mut |row, gradient| {
                let (offset, weights) = (row * shape.columns(), &weights[row % shape.rows() * shape.columns()..]);
                let (momentum, x) = (take(&mut momentum, gradient.len()), take(&mut x, gradient.len()));
                dispatch!(processor.level, simd => blend_momentum(simd, scalars, offset, gradient, weights, momentum, x));
            });
        });
    }

    fn write<R: Real, W: Element<Real = R>>(&self, weights: &mut [W], orthogonal: &[R]) {
        let (offset, level) = (self.index * weights.len(), self.processor.level);
        let (writer, scale) = (Writer::new(&self.scalars.update), R::of(self.scalars.direction_scale));
        let shape = self.shape.one_matrix();
        let runs = Runs {
            shape,
            weights,
            gradient: Gradient::dense(orthogonal),
            state: [&mut [], &mut []],
            skip_zeros: false,
        };
        runs.for_each(
            self.processor,
            &mut [],
            &|run| dispatch!(level, simd => apply(simd, run, offset, writer, scale)),
        );
    }
}

#[inline(always)]
fn blend_momentum<S: Simd, R: Real, W: Element<Real = R>, G: Element<Real = R>>(
    simd: S,
    scalars: &MuonScalars,
    offset: usize,
    gradient: &[G],
    weights: &[W],
    momentum: &mut [R],
    x: &mut [R],
) {
    let (blend, writer) = (Blend::<R>::new(scalars.momentum, &scalars.update), Writer::new(&scalars.update));
    for_lanes!(simd, R, gradient.len(), [writer, blend], lanes => {
        let g = writer.gradient(lanes, lanes.stream(gradient), weights);
        let m = blend.blend::<S>(lanes.stream(momentum), g, offset + lanes.start);
        lanes.store(m, momentum);
        lanes.store(if scalars.nesterov { blend.look_ahead::<S>(m, g) } else { m }, x);
    });
}

#[inline(always)]
fn apply<S: Simd, R: Real, W: Element<Real = R>>(
    simd: S,
    run: Run<'_, W, R, R>,
    offset: usize,
    writer: Writer<R>,
    scale: R,
) {
    for_lanes!(simd, R, run.gradient.len(), [writer], lanes => {
        writer.apply(lanes, run.weights, offset + run.offset, lanes.load(run.gradient) * scale);
    });
}
