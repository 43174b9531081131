use crate::beta::{Beta, EmaDecay, HalfLife};
use crate::counters::Counters;
use crate::elementwise::rule::OptionsMut;
use crate::elementwise::{Clock, Elementwise, Ema, Math, Slot};
use crate::error::{Error, non_negative};
use crate::state_type::StateType;
use crate::update::DecayForm;

/// Adam (Kingma and Ba, 2014), and with weight decay, [`AdamW`] (Loshchilov and Hutter, 2017).
///
/// ```text
/// m ← β₁·m + (1 − β₁)·g      m̂ = m / (1 − Πβ₁)
/// v ← β₂·v + (1 − β₂)·g²     v̂ = v / (1 − Πβ₂)
///
/// w ← w − lr·(m̂ / (√v̂ + ε) + λ·w)
/// ```
///
/// With fixed betas this is PyTorch's `AdamW` and Optax's `adamw`, except that λ is 0 by default.
/// With a [`HalfLife`], each step's β follows its tokens, and the products run over all steps so far.
///
/// After a gradient stops, the step goes as `(β₁/√β₂)ᵗ`. So that it cannot grow, a β₂ that comes from a half-life
/// or from rescaling is at least that step's β₁². One from [`Beta::new`] is taken as given.
///
/// ```
/// use optim_core::{Adam, Beta, HalfLife};
///
/// let for_any_batch_size = Adam::new(Beta::new(0.9)?, HalfLife::new(10e6)?);
/// assert_eq!(for_any_batch_size, Adam::default());
/// let as_in_pytorch = Adam::default().with_beta2(Beta::new(0.999)?).with_weight_decay(0.01)?;
/// assert_eq!((as_in_pytorch.beta1(), as_in_pytorch.epsilon()), (Beta::new(0.9)?.into(), 1e-8));
/// # Ok::<(), optim_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct Adam {
    beta1: EmaDecay,
    beta2: EmaDecay,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "crate::error::deserialize_non_negative"))]
    epsilon: f64,
    amsgrad: bool,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "crate::error::deserialize_non_negative"))]
    weight_decay: f64,
    decay_form: DecayForm,
    state_type: StateType,
}

/// AdamW, which is [`Adam`]: its weight decay is decoupled, and 0 until [`Adam::with_weight_decay`] sets it.
pub type AdamW = Adam;

impl Adam {
    /// Adam with these decays and ε = 10⁻⁸. At β₁ = 0 the first moment is not stored.
    pub fn new(beta1: impl Into<EmaDecay>, beta2: impl Into<EmaDecay>) -> Self {
        Self {
            beta1: beta1.into(),
            beta2: beta2.into(),
            epsilon: 1e-8,
            amsgrad: false,
            weight_decay: 0.0,
            decay_form: DecayForm::Decoupled,
            state_type: StateType::FullPrecision,
        }
    }

    /// Sets the first moment's β₁, or its half-life.
    #[must_use]
    pub fn with_beta1(self, decay: impl Into<EmaDecay>) -> Self {
        Self { beta1: decay.into(), ..self }
    }

    /// Sets the second moment's β₂, or its half-life.
    #[must_use]
    pub fn with_beta2(self, decay: impl Into<EmaDecay>) -> Self {
        Self { beta2: decay.into(), ..self }
    }

    /// Sets ε, which is added outside the square root.
    pub fn with_epsilon(self, epsilon: f64) -> Result<Self, Error> {
        Ok(Self { epsilon: non_negative("epsilon", epsilon)?, ..self })
    }

    /// Switches AMSGrad (Reddi et al., 2018) on or off: the largest v so far takes the place of v.
    ///
    /// As in PyTorch, the maximum comes before the bias correction. Optax's `amsgrad` takes it after.
    #[must_use]
    pub fn with_amsgrad(self, amsgrad: bool) -> Self {
        Self { amsgrad, ..self }
    }

    getters! {
        /// β₁, or its half-life.
        beta1: EmaDecay,
        /// β₂, or its half-life.
        beta2: EmaDecay,
        /// ε.
        epsilon: f64,
        /// Whether this is AMSGrad.
        amsgrad: bool,
    }

    shared_methods!(state_type);

    /// The most that `1 − β₂` may be, beside this `1 − β₁`.
    #[inline]
    pub(crate) fn fastest_beta2(&self, one_minus_beta1: f64) -> f64 {
        if self.beta2.is_derived() { one_minus_beta1 * (2.0 - one_minus_beta1) } else { 1.0 }
    }
}

