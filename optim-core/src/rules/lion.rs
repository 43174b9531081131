use crate::beta::{Beta, EmaDecay};
use crate::elementwise::rule::OptionsMut;
use crate::elementwise::{Clock, Elementwise, Ema, Math, Slot};
use crate::state_type::StateType;
use crate::update::DecayForm;

/// Lion (Chen et al., *Symbolic Discovery of Optimization Algorithms*, 2023): the sign of a momentum.
///
/// ```text
/// w ← w − lr·(sign(β₁·m + (1 − β₁)·g) + λ·w)
/// m ← β₂·m + (1 − β₂)·g
/// ```
///
/// This is Optax's `lion`, except that λ is 0 by default. Every weight moves by the whole learning rate, so that
/// is usually a third to a tenth of Adam's.
///
/// ```
/// use optim_core::{HalfLife, Lion};
///
/// let for_any_batch_size = Lion::default().with_beta2(HalfLife::new(1e5)?).with_weight_decay(0.1)?;
/// # Ok::<(), optim_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct Lion {
    beta1: EmaDecay,
    beta2: EmaDecay,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "crate::error::deserialize_non_negative"))]
    weight_decay: f64,
    decay_form: DecayForm,
    state_type: StateType,
}

impl Lion {
    /// Lion with these two decays.
    pub fn new(beta1: impl Into<EmaDecay>, beta2: impl Into<EmaDecay>) -> Self {
        Self {
            beta1: beta1.into(),
            beta2: beta2.into(),
            weight_decay: 0.0,
            decay_form: DecayForm::Decoupled,
            state_type: StateType::FullPrecision,
        }
    }

    /// Sets β₁, the momentum's share in the direction, or its half-life.
    #[must_use]
    pub fn with_beta1(self, decay: impl Into<EmaDecay>) -> Self {
        Self { beta1: decay.into(), ..self }
    }

    /// Sets β₂, the momentum's decay, or its half-life.
    #[must_use]
    pub fn with_beta2(self, decay: impl Into<EmaDecay>) -> Self {
        Self { beta2: decay.into(), ..self }
    }

    getters! {
        /// β₁, or its half-life.
        beta1: EmaDecay,
        /// β₂, or its half-life.
        beta2: EmaDecay,
    }

    shared_methods!(state_type);
}

/// The authors' β₁ = 0.9 and β₂ = 0.99.
impl Default for Lion {
    fn default() -> Self {
        Self::new(Beta::constant(0.9), Beta::constant(0.99))
    }
}

impl Elementwise for Lion {
    const NAME: &'static str = "lion";
    const SLOTS: &'static [Slot] = &[Slot::signed("exp_avg")];
    type Scalars = [Ema; 2];

    fn scalars(&self, clock: &mut Clock) -> [Ema; 2] {
        [clock.interpolation(self.beta1), clock.ema(0, self.beta2)]
    }

    #[inline(always)]
    fn direction<V: Math>([interpolation, momentum]: &[Ema; 2], _: V, gradient: V, state: &mut [V]) -> V {
        let direction = interpolation.look_ahead(state[0], gradient).sign();
        state[0] = momentum.update(state[0], gradient);
        direction
    }

    fn decays(&mut self) -> [Option<&mut EmaDecay>; 2] {
        [Some(&mut self.beta1), Some(&mut self.beta2)]
    }

    fn options(&mut self) -> Option<OptionsMut<'_>> {
        Some(OptionsMut(&mut self.weight_decay, &mut self.decay_form, Some(&mut self.state_type)))
    }
}
