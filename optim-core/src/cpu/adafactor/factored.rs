//! Adafactor on row and column means.
//!
//! The direction's rms would seem to need a pass of its own, since it depends on every new
//! row and column mean. But `Σ u² = mean r · Σⱼ (Σᵢ g²ᵢⱼ/rᵢ)/cⱼ`, and `rᵢ` is known as soon as row i
//! has been read, so the first pass gathers the inner sums beside the column sums.

use core::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use super::{Reader, Squares, careful, grams};
use crate::Shape;
use crate::backend::AdafactorScalars;
use crate::cpu::blend::blend_one;
use crate::cpu::gradient::{Reading, split};
use crate::cpu::lanes::{prefetch, zero};
use crate::cpu::norm::SUM_CHUNK;
use crate::cpu::runs::{MOST_BANDS, Run, Runs, band_rows, take};
use crate::cpu::stored::{Stored, View};
use crate::cpu::values::for_lanes;
use crate::cpu::{Element, GradientForm, Processor, Real};

/// Column sums move to a second accumulator this often, so that a tall matrix loses no digits.
const ROWS_PER_FLUSH: usize = 64;
/// The rows that enter the column sums together. It divides `ROWS_PER_FLUSH`.
const GROUP: usize = if cfg!(feature = "std") { 4 } else { 1 };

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
    Bands::of(shape).scratch_len(shape).saturating_add(processor.reading_len(shape, form))
}

pub(super) fn step<R: Real, W: Stored<R>, G: Element<Real = R>>(
    processor: Processor,
    runs: Runs<'_, W, G, R>,
    scalars: &AdafactorScalars,
    scratch: &mut [R],
) {
    let Runs { shape, weights: stored, gradient, state: [row_means, column_means], update, .. } = runs;
    let weights = W::view(stored, shape.columns());
    let (bands, level, columns) = (Bands::of(shape), processor.level, shape.columns());
    let (sums, reading) = scratch.split_at_mut(bands.scratch_len(shape));

    let reader = &Reader::new(scalars, shape);
    let mut later_means = &mut *row_means;
    let tasks = split(0..shape.total_rows(), shape.rows())
        .flat_map(|matrix| split(matrix, bands.rows))
        .zip(sums.chunks_mut(bands.len))
        .map(|(rows, sums)| (take(&mut later_means, rows.len()), rows, sums));
    Processor::share(
        processor.workers(shape, gradient.form()),
        reading,
        tasks,
        |(means, rows, sums), reading| {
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
                weight_squares: 0.0,
            };
            let own_weights = weights.from(rows.start * columns);
            let is_read = cfg!(feature = "std")
                && size_of::<G>() == size_of::<R>()
                && gradient.as_factors().is_some_and(|factors| {
                    grams::read(&mut band, factors, processor, shape, own_weights, column_means, reading)
                });
            if !is_read {
                gradient.visit(
                    Reading::of(processor, shape, rows).with_weights(own_weights),
                    reading,
                    &mut |row, gradient| {
                        band.read(level, gradient, weights.from(row * columns));
                    },
                );
            }
            band.sums[4 * columns] = R::of(band.weight_squares);
        },
    );

    let mut squares = Squares::default();
    let matrix_len = bands.per_matrix * bands.len;
    let means = row_means.chunks(shape.rows()).zip(column_means.chunks_mut(columns));
    for (matrix, (sums, (row_means, column_means))) in sums.chunks_mut(matrix_len).zip(means).enumerate() {
        let first_index = shape.total_rows() + matrix * columns;
        finish_matrix(scalars, sums, bands.len, row_means, column_means, first_index, &mut squares);
    }

    let scale = squares.direction_scale(scalars, level, weights);
    let runs = Runs {
        shape,
        first: 0,
        weights: stored,
        gradient,
        state: [&mut [], &mut []],
        update,
        skip_zeros: reader.writer.rests_at_zero(),
    };
    // Any row with an element at the limit has at least twice this mean.
    let least_clipped_mean = scalars.second_moment.gain * reader.unclipped_squares / columns as f64;
    let factors = Factors { shape, reader, row_means, sums, matrix_len, scale, least_clipped_mean };
    runs.for_each(processor, reading, &|run| factors.run(level, run));
}

