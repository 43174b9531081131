//! Runs a trial on a tensor library's own operators.

use std::fmt::Display;

use anyhow::{Result, anyhow};
use optim_core::cpu::Real;
use optim_core::operators::{Composed, Format, Operation, Operators};

use crate::stepping;
use crate::trial::{Dtype, Feature, Outcome, Runner, Trial};

/// Your `Operators` as a backend to check.
pub struct OnOperators<O> {
    pub operators: O,
    pub dtypes: &'static [Dtype],
}

impl<O: Operators<Error: Display> + Clone> OnOperators<O> {
    fn run_in<R: Real>(&self, trial: Trial<'_>, [wide, own]: [Format; 2]) -> Result<Outcome> {
        let (operators, shape) = (&self.operators, trial.optimizer_and_shape()?.1);
        let explain = |error: O::Error| anyhow!("{error}");
        let cast = |tensor: &O::Tensor, format| {
            operators.apply(Operation::Cast(tensor, format), [1, 1, operators.describe(tensor).0])
        };
        let upload = |values: &[f64], format| cast(&operators.upload(values, wide)?, format);
        let download = |tensor: &O::Tensor| operators.download(&cast(tensor, wide)?);

        let mut backend = Composed::<O, R>::new(operators.clone());
        let mut weights = upload(&trial.case.weights, own).map_err(explain)?;
        let outcome =
            stepping::run(&mut backend, trial, explain, |backend, optimizer, state, given, step| {
                let gradient = upload(&given.gradient, if trial.narrow_gradient { own } else { wide })
                    .map_err(explain)?;
                optimizer.step(backend, state, &mut weights, &gradient, step).map_err(explain)
            })?;
        let weights = if shape.is_empty() { Vec::new() } else { download(&weights).map_err(explain)? };
        Ok(Outcome { weights, ..outcome })
    }
}

impl<O: Operators<Error: Display> + Clone + Sync> Runner for OnOperators<O> {
    fn dtypes(&self) -> &'static [Dtype] {
        self.dtypes
    }

    fn features(&self) -> &'static [Feature] {
        &[]
    }

    fn run(&self, trial: Trial<'_>) -> Result<Outcome> {
        match trial.dtype {
            Dtype::F64 => self.run_in::<f64>(trial, [Format::F64; 2]),
            Dtype::F32 => self.run_in::<f32>(trial, [Format::F32; 2]),
            Dtype::Bf16 => self.run_in::<f32>(trial, [Format::F32, Format::Bf16]),
            Dtype::F16 => self.run_in::<f32>(trial, [Format::F32, Format::F16]),
            Dtype::Q8 => Err(anyhow!("operators have no blocks")),
        }
    }
}
