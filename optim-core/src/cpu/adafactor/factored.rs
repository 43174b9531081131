//! Adafactor on row and column means.
//!
//! The direction's rms would seem to need a pass of its own, since it depends on every new
//! row and column mean. But `Σ u² = mean r · Σⱼ (Σᵢ g²ᵢⱼ/rᵢ)/cⱼ`, and `rᵢ` is known as soon as row i
//! has been read, so the first pass gathers the inner sums beside the column sums.

use core::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use super::band::{Band, no_less};
use super::ranks::Ranks;
use super::reader::{Reader, Squares};
use super::{careful, grams};
use crate::backend::{AdafactorScalars, Outcome};
use crate::cpu::gradient::{GradientForm, Reading};
use crate::cpu::runs::{MOST_BANDS, Runs, band_rows};
use crate::cpu::stored::Stored;
use crate::cpu::view::View;
use crate::elementwise::blend::blend_one;
use crate::elementwise::kernel::Run;
use crate::shape::Shape;
use crate::simd::values::for_lanes;
use crate::simd::{Element, Processor, Real, share, split, take};

/// Factors in this range can be applied in any order without leaving the range of f32.
const MODERATE: Range<f64> = 1e-18..1e18;

/// How each matrix of a factored tensor is cut for the first pass.
#[derive(Clone, Copy)]
struct Bands {
    rows: usize,
    per_matrix: usize,
    /// Scratch elements for each band: `Σ g²` and `Σ g²/r` by column, both again for the latest rows,
    /// and `Σ w²`. Rounded up, so that threads share no cache line.
    len: usize,
}

impl Bands {
    fn of(shape: Shape) -> Self {
        let rows = band_rows(shape, shape.rows(), MOST_BANDS / shape.matrices());
        Self {
            rows,
            per_matrix: shape.rows().div_ceil(rows),
            len: (4 * shape.columns() + 1).next_multiple_of(16),
        }
    }

    fn scratch_len(self, shape: Shape) -> usize {
        (shape.matrices() * self.per_matrix).saturating_mul(self.len)
    }
}

pub(in crate::cpu) fn scratch_len(processor: Processor, shape: Shape, form: GradientForm) -> usize {
    Bands::of(shape)
        .scratch_len(shape)
        .saturating_add(shape.total_rows().next_multiple_of(16))
        .saturating_add(processor.reading_len(shape, form))
}

