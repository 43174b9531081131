use core::borrow::BorrowMut;

use crate::backend::{Backend, Kernels};
use crate::{Adafactor, Adam, DecayForm, Error, Muon, Sgd, Shape, State, StateType, Step};

/// Any of the four optimizers, for a choice made at run time. Each converts into this with `into`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Optimizer {
    /// Gradient descent, with or without momentum.
    Sgd(Sgd),
    /// Adam and AdamW.
    Adam(Adam),
    /// Adafactor.
    Adafactor(Adafactor),
    /// Muon.
    Muon(Muon),
}

macro_rules! with_each {
    ($optimizer:expr, $config:ident => $body:expr) => {
        match $optimizer {
            Optimizer::Sgd($config) => $body,
            Optimizer::Adam($config) => $body,
            Optimizer::Adafactor($config) => $body,
            Optimizer::Muon($config) => $body,
        }
    };
}

impl Optimizer {
    /// `"sgd"`, `"adam"`, `"adafactor"` or `"muon"`.
    #[inline]
    pub fn name(&self) -> &'static str {
        static NAMES: [&str; 4] = ["sgd", "adam", "adafactor", "muon"];
        match self {
            Self::Sgd(_) => NAMES[0],
            Self::Adam(_) => NAMES[1],
            Self::Adafactor(_) => NAMES[2],
            Self::Muon(_) => NAMES[3],
        }
    }

    /// The lengths of the two buffers of a [`State`] for `shape`.
    #[inline]
    pub fn buffer_lens(&self, shape: Shape) -> Result<[usize; 2], Error> {
        if matches!(self, Self::Muon(_)) && shape.is_vector() {
            return Err(Error::NotAMatrix);
        }
        Ok(with_each!(self, config => config.buffer_lens(shape)))
    }

    /// Refuses a gradient of this norm, before its scale, that `B` cannot take a finite step on.
    pub(crate) fn check_norm<B: Backend>(&self, norm: f64, step: Step) -> Result<(), Error> {
        // Only SGD's step grows with the gradient.
        let rate = if matches!(self, Self::Sgd(_)) { step.learning_rate.max(1.0) } else { 1.0 };
        let growth = step.gradient_scale * rate;
        if !norm.is_finite() {
            Err(Error::NonFiniteGradient)
        } else if growth > 1.0 && norm * growth > B::LARGEST_NUMBER {
            Err(Error::Overflow)
        } else {
            Ok(())
        }
    }

    /// The elements of state for `shape`, both buffers together.
    pub fn state_len(&self, shape: Shape) -> Result<usize, Error> {
        self.buffer_lens(shape).map(|[first, second]| first + second)
    }

    /// The weight decay.
    #[inline]
    pub fn weight_decay(&self) -> f64 {
        with_each!(self, config => config.weight_decay)
    }

    /// Sets the weight decay.
    pub fn with_weight_decay(self, weight_decay: f64) -> Result<Self, Error> {
        with_each!(self, config => config.with_weight_decay(weight_decay).map(Self::from))
    }

    /// Where the weight decay enters.
    #[inline]
    pub fn decay_form(&self) -> DecayForm {
        with_each!(self, config => config.decay_form)
    }

    /// Sets where the weight decay enters.
    #[must_use]
    pub fn with_decay_form(self, decay_form: DecayForm) -> Self {
        with_each!(self, config => config.with_decay_form(decay_form).into())
    }

    /// How the averages are stored.
    #[inline]
    pub fn state_type(&self) -> StateType {
        match self {
            Self::Sgd(Sgd { state_type, .. })
            | Self::Adam(Adam { state_type, .. })
            | Self::Muon(Muon { state_type, .. }) => *state_type,
            Self::Adafactor(_) => StateType::Wide,
        }
    }

    /// Sets how the averages are stored. Adafactor has next to none, and they stay wide.
    #[cfg(feature = "q8-state")]
    #[must_use]
    pub fn with_state_type(self, state_type: StateType) -> Self {
        match self {
            Self::Sgd(sgd) => sgd.with_state_type(state_type).into(),
            Self::Adam(adam) => adam.with_state_type(state_type).into(),
            Self::Muon(muon) => muon.with_state_type(state_type).into(),
            Self::Adafactor(_) => self,
        }
    }

    /// Whether the buffers for `shape` hold the blocks of [`StateType::Q8`].
    #[inline]
    pub fn packs_state(&self, shape: Shape) -> bool {
        self.state_type().packs(shape) && !matches!(self, Self::Sgd(sgd) if sgd.momentum.is_instant())
    }

    /// Updates `weights` and `state` in place, or returns an error and writes nothing.
    pub fn step<B: Kernels<W, G>, W: ?Sized, G: ?Sized>(
        &self,
        backend: &mut B,
        state: &mut State<impl BorrowMut<B::Buffer>>,
        weights: &mut W,
        gradient: &G,
        step: Step,
    ) -> Result<(), B::Error> {
        with_each!(self, config => config.step(backend, state, weights, gradient, step))
    }
}

macro_rules! optimizer_from {
    ($($config:ident),*) => {$(
        impl From<$config> for Optimizer {
            #[inline]
            fn from(config: $config) -> Self {
                Self::$config(config)
            }
        }
    )*};
}

optimizer_from!(Sgd, Adam, Adafactor, Muon);
