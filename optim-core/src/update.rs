//! The scalars that every kernel shares, whatever its rule.

use crate::noise::Noise;

/// The most slots of state that a rule can have.
pub const MOST_SLOTS: usize = 4;

/// Where the weight decay λ enters a step. Every optimizer takes each form.
///
/// ```
/// use optim_core::{Adam, DecayForm};
///
/// let as_torch_optim_adam = Adam::default().with_weight_decay(1e-4)?.with_decay_form(DecayForm::Coupled);
/// # Ok::<(), optim_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize), serde(rename_all = "snake_case"))]
#[non_exhaustive]
pub enum DecayForm {
    /// Decoupled weight decay, as in AdamW: `w ← w − lr·(u + λ·w)`.
    #[default]
    Decoupled,
    /// An L2 penalty, as in PyTorch's `SGD` and `Adam`: `g ← g + λ·w` after scaling and clipping, before the rule.
    Coupled,
    /// Cautious weight decay (Chen et al.): decoupled, but only where `u·w ≥ 0`, so never against the step.
    Cautious,
}

/// One step of one tensor, apart from its rule: `w ← w − learning_rate·(u + weight_decay·w)`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Update {
    /// This step's learning rate.
    pub learning_rate: f64,
    /// The weight decay λ.
    pub weight_decay: f64,
    /// Where the weight decay enters.
    pub decay_form: DecayForm,
    /// What to multiply the gradient by before any other use.
    pub gradient_scale: f64,
    /// The noise for stochastic rounding of weights of 16 or 8 bits, or `None` to round to nearest.
    pub noise: Option<Noise>,
    /// Whether a weight or a moment that would overflow stops at its type's largest finite value, as in a guarded
    /// step. Otherwise an elementwise rule skips that element.
    pub saturates: bool,
    /// Set if the state's buffers hold 8-bit blocks.
    pub packed_state: Option<PackedState>,
    /// The number of this step, counted from 1.
    pub step: u64,
    /// Whether each moving average has a β above ½ and needs no noise, which a kernel then need not test.
    pub(crate) has_usual_emas: bool,
    /// For each slot: this step's `1 − β`, or 0 if it has no bias correction, and its `1 − Πβ` before this step.
    pub(crate) progress: [[f64; 2]; MOST_SLOTS],
}

impl Update {
    /// A pass that is no step, and rounds nothing.
    pub(crate) const NONE: Self = Self {
        learning_rate: 0.0,
        weight_decay: 0.0,
        decay_form: DecayForm::Decoupled,
        gradient_scale: 1.0,
        noise: None,
        saturates: false,
        packed_state: None,
        step: 0,
        has_usual_emas: true,
        progress: [[0.0; 2]; MOST_SLOTS],
    };

    /// `packed_state`, known to be `None` without the feature, so that no code for 8-bit state is linked.
    #[inline]
    pub(crate) fn packed(&self) -> Option<&PackedState> {
        self.packed_state.as_ref().filter(|_| cfg!(feature = "q8-state"))
    }

    /// The shares `[taken, skipped]` by which a device moves a slot's `lost` in its [ledger](crate::backend::ledger):
    /// to `lost − lost·taken` if it takes this step, and to `lost + (1 − lost)·skipped` if it does not.
    pub fn ledger_shares(&self, slot: usize) -> [f64; 2] {
        let [one_minus_beta, before] = self.progress[slot];
        let taken = if one_minus_beta > 0.0 {
            one_minus_beta / (before + one_minus_beta * (1.0 - before))
        } else {
            0.0
        };
        [taken, taken * (1.0 - before)]
    }
}

/// What a kernel needs for the blocks of [`StateType::Q8`](crate::StateType::Q8), which slots 0 and 1 can hold.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct PackedState {
    /// The noise for rounding each slot, by the element's index in the tensor.
    pub noise: [Noise; 2],
    /// Whether each slot's bytes give a bit to a sign.
    pub is_signed: [bool; 2],
    /// Before the step, slot 0 is held within this times the root of slot 1. It is infinite except under Adam.
    pub first_bound: f64,
}

/// One step of an exponential moving average: `average ← average − one_minus_beta·average + gain·new`.
///
/// A rule gets it from its [`Clock`](crate::elementwise::Clock).
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Ema {
    /// `1 − β`, which keeps its digits in f32 where β would not.
    pub one_minus_beta: f64,
    /// The new value's weight. It is `1 − β`, except for momentum in sum form.
    pub gain: f64,
    /// Set when `1 − β` is so small that an f32 average would stall if it were rounded to nearest. The new
    /// average is then rounded stochastically, with [`Noise::fraction`] of the element's index in its buffer.
    pub noise: Option<Noise>,
    /// The bias correction `1 − Πβ`, over all steps up to and with this one.
    pub(crate) bias_correction: f64,
    /// The slot that holds the average.
    pub(crate) slot: usize,
}

impl Ema {
    /// The average after `new` has entered it, in f64.
    pub(crate) fn blend(self, average: f64, new: f64) -> f64 {
        (average - self.one_minus_beta * average) + self.gain * new
    }
}
