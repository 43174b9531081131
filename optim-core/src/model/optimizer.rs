//! The whole-model optimizer's value, and what can be read from it.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::borrow::BorrowMut;
use core::fmt;

use super::entry::{Entry, Round};
use super::error::ModelError;
use super::parameter::{Group, Key, Parameter};
use crate::backend::Storage;
use crate::beta::EmaDecay;
use crate::error::{Error, MOST_SKIPS_IN_A_ROW};
use crate::rounding::Rounding;
use crate::rules::{Adam, Muon};
use crate::state::State;
use crate::step::Step;

/// The optimizer state of every parameter of a model, in buffers of type `S`.
///
/// It holds neither the weights nor the backend, which each call borrows. `Display` prints each parameter's rule
/// and the bytes of its state.
#[derive(Clone, Debug)]
pub struct ModelOptimizer<S = Vec<f32>> {
    pub(super) entries: Vec<Entry<S>>,
    pub(super) by_name: BTreeMap<String, usize>,
    /// The size of one element of state.
    element_bytes: usize,
    pub(super) max_norm: Option<f64>,
    /// How the device is to scale the gradients of the latest step that it clipped.
    pub(super) clip: Option<S>,
    /// What new state derives its rounding from, and whether the user has chosen it.
    pub(super) rounding: (Rounding, bool),
    pub(super) steps: u64,
    pub(super) tokens_seen: u64,
    /// The steps that met NaN or infinity, and how many of the latest all did, without the round `counted`.
    pub(super) skips: [u64; 2],
    pub(super) round: u64,
    /// The round of the latest step, until its skips have been added up. Otherwise 0.
    pub(super) counted: u64,
    /// The first round of a whole-model step that was interrupted.
    pub(super) unfinished: Option<u64>,
}

impl<S> ModelOptimizer<S> {
    /// Puts every parameter in one group, which may be a bare optimizer.
    pub fn new<B: Storage<Owned = S>>(
        backend: &mut B,
        parameters: impl IntoIterator<Item = Parameter>,
        group: impl Into<Group>,
    ) -> Result<Self, ModelError<B::Error>> {
        let group = group.into();
        Self::with_groups(backend, parameters, |_| group)
    }

    /// The paper's mix: Muon for hidden matrices, and Adam for embeddings and vectors.
    pub fn muon_with_adam<B: Storage<Owned = S>>(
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
    pub fn with_groups<B: Storage<Owned = S>>(
        backend: &mut B,
        parameters: impl IntoIterator<Item = Parameter>,
        mut group_of: impl FnMut(&Parameter) -> Group,
    ) -> Result<Self, ModelError<B::Error>> {
        let mut optimizer = Self {
            entries: Vec::new(),
            by_name: BTreeMap::new(),
            element_bytes: size_of::<B::Real>(),
            max_norm: None,
            clip: None,
            rounding: (Rounding::default(), false),
            steps: 0,
            tokens_seen: 0,
            skips: [0; 2],
            round: 0,
            counted: 0,
            unfinished: None,
        };
        for parameter in parameters {
            let group = group_of(&parameter);
            optimizer.add(backend, parameter, group)?;
        }
        Ok(optimizer)
    }

    /// Sets how 16-bit weights are rounded. Each parameter gets noise of its own, derived from its name.
    ///
    /// This choice between stochastic and nearest holds over a later `load`. Where the file rounds stochastically
    /// too, its keys are kept, so that a resume repeats its bits.
    #[must_use]
    pub fn with_rounding(mut self, rounding: Rounding) -> Self {
        for Entry { parameter, training, .. } in &mut self.entries {
            if let Some(training) = training {
                training.state.rounding = rounding.for_tensor(&parameter.name);
            }
        }
        Self { rounding: (rounding, true), ..self }
    }

    /// Gradient clipping by global norm: scales all gradients down together whenever their joint norm exceeds `max_norm`.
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

    /// The steps that skipped an element or a tensor because of NaN or infinity, as far as the host has seen them.
    /// A device keeps its count in each tensor's [`counters`](Self::counters).
    pub fn skipped_steps(&self) -> u64 {
        self.skips()[0]
    }

    /// Waits for the joint norm of the latest step that a device clipped, before its gradient scale.
    pub fn norm_on_device<B: Storage<Owned = S>>(
        &self,
        backend: &mut B,
    ) -> Result<Option<f64>, ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        self.clip
            .as_ref()
            .map(|clip| backend.read_joint_norm(clip.borrow()))
            .transpose()
            .map_err(ModelError::Backend)
    }

    /// The trainable parameters that have had no gradient in the latest step, and so were left alone.
    pub fn without_gradient(&self) -> impl Iterator<Item = &str> {
        let missed =
            self.entries.iter().filter(|entry| entry.active().is_some() && entry.given != self.round);
        missed.map(|entry| entry.parameter.name())
    }

    /// The field `skips`, with the latest step.
    pub(super) fn skips(&self) -> [u64; 2] {
        match self.counted {
            0 => self.skips,
            round if self.entries.iter().any(|entry| entry.skipped == round) => {
                self.skips.map(|count| count.saturating_add(1))
            }
            _ => [self.skips[0], 0],
        }
    }

    pub(super) fn open_round(&mut self, mut step: Step) -> Round {
        if let Some(mut optimizer) = self.entries.last().and_then(|entry| entry.group().optimizer)
            && let [_, Some(&mut EmaDecay::HalfLife(half_life))] = optimizer.decays()
        {
            step.shared_decay = [half_life.tokens(), EmaDecay::from(half_life).complement(step.tokens)];
        }
        (self.skips, self.counted) = (self.skips(), 0);
        self.round += 1;
        Round {
            number: self.round,
            step,
            clips_on_device: false,
            is_diverging: self.skips[1] >= MOST_SKIPS_IN_A_ROW,
        }
    }

    /// Counts a round that has passed its checks as a step.
    pub(super) fn count(&mut self, round: &Round) {
        self.steps = self.steps.saturating_add(1);
        self.tokens_seen = self.tokens_seen.saturating_add(round.step.tokens);
        (self.counted, self.unfinished) = (round.number, None);
    }

    pub(super) fn entry_mut<E>(&mut self, key: &impl Key) -> Result<&mut Entry<S>, ModelError<E>> {
        self.index_of(key).map(|index| &mut self.entries[index])
    }

    pub(super) fn index_of<E>(&self, key: &impl Key) -> Result<usize, ModelError<E>> {
        key.find_in(&self.by_name).ok_or_else(|| ModelError::UnknownParameter(format!("{key}")))
    }
}

impl<S> fmt::Display for ModelOptimizer<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self.parameters().map(|parameter| parameter.name().chars().count()).fold(9, usize::max);
        writeln!(f, "{:width$}  {:20}  {:10}  state bytes", "parameter", "shape", "rule")?;
        let mut total = 0;
        for entry in &self.entries {
            let rule = entry.active().map_or("frozen", |training| training.optimizer.name());
            let bytes =
                entry.training.as_ref().map_or(0, |training| training.plan.state_len() * self.element_bytes);
            let (name, shape) = (entry.parameter.name(), format!("{}", entry.parameter.shape()));
            writeln!(f, "{name:width$}  {shape:20}  {rule:10}  {bytes:11}")?;
            total += bytes;
        }
        write!(f, "{:width$}  {:20}  {:10}  {total:11}", "total", "", "")
    }
}