/// The paper's advice: β₁ = 0.9, a second-moment half-life of 10M tokens, and no weight decay.
impl Default for Adam {
    fn default() -> Self {
        Self::new(Beta::constant(0.9), HalfLife::PAPER)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct AdamScalars {
    first: Ema,
    /// False to use the gradient in place of m.
    has_first: bool,
    second: Ema,
    amsgrad: bool,
    /// Both bias corrections, taken out of the fraction and of ε.
    correction: f64,
    epsilon: f64,
    /// The limits of the state's type.
    least_normal: f64,
    half_largest: f64,
    half_largest_root: f64,
}

impl AdamScalars {
    /// Whether all that v can have lost to underflow is under a ten-millionth of ε, once its root is taken.
    fn epsilon_hides_underflow(&self) -> bool {
        let lost = self.least_normal * self.second.bias_correction / self.second.one_minus_beta;
        libm::sqrt(lost) < 1e-7 * self.epsilon
    }
}

impl Elementwise for Adam {
    const NAME: &'static str = "adam";
    const SLOTS: &'static [Slot] =
        &[Slot::signed("exp_avg"), Slot::non_negative("exp_avg_sq"), Slot::non_negative("max_exp_avg_sq")];
    type Scalars = AdamScalars;

    #[inline(always)]
    fn scalars(&self, clock: &mut Clock) -> AdamScalars {
        let one_minus_beta1 = self.beta1.complement(clock.tokens);
        let one_minus_beta2 = clock.complement(self.beta2).min(self.fastest_beta2(one_minus_beta1));
        match clock.update.packed_state.as_mut().filter(|_| cfg!(feature = "q8-state")) {
            Some(packed) => {
                packed.first_bound =
                    libm::sqrt(advance_bound(&mut clock.counters, one_minus_beta1, one_minus_beta2))
            }
            None => clock.counters.bound = 0.0,
        }
        let first = clock.ema_with(0, self.beta1, one_minus_beta1);
        let second = clock.ema_with(1, self.beta2, one_minus_beta2);
        let root_correction = 1.0 / libm::sqrt(second.bias_correction);
        let [largest, largest_root] = match clock.is_f64 {
            true => [f64::MAX, const { 1.340_780_792_994_259_7e154_f64.next_down() }],
            false => [f32::MAX.into(), const { ((1_u128 << 64) as f32).next_down() as f64 }],
        };
        AdamScalars {
            first,
            has_first: !self.beta1.is_instant(),
            second,
            amsgrad: self.amsgrad,
            correction: 1.0 / first.bias_correction / root_correction,
            // Never zero, so that a zero gradient does not give 0/0.
            epsilon: (self.epsilon / root_correction).max(clock.least_normal()),
            least_normal: clock.least_normal(),
            half_largest: largest / 2.0,
            half_largest_root: largest_root / 2.0,
        }
    }

    /// A step is bounded only while v keeps up with m, and g² leaves the range of a float long before g does.
    /// So g is clipped where v would overflow, and v gains at least the least normal number wherever m or g is not zero.
    #[inline(always)]
    fn direction<V: Math>(scalars: &AdamScalars, _: V, mut g: V, state: &mut [V]) -> V {
        let AdamScalars { first, second, half_largest_root: limit, .. } = scalars;
        let mut gained = g * second.gain * g;
        let overflows = g.full_like(scalars.half_largest).less_than(state[1] + gained);
        if V::may_be_set(overflows) {
            g = V::select(overflows, g.min(g.full_like(*limit)).max(g.full_like(-limit)), g);
            gained = g * second.gain * g;
        }
        let (mut m, mut size) = (g, g.abs());
        if g.is_usual() || scalars.has_first {
            size = size + state[0].abs();
            state[0] = first.update(state[0], g);
            m = state[0].with_skips_made_up(0);
        }
        if !(g.is_unfused() && scalars.epsilon_hides_underflow()) {
            gained = gained.max(size.min(g.full_like(scalars.least_normal)));
        }
        state[1] = state[1].decayed_plus(second, gained);
        let mut v = state[1];
        if !g.is_usual() && scalars.amsgrad {
            v = v.max(state[2]);
            state[2] = v;
        }
        m / (v.with_skips_made_up(1).sqrt() + scalars.epsilon) * scalars.correction
    }

    #[inline]
    fn stores(&self, slot: usize) -> bool {
        [!self.beta1.is_instant(), true, self.amsgrad][slot]
    }

    fn decays(&mut self) -> [Option<&mut EmaDecay>; 2] {
        [Some(&mut self.beta1), Some(&mut self.beta2)]
    }

    #[inline]
    fn options(&mut self) -> Option<OptionsMut<'_>> {
        Some(OptionsMut(&mut self.weight_decay, &mut self.decay_form, Some(&mut self.state_type)))
    }
}

/// Takes [`Counters::bound`] through a step with these two `1 − β`, and returns what it was.
///
/// With `m = Σ aᵢgᵢ` and `v = Σ bᵢgᵢ²`, Cauchy and Schwarz give `m² ≤ v·Σ aᵢ²/bᵢ`.
#[inline(never)]
fn advance_bound(counters: &mut Counters, first: f64, second: f64) -> f64 {
    let ([one, other, ..], own) = (counters.bias_correction, first * first / second);
    let ratio = if first == 1.0 { 0.0 } else { (1.0 - first) * (1.0 - first) / (1.0 - second) };
    if counters.bound == 0.0 && other > 0.0 {
        // The state has come from full precision, and its steps are taken to have had these betas.
        let series = (1.0 - (1.0 - one) * (1.0 - one) / (1.0 - other)) / (1.0 - ratio);
        counters.bound = (own * series).max(one * one / other);
    }
    let before = counters.bound;
    counters.bound = own + if before == 0.0 || ratio == 0.0 { 0.0 } else { before * ratio };
    before
}
