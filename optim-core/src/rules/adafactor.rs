use crate::backend::{AdafactorScalars, Kernel, Kernels, Operands, Outcome, Plan};
use crate::beta::{EmaDecay, HalfLife};
use crate::elementwise::rule::OptionsMut;
use crate::elementwise::{Clock, Slot};
use crate::error::{Error, require};
use crate::plan::Outline;
use crate::shape::Shape;
use crate::state::Rule;
use crate::update::DecayForm;

/// Adafactor (Shazeer and Stern, 2018): Adam's scaling from one number a row and one a column.
///
/// ```text
/// s = g² + 1e-30
/// factored    r ← r + a·(row means of s − r)
///             c ← c + a·(column means of s − c)      u = g / (√(r / mean r)·√c)
/// otherwise   v ← v + a·(s − v)                      u = g / √v
///
/// u ← u / max(1, rms u / d) · max(1e-3, rms w)
/// w ← w − lr·(u + λ·w)
/// ```
///
/// Each matrix of a stack has its own r and c, and each rms covers the whole tensor. Since the update
/// is scaled by `rms w`, the learning rate is a relative step size. There are two rules for `a`:
/// [`new`](Self::new) is the paper's, and [`with_power_decay`](Self::with_power_decay) is Optax's.
///
/// A tensor that starts at zero, such as a bias or LoRA's second matrix, has no size to be relative to. In a
/// `ModelOptimizer` its floor is therefore not 1e-3 but `1/√n`, where n is a matrix's shorter side, or 1 for a
/// vector. The power rule keeps 1e-3, as Optax does, and so does [`step`](Self::step) on a plain state.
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
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(default, deny_unknown_fields)
)]
pub struct Adafactor {
    beta2: EmaDecay,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "deserialize_power"))]
    power_decay: Option<f64>,
    min_dim_to_factor: usize,
    update_clipping: bool,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "deserialize_threshold"))]
    clipping_threshold: f64,
    weight_scaling: bool,
    #[cfg_attr(feature = "serde", serde(deserialize_with = "crate::error::deserialize_non_negative"))]
    weight_decay: f64,
    decay_form: DecayForm,
    /// The tensor of which each step gets only a shard.
    #[cfg_attr(feature = "serde", serde(skip))]
    whole: Option<Shape>,
}

impl Adafactor {
    /// A bias-corrected moving average, as the paper describes: `a = (1 − β₂) / (1 − Πβ₂)`.
    pub fn new(beta2: impl Into<EmaDecay>) -> Self {
        Self {
            beta2: beta2.into(),
            power_decay: None,
            min_dim_to_factor: 128,
            update_clipping: true,
            clipping_threshold: 1.0,
            weight_scaling: true,
            weight_decay: 0.0,
            decay_form: DecayForm::Decoupled,
            whole: None,
        }
    }

    /// Sets the second moment's β₂, or its half-life, in place of any power rule.
    #[must_use]
    pub fn with_beta2(self, decay: impl Into<EmaDecay>) -> Self {
        Self { beta2: decay.into(), power_decay: None, ..self }
    }

    /// The original rule: `a = t^(−power)` at step t, whatever the tokens. Optax's default is 0.8.
    ///
    /// The code published with the paper passes its β₂ as this power, so its Adafactor runs used a
    /// power near 1, which is close to a plain running mean.
    pub fn with_power_decay(self, power: f64) -> Result<Self, Error> {
        Ok(Self { power_decay: Some(check_power(power)?), ..self })
    }

    /// Factors only matrices whose shorter side is at least this long. The default is 128.
    #[must_use]
    pub fn with_min_dim_to_factor(self, min_dim_to_factor: usize) -> Self {
        Self { min_dim_to_factor, ..self }
    }

    /// Switches the division by `max(1, rms u / d)` on or off. The default is on.
    #[must_use]
    pub fn with_update_clipping(self, update_clipping: bool) -> Self {
        Self { update_clipping, ..self }
    }

    /// Sets the threshold d of update clipping, which is PyTorch's `d`. The default is 1.
    pub fn with_clipping_threshold(self, threshold: f64) -> Result<Self, Error> {
        Ok(Self { clipping_threshold: check_threshold(threshold)?, ..self })
    }

    /// Switches the factor `max(1e-3, rms w)` on or off. The default is on.
    #[must_use]
    pub fn with_weight_scaling(self, weight_scaling: bool) -> Self {
        Self { weight_scaling, ..self }
    }

    /// β₂ or its half-life, unless the power rule is in use.
    pub fn beta2(&self) -> Option<EmaDecay> {
        self.power_decay.is_none().then_some(self.beta2)
    }

    getters! {
        /// The power, if the power rule is in use.
        power_decay: Option<f64>,
        /// The shorter side from which a matrix is factored.
        min_dim_to_factor: usize,
        /// Whether the update is clipped.
        update_clipping: bool,
        /// The threshold d of update clipping.
        clipping_threshold: f64,
        /// Whether the update is multiplied by `rms w`.
        weight_scaling: bool,
    }

