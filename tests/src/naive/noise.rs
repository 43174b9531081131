//! Rounding errors of a chosen size, which show how far a faithful implementation can stray on a case.

use std::cell::Cell;

/// The largest relative error that each kind of value gets. The default has none.
#[derive(Clone, Debug, Default)]
pub struct Noise {
    pub arithmetic: f64,
    /// Of β, and so a far larger one of `1 − β`.
    pub beta: f64,
    /// Of a matmul's operands and results.
    pub matmul: f64,
    /// Of the state between steps.
    pub state: f64,
    /// Of the weights between steps, and the size below which their type has no more digits.
    pub weights: f64,
    pub least_normal_weight: f64,
    /// Seeds `2n` and `2n + 1` give opposite errors, so that one of them crosses any threshold within reach.
    pub seed: u64,
    pub draws: Cell<u64>,
}

impl Noise {
    /// A number from −1 to 1 that is the same for `place` throughout a run. It is SplitMix64's.
    pub(super) fn fixed(&self, place: u64) -> f64 {
        let x = place.wrapping_add(self.seed >> 1 << 48).wrapping_add(1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let x = (x ^ (x >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let x = (x ^ (x >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        x as i64 as f64 / i64::MAX as f64 * if self.seed.is_multiple_of(2) { 1.0 } else { -1.0 }
    }

    /// A new error of at most `size`.
    pub(super) fn error(&self, size: f64) -> f64 {
        if size == 0.0 {
            0.0
        } else {
            size * self.fixed((1 << 47) + self.draws.replace(self.draws.get() + 1))
        }
    }

    pub(super) fn rounded(&self, value: f64) -> f64 {
        value + self.error(self.arithmetic * value)
    }

    pub(super) fn sum(&self, terms: impl ExactSizeIterator<Item = f64>) -> f64 {
        let growth = (terms.len() as f64).sqrt() / 2.0;
        terms.sum::<f64>() * (1.0 + self.error(self.arithmetic * growth.max(1.0)))
    }

    /// The error of a β in one of its uses. Half is the same in each step, as that of a rounded constant is.
    pub(super) fn of_beta(&self, usage: u64) -> f64 {
        (self.beta * self.fixed((1 << 46) + usage) + self.error(self.beta)) / 2.0
    }

    /// A weight as it is stored. Under half of the seeds each errs the same way in every step, which is the worst
    /// that rounding can do unless the weight oscillates.
    pub(super) fn stored(&self, index: usize, weight: f64) -> f64 {
        let way = if self.seed & 2 == 0 { self.fixed(index as u64) } else { self.error(1.0) };
        weight + self.weights * weight.abs().max(self.least_normal_weight) * way.signum()
    }
}
