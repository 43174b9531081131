//! Adafactor in two passes: one for the averages and both root mean squares, one for the weights.
//!
//! The factored direction's rms would seem to need a pass of its own, since it depends on every new
//! row and column mean. But `Σ u² = mean r · Σⱼ (Σᵢ g²ᵢⱼ/rᵢ)/cⱼ`, and `rᵢ` is known as soon as row i
//! has been read, so the first pass gathers the inner sums beside the column sums.

use fearless_simd::dispatch;
use fearless_simd::prelude::*;

use super::gradient::{granule_rows, split};
use super::lanes::{Blend, Writer, for_lanes, prefetch, zero};
use super::norm::SUM_CHUNK;
use super::runs::{MOST_BANDS, Run, Runs, band_rows, take};
use super::{Cpu, Element, GradientForm, Processor, Real};
use crate::backend::AdafactorScalars;
use crate::{Error, Shape};

/// Column sums move to a second accumulator this often, so that a tall matrix loses no digits.
const ROWS_PER_FLUSH: usize = 64;
/// The rows that enter the column sums together. It divides `ROWS_PER_FLUSH`.
const GROUP: usize = if cfg!(feature = "std") { 4 } else { 1 };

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

pub(super) fn factored_scratch_len(processor: Processor, shape: Shape, form: GradientForm) -> usize {
    Bands::of(shape).scratch_len(shape).saturating_add(processor.reading_len(shape, form))
}

/// `Σ u²` and `Σ w²`.
#[derive(Clone, Copy, Default)]
struct Squares {
    direction: f64,
    weights: f64,
}

impl Squares {
    fn direction_scale(self, scalars: &AdafactorScalars, shape: Shape) -> f64 {
        let rms = |sum: f64| libm::sqrt(sum / shape.len() as f64);
        scalars.direction_scale(rms(self.direction), rms(self.weights))
    }
}

impl<R: Real> Cpu<'_, R> {
    pub(super) fn step_adafactor<W: Element<Real = R>, G: Element<Real = R>>(
        &mut self,
        runs: Runs<'_, W, G, R>,
        scalars: &AdafactorScalars,
    ) -> Result<(), Error> {
        let (processor, shape, form) = (self.processor, runs.shape, runs.gradient.form());
        if scalars.factored {
            factored(processor, runs, scalars, self.scratch(factored_scratch_len(processor, shape, form))?);
        } else {
            unfactored(processor, runs, scalars, self.scratch(processor.reading_len(shape, form))?);
        }
        Ok(())
    }
}

fn factored<R: Real, W: Element<Real = R>, G: Element<Real = R>>(
    processor: Processor,
    runs: Runs<'_, W, G, R>,
    scalars: &AdafactorScalars,
    scratch: &mut [R],
) {
    let Runs { shape, weights, gradient, state: [row_means, column_means], .. } = runs;
    let (bands, level, columns) = (Bands::of(shape), processor.level, shape.columns());
    let (sums, reading) = scratch.split_at_mut(bands.scratch_len(shape));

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
            let mut band = Band { scalars, columns, means, sums, rows_read: 0, weight_squares: 0.0 };
            gradient.visit(shape, rows, reading, false, &mut |row, gradient| {
                dispatch!(level, simd => band.read_rows(simd, gradient, &weights[row * columns..]));
            });
            band.sums[4 * columns] = R::of(band.weight_squares);
        },
    );

    let mut squares = Squares::default();
    let matrix_len = bands.per_matrix * bands.len;
    let means = row_means.chunks(shape.rows()).zip(column_means.chunks_mut(columns));
    for (sums, (row_means, column_means)) in sums.chunks_mut(matrix_len).zip(means) {
        finish_matrix(scalars, sums, bands.len, row_means, column_means, &mut squares);
    }

    let (writer, scale) = (Writer::new(&scalars.update), R::of(squares.direction_scale(scalars, shape)));
    let runs =
        Runs { shape, weights, gradient, state: [&mut [], &mut []], skip_zeros: writer.rests_at_zero() };
    let factors = Factors { shape, row_means, sums, matrix_len, scale };
    runs.for_each(processor, reading, &|run| dispatch!(level, simd => factors.apply(simd, run, writer)));
}

/// The first pass over one band of one matrix.
struct Band<'a, R> {
    scalars: &'a AdafactorScalars,
    columns: usize,
    means: &'a mut [R],
    sums: &'a mut [R],
    rows_read: usize,
    weight_squares: f64,
}