pub(super) fn step<R: Real, W: Stored<R>, G: Element<Real = R>>(
    processor: Processor,
    runs: Runs<'_, W, G, R>,
    scalars: &AdafactorScalars,
    ranks: Option<Ranks<'_, R>>,
    scratch: &mut [R],
) -> Outcome {
    let Runs { shape, weights: stored, gradient, state: [row_means, column_means, ..], update, .. } = runs;
    let weights = W::view(stored, shape.columns());
    let (bands, level, columns) = (Bands::of(shape), processor.level, shape.columns());
    let (sums, rest) = scratch.split_at_mut(bands.scratch_len(shape));
    let (old_row_means, reading) = rest.split_at_mut(row_means.len().next_multiple_of(16));
    old_row_means[..row_means.len()].copy_from_slice(row_means);

    let reader = &Reader::new(scalars, shape);
    // Coupled weight decay gives every row a gradient.
    let known_norm = gradient.weight_norm().filter(|_| !reader.writer.has_coupled_decay() && ranks.is_none());
    let mut later_means = &mut *row_means;
    let tasks = split(0..shape.total_rows(), shape.rows())
        .flat_map(|matrix| split(matrix, bands.rows))
        .zip(sums.chunks_mut(bands.len))
        .map(|(rows, sums)| (take(&mut later_means, rows.len()), rows, sums));
    share(processor.workers(shape, gradient.form()), reading, tasks, |(means, rows, sums), reading| {
        sums.fill(R::default());
        let (first_row, is_plain) = (rows.start, reader.writer.only_scales());
        let mut band = Band {
            scalars,
            reader,
            is_plain,
            columns,
            first_row,
            means,
            sums,
            rows_read: 0,
            has_latest: false,
            weight_squares: 0.0,
        };
        let own_weights = weights.from(rows.start * columns);
        let is_read = cfg!(feature = "std")
            && size_of::<G>() == size_of::<R>()
            && gradient.as_factors().is_some_and(|factors| {
                grams::read(&mut band, factors, processor, shape, own_weights, column_means, reading)
            });
        if !is_read {
            let own = Reading::of(processor, shape, rows.clone()).with_weights(own_weights);
            gradient.visit(
                Reading { skip_zeros: known_norm.is_some(), ..own },
                reading,
                &mut |row, gradient| {
                    band.skip_to(level, row - first_row);
                    band.read(level, gradient, weights.from(row * columns));
                },
            );
            band.skip_to(level, rows.len());
        }
        band.sums[4 * columns] = R::of(band.weight_squares);
    });

    let (matrix_len, mut squares) = (bands.per_matrix * bands.len, Squares::default());
    sums.chunks_mut(matrix_len).for_each(|sums| merge_bands(sums, bands.len, columns, &mut squares));
    squares.weights = known_norm.map_or(squares.weights, |norm| norm * norm);
    let total = |means: &[R]| means.iter().map(|mean| mean.get()).sum::<f64>();
    // NaN or infinity anywhere in the gradient has reached its row's mean, and nothing else has been written.
    let mut is_finite = row_means.iter().all(|mean| *mean <= R::GREATEST);
    // The shards of one matrix share its columns. Those of a stack hold whole matrices.
    let (whole, mut shared_total) = (scalars.whole.unwrap_or(shape), None);
    if let Some(Ranks { all_reduce, .. }) = ranks {
        let shared = if whole.matrices() == 1 { 2 * columns } else { 0 };
        let mut numbers = [if is_finite { 0.0 } else { 1.0 }, squares.weights, total(row_means)];
        all_reduce(&mut numbers, &mut sums[..shared]);
        (is_finite, squares.weights, shared_total) =
            (numbers[0] == 0.0, numbers[1], (shared > 0).then_some(numbers[2]));
    }
    if !is_finite {
        row_means.copy_from_slice(&old_row_means[..row_means.len()]);
        return Outcome::SkippedTensor;
    }

    let means = row_means.chunks(shape.rows()).zip(column_means.chunks_mut(columns));
    for (matrix, (sums, (row_means, column_means))) in sums.chunks_mut(matrix_len).zip(means).enumerate() {
        let (rows, first_index) = (whole.rows() as f64, whole.total_rows() + matrix * columns);
        let mean_of_rows = shared_total.unwrap_or_else(|| total(row_means)) / rows;
        finish_matrix(scalars, sums, [rows, mean_of_rows], column_means, first_index, &mut squares);
    }
    if let (Some(ranks), None) = (ranks, shared_total) {
        [squares.direction] = ranks.sum([squares.direction]).map(|sum| sum.min(f64::MAX));
    }

    let reader = &mut { *reader };
    let (scale, outcome) = squares.finish::<R, W::Staged>(scalars, ranks, level, weights, &mut reader.writer);
    let runs = Runs {
        shape,
        first: 0,
        weights: stored,
        gradient,
        state: Default::default(),
        update,
        skip_zeros: reader.writer.rests_at_zero(),
    };
    // Any row with an element at the limit has at least twice this mean.
    let least_clipped_mean = scalars.second_moment.gain * reader.unclipped_squares / columns as f64;
    let factors = Factors { shape, reader, row_means, sums, matrix_len, scale, least_clipped_mean };
    runs.for_each(processor, reading, &|run| factors.run(level, run));
    outcome
}

