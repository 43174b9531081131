//! Muon's step: momentum, normalisation, orthogonalisation and the write, one matrix at a time.

use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use super::gradient::{Gradient, GradientForm, Reading};
use super::newton_schulz;
use super::norm::{Norm, SUM_CHUNK};
use super::q8::Staging;
use super::runs::{Runs, state_row_len};
use super::scratch::Cpu;
use super::stored::Stored;
use super::view::{View, seen};
use crate::backend::{MuonScalars, Outcome};
use crate::elementwise::blend::Blend;
use crate::elementwise::kernel::Run;
use crate::elementwise::writer::Writer;
use crate::error::Error;
use crate::shape::Shape;
use crate::simd::lanes::zero;
use crate::simd::values::for_lanes;
use crate::simd::{Element, Processor, Real, share, split, take};
use crate::update::Update;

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

/// Whether the whole gradient is read into scratch memory first. All of it must be seen to be finite before
/// anything is written, and only a dense one can be read twice for nothing.
fn is_kept_whole(shape: Shape, form: GradientForm) -> bool {
    shape.matrices() == 1 || form != GradientForm::Dense
}

pub(super) fn scratch_len(processor: Processor, shape: Shape, form: GradientForm) -> usize {
    let (iterating, workers) =
        (newton_schulz::scratch_len(shape.rows(), shape.columns()), stack_workers(processor, shape));
    if !is_kept_whole(shape, form) {
        return (shape.rows() * shape.columns() + iterating).saturating_mul(workers);
    }
    // The gradient has been read before the iteration starts, so the two share their scratch.
    shape.len().saturating_add(iterating.saturating_mul(workers).max(processor.reading_len(shape, form)))
}

impl<R: Real> Cpu<'_, R> {
    pub(super) fn step_muon<W: Stored<R>, G: Element<Real = R>>(
        &mut self,
        runs: Runs<'_, W, G, R>,
        scalars: &MuonScalars,
    ) -> Result<Outcome, Error> {
        let Runs { shape, weights, gradient, state: [momentum, ..], update, .. } = runs;
        let (shared, columns, is_whole) =
            (self.processor, shape.columns(), is_kept_whole(shape, gradient.form()));
        if !is_whole {
            let (norm, scale) = (self.norm(shape, gradient)?, update.gradient_scale);
            if !norm.is_finite() || (scale > 1.0 && norm * scale > R::GREATEST.get()) {
                return Ok(Outcome::SkippedTensor);
            }
        }
        let mut scratch = self.scratch(scratch_len(shared, shape, gradient.form()))?;
        let mut whole = take(&mut scratch, if is_whole { shape.len() } else { 0 });
        let reader = GradientReader { processor: shared, update, shape, gradient };
        if is_whole && !reader.read(0..shape.total_rows(), W::view(weights, columns), whole, scratch) {
            return Ok(Outcome::SkippedTensor);
        }

        let (workers, matrix_len) = (stack_workers(shared, shape), shape.rows() * columns);
        let processor = if workers > 1 { shared.with_threads(1) } else { shared };
        let [units, words] = [weights.len(), momentum.len()].map(|len| len / shape.matrices());
        let matrices = weights.chunks_mut(units).zip(momentum.chunks_mut(words)).enumerate();
        let tasks = matrices.map(|matrix| (matrix, take(&mut whole, matrix_len)));
        share(workers, scratch, tasks, |((index, (weights, momentum)), mut x), mut scratch| {
            if !is_whole {
                let rows = index * shape.rows()..(index + 1) * shape.rows();
                x = take(&mut scratch, matrix_len);
                GradientReader { processor, ..reader }.read(rows, W::view(weights, columns), x, &mut []);
            }
            let matrix = OneMatrix { processor, scalars, shape, index };
            matrix.blend_momentum(momentum, x);
            matrix.write(weights, orthogonalize(processor, scalars, shape, x, scratch));
        });
        Ok(Outcome::Stepped)
    }
}

#[derive(Clone, Copy)]
struct GradientReader<'a, G> {
    processor: Processor,
    update: &'a Update,
    shape: Shape,
    gradient: Gradient<'a, G>,
}