/// The first pass over one band of one matrix.
pub(super) struct Band<'a, R> {
    pub scalars: &'a AdafactorScalars,
    pub reader: &'a Reader<R>,
    /// Whether scaling is all that `reader` would have done to the rows so far.
    is_plain: bool,
    columns: usize,
    pub first_row: usize,
    pub means: &'a mut [R],
    pub sums: &'a mut [R],
    rows_read: usize,
    pub weight_squares: f64,
}

impl<R: Real> Band<'_, R> {
    pub fn read<'w, G: Element<Real = R>>(
        &mut self,
        level: Level,
        gradient: &[G],
        weights: impl View<'w, R>,
    ) {
        dispatch!(level, simd => self.read_rows(simd, gradient, weights))
    }

    /// Rows go in groups where they can, which saves trips to the column sums and changes no addition.
    #[inline(always)]
    fn read_rows<'w, S: Simd, G: Element<Real = R>>(
        &mut self,
        simd: S,
        mut gradient: &[G],
        mut weights: impl View<'w, R>,
    ) {
        let columns = self.columns;
        while !gradient.is_empty() {
            let grouped = gradient.len() >= GROUP * columns && self.rows_read.is_multiple_of(GROUP);
            let rows = if grouped {
                self.read_group::<S, G, GROUP>(simd, gradient, weights)
            } else {
                self.read_group::<S, G, 1>(simd, gradient, weights)
            };
            (gradient, weights) = (&gradient[rows * columns..], weights.from(rows * columns));
            if self.rows_read.is_multiple_of(ROWS_PER_FLUSH) || self.rows_read == self.means.len() {
                let (totals, latest) = self.sums[..4 * columns].split_at_mut(2 * columns);
                for (total, latest) in totals.iter_mut().zip(latest) {
                    *total += core::mem::take(latest);
                }
            }
        }
    }

    /// Returns `ROWS`.
    #[inline(always)]
    fn read_group<'w, S: Simd, G: Element<Real = R>, const ROWS: usize>(
        &mut self,
        simd: S,
        gradient: &[G],
        weights: impl View<'w, R>,
    ) -> usize {
        let (columns, reader) = (self.columns, self.reader);
        let mut rows = [(gradient, R::default()); ROWS];
        for (index, (row, inverse_root)) in rows.iter_mut().enumerate() {
            *row = &gradient[index * columns..][..columns];
            *inverse_root =
                R::of(1.0) / self.next_mean(simd, row, weights.part(index * columns, columns)).root(simd);
        }
        let (plain, weighted) = self.sums[2 * columns..4 * columns].split_at_mut(columns);
        if !self.is_plain {
            for (index, (row, inverse_root)) in rows.into_iter().enumerate() {
                let weights = weights.part(index * columns, columns);
                careful::add_to_columns(simd.level(), reader, [plain, weighted], row, weights, inverse_root);
            }
            return ROWS;
        }
        let scale = reader.writer.gradient_scale;
        for_lanes!(simd, R, columns, lanes => {
            let (mut plain_sum, mut weighted_sum) = (lanes.load(plain), lanes.load(weighted));
            for (row, inverse_root) in rows {
                let g = lanes.load(row) * scale;
                // Dividing before squaring keeps a gradient of 1e-25 from vanishing while its u is large.
                let relative = g * inverse_root;
                plain_sum += g * g;
                weighted_sum += relative * relative;
            }
            lanes.store(plain_sum, plain);
            lanes.store(weighted_sum, weighted);
            // This loop reads only what is in cache, so meanwhile the next group can be fetched.
            for line in 0..(ROWS * size_of::<G>()).div_ceil(size_of::<R>()) {
                prefetch(gradient.as_ptr().wrapping_add(ROWS * (columns + lanes.start)).wrapping_byte_add(64 * line));
            }
        });
        ROWS
    }

    /// Takes one row into its mean and into `Σ w²`, and returns the new mean.
    #[inline(always)]
    fn next_mean<'w, S: Simd, G: Element<Real = R>>(
        &mut self,
        simd: S,
        gradient: &[G],
        weights: impl View<'w, R>,
    ) -> R {
        let (reader, mut row_squares) = (self.reader, 0.0);
        for (index, gradient) in gradient.chunks(SUM_CHUNK).enumerate() {
            let weights = weights.part(index * SUM_CHUNK, gradient.len());
            let (mut g_squares, mut w_squares) = (zero::<R, S>(simd), zero::<R, S>(simd));
            for_lanes!(simd, R, gradient.len(), lanes => {
                let (g, w) = (lanes.load(gradient) * reader.writer.gradient_scale, weights.stream(lanes));
                lanes.add_to::<R>(&mut g_squares, g * g);
                lanes.add_to::<R>(&mut w_squares, w * w);
            });
            row_squares += g_squares.reduce_sum().get();
            self.weight_squares += w_squares.reduce_sum().get();
        }
        if !(self.is_plain && row_squares < reader.unclipped_squares) {
            self.is_plain = false;
            row_squares = careful::row_squares(simd.level(), reader, gradient, weights);
        }
        self.blend_row(row_squares)
    }

    /// Takes the next row's `Σ g²` into its mean, and returns that.
    #[inline(always)]
    pub fn blend_row(&mut self, row_squares: f64) -> R {
        let AdafactorScalars { second_moment, epsilon, .. } = self.scalars;
        let (mean, new) = (&mut self.means[self.rows_read], row_squares / self.columns as f64 + epsilon);
        *mean = no_less(blend_one(second_moment, *mean, new, self.first_row + self.rows_read), *epsilon);
        self.rows_read += 1;
        *mean
    }
}

