//! The two ends of every kernel: the gradient as the rule sees it, and the write to a weight.

use fearless_simd::prelude::*;

use super::element::{Element, Real};
use super::stored::View;
use super::values::{Options, Place, Values, clip, zero_below};
use crate::DecayForm;
use crate::backend::{Noise, Update};

/// An [`Update`] in the precision of the state.
#[derive(Clone, Copy)]
pub(super) struct Writer<R> {
    learning_rate: R,
    /// At most one of the two decays is set.
    weight_decay: Option<R>,
    coupled_decay: Option<R>,
    is_cautious: bool,
    noise: Option<Noise>,
    saturates: bool,
    pub gradient_scale: R,
    /// Whether the scale is too small for `R`, as clipping a vast gradient makes it, and so comes in two parts.
    is_prescaled: bool,
}

const PRESCALE: f64 = 1.0 / (1_u128 << 64) as f64;

impl<R: Real> Writer<R> {
    #[inline]
    pub fn new(update: &Update) -> Self {
        let decay = (update.weight_decay != 0.0).then(|| R::of(update.weight_decay));
        let is_coupled = update.decay_form == DecayForm::Coupled;
        let is_prescaled = update.gradient_scale > 0.0 && update.gradient_scale < R::LEAST_NORMAL.get();
        Self {
            learning_rate: R::of(update.learning_rate),
            weight_decay: decay.filter(|_| !is_coupled),
            coupled_decay: decay.filter(|_| is_coupled),
            is_cautious: update.decay_form == DecayForm::Cautious,
            noise: update.noise,
            saturates: update.saturates,
            gradient_scale: R::of(if is_prescaled {
                update.gradient_scale / PRESCALE
            } else {
                update.gradient_scale
            }),
            is_prescaled,
        }
    }

    /// Whether a zero gradient's direction leaves a weight as it is.
    pub fn rests_at_zero(self) -> bool {
        self.weight_decay.is_none() && self.coupled_decay.is_none()
    }

    /// Whether [`gradient`](Self::gradient) only multiplies by `gradient_scale`.
    pub fn only_scales(self) -> bool {
        self.coupled_decay.is_none() && !self.is_prescaled
    }

    /// What the rule sees of `given`: scaled, and with any coupled decay.
    #[inline(always)]
    pub fn gradient<'w, S: Simd>(
        self,
        lanes: Place<S>,
        given: Values<R, S>,
        weights: impl View<'w, R>,
    ) -> Values<R, S> {
        let scaled = if self.is_prescaled { given * R::of(PRESCALE) } else { given } * self.gradient_scale;
        match self.coupled_decay {
            Some(decay) => self.saturated::<S>(scaled + weights.load(lanes) * decay),
            None => scaled,
        }
    }

    /// `w ← w − lr·(direction + weight_decay·w)`. `offset` is the index of `weights[0]` in its tensor.
    #[inline(always)]
    pub fn apply<S: Simd, W: Element<Real = R>>(
        self,
        lanes: Place<S>,
        weights: &mut [W],
        offset: usize,
        direction: Values<R, S>,
    ) {
        let old = lanes.stream(weights);
        // Held finite before each sum and product that could make NaN of an infinity.
        let mut whole = self.saturated::<S>(direction);
        if let Some(decay) = self.weight_decay {
            let mut decaying = old;
            if self.is_cautious {
                // By w's sign alone, as u·w could underflow to zero.
                let agreement = whole * Values::<R, S>::splat(lanes.simd, R::of(1.0)).copysign(old);
                decaying = zero_below::<R, S>(old, agreement, R::default());
            }
            whole = self.saturated::<S>(whole + decaying * decay);
        }
        let mut new = old - whole * self.learning_rate;
        if self.saturates {
            // A weight that came in infinite is not passed off as a number.
            new = old.abs().simd_gt(W::LARGEST_STORED).select(new, clip::<R, S>(new, W::LARGEST_STORED));
        }
        lanes.round(new, weights, self.noise, offset);
    }

    #[inline(always)]
    fn saturated<S: Simd>(self, value: Values<R, S>) -> Values<R, S> {
        if self.saturates { clip::<R, S>(value, R::GREATEST) } else { value }
    }
}

impl<R: Real> Options for Writer<R> {
    #[inline(always)]
    fn is_plain(&self) -> bool {
        self.only_scales() && !self.is_cautious && !self.saturates
    }

    #[inline(always)]
    fn into_plain(self) -> Self {
        Self { coupled_decay: None, is_prescaled: false, is_cautious: false, saturates: false, ..self }
    }
}
