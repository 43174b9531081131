use crate::error::{Error, at_least_one, non_negative};

/// What changes from one step to the next: the learning rate, and the tokens behind the gradient.
///
/// Where there are no tokens, count examples or pass 1. Half-lives are then in that unit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Step {
    pub(crate) learning_rate: f64,
    pub(crate) tokens: u64,
    pub(crate) gradient_scale: f64,
    pub(crate) guarded: bool,
}

impl Step {
    /// Checks that the rate is finite and not negative, and that there is at least one token.
    pub fn new(learning_rate: f64, tokens: u64) -> Result<Self, Error> {
        Ok(Self {
            learning_rate: non_negative("the learning rate", learning_rate)?,
            tokens: at_least_one("a step's token count", tokens)?,
            gradient_scale: 1.0,
            guarded: false,
        })
    }

    /// Multiplies the gradient by `scale` inside the kernel, as clipping or loss scaling need.
    pub fn with_gradient_scale(self, scale: f64) -> Result<Self, Error> {
        Ok(Self { gradient_scale: non_negative("the gradient scale", scale)?, ..self })
    }

    /// Refuses a gradient that holds NaN or infinity, at the cost of reading it once more.
    #[must_use]
    pub fn guarded(self) -> Self {
        Self { guarded: true, ..self }
    }

    /// The learning rate.
    pub fn learning_rate(self) -> f64 {
        self.learning_rate
    }

    /// The tokens behind the gradient.
    pub fn tokens(self) -> u64 {
        self.tokens
    }
}
