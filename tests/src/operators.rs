//! Runs a trial on a tensor library's own operators.

use std::fmt::Display;

use anyhow::{Result, anyhow};
use optim_core::State;
use optim_core::backend::ledger::settled;
use optim_core::cpu::Real;
use optim_core::operators::{Composed, Format, Operation, Operators};

use crate::trial::{Dtype, Outcome, Runner, Trial};

/// A gradient is always dense here, so a trial's delivery makes no difference.
pub struct OnOperators<O> {
    pub operators: O,
    pub dtypes: &'static [Dtype],
}

impl<O: Operators<Error: Display> + Clone> OnOperators<O> {
    fn run_in<R: Real>(&self, trial: Trial<'_>, [wide, own]: [Format; 2]) -> Result<Outcome> {
        let (operators, (optimizer, shape)) = (&self.operators, trial.optimizer_and_shape()?);
        let explain = |error: O::Error| anyhow!("{error}");
        let cast = |tensor: &O::Tensor, format| {
            operators.apply(Operation::Cast(tensor, format), [1, 1, operators.describe(tensor).0])
        };
        let upload = |values: &[f64], format| cast(&operators.upload(values, wide)?, format);
        let download = |tensor: &O::Tensor| operators.download(&cast(tensor, wide)?);

        let mut backend = Composed::<O, R>::new(operators.clone());
        let mut weights = upload(&trial.case.weights, own).map_err(explain)?;
        let mut state =
            State::new(&mut backend, optimizer, shape).map_err(explain)?.with_rounding(trial.rounding);
        let mut refused = Vec::new();
        for (index, step) in trial.case.steps.iter().enumerate() {
            let gradient =
                upload(&step.gradient, if trial.narrow_gradient { own } else { wide }).map_err(explain)?;
            let stepped = trial.step(step).and_then(|step| {
                optimizer.step(&mut backend, &mut state, &mut weights, &gradient, step).map_err(explain)
            });
            trial.note(index, stepped, &mut refused)?;
        }
        let slots = state.buffers().map(|(slot, buffer)| download(buffer).map(|values| (slot, values)));
        let slots = slots.collect::<Result<Vec<_>, _>>().map_err(explain)?;
        let ledger = state.ledger().map_or(Ok(Vec::new()), download).map_err(explain)?;
        let weights = if shape.is_empty() { Vec::new() } else { download(&weights).map_err(explain)? };
        Ok(Outcome::new(weights, slots, settled(state.counters(), &ledger), refused))
    }
}

impl<O: Operators<Error: Display> + Clone> Runner for OnOperators<O> {
    fn dtypes(&self) -> &'static [Dtype] {
        self.dtypes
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
