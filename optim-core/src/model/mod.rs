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
mod changes;
mod entry;
mod error;
mod file;
mod fused;
mod loading;
mod moments;
mod packing;
mod parameter;
mod stepping;

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

pub use accumulator::Accumulator;
use entry::Entry;
pub use error::{FileError, ModelError};
pub use fused::Handle;
use fused::Phase;
pub use loading::LoadReport;
pub use moments::Moments;
pub use parameter::{Group, Key, Parameter};
pub use stepping::AnyTensor;

use crate::backend::Allocate;
use crate::{Adam, Error, Muon, Rounding, State};

/// The optimizer state of every parameter of a model, in buffers of type `S`.
///
/// It holds neither the weights nor the backend, which each call borrows.
///
/// Do not put it behind a lock that rayon jobs take. A thread that waits for its share of a large tensor
/// runs other jobs meanwhile, and hangs if one of them wants the lock that it holds. [`handles`](Self::handles)
/// steps tensors in parallel with no lock.
#[derive(Clone, Debug)]
pub struct ModelOptimizer<S = Vec<f32>> {
    entries: Vec<Entry<S>>,
    by_name: BTreeMap<String, usize>,
    clip: Option<f64>,
    /// What new state derives its rounding from.
    rounding: Rounding,
    steps: u64,
    tokens_seen: u64,
    phase: Phase,
    /// Counts steps begun or tried, so that marks on the entries never need clearing.
    round: u64,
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
        let mut optimizer = Self {
            entries: Vec::new(),
            by_name: BTreeMap::new(),
            clip: None,
            rounding: Rounding::default(),
            steps: 0,
            tokens_seen: 0,
            phase: Phase::Closed,
            round: 0,
        };
        for parameter in parameters {
            let group = group_of(&parameter);
            optimizer.add(backend, parameter, group)?;
        }
        Ok(optimizer)
    }

    /// Sets how 16-bit weights are rounded. Each parameter gets noise of its own, derived from its name.
    ///
    /// Rounding is a part of the state, so [`load`](Self::load) replaces it. To change it, call this afterwards.
    #[must_use]
    pub fn with_rounding(mut self, rounding: Rounding) -> Self {
        for Entry { parameter, training, .. } in &mut self.entries {
            if let Some(training) = training {
                training.state.rounding = rounding.for_tensor(&parameter.name);
            }
        }
        Self { rounding, ..self }
    }

    /// Scales all gradients down together whenever their joint norm exceeds `max_norm`.
    ///
    /// That norm needs every gradient, so a step that is fused into the backward pass then starts with
    /// [`begin_measuring`](Self::begin_measuring), and not with [`begin_step`](Self::begin_step).
    pub fn with_clipping(mut self, max_norm: f64) -> Result<Self, Error> {
        self.set_clipping(Some(max_norm)).map(|()| self)
    }

    /// The parameters, in the order given. A parameter's place here is also a [`Key`].
    pub fn parameters(&self) -> impl ExactSizeIterator<Item = &Parameter> {
        self.entries.iter().map(|entry| &entry.parameter)
    }

    /// A parameter's state, unless it is unknown or in [`Group::FROZEN`].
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
            self.entries.iter().filter(|entry| entry.active().is_some() && entry.round != self.round);
        missed.map(|entry| entry.parameter.name())
    }

    fn entry_mut<E>(&mut self, key: &impl Key) -> Result<&mut Entry<S>, ModelError<E>> {
        self.index_of(key).map(|index| &mut self.entries[index])
    }

    fn index_of<E>(&self, key: &impl Key) -> Result<usize, ModelError<E>> {
        key.find_in(&self.by_name).ok_or_else(|| ModelError::UnknownParameter(alloc::format!("{key}")))
    }
}
