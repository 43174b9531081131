//! The model's optimizer with its backend, on the route and in the precision that the variables need.

use std::sync::{Mutex, PoisonError};

use candle_core::{DType, Error, Result, Tensor};
use optim_core::ModelOptimizer;
use optim_core::backend::Storage;
use optim_core::model::Parameter;
use optim_core::operators::{Composed, Counts};

use crate::config::Config;
use crate::failure::Failure;
use crate::host::Host;
use crate::operators::CandleOperators;

pub enum AnyStepper {
    HostSingle(Stepper<Host<f32>>),
    HostDouble(Stepper<Host<f64>>),
    DeviceSingle(Stepper<Composed<CandleOperators, f32>>),
    DeviceDouble(Stepper<Composed<CandleOperators, f64>>),
}

pub struct Stepper<B: Storage> {
    /// The lock keeps the optimizer `Sync`. No step takes it.
    backend: Mutex<B>,
    pub model: ModelOptimizer<B::Owned>,
}

/// Evaluates `$body` with the model's optimizer, and if it is named, with the backend.
macro_rules! with_stepper {
    ($any:expr, $model:ident => $body:expr) => {
        with_stepper!(@each $any, stepper => { let $crate::stepper::Stepper { model: $model, .. } = stepper; $body })
    };
    ($any:expr, ($model:ident, $backend:ident) => $body:expr) => {
        with_stepper!(@each $any, stepper => { let ($model, $backend) = stepper.parts(); $body })
    };
    (@each $any:expr, $stepper:ident => $body:expr) => {
        match $any {
            $crate::stepper::AnyStepper::HostSingle($stepper) => $body,
            $crate::stepper::AnyStepper::HostDouble($stepper) => $body,
            $crate::stepper::AnyStepper::DeviceSingle($stepper) => $body,
            $crate::stepper::AnyStepper::DeviceDouble($stepper) => $body,
        }
    };
}
pub(crate) use with_stepper;

impl<B: Storage<Error = Failure>> Stepper<B> {
    fn new(mut backend: B, parameters: Vec<Parameter>, config: &Config) -> Result<Self> {
        let mut model =
            ModelOptimizer::with_groups(&mut backend, parameters, &config.group_of).map_err(Error::msg)?;
        if let Some(rounding) = config.rounding {
            model = model.with_rounding(rounding);
        }
        model.set_clipping(config.clip).map_err(Error::msg)?;
        Ok(Self { backend: backend.into(), model })
    }

    pub fn parts(&mut self) -> (&mut ModelOptimizer<B::Owned>, &mut B) {
        (&mut self.model, self.backend.get_mut().unwrap_or_else(PoisonError::into_inner))
    }

    fn ask<T>(&self, question: impl FnOnce(&mut B) -> T) -> T {
        question(&mut self.backend.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl AnyStepper {
    pub fn new(variables: &[Tensor], parameters: Vec<Parameter>, config: &Config) -> Result<Self> {
        let is_double = match variables.iter().filter(|variable| variable.dtype() == DType::F64).count() {
            0 => false,
            wide if wide == variables.len() => true,
            _ => candle_core::bail!("f64 variables cannot share an optimizer with narrower ones"),
        };
        let device = variables.first().map(Tensor::device).filter(|&device| {
            config.forces_operators
                || !device.is_cpu() && variables.iter().all(|other| other.device().same_device(device))
        });
        Ok(match (device.cloned().map(CandleOperators), is_double) {
            (None, false) => Self::HostSingle(Stepper::new(Host::default(), parameters, config)?),
            (None, true) => Self::HostDouble(Stepper::new(Host::default(), parameters, config)?),
            (Some(on), false) => Self::DeviceSingle(Stepper::new(Composed::new(on), parameters, config)?),
            (Some(on), true) => Self::DeviceDouble(Stepper::new(Composed::new(on), parameters, config)?),
        })
    }

    pub fn is_double(&self) -> bool {
        matches!(self, Self::HostDouble(_) | Self::DeviceDouble(_))
    }

    pub fn counts(&self) -> Option<Counts> {
        match self {
            Self::DeviceSingle(stepper) => Some(stepper.ask(|backend| backend.counts())),
            Self::DeviceDouble(stepper) => Some(stepper.ask(|backend| backend.counts())),
            _ => None,
        }
    }

    /// The joint gradient norm of the latest step that was clipped on the device, or NaN if it cannot be read.
    pub fn norm_on_device(&self) -> Option<f64> {
        match self {
            Self::DeviceSingle(stepper) => stepper.ask(|backend| stepper.model.norm_on_device(backend).ok()),
            Self::DeviceDouble(stepper) => stepper.ask(|backend| stepper.model.norm_on_device(backend).ok()),
            _ => Some(None),
        }
        .unwrap_or(Some(f64::NAN))
    }
}
