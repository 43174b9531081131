//! The decay of an exponential moving average (EMA): a β for each step, or a half-life in tokens.

use core::f64::consts::LN_2;

use crate::error::{Error, at_least_one, require};

/// Past this, `1 − β` and its bias correction leave the range of f32.
const LONGEST_HALF_LIFE: f64 = 1e24;

/// An EMA's β in `[0, 1)`, applied once a step whatever the step's size.
///
/// ```
/// use optim_core::Beta;
///
/// let at_batch_512 = Beta::new(0.95)?;
/// assert!((at_batch_512.rescale(512, 1)?.get() - 0.99989982).abs() < 1e-8);
/// assert_eq!(at_batch_512.half_life(512 * 1024)?.tokens().round(), 7_084_917.0);
/// # Ok::<(), optim_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Beta {
    // Each loses its digits where the other is near 1, so both are kept.
    value: f64,
    complement: f64,
    /// Whether it came from a half-life or from rescaling, and not from the user.
    is_derived: bool,
}

impl PartialEq for Beta {
    fn eq(&self, other: &Self) -> bool {
        (self.value, self.complement) == (other.value, other.complement)
    }
}

impl Beta {
    /// No memory: the average is the newest value.
    pub const ZERO: Self = Self::constant(0.0);

    pub(crate) const fn constant(value: f64) -> Self {
        Self { value, complement: 1.0 - value, is_derived: false }
    }

    /// Checks that `0 ≤ beta < 1`.
    pub fn new(beta: f64) -> Result<Self, Error> {
        require((0.0..1.0).contains(&beta), "beta", beta, "at least 0 and below 1").map(Self::constant)
    }

    /// This β, or the one with `complement` as its `1 − β` if that is larger.
    pub(crate) fn with_complement_at_most(self, complement: f64) -> Self {
        if self.complement > complement { Self { value: 1.0 - complement, complement, ..self } } else { self }
    }

    /// β itself.
    pub fn get(self) -> f64 {
        self.value
    }

    /// `1 − β`, with all its digits however close β is to 1.
    pub fn complement(self) -> f64 {
        self.complement
    }

    /// The half-life that this β gives at `tokens_per_step`.
    pub fn half_life(self, tokens_per_step: u64) -> Result<HalfLife, Error> {
        let tokens = at_least_one("tokens per step", tokens_per_step)? as f64;
        let ln_beta = if self.value < 0.5 { libm::log(self.value) } else { libm::log1p(-self.complement) };
        HalfLife::new(tokens * LN_2 / -ln_beta)
    }

    /// The β with the same half-life at another batch size: `β^(to/from)`.
    pub fn rescale(self, from_batch_size: u64, to_batch_size: u64) -> Result<Self, Error> {
        let from = at_least_one("the batch size", from_batch_size)?;
        let to = at_least_one("the batch size", to_batch_size)?;
        if from == to { Ok(self) } else { self.half_life(from)?.beta(to) }
    }
}

/// The number of tokens after which a gradient's share of an average has halved.
///
/// Each step decays by the tokens that it really saw, so the average covers the same stretch of
/// data under any batch size, a batch-size schedule, or examples of uneven length.
///
/// A bare number is neither a β nor a half-life:
///
/// ```compile_fail
/// optim_core::Adam::new(0.9, 10e6);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct HalfLife(f64);

impl HalfLife {
    pub(crate) const PAPER: Self = Self(10e6);

    /// A half-life of 0 to 10²⁴ tokens. Zero is the same as β = 0.
    pub fn new(tokens: f64) -> Result<Self, Error> {
        let in_range = (0.0..=LONGEST_HALF_LIFE).contains(&tokens);
        // `abs` turns −0 into 0, whose reciprocal has the right sign.
        require(in_range, "a half-life", tokens, "between 0 and 1e24 tokens").map(|tokens| Self(tokens.abs()))
    }

    /// The half-life in tokens.
    pub fn tokens(self) -> f64 {
        self.0
    }

    /// The β for one step of `tokens_per_step`: `½^(tokens/t)`.
    pub fn beta(self, tokens_per_step: u64) -> Result<Beta, Error> {
        let ln_beta = self.ln_beta(at_least_one("tokens per step", tokens_per_step)?);
        Ok(Beta { value: libm::exp(ln_beta), complement: -libm::expm1(ln_beta), is_derived: true })
    }

