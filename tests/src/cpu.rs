//! Runs a trial on optim-core's CPU backend, through its public API.

use std::ops::Range;

use anyhow::Result;
use num_traits::{AsPrimitive, Float, FromPrimitive};
use optim_core::cpu::{Element, Gradient, Processor};
use optim_core::{Cpu, Error, State, bf16, f16};

use crate::trial::{Delivery, Dtype, Outcome, Runner, Trial};

/// A state type, with its way to and from the f64 of a case.
pub trait Number: Float + FromPrimitive + AsPrimitive<f64> {}

impl<T: Float + FromPrimitive + AsPrimitive<f64>> Number for T {}

pub fn narrowed<E: Element<Real: Number>>(values: &[f64]) -> Vec<E> {
    values.iter().map(|&value| E::from_real(FromPrimitive::from_f64(value).unwrap_or(Float::nan()))).collect()
}

pub fn widened<E: Element<Real: Number>>(values: &[E]) -> Vec<f64> {
    values.iter().map(|value| value.to_real().as_()).collect()
}

impl Runner for Processor {
    fn dtypes(&self) -> &'static [Dtype] {
        &[Dtype::F64, Dtype::F32, Dtype::Bf16, Dtype::F16]
    }

    fn run(&self, trial: Trial<'_>) -> Result<Outcome> {
        match (trial.dtype, trial.narrow_gradient) {
            (Dtype::F64, _) => run::<f64, f64>(*self, trial),
            (Dtype::F32, _) => run::<f32, f32>(*self, trial),
            (Dtype::Bf16, false) => run::<bf16, f32>(*self, trial),
            (Dtype::Bf16, true) => run::<bf16, bf16>(*self, trial),
            (Dtype::F16, false) => run::<f16, f32>(*self, trial),
            (Dtype::F16, true) => run::<f16, f16>(*self, trial),
        }
    }
}

fn run<W: Element<Real: Number>, G: Element<Real = W::Real>>(
    processor: Processor,
    trial: Trial<'_>,
) -> Result<Outcome> {
    let case = trial.case;
    let (optimizer, shape) = (case.optimizer.build()?, case.shape()?);
    // Before the state is made, so that a wrong shape cannot ask for terabytes.
    Error::check_length("weights", shape.len(), case.weights.len())?;
    let (mut cpu, mut weights) = (Cpu::new().on(processor), narrowed::<W>(&case.weights));
    let mut state = State::new(&mut cpu, optimizer, shape)?.with_rounding(trial.rounding);
    let mut refused = Vec::new();
    for (index, step) in case.steps.iter().enumerate() {
        let dense = narrowed::<G>(&step.gradient);
        let fill = |rows: Range<usize>, block: &mut [G]| {
            block.copy_from_slice(&dense[rows.start * shape.columns()..rows.end * shape.columns()]);
        };
        let (indices, values);
        let gradient = match trial.delivery {
            Delivery::Dense => Gradient::dense(&dense),
            Delivery::Blocks(rows) => Gradient::blocks(rows, &fill),
            sparse => {
                let rows = sparse.sparse(&step.gradient, shape.columns());
                (indices, values) = (rows.0, narrowed::<G>(&rows.1));
                Gradient::rows(&indices, &values)
            }
        };
        let stepped = trial
            .step(step)
            .and_then(|step| Ok(optimizer.step(&mut cpu, &mut state, &mut weights, &gradient, step)?));
        trial.note(index, stepped, &mut refused)?;
    }
    Ok(Outcome {
        weights: widened(&weights),
        state: state.buffers().each_ref().map(|buffer| widened(buffer)),
        refused,
    })
}