    shared_methods!();

    pub(crate) fn for_shard_of(self, whole: Shape) -> Self {
        Self { whole: Some(whole), ..self }
    }

    fn factors(&self, shape: Shape) -> bool {
        let shape = self.whole.unwrap_or(shape);
        !shape.is_vector() && !shape.is_empty() && shape.rows().min(shape.columns()) >= self.min_dim_to_factor
    }

    pub(crate) fn outline(mut self) -> Outline {
        const SLOTS: &[Slot] =
            &[Slot::non_negative("row_var"), Slot::non_negative("col_var"), Slot::non_negative("variance")];
        Outline {
            name: "adafactor",
            slots: SLOTS,
            stored: [false; 4],
            options: self.options().get(),
            descent: None,
        }
    }

    pub(crate) fn options(&mut self) -> OptionsMut<'_> {
        OptionsMut(&mut self.weight_decay, &mut self.decay_form, None)
    }

    pub(crate) fn decays(&mut self) -> [Option<&mut EmaDecay>; 2] {
        [None, self.power_decay.is_none().then_some(&mut self.beta2)]
    }

    fn scalars(&self, shape: Shape, clock: &mut Clock) -> AdafactorScalars {
        let (weight, floors) = match self.power_decay {
            None => {
                let ema = clock.ema(1, self.beta2);
                let zero_floor =
                    if clock.raises_zero_floor { zero_floor(self.whole.unwrap_or(shape)) } else { 0.0 };
                (ema.one_minus_beta / ema.bias_correction, [clock.counters.rms_floor, zero_floor])
            }
            Some(power) => {
                let weight = libm::pow(clock.step() as f64, -power);
                // Marks the average as full, in case a later step changes to the other rule.
                clock.advance(1, weight);
                (weight, [0.0; 2])
            }
        };
        let (mut second_moment, factored) = (clock.uncorrected(1, weight), self.factors(shape));
        if factored {
            // Every shard keeps all the column means, and has to round them alike.
            second_moment.noise = second_moment.noise.map(|noise| noise.starting_at(0));
        }
        AdafactorScalars {
            update: clock.update,
            second_moment,
            factored,
            whole: self.whole,
            epsilon: 1e-30,
            clipping_threshold: self.update_clipping.then_some(self.clipping_threshold),
            least_weight_rms: self.weight_scaling.then_some(floors[0].max(1e-3)),
            zero_floor: floors[1],
        }
    }
}

/// The rms that a tensor which starts at zero is taken to have. For a matrix it is that of the usual initialisation
/// `1/√inputs`, as the inputs are the shorter side of LoRA's second matrix and of an LM head. A bias gets the size
/// of a norm's weight, since both act on activations of that size.
fn zero_floor(shape: Shape) -> f64 {
    if shape.is_vector() { 1.0 } else { 1.0 / libm::sqrt(shape.rows().min(shape.columns()) as f64) }
}

fn check_power(power: f64) -> Result<f64, Error> {
    require((0.0..=1.0).contains(&power), "the decay power", power, "between 0 and 1")
}

fn check_threshold(threshold: f64) -> Result<f64, Error> {
    require((1e-6..=1e6).contains(&threshold), "the clipping threshold", threshold, "between 1e-6 and 1e6")
}

#[cfg(feature = "serde")]
fn deserialize_power<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<f64>, D::Error> {
    <Option<f64> as serde::Deserialize>::deserialize(from)?
        .map(check_power)
        .transpose()
        .map_err(serde::de::Error::custom)
}

#[cfg(feature = "serde")]
fn deserialize_threshold<'de, D: serde::Deserializer<'de>>(from: D) -> Result<f64, D::Error> {
    check_threshold(serde::Deserialize::deserialize(from)?).map_err(serde::de::Error::custom)
}

impl Rule for Adafactor {
    fn plan(&self, shape: Shape) -> Result<Plan, Error> {
        let (kernel, buffer_lens) = match self.factors(shape) {
            true => {
                (Kernel::FactoredAdafactor, [shape.total_rows(), shape.matrices() * shape.columns(), 0, 0])
            }
            false => (Kernel::FullAdafactor, [0, 0, shape.len(), 0]),
        };
        Ok(Plan { buffer_lens, ..self.outline().plan(kernel, shape)? })
    }

    fn run<B: Kernels<W, G>, W: ?Sized, G: ?Sized>(
        &self,
        backend: &mut B,
        weights: &mut W,
        gradient: &G,
        operands: Operands<'_, B::Buffer>,
        clock: &mut Clock,
    ) -> Result<Outcome, B::Error> {
        let scalars = self.scalars(operands.shape, clock);
        let outcome = backend.adafactor(weights, gradient, operands, &scalars)?;
        if outcome == Outcome::SteppedFromZero {
            clock.counters.rms_floor = clock.counters.rms_floor.max(scalars.zero_floor);
        }
        Ok(outcome)
    }
}

/// A half-life of 10M tokens.
impl Default for Adafactor {
    fn default() -> Self {
        Self::new(HalfLife::PAPER)
    }
}
