//! The two ends of every kernel: the gradient as the rule sees it, and the write to a weight.

use fearless_simd::prelude::*;

use crate::noise::Noise;
use crate::simd::values::{Options, Place, Values, clip, zero_below};
use crate::simd::{Element, Real};
use crate::update::{DecayForm, Update};

/// An [`Update`] in the precision of the state.
#[derive(Clone, Copy)]
pub(crate) struct Writer<R> {
    learning_rate: R,
    /// At most one of the two decays is set.
    weight_decay: Option<R>,
    coupled_decay: Option<R>,
    is_cautious: bool,
    pub noise: Option<Noise>,
    pub saturates: bool,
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

    /// Whether the rule sees the gradient times `gradient_scale`, and nothing else.
    pub fn only_scales(self) -> bool {
        self.coupled_decay.is_none() && !self.is_prescaled
    }

    pub fn has_coupled_decay(self) -> bool {
        self.coupled_decay.is_some()
    }

    #[inline(always)]
    pub fn scaled<S: Simd>(self, given: Values<R, S>) -> Values<R, S> {
        (if self.is_prescaled { given * R::of(PRESCALE) } else { given }) * self.gradient_scale
    }

    /// A scaled gradient plus any coupled weight decay. It is finite exactly where the gradient is.
    #[inline(always)]
    pub fn with_coupled_decay<S: Simd>(self, scaled: Values<R, S>, old: Values<R, S>) -> Values<R, S> {
        let Some(decay) = self.coupled_decay else { return scaled };
        scaled.abs().simd_le(R::GREATEST).select(clip::<R, S>(scaled + old * decay, R::GREATEST), scaled)
    }

    /// `old − lr·(direction + weight_decay·old)`, for weights whose type holds up to `largest`.
    #[inline(always)]
    pub fn moved<S: Simd>(self, old: Values<R, S>, direction: Values<R, S>, largest: R) -> Values<R, S> {
        // Held finite before each sum and product that could make NaN of an infinity.
        let mut whole = self.saturated::<S>(direction);
        if let Some(decay) = self.weight_decay {
            let mut decaying = old;
            if self.is_cautious {
                // By w's sign alone, as u·w could underflow to zero.
                let agreement = whole * Values::<R, S>::splat(old.token(), R::of(1.0)).copysign(old);
                decaying = zero_below::<R, S>(old, agreement, R::default());
            }
            whole = self.saturated::<S>(whole + decaying * decay);
        }
        let new = old - whole * self.learning_rate;
        // A weight that came in infinite is not passed off as a number.
        if self.saturates { old.abs().simd_gt(largest).select(old, clip::<R, S>(new, largest)) } else { new }
    }

    /// Moves and rounds the weights. `offset` is the index of `weights[0]` in its tensor.
    #[inline(always)]
    pub fn apply<S: Simd, W: Element<Real = R>>(
        self,
        lanes: Place<S>,
        weights: &mut [W],
        offset: usize,
        direction: Values<R, S>,
    ) {
        let old = lanes.stream(weights);
        let mut new = self.moved::<S>(old, direction, W::LARGEST_STORED);
        if self.saturates {
            new = new.abs().simd_le(W::LARGEST_STORED).select(new, old);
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
