#![doc = include_str!("../README.md")]
#![deny(missing_docs)]

mod backends;
mod clipping;
mod error;
mod host;
mod operators;
mod record;
mod state;
mod step;

use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex};

use backends::{Idle, lock};
use burn::optim::ModuleOptimizer;
pub use clipping::{clip_by_global_norm, clip_without_waiting};
pub use error::Error;
pub use operators::BurnOperators;
pub use optim_core;
use optim_core::model::Group;
use optim_core::operators::Counts;
use optim_core::{Adam, Axes, Layout, Muon, Rounding};
use record::Watch;
pub use state::ParameterState;
use state::Stamp;

/// Muon for burn's `Linear`, which stores its weight as `[inputs, outputs]`.
pub const MUON: Muon = Muon::new(Layout::InOut);

/// One of optim-core's optimizers, for one tensor at a time.
///
/// Clones share the group, the token count, the gradient scale and the last error. Those made by
/// [`sibling`](Self::sibling) share all but the group. Keep one to reach them after [`init`](Self::init).
#[derive(Clone)]
pub struct BurnOptimizer {
    orders: Arc<Mutex<Orders>>,
    /// What takes the vectors when the group is Muon.
    for_vectors: Adam,
    axes: Axes,
    rounding: Option<Rounding>,
    guarded: bool,
    forces_operators: bool,
    shared: Arc<Shared>,
}

/// What may change in mid-run for one group of parameters.
#[derive(Clone, Copy)]
struct Orders {
    group: Group,
    is_frozen: bool,
    reset_at: Option<Stamp>,
}

impl Orders {
    fn new(group: Group) -> Arc<Mutex<Self>> {
        Arc::new(Self { group, is_frozen: false, reset_at: None }.into())
    }
}

#[derive(Default)]
struct Shared {
    tokens_per_step: Mutex<u64>,
    gradient_scale: Mutex<Option<f64>>,
    error: Mutex<Option<Error>>,
    /// The record that was waiting when a parameter started afresh.
    bypassed: Mutex<Watch>,
    states_made: AtomicUsize,
    single: Idle<f32>,
    double: Idle<f64>,
}

impl BurnOptimizer {
    /// An optimizer, or a group with its own learning-rate factor. Half-lives count `tokens_per_step`.
    ///
    /// Under Muon, vectors take [`Adam::default`]. Embeddings need a group of their own: see
    /// [`muon_with_adam`](Self::muon_with_adam).
    pub fn new(group: impl Into<Group>, tokens_per_step: u64) -> Self {
        let shared = Arc::new(Shared { tokens_per_step: tokens_per_step.into(), ..Shared::default() });
        Self {
            orders: Orders::new(group.into()),
            for_vectors: Adam::default(),
            axes: Axes::Unstated,
            rounding: None,
            guarded: false,
            forces_operators: false,
            shared,
        }
    }

    /// Another optimizer with this one's settings, token count and errors, for `with_group`.
    #[must_use]
    pub fn sibling(&self, group: impl Into<Group>) -> Self {
        Self { orders: Orders::new(group.into()), ..self.clone() }
    }

    /// Says what parameters of three or more axes are. Muon refuses them until it is told. For a model that
    /// has both kinds, give one of them a [`sibling`](Self::sibling).
    #[must_use]
    pub fn with_axes(self, axes: Axes) -> Self {
        Self { axes, ..self }
    }

    /// Sets how bf16 and f16 parameters are rounded. The default is stochastic, or what a loaded record had.
    #[must_use]
    pub fn with_rounding(self, rounding: Rounding) -> Self {
        Self { rounding: Some(rounding), ..self }
    }

    /// Leaves a tensor alone if its gradient holds NaN or infinity, and makes that an error.
    #[must_use]
    pub fn guarded(self) -> Self {
        Self { guarded: true, ..self }
    }

    /// Steps CPU parameters in burn's operators too, as those on a GPU are, so that the route can be tested.
    #[must_use]
    pub fn with_forced_operators(self) -> Self {
        Self { forces_operators: true, ..self }
    }

