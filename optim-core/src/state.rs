use core::borrow::BorrowMut;

use crate::backend::{Allocate, Capability, Gradients, Operands, PackedState, Update, Weights};
use crate::error::require;
use crate::rounding::Dice;
use crate::{Error, Optimizer, Rounding, Shape, Step};

/// One tensor's optimizer state: two flat buffers of type `S`, and a few counters.
///
/// | Optimizer | First buffer | Second buffer |
/// |---|---|---|
/// | [`Sgd`](crate::Sgd) | momentum, if any | |
/// | [`Adam`](crate::Adam) | first moment, unless β₁ = 0 | second moment |
/// | [`Adafactor`](crate::Adafactor), factored | row means | column means |
/// | [`Adafactor`](crate::Adafactor), otherwise | | second moment |
/// | [`Muon`](crate::Muon) | momentum | |
///
/// The state holds no hyperparameter, so these may change from one step to the next.
#[derive(Clone, Debug, PartialEq)]
pub struct State<S> {
    pub(crate) optimizer: &'static str,
    pub(crate) shape: Shape,
    pub(crate) counters: Counters,
    pub(crate) rounding: Rounding,
    pub(crate) buffers: [S; 2],
}

/// What a [`State`] counts. With the buffers and the rounding, that is all that a resume needs.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Counters {
    /// The steps taken.
    pub steps: u64,
    /// `1 − Πβ` for the first and the second moment: the share of each average that data has filled.
    pub filled: [f64; 2],
    /// Under Adam with [packed](crate::StateType::Q8) state, the most that `m²/v` can be. Otherwise 0.
    pub bound: f64,
}

/// What a rule works out its scalars from.
pub(crate) struct RuleInputs<'a> {
    pub update: Update,
    pub tokens: u64,
    pub dice: Dice,
    pub counters: &'a mut Counters,
}

impl Counters {
    pub(crate) fn check(self) -> Result<Self, Error> {
        for share in self.filled {
            require((0.0..=1.0).contains(&share), "a moment's `filled`", share, "between 0 and 1")?;
        }
        require(self.bound >= 0.0, "the moments' `bound`", self.bound, "zero or more").map(|_| self)
    }

    /// Records one decay of a moment by `1 − β`, and returns its new bias correction.
    pub(crate) fn fill(&mut self, moment: usize, complement: f64) -> f64 {
        self.filled[moment] += complement * (1.0 - self.filled[moment]);
        self.filled[moment]
    }
}

impl<S> State<S> {
    /// Fresh state in buffers that `backend` allocates.
    pub fn new<B>(backend: &mut B, optimizer: impl Into<Optimizer>, shape: Shape) -> Result<Self, B::Error>
    where
        B: Allocate<Owned = S>,
    {
        let optimizer = optimizer.into();
        let [first, second] = optimizer.buffer_lens(shape)?;
        Ok(Self::from_zeroed_buffers(optimizer, shape, [backend.zeros(first)?, backend.zeros(second)?]))
    }

    /// Fresh state in your own buffers: zeros, of the lengths that [`Optimizer::buffer_lens`] gives.
    pub fn from_zeroed_buffers(optimizer: impl Into<Optimizer>, shape: Shape, buffers: [S; 2]) -> Self {
        let optimizer = optimizer.into().name();
        Self { optimizer, shape, counters: Counters::default(), rounding: Rounding::default(), buffers }
    }

    /// Sets how 16-bit weights are rounded. The default is stochastic, with a fixed key.
    ///
    /// Give each tensor its own noise with [`Rounding::for_tensor`].
    #[must_use]
    pub fn with_rounding(self, rounding: Rounding) -> Self {
        Self { rounding, ..self }
    }

    /// The shape of the tensor.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// The steps taken so far.
    pub fn steps(&self) -> u64 {
        self.counters.steps
    }

    /// The steps and the bias corrections.
    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// Goes on from `counters`, for a program that keeps the buffers and saves them itself.
    pub fn with_counters(self, counters: Counters) -> Result<Self, Error> {
        Ok(Self { counters: counters.check()?, ..self })
    }

    /// The two buffers, before bias correction.
    pub fn buffers(&self) -> &[S; 2] {
        &self.buffers
    }

