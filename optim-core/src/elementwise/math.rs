//! The arithmetic that a rule is written in.

use core::ops::{Add, Div, Mul, Sub};

use crate::update::Ema;

/// Elementwise arithmetic on weights, gradients and state: a SIMD vector on the CPU, and elsewhere a node of a
/// formula that becomes a shader or a framework's operators.
///
/// `+`, `−`, `*` and `/` take another value or an `f64`, which is rounded to the precision of the state.
pub trait Math:
    Copy
    + sealed::Averaging
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Add<f64, Output = Self>
    + Sub<f64, Output = Self>
    + Mul<f64, Output = Self>
    + Div<f64, Output = Self>
{
    /// The result of a comparison, for each element.
    type Mask: Copy;

    /// `value` in every element, like `torch.full_like`.
    fn full_like(self, value: f64) -> Self;
    /// The absolute value.
    fn abs(self) -> Self;
    /// The square root.
    fn sqrt(self) -> Self;
    /// The smaller of the two.
    fn min(self, other: Self) -> Self;
    /// The larger of the two.
    fn max(self, other: Self) -> Self;
    /// The mask of the elements where `self < other`.
    fn less_than(self, other: Self) -> Self::Mask;
    /// `then` where the mask is set, and `otherwise` elsewhere.
    fn select(mask: Self::Mask, then: Self, otherwise: Self) -> Self;
    /// False only if the mask is set nowhere, so that a rule can pass over a rare [`select`](Self::select).
    fn may_be_set(mask: Self::Mask) -> bool;

    /// The sign: −1, 0 or 1.
    #[inline(always)]
    fn sign(self) -> Self {
        let zero = self.full_like(0.0);
        let not_above = Self::select(self.less_than(zero), self.full_like(-1.0), zero);
        Self::select(zero.less_than(self), self.full_like(1.0), not_above)
    }
}

pub(crate) mod sealed {
    use super::Ema;

    /// What [`Ema`]'s methods are built from.
    pub trait Averaging: Sized {
        /// `self − (1 − β)·self + gained`, rounded as `ema` asks.
        fn decayed_plus(self, ema: &Ema, gained: Self) -> Self;
        /// Zero in place of a subnormal, and in a guarded step the largest number in place of infinity.
        fn in_range(self) -> Self;
        /// The average in `slot`, scaled up for the steps that a device skipped and the host's bias correction counts.
        fn with_skips_made_up(self, slot: usize) -> Self;
        /// True only in the CPU's copy of the loop in which the first two slots alone are stored.
        fn is_usual(&self) -> bool {
            false
        }
        /// True in a framework's operators, where each operation is a pass over memory.
        fn is_unfused(&self) -> bool {
            false
        }
    }
}

impl Ema {
    /// The moving average after this step: `β·average + (1 − β)·new`. It does not stall at a long half-life.
    #[inline(always)]
    pub fn update<V: Math>(&self, average: V, new: V) -> V {
        average.decayed_plus(self, new * self.gain).in_range()
    }

    /// `β·average + (1 − β)·new` for a result that is not stored, such as Nesterov's look-ahead.
    #[inline(always)]
    pub fn look_ahead<V: Math>(&self, average: V, new: V) -> V {
        Self { noise: None, ..*self }.update(average, new)
    }

    /// The bias-corrected average `average / (1 − Πβ)`, given what [`update`](Self::update) returned.
    #[inline(always)]
    pub fn corrected<V: Math>(&self, average: V) -> V {
        average.with_skips_made_up(self.slot) * (1.0 / self.bias_correction)
    }
}
