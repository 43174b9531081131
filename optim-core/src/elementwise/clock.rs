//! From half-lives and counters to one step's β and bias correction.

use crate::beta::EmaDecay;
use crate::counters::Counters;
use crate::rounding::RoundingRng;
use crate::update::{Ema, Update};

/// Rounded to nearest, an f32 average ignores values within `2⁻²⁴ / (1 − β)` of itself: 0.4% at this `1 − β`.
const SLOWEST_TO_NEAREST: f64 = 1.0 / 65536.0;

/// One step of one tensor as a rule sees it: the tokens, the step count and each slot's bias correction.
#[derive(Debug)]
pub struct Clock {
    pub(crate) tokens: u64,
    pub(crate) shared_decay: [f64; 2],
    pub(crate) rng: RoundingRng,
    /// As they will be after the step.
    pub(crate) counters: Counters,
    pub(crate) update: Update,
    pub(crate) is_f64: bool,
    pub(crate) raises_zero_floor: bool,
}

impl Clock {
    /// The tokens behind this step's gradient.
    pub fn tokens(&self) -> u64 {
        self.tokens
    }

    /// The number of this step, counted from 1.
    pub fn step(&self) -> u64 {
        self.counters.steps
    }

    /// The least normal number of the state's type, f32 or f64.
    #[inline]
    pub fn least_normal(&self) -> f64 {
        if self.is_f64 { f64::MIN_POSITIVE } else { f32::MIN_POSITIVE.into() }
    }

    /// This step of the moving average in `slot`, whose bias correction it advances. Call it once for a slot.
    #[inline]
    pub fn ema(&mut self, slot: usize, decay: impl Into<EmaDecay>) -> Ema {
        let decay = decay.into();
        self.ema_with(slot, decay, self.complement(decay))
    }

    /// This step's β of `decay`, for an [`Ema::look_ahead`] that has no slot and no bias correction.
    #[inline]
    pub fn interpolation(&mut self, decay: impl Into<EmaDecay>) -> Ema {
        Ema { noise: None, ..self.uncorrected(0, decay.into().complement(self.tokens)) }
    }

    /// This step's `1 − β` of `decay`.
    #[inline]
    pub(crate) fn complement(&self, decay: EmaDecay) -> f64 {
        match decay {
            EmaDecay::HalfLife(half_life) if half_life.tokens() == self.shared_decay[0] => {
                self.shared_decay[1]
            }
            _ => decay.complement(self.tokens),
        }
    }

    /// [`ema`](Self::ema) at a `1 − β` that the rule has worked out from `decay`.
    #[inline]
    pub(crate) fn ema_with(&mut self, slot: usize, decay: EmaDecay, one_minus_beta: f64) -> Ema {
        let bias_correction = decay.bias_correction(self.advance(slot, one_minus_beta));
        Ema { bias_correction, ..self.uncorrected(slot, one_minus_beta) }
    }

    /// Takes one β into a slot's `1 − Πβ`, and returns that.
    #[inline]
    pub(crate) fn advance(&mut self, slot: usize, one_minus_beta: f64) -> f64 {
        let correction = &mut self.counters.bias_correction[slot];
        self.update.progress[slot] = [one_minus_beta, *correction];
        *correction += one_minus_beta * (1.0 - *correction);
        *correction
    }

    /// A step of the average in `slot` that leaves the counters alone.
    #[inline]
    pub(crate) fn uncorrected(&mut self, slot: usize, one_minus_beta: f64) -> Ema {
        let noise = (one_minus_beta < SLOWEST_TO_NEAREST).then(|| self.rng.for_ema(slot));
        self.update.has_usual_emas &= (SLOWEST_TO_NEAREST..0.5).contains(&one_minus_beta);
        Ema { one_minus_beta, gain: one_minus_beta, noise, bias_correction: 1.0, slot }
    }
}
