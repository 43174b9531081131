//! [optim-core](optim_core)'s SGD, Adam, Adafactor and Muon as a [`candle_nn::Optimizer`].
//!
//! ```
//! use candle_core::{DType, Device, Module, Tensor};
//! use candle_nn::{Optimizer, VarBuilder, VarMap};
//! use optim_candle::optim_core::Adam;
//! use optim_candle::{CandleOptimizer, Config};
//!
//! let variables = VarMap::new();
//! let layer = candle_nn::linear(4, 2, VarBuilder::from_varmap(&variables, DType::F32, &Device::Cpu))?;
//!
//! // The optimizer, the learning rate, and the tokens in a step.
//! let mut optimizer = CandleOptimizer::from_varmap(&variables, Config::new(Adam::default(), 1e-3, 512))?;
//!
//! let loss = layer.forward(&Tensor::ones((1, 4), DType::F32, &Device::Cpu)?)?.sqr()?.sum_all()?;
//! optimizer.backward_step(&loss)?;
//! let saved: Vec<u8> = optimizer.save()?;
//! # Ok::<(), candle_core::Error>(())
//! ```
//!
//! - Variables on the CPU are updated in place. A gradient is copied only if it is not contiguous.
//! - On any other device, each variable and its gradient are copied to the host, stepped there, and
//!   the variable is copied back. The state stays in host memory.
//! - f32, bf16 and f16 variables may be mixed, and have f32 state. f64 variables must be all or none.
//! - A tensor with more than two axes is a convolution kernel, unless [`Config::with_axes`] says otherwise.

#![deny(missing_docs)]

mod backend;
mod changes;
mod config;
mod state;
mod stepper;

use backend::HostError;
use candle_core::backprop::GradStore;
use candle_core::{DType, Error, Result, Tensor, Var};
use candle_nn::VarMap;
use config::AxesOf;
pub use config::{Config, MUON};
pub use optim_core;
use optim_core::Error::{NonFiniteGradient, Overflow};
use optim_core::model::{ModelError, Parameter};
use optim_core::{Shape, Step};
use stepper::{Precision, Stepper, with_stepper};

/// The optimizer of a set of variables.
pub struct CandleOptimizer {
    variables: Vec<Var>,
    has_names: bool,
    precision: Precision,
    learning_rate: f64,
    tokens_per_step: u64,
    gradient_scale: f64,
    guarded: bool,
    axes_of: Box<AxesOf>,
    gradient_norm: Option<f64>,
    refused_gradient: bool,
}

fn parameter(name: String, variable: &Var, axes_of: &AxesOf) -> Result<Parameter> {
    let shape = Shape::with_axes(variable.dims(), axes_of(&name)).map_err(Error::msg)?;
    Ok(Parameter::new(name, shape))
}

impl CandleOptimizer {
    /// Trains every floating-point variable of `variables`, under its name there.
    pub fn from_varmap(variables: &VarMap, config: Config) -> Result<Self> {
        let mut named: Vec<_> = variables.data().lock().map_err(Error::msg)?.clone().into_iter().collect();
        named.sort_by(|a, b| a.0.cmp(&b.0));
        Self::named(named, config)
    }

    /// Trains these variables. Groups are chosen, and saved state is found, by these names.
    pub fn named(
        variables: impl IntoIterator<Item = (impl Into<String>, Var)>,
        config: Config,
    ) -> Result<Self> {
        Step::new(config.learning_rate, config.tokens_per_step).map_err(Error::msg)?;
        let (mut kept, mut parameters, mut seen) =
            (Vec::<Var>::new(), Vec::new(), std::collections::HashSet::new());
        for (name, variable) in variables {
            // A tied weight is one variable under two names. candle sums its gradients, so it takes one step.
            if variable.dtype().is_float() && seen.insert(variable.id()) {
                parameters.push(parameter(name.into(), &variable, &config.axes_of)?);
                kept.push(variable);
            }
        }
        let precision = match kept.iter().filter(|variable| variable.dtype() == DType::F64).count() {
            0 => Precision::Single(Stepper::new(parameters, &config)?),
            wide if wide == kept.len() => Precision::Double(Stepper::new(parameters, &config)?),
            _ => candle_core::bail!("f64 variables cannot share an optimizer with narrower ones"),
        };
        let Config { learning_rate, tokens_per_step, guarded, axes_of, .. } = config;
        Ok(Self {
            variables: kept,
            has_names: true,
            precision,
            learning_rate,
            tokens_per_step,
            gradient_scale: 1.0,
            guarded,
            axes_of,
            gradient_norm: None,
            refused_gradient: false,
        })
    }

