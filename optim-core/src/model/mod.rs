//! One optimizer for a whole model: named parameters in groups, clipping, accumulation and saved state.
//!
//! ```
//! use optim_core::model::{ModelOptimizer, Parameter};
//! use optim_core::{Adam, Cpu, Layout, Muon, Shape, Step};
//!
//! let parameters = [
//!     Parameter::embedding("tokens", Shape::matrix(10, 4)?),
//!     Parameter::new("mixer", Shape::matrix(4, 4)?),
//! ];
//! let mut cpu = Cpu::new();
//! let mut optimizer =
//!     ModelOptimizer::muon_with_adam(&mut cpu, parameters, Muon::new(Layout::OutIn), Adam::default())?;
//!
//! let (mut tokens, mut mixer) = (vec![0.1_f32; 40], vec![0.1_f32; 16]);
//! let (tokens_gradient, mixer_gradient) = (vec![1.0_f32; 40], vec![1.0_f32; 16]);
//! let step = Step::new(0.01, 64)?;
//!
//! // Everything at once,
//! let mut all = [("tokens", &mut tokens, &tokens_gradient), ("mixer", &mut mixer, &mixer_gradient)];
//! optimizer.step(&mut cpu, &mut all, step)?;
//!
//! // or each tensor as soon as the backward pass has its gradient.
//! optimizer.begin_step(step)?;
//! optimizer.update(&mut cpu, "mixer", &mut mixer, &mixer_gradient)?;
//! optimizer.update(&mut cpu, "tokens", &mut tokens, &tokens_gradient)?;
//!
//! let saved = optimizer.save(&mut cpu)?;
//! optimizer.load(&mut cpu, &saved)?;
//! assert_eq!(optimizer.tokens_seen(), 128);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod accumulator;
mod error;
mod file;
mod parameter;
mod stepping;

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

pub use accumulator::Accumulator;
pub use error::{FileError, ModelError};
pub use parameter::{Group, Key, Parameter};

use crate::backend::Allocate;
use crate::error::{non_negative, require};
use crate::{Adam, Error, Muon, Optimizer, Rounding, State, Step};

/// The optimizer state of every parameter of a model, in buffers of type `S`.
///
/// It holds neither the weights nor the backend, which each call borrows.
#[derive(Clone, Debug)]
pub struct ModelOptimizer<S = Vec<f32>> {
    entries: Vec<Entry<S>>,
    by_name: BTreeMap<String, usize>,
    clip: Option<f64>,
    steps: u64,
    tokens_seen: u64,
    /// The step that `begin_step` opened.
    open_step: Option<Step>,
    /// Counts steps begun or tried, so that marks on the entries never need clearing.
    round: u64,
}

#[derive(Clone, Debug)]
struct Entry<S> {
    parameter: Parameter,
    /// `None` for a frozen parameter.
    training: Option<Training<S>>,
    /// The last round in which the parameter was given a gradient.
    round: u64,
}

#[derive(Clone, Debug)]
struct Training<S> {
    optimizer: Optimizer,
    learning_rate_factor: f64,
    state: State<S>,
}

impl<S> ModelOptimizer<S> {
    /// Puts every parameter in one group, which may be a bare optimizer.
    pub fn new<B: Allocate<Owned = S>>(
        backend: &mut B,
        parameters: impl IntoIterator<Item = Parameter>,
        group: impl Into<Group>,
    ) -> Result<Self, ModelError<B::Error>> {
        let group = group.into();
        Self::with_groups(backend, parameters, |_| group)
    }

    /// The paper's mix: Muon for hidden matrices, and Adam for embeddings and vectors.
    pub fn muon_with_adam<B: Allocate<Owned = S>>(
        backend: &mut B,
        parameters: impl IntoIterator<Item = Parameter>,
        muon: Muon,
        adam: Adam,
    ) -> Result<Self, ModelError<B::Error>> {
        Self::with_groups(backend, parameters, |parameter| {
            if parameter.is_hidden_matrix() { muon.into() } else { adam.into() }
        })
    }

    /// Puts each parameter in the group that `group_of` chooses.
    pub fn with_groups<B: Allocate<Owned = S>>(
        backend: &mut B,
        parameters: impl IntoIterator<Item = Parameter>,
        mut group_of: impl FnMut(&Parameter) -> Group,
    ) -> Result<Self, ModelError<B::Error>> {
        let (mut entries, mut by_name) = (Vec::new(), BTreeMap::new());
        for parameter in parameters {
            if by_name.insert(parameter.name.clone(), entries.len()).is_some() {
                return Err(ModelError::DuplicateName(parameter.name));
            }
            let Group { optimizer, learning_rate_factor } = group_of(&parameter);
            let training = optimizer.map(|optimizer| {
                let state = State::new(backend, optimizer, parameter.shape)
                    .map_err(|cause| parameter.error(cause))?;
                Ok::<_, ModelError<_>>(Training { optimizer, learning_rate_factor, state })
            });
            entries.push(Entry { training: training.transpose()?, parameter, round: 0 });
        }
        let optimizer =
            Self { entries, by_name, clip: None, steps: 0, tokens_seen: 0, open_step: None, round: 0 };
        Ok(optimizer.with_rounding(Rounding::default()))
    }

    /// Sets how 16-bit weights are rounded. Each parameter gets noise of its own, derived from its name.
    #[must_use]
    pub fn with_rounding(mut self, rounding: Rounding) -> Self {
        for Entry { parameter, training, .. } in &mut self.entries {
            if let Some(training) = training {
                training.state.rounding = rounding.for_tensor(&parameter.name);
            }
        }
        self
    }

    /// Scales all gradients down together whenever their joint norm exceeds `max_norm`.
    ///
    /// That norm needs every gradient, so [`begin_step`](Self::begin_step) is then refused.
    pub fn with_clipping(self, max_norm: f64) -> Result<Self, Error> {
        let name = "the norm to clip at";
        require(max_norm > 0.0, name, max_norm, "above zero")?;
        Ok(Self { clip: Some(non_negative(name, max_norm)?), ..self })
    }

    /// The parameters, in the order given. A parameter's place here is also a [`Key`].
    pub fn parameters(&self) -> impl ExactSizeIterator<Item = &Parameter> {
        self.entries.iter().map(|entry| &entry.parameter)
    }

    /// A parameter's state, unless it is frozen or unknown.
    pub fn state(&self, key: impl Key) -> Option<&State<S>> {
        let index = self.index_of::<Error>(&key).ok()?;
        self.entries[index].training.as_ref().map(|training| &training.state)
    }

    /// The steps begun so far.
    pub fn steps(&self) -> u64 {
        self.steps
    }

    /// The tokens of all steps begun so far, which is where a [`Schedule`](crate::Schedule) stands.
    pub fn tokens_seen(&self) -> u64 {
        self.tokens_seen
    }

    /// The trainable parameters that have had no gradient in the latest step, and so were left alone.
    pub fn without_gradient(&self) -> impl Iterator<Item = &str> {
        let missed =
            self.entries.iter().filter(|entry| entry.training.is_some() && entry.round != self.round);
        missed.map(|entry| entry.parameter.name())
    }

    fn index_of<E>(&self, key: &impl Key) -> Result<usize, ModelError<E>> {
        key.find_in(&self.by_name).ok_or_else(|| ModelError::UnknownParameter(alloc::format!("{key}")))
    }
}
