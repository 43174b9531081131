use crate::error::{Error, at_least_one, non_negative, require};

/// What changes from one step to the next: the learning rate, and the tokens behind the gradient.
///
/// Where there are no tokens, count examples or pass 1. Half-lives are then in that unit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Step {
    pub(crate) learning_rate: f64,
    pub(crate) tokens: u64,
    pub(crate) gradient_scale: f64,
    /// Whether the gradient's norm has yet to be checked.
    pub(crate) guarded: bool,
    /// Whether what overflows stops at the largest finite value. It stays set once the norm has been checked.
    pub(crate) saturates: bool,
    /// A half-life that many tensors share, and its `1 − β` at these tokens. The exponential would show in a small
    /// tensor's step.
    pub(crate) shared_decay: [f64; 2],
}

impl Step {
    /// Checks that the learning rate is finite and not negative, and that there is at least one token.
    pub fn new(learning_rate: f64, tokens: u64) -> Result<Self, Error> {
        Ok(Self {
            learning_rate: non_negative("the learning rate", learning_rate)?,
            tokens: at_least_one("a step's token count", tokens)?,
            gradient_scale: 1.0,
            guarded: false,
            saturates: false,
            shared_decay: [0.0, 1.0],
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

    /// Gradient clipping by global norm, for a program without a `ModelOptimizer`: scales the gradient down if
    /// `joint_norm` exceeds `max_norm`. A norm that is not finite is refused.
    ///
    /// `joint_norm` is that of all the model's gradients together, before this step's gradient scale.
    ///
    /// ```
    /// use optim_core::backend::Gradients;
    /// use optim_core::{Cpu, Sgd, Shape, State, Step};
    ///
    /// let (sgd, mut cpu, shape) = (Sgd::new(), Cpu::new(), Shape::vector(2)?);
    /// let (mut state, mut weights, gradient) = (State::in_memory(sgd, shape, &mut [])?, [0.0_f32; 2], [3.0_f32, 4.0]);
    /// let step = Step::new(1.0, 1)?.clipped(2.5, cpu.gradient_norm(shape, &gradient)?)?;
    /// sgd.step(&mut cpu, &mut state, &mut weights, &gradient, step)?;
    /// assert_eq!(weights, [-1.5, -2.0]);
    /// # Ok::<(), optim_core::Error>(())
    /// ```
    pub fn clipped(self, max_norm: f64, joint_norm: f64) -> Result<Self, Error> {
        let scaled_norm = joint_norm * self.gradient_scale;
        if !(0.0..f64::INFINITY).contains(&scaled_norm) {
            return Err(Error::NonFiniteGradient);
        }
        Ok(self.clipped_at(check_max_norm(max_norm)?, scaled_norm))
    }

    pub(crate) fn clipped_at(self, max_norm: f64, scaled_norm: f64) -> Self {
        Self { gradient_scale: self.gradient_scale * (max_norm / scaled_norm).min(1.0), ..self }
    }

    /// Refuses the whole step, where an unguarded one would skip a part, at the cost of reading the gradient once more.
    ///
    /// The step is refused if the gradient holds NaN or infinity, or if its scale or SGD's learning rate makes it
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

pub(crate) fn check_max_norm(max_norm: f64) -> Result<f64, Error> {
    let name = "the norm to clip at";
    non_negative(name, require(max_norm > 0.0, name, max_norm, "above zero")?)
}