    /// Sets the tokens behind each gradient from now on, for batches of uneven size.
    pub fn set_tokens_per_step(&mut self, tokens: u64) {
        self.tokens_per_step = tokens;
    }

    /// Multiplies every gradient by `scale` from now on, before any clipping. Under loss scaling, pass the
    /// inverse of the loss's factor. A scale that is negative or NaN makes the next step an error.
    pub fn set_gradient_scale(&mut self, scale: f64) {
        self.gradient_scale = scale;
    }

    /// Whether the latest step's error was a gradient that is not finite, on which a loss scale is lowered.
    pub fn refused_gradient(&self) -> bool {
        self.refused_gradient
    }

    /// The tokens of all steps so far, which is where a [`Schedule`](optim_core::Schedule) stands.
    pub fn tokens_seen(&self) -> u64 {
        with_stepper!(&self.precision, stepper => stepper.model.tokens_seen())
    }

    /// The latest step's global gradient norm before clipping, if clipping or the guard is on.
    pub fn gradient_norm(&self) -> Option<f64> {
        self.gradient_norm
    }

    /// The trainable variables that the latest step had no gradient for, and so left alone.
    ///
    /// Some of candle's fused operators have no backward pass, and cut off all that comes before them
    /// without an error. Look at this once, after the first step.
    pub fn without_gradient(&self) -> Vec<&str> {
        with_stepper!(&self.precision, stepper => stepper.model.without_gradient().collect())
    }
}

impl candle_nn::Optimizer for CandleOptimizer {
    type Config = Config;

    /// The variables are named by their places in the list, which is not enough for saving state.
    fn new(variables: Vec<Var>, config: Config) -> Result<Self> {
        let numbered =
            variables.into_iter().enumerate().map(|(index, variable)| (index.to_string(), variable));
        Ok(Self { has_names: false, ..Self::named(numbered, config)? })
    }

    fn step(&mut self, gradients: &GradStore) -> Result<()> {
        self.refused_gradient = false;
        let step = Step::new(self.learning_rate, self.tokens_per_step);
        let step = step.and_then(|step| step.with_gradient_scale(self.gradient_scale)).map_err(Error::msg)?;
        let step = if self.guarded { step.guarded() } else { step };
        let with_gradients = self.variables.iter_mut().enumerate().filter_map(|(index, variable)| {
            let gradient: &Tensor = gradients.get(variable)?;
            Some((index, variable, gradient))
        });
        let mut tensors: Vec<_> = with_gradients.collect();
        // The core sees only lengths, and a transposed gradient has the right one.
        if let Some((index, variable, gradient)) =
            tensors.iter().find(|(_, variable, gradient)| variable.dims() != gradient.dims())
        {
            let name = with_stepper!(&self.precision, stepper => stepper.model.parameters().nth(*index).map_or("", Parameter::name));
            candle_core::bail!(
                "parameter `{name}`: wrong shape for the gradient: expected {:?}, found {:?}",
                variable.dims(),
                gradient.dims()
            );
        }
        let norm = with_stepper!(&mut self.precision, stepper => stepper.model.step(&mut stepper.host, &mut tensors, step));
        self.refused_gradient = matches!(
            &norm,
            Err(ModelError::Parameter { cause: HostError::Core(NonFiniteGradient | Overflow), .. })
        );
        self.gradient_norm = norm.map_err(Error::msg)?;
        Ok(())
    }

    fn learning_rate(&self) -> f64 {
        self.learning_rate
    }

    /// A rate that is negative or NaN makes the next step an error.
    fn set_learning_rate(&mut self, learning_rate: f64) {
        self.learning_rate = learning_rate;
    }
}
