//! The scalars of the two kernels that are not elementwise.

use crate::shape::Shape;
use crate::update::{Ema, Update};

/// The scalars of one [`Adafactor`](crate::Adafactor) step.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct AdafactorScalars {
    /// How the direction `u` is applied.
    pub update: Update,
    /// How new values enter r and c, or v. The bias correction is already in it.
    pub second_moment: Ema,
    /// Whether the state is r and c in slots 0 and 1, or a whole v in slot 2.
    pub factored: bool,
    /// If set, the tensor is a shard of one of this shape, which each mean and rms has to cover. A kernel that cannot
    /// sum over ranks refuses it.
    pub whole: Option<Shape>,
    /// What is added to g².
    pub epsilon: f64,
    /// If set, u is divided by `max(1, rms u / this)`.
    pub clipping_threshold: Option<f64>,
    /// If set, u is multiplied by the larger of this and `rms w`.
    pub least_weight_rms: Option<f64>,
    /// What takes the place of `least_weight_rms` from a step on at which all weights are zero, or 0 for nothing.
    pub zero_floor: f64,
}

impl AdafactorScalars {
    /// The size to which a finite gradient's elements are clipped, so that no sum of their squares along a
    /// row or a column passes `largest`, the largest number of the state's type.
    pub fn gradient_limit(&self, shape: Shape, largest: f64) -> f64 {
        let shape = self.whole.unwrap_or(shape);
        let terms = if self.factored { shape.rows().max(shape.columns()) } else { 1 };
        libm::sqrt(largest / (2 * terms) as f64)
    }

    /// What to multiply u by, given the two root mean squares.
    pub fn direction_scale(&self, direction_rms: f64, weight_rms: f64) -> f64 {
        let clipping = self.clipping_threshold.map_or(1.0, |threshold| (direction_rms / threshold).max(1.0));
        let weight_rms = if weight_rms == 0.0 { self.zero_floor } else { weight_rms };
        self.least_weight_rms.map_or(1.0, |least| weight_rms.max(least)) / clipping
    }
}

/// The scalars of one [`Muon`](crate::Muon) step.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct MuonScalars {
    /// How the direction `u` is applied.
    pub update: Update,
    /// How g enters m.
    pub momentum: Ema,
    /// Whether X starts as the new m blended with g once more, or as the new m itself.
    pub nesterov: bool,
    /// Each matrix is divided by its Frobenius norm plus this. The bias correction is already in it.
    pub epsilon: f64,
    /// a, b and c in `X ← a·X + (b·A + c·A²)·X`.
    pub coefficients: [f64; 3],
    /// The steps of the Newton–Schulz iteration.
    pub steps: usize,
    /// `u = X·direction_scale`.
    pub direction_scale: f64,
    /// Whether the factors of the products may be rounded to bf16. A kernel need not do so.
    pub allows_bf16: bool,
}