impl<G: Element> GradientReader<'_, G> {
    /// Writes these rows to `x` as the rule sees them, and returns whether they are finite. `weights` start with them.
    fn read<'w>(
        self,
        rows: Range<usize>,
        weights: impl View<'w, G::Real>,
        mut x: &mut [G::Real],
        scratch: &mut [G::Real],
    ) -> bool {
        let Self { processor, update, shape, gradient } = self;
        let (form, columns, first_row) = (gradient.form(), shape.columns(), rows.start);
        let (workers, writer, is_finite) =
            (processor.workers(shape, form), Writer::new(update), AtomicBool::new(true));
        let task_rows = form.block_rows(shape).min(rows.len().div_ceil(workers));
        let tasks = split(rows, task_rows).map(|rows| (take(&mut x, rows.len() * columns), rows));
        let weights_from = |row: usize| weights.from((row - first_row) * columns);
        share(workers, &mut scratch[..workers * form.block_len(shape)], tasks, |(mut x, rows), scratch| {
            let reading = Reading::of(processor, shape, rows.clone()).with_weights(weights_from(rows.start));
            gradient.visit(reading, scratch, &mut |row, gradient| {
                let (x, weights) = (take(&mut x, gradient.len()), weights_from(row).part(0, gradient.len()));
                if !dispatch!(processor.level, simd => copy_seen(simd, writer, gradient, weights, x)) {
                    is_finite.store(false, Relaxed);
                }
            });
        });
        is_finite.into_inner()
    }
}

/// Returns whether all that it wrote is finite.
#[inline(always)]
fn copy_seen<'w, S: Simd, R: Real, G: Element<Real = R>>(
    simd: S,
    writer: Writer<R>,
    gradient: &[G],
    weights: impl View<'w, R>,
    x: &mut [R],
) -> bool {
    let mut zeros = zero::<R, S>(simd);
    for_lanes!(simd, R, gradient.len(), [writer], lanes => {
        let g = seen(writer, lanes, lanes.stream(gradient), weights);
        lanes.add_to::<R>(&mut zeros, g * R::default());
        lanes.store(g, x);
    });
    zeros.reduce_sum() == R::default()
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
    /// Takes the gradient in `x` into the momentum, and leaves there what is to be orthogonalised.
    fn blend_momentum<R: Real>(&self, mut momentum: &mut [R], mut x: &mut [R]) {
        let Self { processor, scalars, shape, index } = *self;
        let (level, columns, update) = (processor.level, shape.columns(), &scalars.update);
        let (staging, words) = (Staging { level, columns, first: 0, update }, state_row_len(update, columns));
        let workers = processor.workers(shape.one_matrix(), GradientForm::Dense);
        let tasks = split(index * shape.rows()..(index + 1) * shape.rows(), shape.rows().div_ceil(workers))
            .map(|rows| {
                (
                    rows.start * columns,
                    take(&mut momentum, rows.len() * words),
                    take(&mut x, rows.len() * columns),
                )
            });
        share(workers, &mut [(); 0], tasks, |(offset, momentum, x), _| {
            staging.with_wide_state(offset, x.len(), [momentum, &mut []], &mut |own, [momentum, _]| {
                let (offset, x) = (offset + own.start, &mut x[own]);
                dispatch!(level, simd => blend_momentum(simd, scalars, offset, momentum, x));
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
            state: Default::default(),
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
fn blend_momentum<S: Simd, R: Real>(
    simd: S,
    scalars: &MuonScalars,
    offset: usize,
    momentum: &mut [R],
    x: &mut [R],
) {
    let (blend, nesterov) = (Blend::<R>::new(&scalars.momentum, true), scalars.nesterov);
    for_lanes!(simd, R, x.len(), lanes => {
        let g = lanes.load(x);
        let m = blend.blend::<S>(lanes.stream(momentum), g, offset + lanes.start);
        lanes.store(m, momentum);
        lanes.store(if nesterov { blend.look_ahead::<S>(m, g) } else { m }, x);
    });
}

#[inline(always)]
fn apply<S: Simd, R: Real, W: Element<Real = R>>(
    simd: S,
    run: Run<'_, W, R, R>,
    mut writer: Writer<R>,
    scale: R,
) {
    // Beside the matmuls, holding every weight finite costs nothing.
    writer.saturates = true;
    for_lanes!(simd, R, run.gradient.len(), lanes => {
        writer.apply(lanes, run.weights, run.offset, lanes.load(run.gradient) * scale);
    });
}