/// Updates one matrix's column means from its bands' sums, and leaves `1/√c` and then `√(mean r)` at
/// the front of `sums`. The columns' noise starts at `first_index`, after that of all rows.
fn finish_matrix<R: Real>(
    scalars: &AdafactorScalars,
    sums: &mut [R],
    band_len: usize,
    row_means: &[R],
    column_means: &mut [R],
    first_index: usize,
    squares: &mut Squares,
) {
    let (rows, columns) = (row_means.len() as f64, column_means.len());
    let (first, others) = sums.split_at_mut(band_len);
    squares.weights += first[4 * columns].get();
    for band in others.chunks(band_len) {
        first[..2 * columns].iter_mut().zip(band).for_each(|(total, sum)| *total += *sum);
        squares.weights += band[4 * columns].get();
    }
    let (plain, weighted) = first.split_at_mut(columns);
    let mut relative_squares = 0.0;
    for (index, ((mean, plain), weighted)) in
        (first_index..).zip(column_means.iter_mut().zip(plain).zip(weighted.iter()))
    {
        let new = plain.get() / rows + scalars.epsilon;
        *mean = no_less(blend_one(&scalars.second_moment, *mean, new, index), scalars.epsilon);
        relative_squares += weighted.get() / mean.get();
        *plain = R::of(1.0 / libm::sqrt(mean.get()));
    }
    let mean_of_rows = row_means.iter().map(|mean| mean.get()).sum::<f64>() / rows;
    squares.add_direction(mean_of_rows, relative_squares);
    weighted[0] = R::of(libm::sqrt(mean_of_rows));
}

/// A mean of values no smaller than ε is no smaller either, unless it was brought in from elsewhere.
#[inline(always)]
fn no_less<R: Real>(mean: R, epsilon: f64) -> R {
    if mean < R::of(epsilon) {
        core::hint::cold_path();
        return R::of(epsilon);
    }
    mean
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
