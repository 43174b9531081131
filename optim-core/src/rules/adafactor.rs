use crate::backend::{Average, Gradients, Operands, Update, Weights};
use crate::error::require;
use crate::state::RuleInputs;
use crate::{Decay, DecayForm, Error, HalfLife, Shape};

/// Adafactor (Shazeer and Stern, 2018): Adam's scaling from one number a row and one a column.
///
/// ```text
/// s = g² + 1e-30
/// factored    r ← r + a·(row means of s − r)
///             c ← c + a·(column means of s − c)      u = g / (√(r / mean r)·√c)
/// otherwise   v ← v + a·(s − v)                      u = g / √v
///
/// u ← u / max(1, rms u) · max(1e-3, rms w)
/// w ← w − lr·(u + λ·w)
/// ```
///
/// Each matrix of a stack has its own r and c, and each rms covers the whole tensor. Since the update
/// is scaled by `rms w`, the learning rate is a relative step size. There are two rules for `a`:
/// [`new`](Self::new) is the paper's, and [`with_power_decay`](Self::with_power_decay) is Optax's.
///
/// For the same reason a tensor that starts at zero, such as a bias or LoRA's second matrix, moves by only
/// `lr / 1000` a step until it has grown. Give it [`with_weight_scaling(false)`](Self::with_weight_scaling).
///
/// Optax factors a tensor's two longest axes, and does not multiply its weight decay by the learning
/// rate. PyTorch factors every matrix, and caps the learning rate at `1/√t`.
///
/// ```
/// use optim_core::{Adafactor, HalfLife, Optimizer, Shape};
///
/// let adafactor = Optimizer::from(Adafactor::new(HalfLife::new(10e6)?));
/// assert_eq!(adafactor.state_len(Shape::matrix(50_257, 768)?)?, 50_257 + 768);
/// # Ok::<(), optim_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Adafactor {
    pub(crate) second_moment: SecondMoment,
    min_dim_to_factor: usize,
    clips_update: bool,
    scales_by_weights: bool,
    pub(crate) weight_decay: f64,
    pub(crate) decay_form: DecayForm,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum SecondMoment {
    Decay(Decay),
    Power(f64),
}

impl Adafactor {
    /// A bias-corrected moving average, as the paper describes: `a = (1 − β) / (1 − Πβ)`.
    pub fn new(second_moment: impl Into<Decay>) -> Self {
        Self {
            second_moment: SecondMoment::Decay(second_moment.into()),
            min_dim_to_factor: 128,
            clips_update: true,
            scales_by_weights: true,
            weight_decay: 0.0,
            decay_form: DecayForm::Decoupled,
        }
    }

    /// The original rule: `a = t^(−power)` at step t, whatever the tokens. Optax's default is 0.8.
    ///
    /// The code published with the paper passes its β₂ as this power, so its Adafactor runs used a
    /// power near 1, which is close to a plain running mean.
    pub fn with_power_decay(self, power: f64) -> Result<Self, Error> {
        let power = require((0.0..=1.0).contains(&power), "the decay power", power, "between 0 and 1")?;
        Ok(Self { second_moment: SecondMoment::Power(power), ..self })
    }

    /// Factors only matrices whose shorter side is at least this long. The default is 128.
    #[must_use]
    pub fn with_min_dim_to_factor(self, min_dim_to_factor: usize) -> Self {
        Self { min_dim_to_factor, ..self }
    }

    /// Switches the division by `max(1, rms u)` on or off. The default is on.
    #[must_use]
    pub fn with_update_clipping(self, clips_update: bool) -> Self {
        Self { clips_update, ..self }
    }

    /// Switches the factor `max(1e-3, rms w)` on or off. The default is on.
    #[must_use]
    pub fn with_weight_scaling(self, scales_by_weights: bool) -> Self {
        Self { scales_by_weights, ..self }
    }

    shared_methods!(AdafactorKernel::adafactor);

    pub(crate) fn factors(&self, shape: Shape) -> bool {
        !shape.is_vector() && !shape.is_empty() && shape.rows().min(shape.columns()) >= self.min_dim_to_factor
    }

    #[inline]
    pub(crate) fn buffer_lens(&self, shape: Shape) -> [usize; 2] {
        if self.factors(shape) {
            [shape.total_rows(), shape.matrices() * shape.columns()]
        } else {
            [0, shape.len()]
        }
    }

    fn scalars(&self, shape: Shape, inputs: RuleInputs<'_>) -> AdafactorScalars {
        let RuleInputs { update, tokens, dice, counters } = inputs;
        let weight = match self.second_moment {
            SecondMoment::Decay(decay) => {
                let complement = decay.complement(tokens);
                complement / decay.correction(counters.fill(1, complement))
            }
            SecondMoment::Power(power) => {
                let weight = libm::pow(counters.steps as f64, -power);
                // Marks the average as full, in case a later step changes to the other rule.
                counters.fill(1, weight);
                weight
            }
        };
        AdafactorScalars {
            update,
            second_moment: Average::of_moment(1, weight, dice),
            factored: self.factors(shape),
            epsilon: 1e-30,
            clips_update: self.clips_update,
            least_weight_rms: self.scales_by_weights.then_some(1e-3),
        }
    }
}

/// A half-life of 10M tokens.
impl Default for Adafactor {
    fn default() -> Self {
        Self::new(HalfLife::PAPER)
    }
}

/// The scalars of one [`Adafactor`] step.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct AdafactorScalars {
    /// How the direction `u` is applied.
    pub update: Update,
    /// How new values enter r and c, or v. The bias correction is already in it.
    pub second_moment: Average,
    /// Whether the state is r and c, or a full v.
    pub factored: bool,
    /// What is added to g².
    pub epsilon: f64,
    /// Whether u is divided by `max(1, rms u)`.
    pub clips_update: bool,
    /// If set, u is multiplied by the larger of this and `rms w`.
    pub least_weight_rms: Option<f64>,
}

impl AdafactorScalars {
    /// The size to which a finite gradient's elements are clipped, so that no sum of their squares along a
    /// row or a column passes `largest`, the largest number of the state's type.
    pub fn gradient_limit(&self, shape: Shape, largest: f64) -> f64 {
        let terms = if self.factored { shape.rows().max(shape.columns()) } else { 1 };
        libm::sqrt(largest / (2 * terms) as f64)
    }

    /// What to multiply u by, given the two root mean squares.
    pub fn direction_scale(&self, direction_rms: f64, weight_rms: f64) -> f64 {
        let clipping = if self.clips_update { direction_rms.max(1.0) } else { 1.0 };
        self.least_weight_rms.map_or(1.0, |least| weight_rms.max(least)) / clipping
    }
}

/// The kernel behind [`Adafactor`]. The state buffers are r and c, or nothing and v.
pub trait AdafactorKernel<W: ?Sized, G: ?Sized>: Weights<W> + Gradients<G> {
    /// Takes one step.
    fn adafactor(
        &mut self,
        operands: Operands<'_, W, G, Self::Buffer>,
        scalars: &AdafactorScalars,
    ) -> Result<(), Self::Error>;
}
