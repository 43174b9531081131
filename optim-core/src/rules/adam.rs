use crate::backend::{Average, Gradients, Operands, Update, Weights};
use crate::error::non_negative;
use crate::state::{Counters, RuleInputs};
use crate::{Beta, Decay, DecayForm, Error, HalfLife, Shape, StateType};

/// Adam (Kingma and Ba, 2014), and with weight decay, AdamW (Loshchilov and Hutter, 2017).
///
/// ```text
/// m ← β₁·m + (1 − β₁)·g      m̂ = m / (1 − Πβ₁)
/// v ← β₂·v + (1 − β₂)·g²     v̂ = v / (1 − Πβ₂)
///
/// w ← w − lr·(m̂ / (√v̂ + ε) + λ·w)
/// ```
///
/// With fixed rates this is PyTorch's `AdamW` and Optax's `adamw`, except that λ is 0 by default.
/// With a [`HalfLife`], each step's β follows its tokens, and the products run over all steps so far.
///
/// ```
/// use optim_core::{Adam, Beta, HalfLife};
///
/// let for_any_batch_size = Adam::new(Beta::new(0.9)?, HalfLife::new(10e6)?);
/// assert_eq!(for_any_batch_size, Adam::default());
/// let as_in_pytorch = Adam::new(Beta::new(0.9)?, Beta::new(0.999)?).with_weight_decay(0.01)?;
/// # Ok::<(), optim_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Adam {
    pub(crate) first_moment: Decay,
    pub(crate) second_moment: Decay,
    epsilon: f64,
    pub(crate) weight_decay: f64,
    pub(crate) decay_form: DecayForm,
    pub(crate) state_type: StateType,
}

impl Adam {
    /// Adam with these decays and ε = 10⁻⁸. At β₁ = 0 the first moment is not stored.
    pub fn new(first_moment: impl Into<Decay>, second_moment: impl Into<Decay>) -> Self {
        Self {
            first_moment: first_moment.into(),
            second_moment: second_moment.into(),
            epsilon: 1e-8,
            weight_decay: 0.0,
            decay_form: DecayForm::Decoupled,
            state_type: StateType::Wide,
        }
    }

    /// Sets ε, which is added outside the square root.
    pub fn with_epsilon(self, epsilon: f64) -> Result<Self, Error> {
        Ok(Self { epsilon: non_negative("epsilon", epsilon)?, ..self })
    }

    shared_methods!(AdamKernel::adam);
    state_type_method!();

    #[inline]
    pub(crate) fn buffer_lens(&self, shape: Shape) -> [usize; 2] {
        let len = self.state_type.buffer_len(shape);
        [if self.first_moment.is_instant() { 0 } else { len }, len]
    }

    #[inline(always)]
    fn scalars(
        &self,
        _: Shape,
        RuleInputs { mut update, tokens, dice, counters }: RuleInputs<'_>,
    ) -> AdamScalars {
        let (first, second) = (self.first_moment.complement(tokens), self.second_moment.complement(tokens));
        match &mut update.packed_state {
            Some(packed) => packed.first_bound = libm::sqrt(advance_bound(counters, first, second)),
            None => counters.bound = 0.0,
        }
        AdamScalars {
            update,
            first_moment: (!self.first_moment.is_instant()).then(|| Average::of_moment(0, first, dice)),
            second_moment: Average::of_moment(1, second, dice),
            first_correction: 1.0 / self.first_moment.correction(counters.fill(0, first)),
            root_correction: 1.0 / libm::sqrt(self.second_moment.correction(counters.fill(1, second))),
            epsilon: self.epsilon,
        }
    }
}

/// Takes [`Counters::bound`] through a step with these two `1 − β`, and returns what it was.
///
/// With `m = Σ aᵢgᵢ` and `v = Σ bᵢgᵢ²`, Cauchy and Schwarz give `m² ≤ v·Σ aᵢ²/bᵢ`.
#[inline(never)]
fn advance_bound(counters: &mut Counters, first: f64, second: f64) -> f64 {
    let ([one, other], own) = (counters.filled, first * first / second);
    let ratio = if first == 1.0 { 0.0 } else { (1.0 - first) * (1.0 - first) / (1.0 - second) };
    if counters.bound == 0.0 && other > 0.0 {
        // The state has come from wide averages, whose steps are taken to have had these rates.
        let series = (1.0 - (1.0 - one) * (1.0 - one) / (1.0 - other)) / (1.0 - ratio);
        counters.bound = (own * series).max(one * one / other);
    }
    let before = counters.bound;
    counters.bound = own + if before == 0.0 || ratio == 0.0 { 0.0 } else { before * ratio };
    before
}

/// The paper's advice: β₁ = 0.9, a second-moment half-life of 10M tokens, and no weight decay.
impl Default for Adam {
    fn default() -> Self {
        Self::new(Beta::constant(0.9), HalfLife::PAPER)
    }
}

/// The scalars of one [`Adam`] step: `u = m·first_correction / (√v·root_correction + epsilon)`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct AdamScalars {
    /// How the direction `u` is applied.
    pub update: Update,
    /// How g enters m, or `None` to use g in place of m.
    pub first_moment: Option<Average>,
    /// How g² enters v.
    pub second_moment: Average,
    /// `1 / (1 − Πβ₁)`.
    pub first_correction: f64,
    /// `1 / √(1 − Πβ₂)`.
    pub root_correction: f64,
    /// ε.
    pub epsilon: f64,
}

/// The kernel behind [`Adam`]. The state buffers are m and v.
///
/// A step is bounded only while v keeps up with m, and g² leaves the range of a float long before g does.
/// So this project's kernels clip a finite g to half the root of the largest number where v could pass half
/// that number, and add at least the least normal number to v wherever m or g is not zero.
pub trait AdamKernel<W: ?Sized, G: ?Sized>: Weights<W> + Gradients<G> {
    /// Takes one step.
    fn adam(
        &mut self,
        operands: Operands<'_, W, G, Self::Buffer>,
        scalars: &AdamScalars,
    ) -> Result<(), Self::Error>;
}