    fn ln_beta(self, tokens: u64) -> f64 {
        -LN_2 * tokens as f64 / self.0
    }
}

/// The decay of an exponential moving average: a [`Beta`] or a [`HalfLife`]. Configs take either through `Into`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(try_from = "Stored", into = "Stored")
)]
#[non_exhaustive]
pub enum EmaDecay {
    /// One β for every step.
    Beta(Beta),
    /// A β that follows each step's tokens.
    HalfLife(HalfLife),
}

impl EmaDecay {
    /// The β for one step of `tokens_per_step`.
    pub fn beta(self, tokens_per_step: u64) -> Result<Beta, Error> {
        match self {
            Self::Beta(beta) => at_least_one("tokens per step", tokens_per_step).map(|_| beta),
            Self::HalfLife(half_life) => half_life.beta(tokens_per_step),
        }
    }

    /// The half-life at `tokens_per_step`.
    pub fn half_life(self, tokens_per_step: u64) -> Result<HalfLife, Error> {
        match self {
            Self::Beta(beta) => beta.half_life(tokens_per_step),
            Self::HalfLife(half_life) => at_least_one("tokens per step", tokens_per_step).map(|_| half_life),
        }
    }

    /// `1 − β` for a step whose token count has been checked.
    #[inline]
    pub(crate) fn complement(self, tokens: u64) -> f64 {
        match self {
            Self::Beta(beta) => beta.complement,
            Self::HalfLife(half_life) => -libm::expm1(half_life.ln_beta(tokens)),
        }
    }

    /// The bias correction, given the exact `1 − Πβ`.
    ///
    /// Optax and PyTorch round `βᵗ` to f64 before they subtract it, which at β = 0.9999999 shows in the
    /// twelfth digit of a weight. A β that they could be given is rounded the same way, so that f64
    /// results agree with theirs. In f32 the difference is far below one rounding.
    #[inline]
    pub(crate) fn bias_correction(self, exact: f64) -> f64 {
        match self {
            Self::Beta(beta) if beta.complement == 1.0 - beta.value => 1.0 - (1.0 - exact),
            _ => exact,
        }
    }

    /// Whether a step's β is worked out by this crate, and not given as a number.
    pub(crate) fn is_derived(self) -> bool {
        !matches!(self, Self::Beta(Beta { is_derived: false, .. }))
    }

    /// Whether the average is always the newest value, and so need not be stored.
    pub(crate) fn is_instant(self) -> bool {
        match self {
            Self::Beta(beta) => beta.value == 0.0,
            Self::HalfLife(half_life) => half_life.0 == 0.0,
        }
    }
}

impl From<Beta> for EmaDecay {
    fn from(beta: Beta) -> Self {
        Self::Beta(beta)
    }
}

impl From<HalfLife> for EmaDecay {
    fn from(half_life: HalfLife) -> Self {
        Self::HalfLife(half_life)
    }
}

/// An [`EmaDecay`] before its checks.
#[cfg(feature = "serde")]
#[derive(serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
enum Stored {
    Beta(f64),
    HalfLife(f64),
    /// β and `1 − β`.
    DerivedBeta([f64; 2]),
}

#[cfg(feature = "serde")]
impl From<EmaDecay> for Stored {
    fn from(decay: EmaDecay) -> Self {
        match decay {
            EmaDecay::Beta(beta) if beta.is_derived => Self::DerivedBeta([beta.value, beta.complement]),
            EmaDecay::Beta(beta) => Self::Beta(beta.value),
            EmaDecay::HalfLife(half_life) => Self::HalfLife(half_life.0),
        }
    }
}

#[cfg(feature = "serde")]
impl TryFrom<Stored> for EmaDecay {
    type Error = Error;

    fn try_from(stored: Stored) -> Result<Self, Error> {
        match stored {
            Stored::Beta(beta) => Beta::new(beta).map(Self::from),
            Stored::HalfLife(tokens) => HalfLife::new(tokens).map(Self::from),
            Stored::DerivedBeta([value, complement]) => {
                let fits = value >= 0.0 && complement >= 1e-25 && (value + complement - 1.0).abs() < 1e-15;
                require(fits, "a derived beta", value, "at least 0, beside its distance to 1")?;
                Ok(Beta { value, complement: complement.min(1.0), is_derived: true }.into())
            }
        }
    }
}
