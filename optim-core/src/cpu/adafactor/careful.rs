//! The factored passes over one row, for coupled decay and for numbers near the ends of their range.
//!
//! They stay out of line, where they cost the ordinary passes nothing.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use super::Reader;
use crate::cpu::lanes::zero;
use crate::cpu::norm::SUM_CHUNK;
use crate::cpu::values::for_lanes;
use crate::cpu::{Element, Real};

/// `Σ g²`.
#[cold]
#[inline(never)]
pub(super) fn row_squares<R: Real, W: Element<Real = R>, G: Element<Real = R>>(
    level: Level,
    reader: &Reader<R>,
    gradient: &[G],
    weights: &[W],
) -> f64 {
    #[inline(always)]
    fn chunk<S: Simd, R: Real, W: Element<Real = R>, G: Element<Real = R>>(
        simd: S,
        reader: &Reader<R>,
        gradient: &[G],
        weights: &[W],
    ) -> f64 {
        let mut squares = zero::<R, S>(simd);
        for_lanes!(simd, R, gradient.len(), lanes => {
            let g = reader.read(lanes, gradient, weights);
            lanes.add_to::<R>(&mut squares, g * g);
        });
        squares.reduce_sum().get()
    }
    let chunks = gradient.chunks(SUM_CHUNK).zip(weights.chunks(SUM_CHUNK));
    chunks.map(|(gradient, weights)| dispatch!(level, simd => chunk(simd, reader, gradient, weights))).sum()
}

/// Adds g² and g²/r to the two sums of each column.
#[cold]
#[inline(never)]
pub(super) fn add_to_columns<R: Real, W: Element<Real = R>, G: Element<Real = R>>(
    level: Level,
    reader: &Reader<R>,
    [plain, weighted]: [&mut [R]; 2],
    gradient: &[G],
    weights: &[W],
    inverse_root: R,
) {
    dispatch!(level, simd => for_lanes!(simd, R, gradient.len(), lanes => {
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
    dispatch!(level, simd => for_lanes!(simd, R, gradient.len(), lanes => {
        let direction = reader.read(lanes, gradient, weights) * lanes.load(column_factors) * root * root;
        reader.writer.apply(lanes, weights, offset, direction);
    }));
}
