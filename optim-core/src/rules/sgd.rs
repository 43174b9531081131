use crate::beta::{Beta, EmaDecay};
use crate::counters::Counters;
use crate::elementwise::rule::{Descent, OptionsMut};
use crate::elementwise::{Clock, Elementwise, Ema, Math, Slot};
use crate::state_type::StateType;
use crate::update::DecayForm;

/// Stochastic gradient descent. Without momentum it has no state at all.
///
/// ```text
/// plain      u = g
/// momentum   m ← β·m + k·g     u = m       k = 1 in sum form, 1 − β in average form
/// Nesterov   m ← β·m + k·g     u = β·m + k·g
///
/// w ← w − lr·(u + λ·w)
/// ```
///
/// The paper finds plain SGD on a par with Adam at batch size 1. PyTorch's and Optax's momentum is
/// the sum form. PyTorch adds its weight decay to the gradient, which here is [`DecayForm::Coupled`].
///
/// ```
/// use optim_core::{Cpu, Sgd, Shape, State, Step};
///
/// let (sgd, mut weights) = (Sgd::new(), [1.0_f32, 2.0]);
/// let mut state = State::in_memory(sgd, Shape::vector(2)?, &mut [])?;
/// sgd.step(&mut Cpu::new(), &mut state, &mut weights, &[1.0_f32, -1.0], Step::new(0.5, 1)?)?;
/// assert_eq!(weights, [0.5, 2.5]);
/// # Ok::<(), optim_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct Sgd {
    momentum: EmaDecay,
    momentum_form: MomentumForm,
    nesterov: bool,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "crate::error::deserialize_non_negative"))]
    weight_decay: f64,
    decay_form: DecayForm,
    state_type: StateType,
}

/// How a gradient enters [`Sgd`]'s momentum. State of one form is refused by the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize), serde(rename_all = "snake_case"))]
#[non_exhaustive]
pub enum MomentumForm {
    /// `m ← β·m + g`, so a steady gradient moves the weights `1/(1 − β)` times as far.
    ///
    /// Under a half-life, β is that of the state's first step. A step of other length scales g to keep that size.
    Sum,
    /// `m ← β·m + (1 − β)·g`, so β leaves the size of a steady step alone.
    Average,
}

impl Sgd {
    /// Plain SGD.
    pub const fn new() -> Self {
        Self {
            momentum: EmaDecay::Beta(Beta::ZERO),
            momentum_form: MomentumForm::Sum,
            nesterov: false,
            weight_decay: 0.0,
            decay_form: DecayForm::Decoupled,
            state_type: StateType::FullPrecision,
        }
    }

    /// Adds momentum. At β = 0 none is stored.
    #[must_use]
    pub fn with_momentum(self, decay: impl Into<EmaDecay>, form: MomentumForm) -> Self {
        Self { momentum: decay.into(), momentum_form: form, ..self }
    }

    /// Switches Nesterov's look-ahead on or off. It does nothing without momentum.
    #[must_use]
    pub fn with_nesterov(self, nesterov: bool) -> Self {
        Self { nesterov, ..self }
    }

    getters! {
        /// The momentum's β, or its half-life.
        momentum: EmaDecay,
        /// How a gradient enters the momentum.
        momentum_form: MomentumForm,
        /// Whether the momentum is Nesterov's.
        nesterov: bool,
    }

    shared_methods!(state_type);

    fn momentum_ema(&self, clock: &mut Clock) -> Ema {
        let ema = clock.uncorrected(0, self.momentum.complement(clock.tokens));
        let (scale, own_scale) = (&mut clock.counters.momentum_scale, 1.0 / ema.one_minus_beta);
        if self.momentum_form == MomentumForm::Average {
            *scale = Counters::AVERAGE_FORM;
            return ema;
        }
        if *scale == 0.0 || matches!(self.momentum, EmaDecay::Beta(_)) {
            *scale = own_scale;
        }
        Ema { gain: if *scale == own_scale { 1.0 } else { ema.one_minus_beta * *scale }, ..ema }
    }
}

impl Default for Sgd {
    fn default() -> Self {
        Self::new()
    }
}

impl Elementwise for Sgd {
    const NAME: &'static str = "sgd";
    const SLOTS: &'static [Slot] = &[Slot::signed("momentum_buffer")];
    /// The momentum, if there is any, and whether it is Nesterov's.
    type Scalars = Option<(Ema, bool)>;

    #[inline]
    fn scalars(&self, clock: &mut Clock) -> Self::Scalars {
        self.stores(0).then(|| (self.momentum_ema(clock), self.nesterov))
    }

    #[inline(always)]
    fn direction<V: Math>(scalars: &Self::Scalars, _: V, gradient: V, state: &mut [V]) -> V {
        let Some((momentum, nesterov)) = scalars else { return gradient };
        state[0] = momentum.update(state[0], gradient);
        if *nesterov { momentum.look_ahead(state[0], gradient) } else { state[0] }
    }

    #[inline]
    fn stores(&self, _: usize) -> bool {
        !self.momentum.is_instant()
    }

    fn decays(&mut self) -> [Option<&mut EmaDecay>; 2] {
        [Some(&mut self.momentum), None]
    }

    fn options(&mut self) -> Option<OptionsMut<'_>> {
        Some(OptionsMut(&mut self.weight_decay, &mut self.decay_form, Some(&mut self.state_type)))
    }

    fn descent(&self) -> Option<Descent> {
        Some(match self.momentum_form {
            _ if !self.stores(0) => Descent::Plain,
            MomentumForm::Sum => Descent::Sum,
            MomentumForm::Average => Descent::Average,
        })
    }
}
