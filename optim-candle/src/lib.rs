#![doc = include_str!("../README.md")]
#![deny(missing_docs)]

mod changes;
mod config;
mod failure;
mod host;
mod operators;
mod state;
mod stepper;

use candle_core::backprop::GradStore;
use candle_core::{Error, Result, Tensor, Var};
use candle_nn::VarMap;
use config::AxesOf;
pub use config::{Config, MUON};
pub use failure::Failure;
pub use operators::CandleOperators;
pub use optim_core;
use optim_core::Error::{Diverged, NonFiniteGradient, Overflow};
use optim_core::model::{ModelError, Parameter};
use optim_core::operators::Counts;
use optim_core::{Shape, Step};
use stepper::{AnyStepper, with_stepper};

/// The optimizer of a set of variables.
pub struct CandleOptimizer {
    variables: Vec<Tensor>,
    has_names: bool,
    stepper: AnyStepper,
    learning_rate: f64,
    tokens_per_step: u64,
    gradient_scale: f64,
    guarded: bool,
    axes_of: Box<AxesOf>,
    latest: Measured,
}

/// What the latest step found of its gradients.
#[derive(Clone, Copy)]
enum Measured {
    Nothing,
    Norm(f64),
    /// The norm is still on the device, and lacks this gradient scale.
    OnDevice(f64),
    Refused,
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
        let (mut kept, mut parameters, mut seen) = (Vec::new(), Vec::new(), std::collections::HashSet::new());
        for (name, variable) in variables {
            // A tied weight is one variable under two names. candle sums its gradients, so it takes one step.
            if variable.dtype().is_float() && seen.insert(variable.id()) {
                parameters.push(parameter(name.into(), &variable, &config.axes_of)?);
                kept.push(variable.into_inner());
            }
        }
        let stepper = AnyStepper::new(&kept, parameters, &config)?;
        let Config { learning_rate, tokens_per_step, guarded, axes_of, .. } = config;
        Ok(Self {
            variables: kept,
            has_names: true,
            stepper,
            learning_rate,
            tokens_per_step,
            gradient_scale: 1.0,
            guarded,
            axes_of,
            latest: Measured::Nothing,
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

    /// Whether the latest step met a gradient that is not finite, on which a loss scale is lowered.
    ///
    /// Such a step changes no weight. It is an error, unless it was unguarded and clipped on a device, which
    /// skips it there. This then waits for the device.
    pub fn refused_gradient(&self) -> bool {
        matches!(self.latest, Measured::Refused) || self.gradient_norm().is_some_and(|norm| !norm.is_finite())
    }

    /// The tokens of all steps so far, which is where a [`Schedule`](optim_core::Schedule) stands.
    pub fn tokens_seen(&self) -> u64 {
        with_stepper!(&self.stepper, model => model.tokens_seen())
    }

    /// The latest step's global gradient norm before clipping, if clipping or the guard is on. If the step was
    /// clipped on a device, this waits for it.
    pub fn gradient_norm(&self) -> Option<f64> {
        match self.latest {
            Measured::Norm(norm) => Some(norm),
            Measured::OnDevice(scale) => self.stepper.norm_on_device().map(|norm| norm * scale),
            Measured::Nothing | Measured::Refused => None,
        }
    }

    /// The operators and the transfers so far, if the variables are stepped in candle's operators.
    pub fn counts(&self) -> Option<Counts> {
        self.stepper.counts()
    }

    /// The trainable variables that the latest step had no gradient for, and so left alone.
    ///
    /// Some of candle's fused operators have no backward pass, and cut off all that comes before them
    /// without an error. Look at this once, after the first step.
    pub fn without_gradient(&self) -> Vec<&str> {
        with_stepper!(&self.stepper, model => model.without_gradient().collect())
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
        self.latest = Measured::Nothing;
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
            let name = with_stepper!(&self.stepper, model => model.parameters().nth(*index).map_or("", Parameter::name));
            candle_core::bail!(
                "parameter `{name}`: wrong shape for the gradient: expected {:?}, found {:?}",
                variable.dims(),
                gradient.dims()
            );
        }
        let norm =
            with_stepper!(&mut self.stepper, (model, backend) => model.step(backend, &mut tensors, step));
        let clips = with_stepper!(&self.stepper, model => model.clipping().is_some());
        self.latest = match &norm {
            Ok(Some(norm)) => Measured::Norm(*norm),
            Ok(None) if clips => Measured::OnDevice(self.gradient_scale),
            Err(ModelError::Parameter {
                cause: Failure::Core(Diverged | NonFiniteGradient | Overflow),
                ..
            }) => Measured::Refused,
            _ => Measured::Nothing,
        };
        norm.map(drop).map_err(Error::msg)
    }

    fn learning_rate(&self) -> f64 {
        self.learning_rate
    }

    /// A rate that is negative or NaN makes the next step an error.
    fn set_learning_rate(&mut self, learning_rate: f64) {
        self.learning_rate = learning_rate;
    }
}
