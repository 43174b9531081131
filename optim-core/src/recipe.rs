use crate::beta::{Beta, EmaDecay};
use crate::error::{Error, at_least_one, non_negative, require};
use crate::optimizer::Optimizer;
use crate::rules::Adam;
use crate::update::DecayForm;

/// How a [`Recipe`]'s learning rate follows the batch size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum RateRule {
    /// `batch size^0.158`, which is the threefold from 1 to 1024 that the paper measured for Adam.
    #[default]
    Paper,
    /// `√batch size`, which many trainers use for Adam. The paper finds it far too steep.
    SquareRoot,
}

impl RateRule {
    fn growth(self, ratio: f64) -> f64 {
        match self {
            // ln 3 / ln 1024
            Self::Paper => libm::pow(ratio, 0.158_496_250_072_115_6),
            Self::SquareRoot => libm::sqrt(ratio),
        }
    }
}

/// An optimizer with the learning rate and the batch that it was tuned for.
///
/// ```
/// use optim_core::{Adam, Beta, Recipe};
///
/// let adamw = Adam::new(Beta::new(0.9)?, Beta::new(0.95)?).with_weight_decay(0.1)?;
/// let small = Recipe::new(adamw, 0.0048, 512, 1024)?.rescale(1)?;
///
/// assert_eq!(small.beta1().map(Beta::get), Some(0.9));
/// assert!((small.beta2().unwrap().get() - 0.99989982).abs() < 1e-8);
/// assert!((small.learning_rate() - 0.00179).abs() < 1e-5);
/// assert_eq!(small.optimizer().weight_decay(), 0.0);
/// # Ok::<(), optim_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Recipe {
    optimizer: Optimizer,
    learning_rate: f64,
    batch_size: u64,
    context: u64,
}

impl Recipe {
    /// A recipe whose steps each see `batch_size` sequences of `context` tokens.
    pub fn new(
        optimizer: impl Into<Optimizer>,
        learning_rate: f64,
        batch_size: u64,
        context: u64,
    ) -> Result<Self, Error> {
        let countable = batch_size.checked_mul(context).is_some();
        require(countable, "tokens per step", batch_size as f64 * context as f64, "below 2^64")?;
        Ok(Self {
            optimizer: optimizer.into(),
            learning_rate: non_negative("the learning rate", learning_rate)?,
            batch_size: at_least_one("the batch size", batch_size)?,
            context: at_least_one("the context", context)?,
        })
    }

    /// This recipe at another batch size.
    ///
    /// - The second moment keeps its half-life, but Adam's β₂ goes no lower than β₁². Adafactor's power rule
    ///   has none, and is unchanged.
    /// - β₁, or the momentum, stays as it is.
    /// - The learning rate follows [`RateRule::Paper`]. That was measured for Adam, so for the others it is
    ///   only a place to start.
    /// - Weight decay is dropped on moving to batch size 1, as in the paper. At other sizes, where the
    ///   paper gives no rule, the weights shrink as much for each token as before. Coupled decay is a part
    ///   of the loss, and stays as it is.
    pub fn rescale(&self, batch_size: u64) -> Result<Self, Error> {
        self.rescale_by(RateRule::Paper, batch_size)
    }

    /// [`rescale`](Self::rescale), with the learning rate following `rule`.
    ///
    /// ```
    /// use optim_core::{Adam, RateRule, Recipe};
    ///
    /// let recipe = Recipe::new(Adam::default(), 0.004, 64, 1024)?;
    /// assert_eq!(recipe.rescale_by(RateRule::SquareRoot, 4)?.learning_rate(), 0.001);
    /// # Ok::<(), optim_core::Error>(())
    /// ```
    pub fn rescale_by(&self, rule: RateRule, batch_size: u64) -> Result<Self, Error> {
        if batch_size == self.batch_size {
            return Ok(*self);
        }
        let ratio = at_least_one("the batch size", batch_size)? as f64 / self.batch_size as f64;
        let growth = rule.growth(ratio);
        let weight_decay = match (batch_size, self.optimizer.decay_form()) {
            (1, _) => 0.0,
            (_, DecayForm::Coupled) => self.optimizer.weight_decay(),
            _ => self.optimizer.weight_decay() * ratio / growth,
        };
        let mut optimizer = self.optimizer.with_weight_decay(weight_decay)?;
        let [first, second] = optimizer.decays();
        if let Some(decay) = first {
            *decay = decay.beta(self.tokens_per_step())?.into();
        }
        if let Some(EmaDecay::Beta(beta)) = second {
            *beta = beta.rescale(self.batch_size, batch_size)?;
        }
        Self::new(optimizer, self.learning_rate * growth, batch_size, self.context)
    }

    /// Raises β₂ to `floor` if it lies below, which gives up the fixed half-life.
    #[must_use]
    pub fn with_beta2_floor(mut self, floor: Beta) -> Self {
        let too_low = self.beta2().is_some_and(|beta2| beta2.get() < floor.get());
        if let (true, [_, Some(decay)]) = (too_low, self.optimizer.decays()) {
            *decay = floor.into();
        }
        self
    }

    /// Whether β₂ lies below β₁ at this batch size.
    pub fn beta2_is_below_beta1(&self) -> bool {
        self.beta1().zip(self.beta2()).is_some_and(|(beta1, beta2)| beta2.get() < beta1.get())
    }

    /// The β of the first moment or the momentum at this batch size. Adafactor has none.
    pub fn beta1(&self) -> Option<Beta> {
        self.beta(0)
    }

    /// The β of the second moment that a step at this batch size uses, if there is one.
    pub fn beta2(&self) -> Option<Beta> {
        let beta2 = self.beta(1)?;
        let fastest = self
            .optimizer
            .config::<Adam>()
            .zip(self.beta1())
            .map(|(adam, beta1)| adam.fastest_beta2(beta1.complement()));
        Some(fastest.map_or(beta2, |fastest| beta2.with_complement_at_most(fastest)))
    }

    /// The optimizer.
    pub fn optimizer(&self) -> Optimizer {
        self.optimizer
    }

    /// The peak learning rate.
    pub fn learning_rate(&self) -> f64 {
        self.learning_rate
    }

    /// The sequences in a step.
    pub fn batch_size(&self) -> u64 {
        self.batch_size
    }

    /// The batch size times the context.
    pub fn tokens_per_step(&self) -> u64 {
        self.batch_size * self.context
    }

    fn beta(&self, moment: usize) -> Option<Beta> {
        let mut optimizer = self.optimizer;
        optimizer.decays()[moment].as_ref()?.beta(self.tokens_per_step()).ok()
    }
}