/// Adds the column sums of one matrix's bands to those of its first, and their `Σ w²` to `squares`.
fn merge_bands<R: Real>(sums: &mut [R], band_len: usize, columns: usize, squares: &mut Squares) {
    let (first, others) = sums.split_at_mut(band_len);
    squares.weights += first[4 * columns].get();
    for band in others.chunks(band_len) {
        first[..2 * columns].iter_mut().zip(band).for_each(|(total, sum)| *total += *sum);
        squares.weights += band[4 * columns].get();
    }
}

/// Updates one matrix's column means from its merged sums, and leaves `1/√c` and then `√(mean r)` at
/// the front of `sums`. The columns' noise starts at `first_index`, after that of all rows.
fn finish_matrix<R: Real>(
    scalars: &AdafactorScalars,
    sums: &mut [R],
    [rows, mean_of_rows]: [f64; 2],
    column_means: &mut [R],
    first_index: usize,
    squares: &mut Squares,
) {
    let (plain, weighted) = sums.split_at_mut(column_means.len());
    let mut relative_squares = 0.0;
    for (index, ((mean, plain), weighted)) in
        (first_index..).zip(column_means.iter_mut().zip(plain).zip(weighted.iter()))
    {
        let new = plain.get() / rows + scalars.epsilon;
        *mean = no_less(blend_one(&scalars.second_moment, *mean, new, index), scalars.epsilon);
        relative_squares += weighted.get() / mean.get();
        *plain = R::of(1.0 / libm::sqrt(mean.get()));
    }
    squares.add_direction(mean_of_rows, relative_squares);
    weighted[0] = R::of(libm::sqrt(mean_of_rows));
}

/// The second pass over a factored tensor.
struct Factors<'a, R> {
    shape: Shape,
    reader: &'a Reader<R>,
    row_means: &'a [R],
    /// As [`finish_matrix`] leaves it, `matrix_len` for each matrix.
    sums: &'a [R],
    matrix_len: usize,
    scale: f64,
    least_clipped_mean: f64,
}

impl<R: Real> Factors<'_, R> {
    fn run<W: Element<Real = R>, G: Element<Real = R>>(&self, level: Level, run: Run<'_, W, G, R>) {
        dispatch!(level, simd => self.apply(simd, run))
    }

    /// A run of widened blocks may start and end within a row.
    #[inline(always)]
    fn apply<S: Simd, W: Element<Real = R>, G: Element<Real = R>>(&self, simd: S, run: Run<'_, W, G, R>) {
        let (columns, reader, writer, scale) =
            (self.shape.columns(), self.reader, self.reader.writer, R::of(self.scale));
        let is_plain = writer.only_scales() && MODERATE.contains(&self.scale);
        let Run { mut offset, weights: mut later_weights, gradient: mut later, .. } = run;
        let (mut row, mut column) = (offset / columns, offset % columns);
        while !later.is_empty() {
            let gradient;
            (gradient, later) = later.split_at(later.len().min(columns - column));
            let weights = &mut take(&mut later_weights, gradient.len())[..gradient.len()];
            let (column_factors, rest) =
                self.sums[row / self.shape.rows() * self.matrix_len..].split_at(columns);
            let (column_factors, mean) = (&column_factors[column..][..gradient.len()], self.row_means[row]);
            let by_row = rest[0] / mean.root(simd);
            let row_factor = by_row * writer.gradient_scale;
            if is_plain && MODERATE.contains(&row_factor.get()) && mean.get() < self.least_clipped_mean {
                for_lanes!(simd, R, gradient.len(), [writer], lanes => {
                    let direction = lanes.stream(gradient) * row_factor * lanes.load(column_factors) * scale;
                    writer.apply(lanes, weights, offset, direction);
                });
            } else {
                careful::apply(
                    simd.level(),
                    reader,
                    gradient,
                    weights,
                    offset,
                    column_factors,
                    [by_row.get(), self.scale],
                );
            }
            (row, column, offset) = (row + 1, 0, offset + gradient.len());
        }
    }
}
