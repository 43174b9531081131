use crate::error::{Error, at_least_one, non_negative};

/// What changes from one step to the next: the learning rate, and the tokens behind the gradient.
///
/// Where there are no tokens, count examples or pass 1. Half-lives are then in that unit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Step {
    pub(crate) learning_rate: f64,
    pub(crate) tokens: u64,
    pub(crate) gradient_scale: f64,
    /// Whether the gradient is still to be checked.
    pub(crate) guarded: bool,
    /// The half of the guard that outlasts the check.
    pub(crate) saturates: bool,
}

impl Step {
    /// Checks that the rate is finite and not negative, and that there is at least one token.
    pub fn new(learning_rate: f64, tokens: u64) -> Result<Self, Error> {
        Ok(Self {
            learning_rate: non_negative("the learning rate", learning_rate)?,
            tokens: at_least_one("a step's token count", tokens)?,
            gradient_scale: 1.0,
            guarded: false,
            saturates: false,
        })
    }

    /// Multiplies the gradient by `scale` inside the kernel, before any clipping, and in the state's precision.
    ///
    /// Under loss scaling, pass the inverse of the loss's factor, and guard the step:
    ///
    /// ```
    /// use optim_core::{Cpu, Error, Sgd, Shape, State, Step, f16};
    ///
    /// let (sgd, mut cpu, mut weights) = (Sgd::new(), Cpu::new(), [1.0_f32]);
    /// let mut state = State::in_memory(sgd, Shape::vector(1)?, &mut [])?;
    /// let mut loss_scale = 131_072.0;
    /// for _ in 0..3 {
    ///     let gradient = [f16::from_f64(0.5 * loss_scale)];
    ///     let step = Step::new(0.5, 1)?.with_gradient_scale(1.0 / loss_scale)?.guarded();
    ///     match sgd.step(&mut cpu, &mut state, &mut weights, &gradient, step) {
    ///         Err(Error::NonFiniteGradient) => loss_scale /= 2.0,
    ///         other => other?,
    ///     }
    /// }
    /// assert_eq!((weights, loss_scale), ([0.5], 65_536.0));
    /// # Ok::<(), Error>(())
    /// ```
    pub fn with_gradient_scale(self, scale: f64) -> Result<Self, Error> {
        Ok(Self { gradient_scale: non_negative("the gradient scale", scale)?, ..self })
    }

    /// Keeps finite weights and state finite, at the cost of reading the gradient once more.
    ///
    /// The step is refused if the gradient holds NaN or infinity, or if its scale or SGD's rate makes it
    /// overflow. A weight or a momentum that would still overflow stops at its type's largest finite value.
    #[must_use]
    pub fn guarded(self) -> Self {
        Self { guarded: true, saturates: true, ..self }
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
