//! The model's optimizer with its backend, in the precision that the variables need.

use candle_core::{Error, Result};
use optim_core::ModelOptimizer;
use optim_core::cpu::Real;
use optim_core::model::Parameter;

use crate::Config;
use crate::backend::Host;

pub enum Precision {
    Single(Stepper<f32>),
    Double(Stepper<f64>),
}

pub struct Stepper<R: 'static> {
    pub host: Host<R>,
    pub model: ModelOptimizer<Vec<R>>,
}

macro_rules! with_stepper {
    ($precision:expr, $stepper:ident => $body:expr) => {
        match $precision {
            $crate::stepper::Precision::Single($stepper) => $body,
            $crate::stepper::Precision::Double($stepper) => $body,
        }
    };
}
pub(crate) use with_stepper;

impl<R: Real> Stepper<R> {
    pub fn new(parameters: Vec<Parameter>, config: &Config) -> Result<Self> {
        let mut host = Host::new(config.copies_to_host);
        let mut model = ModelOptimizer::with_groups(&mut host, parameters, &config.group_of)
            .map_err(Error::msg)?
            .with_rounding(config.rounding);
        model.set_clipping(config.clip).map_err(Error::msg)?;
        Ok(Self { host, model })
    }
}