    /// Everything that a step refuses without reading the gradient's values.
    pub(crate) fn check<B, W: ?Sized, G: ?Sized>(
        &self,
        backend: &B,
        optimizer: &Optimizer,
        weights: &W,
        gradient: &G,
    ) -> Result<(), B::Error>
    where
        B: Weights<W> + Gradients<G>,
        S: BorrowMut<B::Buffer>,
    {
        // The addresses nearly always agree, and comparing the text would show in a small tensor's step.
        if !core::ptr::eq(self.optimizer, optimizer.name()) && self.optimizer != optimizer.name() {
            return Err(Error::ForeignState { expected: optimizer.name(), found: self.optimizer }.into());
        }
        if let Some((capability, option)) = optimizer.decay_form().needs()
            && !backend.has_capability(capability)
        {
            return Err(Error::Unsupported { option }.into());
        }
        if optimizer.packs_state(self.shape) && !backend.has_capability(Capability::PackedState) {
            return Err(Error::Unsupported { option: "8-bit state" }.into());
        }
        for (buffer, expected) in self.buffers.iter().zip(optimizer.buffer_lens(self.shape)?) {
            Error::check_length("optimizer state", expected, backend.buffer_len(buffer.borrow()))?;
        }
        backend.check_weights(self.shape, weights)?;
        backend.check_gradient(self.shape, gradient)
    }

    /// The part of a step that all optimizers share. The counters move only if `kernel` succeeds.
    #[inline]
    pub(crate) fn advance<B, W: ?Sized, G: ?Sized>(
        &mut self,
        backend: &mut B,
        optimizer: Optimizer,
        weights: &mut W,
        gradient: &G,
        step: Step,
        kernel: impl FnOnce(&mut B, Operands<'_, W, G, B::Buffer>, RuleInputs<'_>) -> Result<(), B::Error>,
    ) -> Result<(), B::Error>
    where
        B: Weights<W> + Gradients<G>,
        S: BorrowMut<B::Buffer>,
    {
        self.check(backend, &optimizer, weights, gradient)?;
        let mut counters = Counters { steps: self.counters.steps.saturating_add(1), ..self.counters };
        if !self.shape.is_empty() {
            if step.guarded {
                optimizer.check_norm::<B>(backend.gradient_norm(self.shape, gradient)?, step)?;
            }
            let dice = Dice { rounding: self.rounding, step: counters.steps };
            let update = Update {
                learning_rate: step.learning_rate,
                weight_decay: optimizer.weight_decay(),
                decay_form: optimizer.decay_form(),
                gradient_scale: step.gradient_scale,
                noise: dice.for_weights(),
                saturates: step.saturates,
                packed_state: optimizer.packs_state(self.shape).then(|| PackedState::of(dice)),
            };
            let [first, second] = &mut self.buffers;
            let state = [first.borrow_mut(), second.borrow_mut()];
            let inputs = RuleInputs { update, tokens: step.tokens, dice, counters: &mut counters };
            kernel(backend, Operands { shape: self.shape, weights, gradient, state }, inputs)?;
        }
        self.counters = counters;
        Ok(())
    }
}

impl<'a, R: crate::cpu::Real> State<&'a mut [R]> {
    /// Fresh state in `memory`, which must hold exactly [`Optimizer::state_len`] elements.
    ///
    /// ```
    /// use optim_core::{Adam, Cpu, Shape, State, Step};
    ///
    /// let (adam, mut weights, mut memory) = (Adam::default(), [1.0_f32; 3], [0.0; 6]);
    /// let mut state = State::in_memory(adam, Shape::vector(3)?, &mut memory)?;
    /// adam.step(&mut Cpu::new(), &mut state, &mut weights, &[2.0_f32; 3], Step::new(0.25, 1)?)?;
    /// assert!((weights[0] - 0.75).abs() < 1e-6);
    /// # Ok::<(), optim_core::Error>(())
    /// ```
    pub fn in_memory(
        optimizer: impl Into<Optimizer>,
        shape: Shape,
        memory: &'a mut [R],
    ) -> Result<Self, Error> {
        let optimizer = optimizer.into();
        let [first, second] = optimizer.buffer_lens(shape)?;
        Error::check_length("optimizer state", first + second, memory.len())?;
        memory.fill(R::default());
        Ok(Self::from_zeroed_buffers(optimizer, shape, memory.split_at_mut(first).into()))
    }
}
