use crate::backend::{Average, Gradients, Operands, Update, Weights};
use crate::state::RuleInputs;
use crate::{Beta, Decay, DecayForm, Shape, StateType};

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
pub struct Sgd {
    pub(crate) momentum: Decay,
    form: MomentumForm,
    nesterov: bool,
    pub(crate) weight_decay: f64,
    pub(crate) decay_form: DecayForm,
    pub(crate) state_type: StateType,
}

/// How a gradient enters [`Sgd`]'s momentum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MomentumForm {
    /// `m ← β·m + g`, so a steady gradient moves the weights `1/(1 − β)` times as far.
    Sum,
    /// `m ← β·m + (1 − β)·g`, so β leaves the size of a steady step alone.
    Average,
}

impl Sgd {
    /// Plain SGD.
    pub const fn new() -> Self {
        Self {
            momentum: Decay::Beta(Beta::ZERO),
            form: MomentumForm::Sum,
            nesterov: false,
            weight_decay: 0.0,
            decay_form: DecayForm::Decoupled,
            state_type: StateType::Wide,
        }
    }

    /// Adds momentum. At β = 0 none is stored.
    #[must_use]
    pub fn with_momentum(self, decay: impl Into<Decay>, form: MomentumForm) -> Self {
        Self { momentum: decay.into(), form, ..self }
    }

    /// Switches Nesterov's look-ahead on or off. It does nothing without momentum.
    #[must_use]
    pub fn with_nesterov(self, nesterov: bool) -> Self {
        Self { nesterov, ..self }
    }

    shared_methods!(SgdKernel::sgd);
    state_type_method!();

    #[inline]
    pub(crate) fn buffer_lens(&self, shape: Shape) -> [usize; 2] {
        [if self.momentum.is_instant() { 0 } else { self.state_type.buffer_len(shape) }, 0]
    }

    fn scalars(&self, _: Shape, RuleInputs { update, tokens, dice, .. }: RuleInputs<'_>) -> SgdScalars {
        let momentum = (!self.momentum.is_instant()).then(|| {
            let average = Average::of_moment(0, self.momentum.complement(tokens), dice);
            if self.form == MomentumForm::Sum { Average { gain: 1.0, ..average } } else { average }
        });
        SgdScalars { update, momentum, nesterov: self.nesterov }
    }
}

impl Default for Sgd {
    fn default() -> Self {
        Self::new()
    }
}

/// The scalars of one [`Sgd`] step.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct SgdScalars {
    /// How the direction `u` is applied.
    pub update: Update,
    /// How g enters m, or `None` for `u = g`.
    pub momentum: Option<Average>,
    /// Whether u is the new m blended with g once more, or the new m itself.
    pub nesterov: bool,
}

/// The kernel behind [`Sgd`]. The first state buffer is m.
pub trait SgdKernel<W: ?Sized, G: ?Sized>: Weights<W> + Gradients<G> {
    /// Takes one step.
    fn sgd(
        &mut self,
        operands: Operands<'_, W, G, Self::Buffer>,
        scalars: &SgdScalars,
    ) -> Result<(), Self::Error>;
}
