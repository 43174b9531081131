//! [optim-core](optim_core)'s SGD, Adam, Adafactor and Muon as a [`burn::optim::Optimizer`].
//!
//! ```
//! use burn::nn::LinearConfig;
//! use burn::optim::GradientsParams;
//! use burn::tensor::{Device, Tensor};
//! use optim_burn::BurnOptimizer;
//! use optim_burn::optim_core::Adam;
//!
//! let device = Device::flex().autodiff();
//! let layer = LinearConfig::new(4, 2).init(&device);
//!
//! // The optimizer, and the tokens in a step.
//! let adam = BurnOptimizer::new(Adam::default(), 512);
//! let mut optimizer = adam.init();
//!
//! let loss = layer.forward(Tensor::<2>::ones([1, 4], &device)).sum();
//! let gradients = GradientsParams::from_grads(loss.backward(), &layer);
//! let layer = optimizer.step(1e-3, layer, gradients);
//! adam.check()?;
//! # Ok::<(), optim_burn::Error>(())
//! ```
//!
//! - Groups, saving and loading are burn's own: `with_group`, `save` and `load` on what
//!   [`init`](BurnOptimizer::init) returns.
//! - On the Flex backend a parameter is updated in place, unless something else still holds it.
//! - On any other backend, each parameter and its gradient are copied to the host, stepped there, and
//!   the parameter is copied back. The state stays in host memory.
//! - A tensor with more than two axes is a convolution kernel: the matrix `[outputs, the rest]`.
//! - burn's own clipping is by tensor. [`clip_by_global_norm`] clips them all together.

#![deny(missing_docs)]

mod clipping;
mod error;
mod state;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use burn::optim::{LearningRate, ModuleOptimizer};
use burn::tensor::{DType, Device, Tensor, TensorData};
pub use clipping::clip_by_global_norm;
pub use error::Error;
pub use optim_core;
use optim_core::cpu::Element;
use optim_core::model::{Group, Parameter};
use optim_core::{Adam, Cpu, Layout, ModelOptimizer, Muon, Optimizer, Rounding, Shape, Step, bf16, f16};
pub use state::ParameterState;
use state::{Held, NAME, StateType};

/// Muon for burn's `Linear`, which stores its weight as `[inputs, outputs]`.
pub const MUON: Muon = Muon::new(Layout::InOut);

/// One of optim-core's optimizers, for one tensor at a time.
///
/// Clones share the token count and the last error, and so do those made by [`sibling`](Self::sibling).
/// Keep one to reach them after [`init`](Self::init).
#[derive(Clone)]
pub struct BurnOptimizer {
    group: Group,
    /// What takes the vectors when `group` is Muon.
    for_vectors: Adam,
    rounding: Rounding,
    guarded: bool,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    tokens_per_step: AtomicU64,
    error: Mutex<Option<Error>>,
    single: Mutex<Cpu<'static, f32>>,
    double: Mutex<Cpu<'static, f64>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl BurnOptimizer {
    /// An optimizer, or a group with its own learning-rate factor. Half-lives count `tokens_per_step`.
    ///
    /// Under Muon, vectors take [`Adam::default`]. Embeddings need a group of their own: see
    /// [`muon_with_adam`](Self::muon_with_adam).
    pub fn new(group: impl Into<Group>, tokens_per_step: u64) -> Self {
        let shared = Arc::new(Shared { tokens_per_step: tokens_per_step.into(), ..Shared::default() });
        Self {
            group: group.into(),
            for_vectors: Adam::default(),
            rounding: Rounding::default(),
            guarded: false,
            shared,
        }
    }

    /// Another optimizer with this one's settings, token count and errors, for `with_group`.
    #[must_use]
    pub fn sibling(&self, group: impl Into<Group>) -> Self {
        Self { group: group.into(), ..self.clone() }
    }

    /// Sets how bf16 and f16 parameters are rounded. The default is stochastic.
    #[must_use]
    pub fn with_rounding(self, rounding: Rounding) -> Self {
        Self { rounding, ..self }
    }

    /// Leaves a tensor alone if its gradient holds NaN or infinity, and makes that an error.
    #[must_use]
    pub fn guarded(self) -> Self {
        Self { guarded: true, ..self }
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
        self.shared.tokens_per_step.store(tokens, Ordering::Relaxed);
    }

    /// The first error since the last call.
    ///
    /// burn's `step` cannot fail. So a tensor that cannot be stepped is left as it was, with its state,
    /// and the error waits here. It is also printed once, in case nobody asks.
    pub fn check(&self) -> Result<(), Error> {
        lock(&self.shared.error).take().map_or(Ok(()), Err)
    }

