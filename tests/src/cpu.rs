//! Runs a trial on optim-core's CPU backend, through its public API.

use std::ops::Range;

use anyhow::Result;
use num_traits::{AsPrimitive, Float, FromPrimitive};
use optim_core::backend::{Kernels, Storage};
use optim_core::cpu::{AnyGradient, AnyWeights, Element, Gradient, Processor};
use optim_core::{Cpu, Error, Q8Block, Shape, bf16, f16};

use crate::stepping;
use crate::trial::{Delivery, Dtype, Feature, Outcome, Runner, Trial};

/// A state type, with its way to and from the f64 of a case.
pub trait Number: Float + FromPrimitive + AsPrimitive<f64> {}

impl<T: Float + FromPrimitive + AsPrimitive<f64>> Number for T {}

pub fn narrowed<E: Element<Real: Number>>(values: &[f64]) -> Vec<E> {
    values.iter().map(|&value| E::from_real(FromPrimitive::from_f64(value).unwrap_or(Float::nan()))).collect()
}

pub fn widened<E: Element<Real: Number>>(values: &[E]) -> Vec<f64> {
    values.iter().map(|value| value.to_real().as_()).collect()
}

pub fn quantized(shape: Shape, values: &[f64]) -> Result<Vec<Q8Block>, Error> {
    let mut blocks = vec![Q8Block::default(); Q8Block::count(shape)];
    Q8Block::quantize(shape, &narrowed(values), &mut blocks).map(|()| blocks)
}

pub fn dequantized(shape: Shape, blocks: &[Q8Block]) -> Result<Vec<f64>, Error> {
    let mut values = vec![0.0; shape.len()];
    Q8Block::widen(shape, blocks, &mut values).map(|()| widened(&values))
}

impl Runner for Processor {
    fn dtypes(&self) -> &'static [Dtype] {
        &[Dtype::F64, Dtype::F32, Dtype::Bf16, Dtype::F16]
    }

    fn features(&self) -> &'static [Feature] {
        &[Feature::Threads, Feature::GradientForms, Feature::OneByte]
    }

    fn run(&self, trial: Trial<'_>) -> Result<Outcome> {
        macro_rules! with_elements {
            ($weights:ty, $gradient:ty) => {{
                let mut weights = narrowed::<$weights>(&trial.case.weights);
                let outcome = run::<$gradient>(*self, trial, weights[..].as_mut().into())?;
                Ok(Outcome { weights: widened(&weights), ..outcome })
            }};
        }
        match (trial.dtype, trial.narrow_gradient) {
            (Dtype::F64, _) => with_elements!(f64, f64),
            (Dtype::F32, _) => with_elements!(f32, f32),
            (Dtype::Bf16, false) => with_elements!(bf16, f32),
            (Dtype::Bf16, true) => with_elements!(bf16, bf16),
            (Dtype::F16, false) => with_elements!(f16, f32),
            (Dtype::F16, true) => with_elements!(f16, f16),
            (Dtype::Q8, _) => {
                let shape = trial.optimizer_and_shape()?.1;
                let mut blocks = quantized(shape, &trial.case.weights)?;
                let outcome = run::<f32>(*self, trial, AnyWeights::Q8(&mut blocks))?;
                Ok(Outcome { weights: dequantized(shape, &blocks)?, ..outcome })
            }
        }
    }
}

/// All of the outcome but the weights.
fn run<G: Element<Real: Number>>(
    processor: Processor,
    trial: Trial<'_>,
    mut weights: AnyWeights<'_>,
) -> Result<Outcome>
where
    for<'a> AnyGradient<'a>: From<Gradient<'a, G>>,
    for<'w, 'g> Cpu<'static, G::Real>: Kernels<AnyWeights<'w>, AnyGradient<'g>, Buffer = [G::Real], Error = Error>
        + Storage<Owned = Vec<G::Real>>,
{
    let shape = trial.optimizer_and_shape()?.1;
    let mut cpu =
        Cpu::<G::Real>::new().on(trial.threads.map_or(processor, |threads| processor.with_threads(threads)));
    stepping::run(&mut cpu, trial, Into::into, |cpu, optimizer, state, given, step| {
        let dense = narrowed::<G>(&given.gradient);
        let fill = |rows: Range<usize>, block: &mut [G]| {
            block.copy_from_slice(&dense[rows.start * shape.columns()..rows.end * shape.columns()]);
        };
        let (indices, values);
        let gradient = match trial.delivery {
            Delivery::Dense => Gradient::dense(&dense),
            Delivery::Blocks(rows) => Gradient::blocks(rows, &fill),
            sparse => {
                let rows = sparse.sparse(&given.gradient, shape.columns());
                (indices, values) = (rows.0, narrowed::<G>(&rows.1));
                Gradient::rows(&indices, &values)
            }
        };
        Ok(optimizer.step(cpu, state, &mut weights, &AnyGradient::from(gradient), step)?)
    })
}
