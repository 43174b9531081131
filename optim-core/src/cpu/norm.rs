//! Sums of squares that neither stall on long inputs nor overflow on large ones.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use crate::simd::Element;
use crate::simd::element::sealed::Arithmetic;
use crate::simd::lanes::zero;
use crate::simd::values::for_lanes;

/// The elements summed in the state's precision before the sum moves to f64.
pub(super) const SUM_CHUNK: usize = 4096;

/// A Euclidean norm in the making.
#[derive(Clone, Copy, Default)]
pub(super) struct Norm {
    sum_of_squares: f64,
    /// The norm of the chunks whose squares left the range of their type.
    extreme: f64,
}

impl Norm {
    pub fn add<E: Element>(&mut self, level: Level, values: &[E], granule: usize) {
        let (small, large) = (E::Real::LEAST_NORMAL.get() * 1e16, E::Real::GREATEST.get() * 1e-16);
        for chunk in values.chunks(granule).flat_map(|granule| granule.chunks(SUM_CHUNK)) {
            let sum = scaled_squares(level, chunk, 1.0);
            if (small..large).contains(&sum) {
                self.sum_of_squares += sum;
            } else {
                let scale = if sum < small { E::Real::RESCALE } else { 1.0 / E::Real::RESCALE };
                self.extreme =
                    libm::hypot(self.extreme, libm::sqrt(scaled_squares(level, chunk, scale)) / scale);
            }
        }
    }

    /// For a sum that is known to be in range.
    pub fn add_squares(&mut self, sum: f64) {
        self.sum_of_squares += sum;
    }

    pub fn get(self) -> f64 {
        libm::hypot(libm::sqrt(self.sum_of_squares), self.extreme)
    }

    /// The root mean square of `count` values, which is finite if they are.
    pub fn rms(self, count: usize) -> f64 {
        (self.get() / libm::sqrt(count as f64)).min(f64::MAX)
    }
}

fn scaled_squares<E: Element>(level: Level, values: &[E], scale: f64) -> f64 {
    dispatch!(level, simd => sum_of_squares(simd, values, E::Real::of(scale)))
}

/// `Σ (scale·x)²` over at most [`SUM_CHUNK`] values.
#[inline(always)]
fn sum_of_squares<S: Simd, E: Element>(simd: S, values: &[E], scale: E::Real) -> f64 {
    let mut sums = zero::<E::Real, S>(simd);
    for_lanes!(simd, E::Real, values.len(), lanes => {
        let x = lanes.stream(values) * scale;
        lanes.add_to::<E::Real>(&mut sums, x * x);
    });
    sums.reduce_sum().get()
}
