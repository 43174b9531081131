//! Weights as a kernel reads them, whether they are elements or blocks.

use fearless_simd::Level;
use fearless_simd::prelude::*;

use super::norm::{Norm, SUM_CHUNK};
use crate::elementwise::writer::Writer;
use crate::simd::values::{Place, Values};
use crate::simd::{Element, Real};

/// Weights that are only read.
pub(super) trait View<'a, R: Real>: Copy + Sync {
    fn len(self) -> usize;
    /// Up to `most` of them from `start` on.
    fn part(self, start: usize, most: usize) -> Self;
    fn load<S: Simd>(self, lanes: Place<S>) -> Values<R, S>;
    fn stream<S: Simd>(self, lanes: Place<S>) -> Values<R, S>;
    /// For whole rows.
    fn add_rows_to(self, norm: &mut Norm, level: Level);
    /// For whole rows: their bytes, and those of one.
    fn rows_as_bytes(self, columns: usize) -> (&'a [u8], usize);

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

    fn add_rows_to(self, norm: &mut Norm, level: Level) {
        norm.add(level, self, SUM_CHUNK);
    }

    fn rows_as_bytes(self, columns: usize) -> (&'a [u8], usize) {
        (bytemuck::cast_slice(self), columns * size_of::<E>())
    }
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
