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
//! - A tensor with more than two axes is a convolution kernel: the matrix `[first axis, the rest]`.

#![deny(missing_docs)]

mod backend;
mod config;

use backend::Host;
use candle_core::backprop::GradStore;
use candle_core::{DType, Error, Result, Tensor, Var};
use candle_nn::VarMap;
pub use config::{Config, MUON};
pub use optim_core;
use optim_core::cpu::Real;
use optim_core::model::Parameter;
use optim_core::{ModelOptimizer, Shape, Step};

/// The optimizer of a set of variables.
pub struct CandleOptimizer {
    variables: Vec<Var>,
    has_names: bool,
    precision: Precision,
    learning_rate: f64,
    tokens_per_step: u64,
    guarded: bool,
    gradient_norm: Option<f64>,
}

enum Precision {
    Single(Stepper<f32>),
    Double(Stepper<f64>),
}

struct Stepper<R: 'static> {
    host: Host<R>,
    model: ModelOptimizer<Vec<R>>,
}

macro_rules! with_stepper {
    ($precision:expr, $stepper:ident => $body:expr) => {
        match $precision {
            Precision::Single($stepper) => $body,
            Precision::Double($stepper) => $body,
        }
    };
}

impl<R: Real> Stepper<R> {
    fn new(parameters: Vec<Parameter>, config: &Config) -> Result<Self> {
        let mut host = Host::new(config.copies_to_host);
        let model = ModelOptimizer::with_groups(&mut host, parameters, &config.group_of)
            .map_err(Error::msg)?
            .with_rounding(config.rounding);
        let model = match config.clip {
            Some(limit) => model.with_clipping(limit).map_err(Error::msg)?,
            None => model,
        };
        Ok(Self { host, model })
    }
}

fn matrix_shape(axes: &[usize]) -> Result<Shape> {
    match axes {
        [outputs, rest @ ..] if rest.len() > 1 => Shape::matrix(*outputs, rest.iter().product()),
        _ => Shape::new(axes),
    }
    .map_err(Error::msg)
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
                parameters.push(Parameter::new(name, matrix_shape(variable.dims())?));
                kept.push(variable);
            }
        }
        let precision = match kept.iter().filter(|variable| variable.dtype() == DType::F64).count() {
            0 => Precision::Single(Stepper::new(parameters, &config)?),
            wide if wide == kept.len() => Precision::Double(Stepper::new(parameters, &config)?),
            _ => candle_core::bail!("f64 variables cannot share an optimizer with narrower ones"),
        };
        let Config { learning_rate, tokens_per_step, guarded, .. } = config;
        Ok(Self {
            variables: kept,
            has_names: true,
            precision,
            learning_rate,
            tokens_per_step,
            guarded,
            gradient_norm: None,
        })
    }

    /// Sets the tokens behind each gradient from now on, for batches of uneven size.
    pub fn set_tokens_per_step(&mut self, tokens: u64) {
        self.tokens_per_step = tokens;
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

    /// The state as a safetensors file, as [`ModelOptimizer::save`] writes it.
    pub fn save(&mut self) -> Result<Vec<u8>> {
        self.require_names()?;
        with_stepper!(&mut self.precision, stepper => stepper.model.save(&mut stepper.host).map_err(Error::msg))
    }

    /// Replaces the state by a saved one, or returns an error and changes nothing.
    pub fn load(&mut self, saved: &[u8]) -> Result<()> {
        self.require_names()?;
        with_stepper!(&mut self.precision, stepper => stepper.model.load(&mut stepper.host, saved).map_err(Error::msg))
    }

    /// `VarMap::all_vars` has another order in every process, so a place in a list identifies nothing.
    fn require_names(&self) -> Result<()> {
        if !self.has_names {
            candle_core::bail!(
                "saved state is found by name: build the optimizer with `from_varmap` or `named`"
            );
        }
        Ok(())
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
        let step = Step::new(self.learning_rate, self.tokens_per_step).map_err(Error::msg)?;
        let step = if self.guarded { step.guarded() } else { step };
        let with_gradients = self.variables.iter_mut().enumerate().filter_map(|(index, variable)| {
            let gradient: &Tensor = gradients.get(variable)?;
            Some((index, variable, gradient))
        });
        let mut tensors: Vec<_> = with_gradients.collect();
        let norm = with_stepper!(&mut self.precision, stepper => stepper.model.step(&mut stepper.host, &mut tensors, step));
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