    /// The operators and the transfers of all finished steps that ran in burn's operators.
    pub fn counts(&self) -> Counts {
        let mut total = Counts::default();
        self.shared.single.add_counts_to(&mut total);
        self.shared.double.add_counts_to(&mut total);
        total
    }

    /// burn's optimizer for a whole module.
    pub fn init(&self) -> ModuleOptimizer {
        self.clone().into()
    }

    /// The paper's mix: Muon for hidden matrices, and Adam for vectors and for the parameters whose
    /// paths contain one of `embeddings`. Returns what [`new`](Self::new) and [`init`](Self::init) do.
    pub fn muon_with_adam(
        muon: Muon,
        adam: Adam,
        embeddings: &[&str],
        tokens_per_step: u64,
    ) -> (Self, ModuleOptimizer) {
        let hidden = Self { for_vectors: adam, ..Self::new(muon, tokens_per_step) };
        let embeddings = burn::module::ParamGroup::from_any_predicates(embeddings.to_vec());
        let whole = hidden.init().with_group(embeddings, hidden.sibling(adam), None);
        (hidden, whole)
    }

    /// Sets the tokens behind each gradient from now on, for batches of uneven size.
    pub fn set_tokens_per_step(&self, tokens: u64) {
        *lock(&self.shared.tokens_per_step) = tokens;
    }

    /// Multiplies every gradient by `scale` from now on. Under loss scaling, pass the inverse of the loss's
    /// factor, and call [`clip_by_global_norm`] first, with the limit times that factor: it refuses a step
    /// as a whole, where the guard takes each tensor alone.
    pub fn set_gradient_scale(&self, scale: f64) {
        *lock(&self.shared.gradient_scale) = Some(scale);
    }

    /// The first error since the last call.
    ///
    /// burn's `step` cannot fail. So a tensor that cannot be stepped is left as it was, with its state,
    /// and the error waits here. It is also printed once, in case nobody asks.
    pub fn check(&self) -> Result<(), Error> {
        let error = lock(&self.shared.error).take();
        error.or_else(|| self.unused_record()).map_or(Ok(()), Err)
    }

    fn unused_record(&self) -> Option<Error> {
        std::mem::take(&mut *lock(&self.shared.bypassed)).is_waiting().then_some(Error::UnusedRecord)
    }

    /// Gives this optimizer's parameters another rate, decay or config from their next step on.
    /// [`ModelOptimizer::regroup`](optim_core::ModelOptimizer::regroup) says what becomes of the state.
    ///
    /// ```
    /// use optim_burn::BurnOptimizer;
    /// use optim_burn::optim_core::Adam;
    /// use burn::module::ParamGroup;
    ///
    /// let head = BurnOptimizer::new(Adam::default(), 512);
    /// let body = head.sibling(Adam::default());
    /// let optimizer = head.init().with_group(ParamGroup::from_any_predicates(vec!["body"]), body.clone(), None);
    /// body.freeze();
    /// // Some steps later:
    /// body.unfreeze();
    /// body.set_group(body.group().with_learning_rate_factor(0.1)?);
    /// # Ok::<(), optim_burn::Error>(())
    /// ```
    pub fn set_group(&self, group: impl Into<Group>) {
        lock(&self.orders).group = group.into();
    }

    /// The present group.
    pub fn group(&self) -> Group {
        lock(&self.orders).group
    }

    /// Stops training this optimizer's parameters, and keeps their state.
    pub fn freeze(&self) {
        lock(&self.orders).is_frozen = true;
    }

    /// Undoes [`freeze`](Self::freeze).
    pub fn unfreeze(&self) {
        lock(&self.orders).is_frozen = false;
    }

    /// Clears the state of each of this optimizer's parameters as it next steps. burn holds that state, so a
    /// record that is saved before then still has it.
    pub fn reset(&self) {
        lock(&self.orders).reset_at = Some(Stamp::now());
    }
}