impl<R: Real> Band<'_, R> {
    /// Rows go in groups where they can, which saves trips to the column sums and changes no addition.
    #[inline(always)]
    fn read_rows<S: Simd, W: Element<Real = R>, G: Element<Real = R>>(
        &mut self,
        simd: S,
        mut gradient: &[G],
        mut weights: &[W],
    ) {
        let columns = self.columns;
        while !gradient.is_empty() {
            let grouped = gradient.len() >= GROUP * columns && self.rows_read.is_multiple_of(GROUP);
            let rows = if grouped {
                self.read_group::<S, W, G, GROUP>(simd, gradient, weights)
            } else {
                self.read_group::<S, W, G, 1>(simd, gradient, weights)
            };
            (gradient, weights) = (&gradient[rows * columns..], &weights[rows * columns..]);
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
    fn read_group<S: Simd, W: Element<Real = R>, G: Element<Real = R>, const ROWS: usize>(
        &mut self,
        simd: S,
        gradient: &[G],
        weights: &[W],
    ) -> usize {
        let (columns, scale) = (self.columns, R::of(self.scalars.update.gradient_scale));
        let mut rows = [(gradient, R::default()); ROWS];
        for (index, (row, inverse_root)) in rows.iter_mut().enumerate() {
            *row = &gradient[index * columns..][..columns];
            *inverse_root =
                R::of(1.0) / self.next_mean(simd, row, &weights[index * columns..][..columns]).root(simd);
        }
        let (plain, weighted) = self.sums[2 * columns..4 * columns].split_at_mut(columns);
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
    fn next_mean<S: Simd, W: Element<Real = R>, G: Element<Real = R>>(
        &mut self,
        simd: S,
        gradient: &[G],
        weights: &[W],
    ) -> R {
        let AdafactorScalars { update, second_moment, epsilon, .. } = *self.scalars;
        let mut row_squares = 0.0;
        for (gradient, weights) in gradient.chunks(SUM_CHUNK).zip(weights.chunks(SUM_CHUNK)) {
            let (mut g_squares, mut w_squares) = (zero::<R, S>(simd), zero::<R, S>(simd));
            for_lanes!(simd, R, gradient.len(), lanes => {
                let (g, w) = (lanes.load(gradient) * R::of(update.gradient_scale), lanes.stream(weights));
                g_squares += g * g;
                w_squares += w * w;
            });
            row_squares += g_squares.reduce_sum().get();
            self.weight_squares += w_squares.reduce_sum().get();
        }
        let mean = &mut self.means[self.rows_read];
        *mean = R::of(second_moment.blend(mean.get(), row_squares / gradient.len() as f64 + epsilon));
        self.rows_read += 1;
        *mean
    }
}

/// Updates one matrix's column means from its bands' sums, and leaves `1/√c` and then `√(mean r)` at
/// the front of `sums`.
fn finish_matrix<R: Real>(
    scalars: &AdafactorScalars,
    sums: &mut [R],
    band_len: usize,
    row_means: &[R],
    column_means: &mut [R],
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
    for ((mean, plain), weighted) in column_means.iter_mut().zip(plain).zip(weighted.iter()) {
        *mean = R::of(scalars.second_moment.blend(mean.get(), plain.get() / rows + scalars.epsilon));
        relative_squares += weighted.get() / mean.get();
        *plain = R::of(1.0 / libm::sqrt(mean.get()));
    }
    let mean_of_rows = row_means.iter().map(|mean| mean.get()).sum::<f64>() / rows;
    squares.direction += mean_of_rows * relative_squares;
    weighted[0] = R::of(libm::sqrt(mean_of_rows));
}

/// The second pass over a factored tensor.
struct Factors<'a, R> {
    shape: Shape,
    row_means: &'a [R],
    /// As [`finish_matrix`] leaves it, `matrix_len` for each matrix.
    sums: &'a [R],
    matrix_len: usize,
    scale: R,
}

impl<R: Real> Factors<'_, R> {
    #[inline(always)]
    fn apply<S: Simd, W: Element<Real = R>, G: Element<Real = R>>(
        &self,
        simd: S,
        run: Run<'_, W, G, R>,
        writer: Writer<R>,
    ) {
        let columns = self.shape.columns();
        let rows = run.gradient.chunks_exact(columns).zip(run.weights.chunks_exact_mut(columns));
        for (row, (gradient, weights)) in (run.offset / columns..).zip(rows) {
            let (column_factors, rest) =
                self.sums[row / self.shape.rows() * self.matrix_len..].split_at(columns);
            let row_factor = rest[0] / self.row_means[row].root(simd) * writer.gradient_scale;
            for_lanes!(simd, R, columns, lanes => {
                let direction = lanes.stream(gradient) * row_factor * lanes.load(column_factors) * self.scale;
                writer.apply(lanes, weights, row * columns, direction);
            });
        }
    }
}

