//! Factored Adafactor's first pass, over one band of rows.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use super::careful;
use super::reader::Reader;
use crate::backend::AdafactorScalars;
use crate::cpu::norm::SUM_CHUNK;
use crate::cpu::view::View;
use crate::elementwise::blend::blend_one;
use crate::simd::lanes::zero;
use crate::simd::values::for_lanes;
use crate::simd::{Element, Real, split};
use crate::update::Ema;

/// Column sums move to a second accumulator this often, so that a tall matrix loses no digits.
const ROWS_PER_FLUSH: usize = 64;
/// The rows that enter the column sums together. It divides `ROWS_PER_FLUSH`.
const GROUP: usize = if cfg!(feature = "std") { 4 } else { 1 };

/// The first pass over one band of one matrix.
pub(super) struct Band<'a, R> {
    pub scalars: &'a AdafactorScalars,
    pub reader: &'a Reader<R>,
    /// Whether scaling is all that `reader` would have done to the rows so far.
    pub is_plain: bool,
    pub columns: usize,
    pub first_row: usize,
    pub means: &'a mut [R],
    pub sums: &'a mut [R],
    pub rows_read: usize,
    /// Whether any row has entered the column sums since they were last flushed.
    pub has_latest: bool,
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
            self.has_latest = true;
            self.flush_if_due();
        }
    }

    #[inline(always)]
    fn flush_if_due(&mut self) {
        if self.has_latest
            && (self.rows_read.is_multiple_of(ROWS_PER_FLUSH) || self.rows_read == self.means.len())
        {
            let (totals, latest) = self.sums[..4 * self.columns].split_at_mut(2 * self.columns);
            for (total, latest) in totals.iter_mut().zip(latest) {
                *total += core::mem::take(latest);
            }
            self.has_latest = false;
        }
    }

    /// Takes zeros for the gradient of the band's rows before `end`, and leaves their weights unread.
    pub fn skip_to(&mut self, level: Level, end: usize) {
        let AdafactorScalars { second_moment, epsilon, .. } = *self.scalars;
        dispatch!(level, _ => while self.rows_read < end {
            let rows = self.rows_read..end.min((self.rows_read + 1).next_multiple_of(ROWS_PER_FLUSH));
            // The compiler makes vector code of this only without the noise, which a slow average alone has.
            let blend = |average: Ema, means: &mut [R]| {
                for (mean, row) in means.iter_mut().zip(self.first_row + rows.start..) {
                    let new = blend_one(&average, *mean, epsilon, row);
                    *mean = if new < R::of(epsilon) { R::of(epsilon) } else { new };
                }
            };
            match second_moment.noise {
                None => blend(Ema { noise: None, ..second_moment }, &mut self.means[rows.clone()]),
                Some(_) => blend(second_moment, &mut self.means[rows.clone()]),
            }
            self.rows_read = rows.end;
            self.flush_if_due();
        })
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
        let (mut rows, squares) =
            ([(gradient, R::default()); ROWS], self.row_squares::<S, G, ROWS>(simd, gradient, weights));
        for (index, ((row, inverse_root), mut squares)) in rows.iter_mut().zip(squares).enumerate() {
            *row = &gradient[index * columns..][..columns];
            if !(self.is_plain && squares < reader.unclipped_squares) {
                self.is_plain = false;
                squares =
                    careful::row_squares(simd.level(), reader, row, weights.part(index * columns, columns));
            }
            *inverse_root = R::of(1.0) / self.blend_row(squares).root(simd);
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
            fetch_ahead::<R, ROWS>(gradient, weights, 3 * columns + lanes.start);
        });
        ROWS
    }

    /// Takes the next rows into `Σ w²`, and returns each one's `Σ g²`.
    #[inline(always)]
    fn row_squares<'w, S: Simd, G: Element<Real = R>, const ROWS: usize>(
        &mut self,
        simd: S,
        gradient: &[G],
        weights: impl View<'w, R>,
    ) -> [f64; ROWS] {
        let (columns, scale, mut totals) = (self.columns, self.reader.writer.gradient_scale, [0.0; ROWS]);
        for chunk in split(0..columns, SUM_CHUNK) {
            let (mut rows, mut sums) = ([gradient; ROWS], [zero::<R, S>(simd); ROWS]);
            for (index, row) in rows.iter_mut().enumerate() {
                *row = &gradient[index * columns + chunk.start..][..chunk.len()];
            }
            for_lanes!(simd, R, chunk.len(), lanes => {
                for (row, sum) in rows.iter().zip(&mut sums) {
                    let g = lanes.load(row) * scale;
                    lanes.add_to::<R>(sum, g * g);
                }
                fetch_ahead::<R, ROWS>(gradient, weights, 2 * columns + chunk.start + lanes.start);
            });
            for (total, sum) in totals.iter_mut().zip(sums) {
                *total += sum.reduce_sum().get();
            }
        }
        // Row by row, and chunk by chunk within each, however the rows are grouped.
        if columns <= SUM_CHUNK {
            weights.squares::<S, ROWS>(simd, columns).iter().for_each(|sum| self.weight_squares += sum.get());
        } else {
            for chunk in split(0..ROWS * columns, columns).flat_map(|row| split(row, SUM_CHUNK)) {
                self.weight_squares += weights.from(chunk.start).squares::<S, 1>(simd, chunk.len())[0].get();
            }
        }
        totals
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

/// Each of two loops over a group of rows fetches half of the next group, so that memory is never idle. `place` counts the
/// columns of all such loops.
#[inline(always)]
fn fetch_ahead<'w, R: Real, const ROWS: usize>(
    gradient: &[impl Element],
    weights: impl View<'w, R>,
    place: usize,
) {
    View::prefetch(gradient, ROWS * place / 2, ROWS * R::LANES / 2);
    weights.prefetch(ROWS * place / 2, ROWS * R::LANES / 2);
}

/// A mean of values no smaller than ε is no smaller either, unless it was brought in from elsewhere.
#[inline(always)]
pub(super) fn no_less<R: Real>(mean: R, epsilon: f64) -> R {
    if mean < R::of(epsilon) {
        core::hint::cold_path();
        return R::of(epsilon);
    }
    mean
}
