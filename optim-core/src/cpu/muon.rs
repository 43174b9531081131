//! Muon's step: momentum, normalisation, orthogonalisation and the write, one matrix at a time.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use super::blend::Blend;
use super::gradient::{Reading, split};
use super::norm::{Norm, SUM_CHUNK};
use super::q8::Staging;
use super::runs::{Run, Runs, state_row_len, take};
use super::stored::{Stored, View};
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
    pub(super) fn step_muon<W: Stored<R>, G: Element<Real = R>>(
        &mut self,
        runs: Runs<'_, W, G, R>,
        scalars: &MuonScalars,
    ) -> Result<(), Error> {
        let Runs { shape, weights, gradient, state: [momentum, _], .. } = runs;
        let workers = stack_workers(self.processor, shape);
        let processor = if workers > 1 { self.processor.with_threads(1) } else { self.processor };
        let matrix_len = shape.rows() * shape.columns();
        let [units, words] = [weights.len(), momentum.len()].map(|len| len / shape.matrices());
        let matrices = weights.chunks_mut(units).zip(momentum.chunks_mut(words)).enumerate();
        let scratch = self.scratch(scratch_len(self.processor, shape, gradient.form()))?;
        Processor::share(workers, scratch, matrices, |(index, (weights, momentum)), scratch| {
            let (x, scratch) = scratch.split_at_mut(matrix_len);
            let matrix = OneMatrix { processor, scalars, shape, index };
            matrix.read_gradient(gradient, W::view(weights, shape.columns()), momentum, x, scratch);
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
    fn read_gradient<'w, R: Real, G: Element<Real = R>>(
        &self,
        gradient: Gradient<'_, G>,
        weights: impl View<'w, R>,
        mut momentum: &mut [R],
        mut x: &mut [R],
        scratch: &mut [R],
    ) {
        let Self { processor, scalars, shape, index } = *self;
        let (form, workers) = (gradient.form(), processor.workers(shape, gradient.form()));
        let task_rows = form.block_rows(shape).min(shape.rows().div_ceil(workers));
        let (level, columns) = (processor.level, shape.columns());
        let (staging, words) = (
            Staging { level, columns, first: 0, update: &scalars.update },
            state_row_len(&scalars.update, columns),
        );
        let tasks = split(index * shape.rows()..(index + 1) * shape.rows(), task_rows).map(|rows| {
            let count = rows.len();
            (rows, take(&mut momentum, count * words), take(&mut x, count * columns))
        });
        let reading = &mut scratch[..workers * form.block_len(shape)];
        let weights_from = |row: usize| weights.from(row % shape.rows() * columns);
        Processor::share(workers, reading, tasks, |(rows, mut momentum, mut x), reading| {
            let own_weights = weights_from(rows.start);
            gradient.visit(Reading::of(processor, shape, rows).with_weights(own_weights), reading, &mut |row, gradient| {
                let (offset, len) = (row * columns, gradient.len());
                let (state, x) = ([take(&mut momentum, len / columns * words), &mut []], take(&mut x, len));
                staging.with_wide_state(offset, len, state, &mut |own, [momentum, _]| {
                    let (offset, weights) = (offset + own.start, weights_from(row).part(own.start, own.len()));
                    let (gradient, x) = (&gradient[own.clone()], &mut x[own]);
                    dispatch!(level, simd => blend_momentum(simd, scalars, offset, gradient, weights, momentum, x));
                });
            });
        });
    }

    fn write<R: Real, W: Stored<R>>(&self, weights: &mut [W], orthogonal: &[R]) {
        let (level, update) = (self.processor.level, &self.scalars.update);
        let (writer, scale) = (Writer::new(update), R::of(self.scalars.direction_scale));
        let runs = Runs {
            shape: self.shape.one_matrix(),
            first: self.index * orthogonal.len(),
            weights,
            gradient: Gradient::dense(orthogonal),
            state: [&mut [], &mut []],
            update,
            skip_zeros: false,
        };
        runs.for_each(self.processor, &mut [], &|run| run_apply(level, run, &writer, scale));
    }
}

fn run_apply<R: Real, W: Element<Real = R>>(
    level: Level,
    run: Run<'_, W, R, R>,
    writer: &Writer<R>,
    scale: R,
) {
    dispatch!(level, simd => apply(simd, run, *writer, scale))
}

#[inline(always)]
fn blend_momentum<'w, S: Simd, R: Real, G: Element<Real = R>>(
    simd: S,
    scalars: &MuonScalars,
    offset: usize,
    gradient: &[G],
    weights: impl View<'w, R>,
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
    writer: Writer<R>,
    scale: R,
) {
    for_lanes!(simd, R, run.gradient.len(), [writer], lanes => {
        writer.apply(lanes, run.weights, run.offset, lanes.load(run.gradient) * scale);
    });
}