fn unfactored<R: Real, W: Element<Real = R>, G: Element<Real = R>>(
    processor: Processor,
    mut runs: Runs<'_, W, G, R>,
    scalars: &AdafactorScalars,
    scratch: &mut [R],
) {
    let Runs { shape, gradient, .. } = runs;
    let (level, columns, weights) = (processor.level, shape.columns(), &*runs.weights);
    let rows_in_band = band_rows(shape, shape.total_rows(), MOST_BANDS);
    let granule = granule_rows(shape) * columns;
    let mut band_squares = [Squares::default(); MOST_BANDS];
    let tasks =
        split(0..shape.total_rows(), rows_in_band).zip(runs.state[1].chunks_mut(rows_in_band * columns));
    let workers = processor.workers(shape, gradient.form());
    Processor::share(
        workers,
        scratch,
        tasks.zip(&mut band_squares),
        |((rows, mut moment), total), scratch| {
            let mut squares = Squares::default();
            gradient.visit(shape, rows, scratch, false, &mut |row, gradient| {
            let mut weights = &weights[row * columns..];
            for gradient in gradient.chunks(granule).flat_map(|granule| granule.chunks(SUM_CHUNK)) {
                let moment = take(&mut moment, gradient.len());
                dispatch!(level, simd => average_squares(simd, scalars, gradient, weights, moment, &mut squares));
                weights = &weights[gradient.len()..];
            }
        });
            *total = squares;
        },
    );
    let squares = Squares {
        direction: band_squares.iter().map(|band| band.direction).sum(),
        weights: band_squares.iter().map(|band| band.weights).sum(),
    };
    let (writer, scale) = (Writer::new(&scalars.update), R::of(squares.direction_scale(scalars, shape)));
    runs.skip_zeros = writer.rests_at_zero();
    runs.for_each(
        processor,
        scratch,
        &|run| dispatch!(level, simd => apply_unfactored(simd, run, writer, scale)),
    );
}

#[inline(always)]
fn average_squares<S: Simd, R: Real, W: Element<Real = R>, G: Element<Real = R>>(
    simd: S,
    scalars: &AdafactorScalars,
    gradient: &[G],
    weights: &[W],
    moment: &mut [R],
    squares: &mut Squares,
) {
    let (blend, epsilon) = (Blend::<R>::new(scalars.second_moment), R::of(scalars.epsilon));
    let scale = R::of(scalars.update.gradient_scale);
    let (mut u_squares, mut w_squares) = (zero::<R, S>(simd), zero::<R, S>(simd));
    for_lanes!(simd, R, gradient.len(), lanes => {
        let (g, w) = (lanes.stream(gradient) * scale, lanes.stream(weights));
        // v is a mean of values no smaller than ε. Saying so spares the padding a division by zero.
        let v = blend.add::<S>(lanes.stream(moment), (g * g + epsilon) * blend.gain);
        let v = v.simd_lt(epsilon).select(zero::<R, S>(simd) + epsilon, v);
        lanes.store(v, moment);
        u_squares += g * g / v;
        w_squares += w * w;
    });
    squares.direction += u_squares.reduce_sum().get();
    squares.weights += w_squares.reduce_sum().get();
}

#[inline(always)]
fn apply_unfactored<S: Simd, R: Real, W: Element<Real = R>, G: Element<Real = R>>(
    simd: S,
    run: Run<'_, W, G, R>,
    writer: Writer<R>,
    scale: R,
) {
    let Run { offset, weights, gradient, state: [_, moment] } = run;
    for_lanes!(simd, R, gradient.len(), lanes => {
        let direction = lanes.stream(gradient) * writer.gradient_scale / lanes.stream(moment).sqrt();
        writer.apply(lanes, weights, offset, direction * scale);
    });
}
