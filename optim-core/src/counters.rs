//! What a tensor's state holds beside its buffers.

use crate::error::{Error, non_negative, require};
use crate::update::MOST_SLOTS;

/// The counters of a [`State`](crate::State). With its buffers and its rounding, they are all that a resume needs.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Counters {
    /// The steps taken.
    pub steps: u64,
    /// The bias correction `1 − Πβ` of each slot's moving average. Adafactor keeps its one at place 1.
    pub bias_correction: [f64; MOST_SLOTS],
    /// Under Adam with [8-bit](crate::StateType::Q8) state, the most that `m²/v` can be. Otherwise 0.
    pub bound: f64,
    /// The size of SGD's momentum under a steady gradient of 1, which is `1/(1 − β)` in sum form. It is −1 in
    /// average form, and 0 while the form is not known.
    pub momentum_scale: f64,
    /// Adafactor's floor under `rms w`, for a tensor that started at zero. Otherwise 0.
    pub rms_floor: f64,
    /// The steps that skipped an element or the whole tensor, because of NaN or infinity.
    pub skipped: u64,
    /// How many of the latest steps all did so.
    pub skipped_in_a_row: u64,
}

impl Counters {
    /// `momentum_scale` in average form.
    pub(crate) const AVERAGE_FORM: f64 = -1.0;

    pub(crate) fn check(self) -> Result<Self, Error> {
        for share in self.bias_correction {
            require((0.0..=1.0).contains(&share), "a bias correction", share, "between 0 and 1")?;
        }
        let scale = self.momentum_scale;
        let is_scale = [Self::AVERAGE_FORM, 0.0].contains(&scale) || (1.0..1e30).contains(&scale);
        require(is_scale, "the momentum's scale", scale, "-1, 0, or at least 1")?;
        non_negative("the floor under the weights' rms", self.rms_floor)?;
        require(self.bound >= 0.0, "the moments' bound", self.bound, "zero or more").map(|_| self)
    }

    pub(crate) fn count_skip(&mut self, has_skipped: bool) {
        self.skipped = self.skipped.saturating_add(has_skipped.into());
        self.skipped_in_a_row = if has_skipped { self.skipped_in_a_row.saturating_add(1) } else { 0 };
    }
}
