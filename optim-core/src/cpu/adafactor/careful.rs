//! The factored passes over one row, for coupled decay and for numbers near the ends of their range.
//!
//! They stay out of line, where they cost the ordinary passes nothing.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use super::reader::Reader;
use crate::cpu::norm::SUM_CHUNK;
use crate::cpu::view::View;
use crate::simd::lanes::zero;
use crate::simd::values::for_lanes;
use crate::simd::{Element, Real};

/// `Σ g²`.
#[cold]
#[inline(never)]
pub(super) fn row_squares<'w, R: Real, G: Element<Real = R>>(
    level: Level,
    reader: &Reader<R>,
    gradient: &[G],
    weights: impl View<'w, R>,
) -> f64 {
    let chunk_squares = |(index, gradient): (usize, &[G])| {
        let weights = weights.part(index * SUM_CHUNK, SUM_CHUNK);
        dispatch!(level, simd => squares(simd, reader, gradient, weights))
    };
    gradient.chunks(SUM_CHUNK).enumerate().map(chunk_squares).sum()
}

#[inline(always)]
fn squares<'w, S: Simd, R: Real, G: Element<Real = R>>(
    simd: S,
    reader: &Reader<R>,
    gradient: &[G],
    weights: impl View<'w, R>,
) -> f64 {
    let mut squares = zero::<R, S>(simd);
    for_lanes!(@once simd, R, 0, gradient.len(), lanes => {
        let g = reader.read(lanes, gradient, weights);
        lanes.add_to::<R>(&mut squares, g * g);
    });
    squares.reduce_sum().get()
}

/// Adds g² and g²/r to the two sums of each column.
#[cold]
#[inline(never)]
pub(super) fn add_to_columns<'w, R: Real, G: Element<Real = R>>(
    level: Level,
    reader: &Reader<R>,
    [plain, weighted]: [&mut [R]; 2],
    gradient: &[G],
    weights: impl View<'w, R>,
    inverse_root: R,
) {
    dispatch!(level, simd => for_lanes!(@once simd, R, 0, gradient.len(), lanes => {
        let g = reader.read(lanes, gradient, weights);
        let relative = g * inverse_root;
        lanes.store(lanes.load(plain) + g * g, plain);
        lanes.store(lanes.load(weighted) + relative * relative, weighted);
    }));
}

/// The write to the weights. g/√c is moderate, while the row's two `factors` may be vast and tiny, and so
/// meet in f64 first.
#[cold]
#[inline(never)]
pub(super) fn apply<R: Real, W: Element<Real = R>, G: Element<Real = R>>(
    level: Level,
    reader: &Reader<R>,
    gradient: &[G],
    weights: &mut [W],
    offset: usize,
    column_factors: &[R],
    factors: [f64; 2],
) {
    let root = R::of(libm::sqrt(factors[0]) * libm::sqrt(factors[1]));
    dispatch!(level, simd => for_lanes!(@once simd, R, 0, gradient.len(), lanes => {
        let direction = reader.read(lanes, gradient, &*weights) * lanes.load(column_factors) * root * root;
        reader.writer.apply(lanes, weights, offset, direction);
    }));
}