    fn group_for(&self, shape: Shape, is_kernel: bool) -> Result<Group, Error> {
        let optimizer: Optimizer = match self.group.optimizer() {
            Some(Optimizer::Muon(_)) if shape.is_vector() => self.for_vectors.into(),
            Some(Optimizer::Muon(muon)) if is_kernel => muon.with_layout(Layout::OutIn).into(),
            _ => return Ok(self.group),
        };
        Ok(Group::new(optimizer).with_learning_rate_factor(self.group.learning_rate_factor())?)
    }

    fn step_data(
        &self,
        rate: LearningRate,
        weights: &mut TensorData,
        gradient: &TensorData,
        held: &mut Held,
    ) -> Result<(), Error> {
        let step = Step::new(rate, self.shared.tokens_per_step.load(Ordering::Relaxed))?;
        let step = if self.guarded { step.guarded() } else { step };
        let Shared { single, double, .. } = &*self.shared;
        match weights.dtype() {
            DType::F32 => self.step_as::<f32>(&mut lock(single), weights, gradient, held, step),
            DType::BF16 => self.step_as::<bf16>(&mut lock(single), weights, gradient, held, step),
            DType::F16 => self.step_as::<f16>(&mut lock(single), weights, gradient, held, step),
            DType::F64 => self.step_as::<f64>(&mut lock(double), weights, gradient, held, step),
            other => Err(Error::Unsupported(format!("a parameter of type {other:?}"))),
        }
    }

    fn step_as<E: Element<Real: StateType> + burn::tensor::Element>(
        &self,
        cpu: &mut Cpu<'_, E::Real>,
        weights: &mut TensorData,
        gradient: &TensorData,
        held: &mut Held,
        step: Step,
    ) -> Result<(), Error> {
        if E::Real::live(held).is_none() {
            let mut model = self.fresh_state(cpu, weights, gradient)?;
            if let Some(saved) = held.saved()? {
                model.load(cpu, &saved)?;
            }
            *held = E::Real::hold(model);
        }
        let unreadable = |error| Error::Unsupported(format!("a tensor that cannot be read ({error})"));
        let (weights, gradient) =
            (weights.as_mut_slice::<E>().map_err(unreadable)?, gradient.as_slice::<E>().map_err(unreadable)?);
        E::Real::live(held).map_or(Ok(None), |model| model.step(cpu, &mut [(0, weights, gradient)], step))?;
        Ok(())
    }

    fn fresh_state<R: StateType>(
        &self,
        cpu: &mut Cpu<'_, R>,
        weights: &TensorData,
        gradient: &TensorData,
    ) -> Result<ModelOptimizer<Vec<R>>, Error> {
        let axes = &weights.shape()[..];
        let shape = if axes.len() > 2 {
            Shape::matrix(axes[0], axes[1..].iter().product())
        } else {
            Shape::new(axes)
        }?;
        // burn does not say which parameter this is, so its first values tell it from the others.
        let [weights, gradient] =
            [weights, gradient].map(|data| &data.as_bytes()[..data.as_bytes().len().min(64)]);
        let rounding = self.rounding.for_tensor(&format!("{axes:?}{weights:?}{gradient:?}"));
        Ok(ModelOptimizer::new(cpu, [Parameter::new(NAME, shape)], self.group_for(shape, axes.len() > 2)?)?
            .with_rounding(rounding))
    }
}

impl burn::optim::Optimizer for BurnOptimizer {
    type State<const D: usize> = ParameterState;

    fn step<const D: usize>(
        &self,
        rate: LearningRate,
        tensor: Tensor<D>,
        gradient: Tensor<D>,
        state: Option<ParameterState>,
    ) -> (Tensor<D>, Option<ParameterState>) {
        let (device, dtype) = (tensor.device(), tensor.dtype());
        let gradient = if gradient.dtype() == dtype { gradient } else { gradient.cast(dtype) };
        // Where the tensor is Flex's and nothing else holds it, these hand over its own memory.
        let (mut weights, gradient, mut state) =
            (tensor.into_data(), gradient.into_data(), state.unwrap_or_default());
        if let Err(error) = self.step_data(rate, &mut weights, &gradient, &mut state.0) {
            lock(&self.shared.error).get_or_insert_with(|| {
                eprintln!("optim-burn left a tensor of shape {:?} alone: {error}", &weights.shape()[..]);
                error
            });
        }
        (Tensor::from_data(weights, (&device, dtype)), Some(state))
    }

    /// The state stays in host memory.
    fn to_device<const D: usize>(state: ParameterState, _: &Device) -> ParameterState {
        state
    }
}
