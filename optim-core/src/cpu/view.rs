//! Weights as a kernel reads them, whether they are elements or blocks.

use fearless_simd::Level;
use fearless_simd::prelude::*;

use super::norm::{Norm, SUM_CHUNK};
use crate::elementwise::writer::Writer;
use crate::simd::lanes::{prefetch, zero};
use crate::simd::values::{Place, Values, for_lanes};
use crate::simd::{Element, Real};

/// Weights that are only read.
pub(super) trait View<'a, R: Real>: Copy + Sync {
    fn len(self) -> usize;
    /// Up to `most` of them from `start` on.
    fn part(self, start: usize, most: usize) -> Self;
    fn load<S: Simd>(self, lanes: Place<S>) -> Values<R, S>;
    fn stream<S: Simd>(self, lanes: Place<S>) -> Values<R, S>;
    /// A hint that these weights will be read soon. They may lie past the end.
    fn prefetch(self, start: usize, len: usize);
    /// For whole rows.
    fn add_rows_to(self, norm: &mut Norm, level: Level);
    /// For whole rows: their bytes, and those of one.
    fn rows_as_bytes(self, columns: usize) -> (&'a [u8], usize);

    /// The sum of squares of each of the first `ROWS` stretches of `len`. Side by side, no sum waits for itself.
    #[inline(always)]
    fn squares<S: Simd, const ROWS: usize>(self, simd: S, len: usize) -> [R; ROWS] {
        squares_by_lanes(self, simd, len)
    }

    #[inline(always)]
    fn from(self, start: usize) -> Self {
        self.part(start, usize::MAX)
    }
}

impl<'a, E: Element> View<'a, E::Real> for &'a [E] {
    #[inline(always)]
    fn len(self) -> usize {
        <[E]>::len(self)
    }

    #[inline(always)]
    fn part(self, start: usize, most: usize) -> Self {
        let rest = &self[start..];
        &rest[..most.min(<[E]>::len(rest))]
    }

    #[inline(always)]
    fn load<S: Simd>(self, lanes: Place<S>) -> Values<E::Real, S> {
        lanes.load(self)
    }

    #[inline(always)]
    fn stream<S: Simd>(self, lanes: Place<S>) -> Values<E::Real, S> {
        lanes.stream(self)
    }

    #[inline(always)]
    fn prefetch(self, start: usize, len: usize) {
        for line in 0..(len * size_of::<E>()).div_ceil(64) {
            prefetch(self.as_ptr().wrapping_add(start).wrapping_byte_add(64 * line));
        }
    }

    fn add_rows_to(self, norm: &mut Norm, level: Level) {
        norm.add(level, self, SUM_CHUNK);
    }

    fn rows_as_bytes(self, columns: usize) -> (&'a [u8], usize) {
        (bytemuck::cast_slice(self), columns * size_of::<E>())
    }
}

#[inline(always)]
pub(super) fn squares_by_lanes<'w, S: Simd, R: Real, const ROWS: usize>(
    weights: impl View<'w, R>,
    simd: S,
    len: usize,
) -> [R; ROWS] {
    let (mut rows, mut sums, mut totals) =
        ([weights; ROWS], [zero::<R, S>(simd); ROWS], [R::default(); ROWS]);
    for (index, row) in rows.iter_mut().enumerate() {
        *row = weights.part(index * len, len);
    }
    for_lanes!(simd, R, len, lanes => {
        for (row, sum) in rows.iter().zip(&mut sums) {
            let w = row.load(lanes);
            lanes.add_to::<R>(sum, w * w);
        }
    });
    for (total, sum) in totals.iter_mut().zip(sums) {
        *total = sum.reduce_sum();
    }
    totals
}

/// The gradient as a rule sees it: scaled, and with any coupled weight decay, for which alone the weights are read.
#[inline(always)]
pub(super) fn seen<'w, S: Simd, R: Real>(
    writer: Writer<R>,
    lanes: Place<S>,
    given: Values<R, S>,
    weights: impl View<'w, R>,
) -> Values<R, S> {
    let scaled = writer.scaled::<S>(given);
    if writer.has_coupled_decay() {
        writer.with_coupled_decay::<S>(scaled, weights.load(lanes))
    } else {
        scaled
    }
}
