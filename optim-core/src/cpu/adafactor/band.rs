//! Factored Adafactor's first pass, over one band of rows.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use super::careful;
use super::reader::Reader;
use crate::backend::AdafactorScalars;
use crate::cpu::norm::SUM_CHUNK;
use crate::cpu::view::View;
use crate::elementwise::blend::blend_one;
use crate::simd::lanes::{prefetch, zero};
use crate::simd::values::for_lanes;
use crate::simd::{Element, Real};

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

/// A mean of values no smaller than ε is no smaller either, unless it was brought in from elsewhere.
#[inline(always)]
pub(super) fn no_less<R: Real>(mean: R, epsilon: f64) -> R {
    if mean < R::of(epsilon) {
        core::hint::cold_path();
        return R::of(epsilon);
    }
    mean
}
