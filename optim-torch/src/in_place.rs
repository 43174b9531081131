//! The route for CPU tensors: optim-core's kernels on their own memory, without the GIL.

use bytemuck::Pod;
use optim_core::backend::MOST_SLOTS;
use optim_core::cpu::{AnyGradient, AnyWeights, Element, Gradient, Processor};
use optim_core::{Cpu, StateType, bf16, f16};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::counters::Counted;
use crate::dlpack::{self, Dtype, Memory};
use crate::failure::{Result, refuse};
use crate::job::Job;
use crate::rule::Rule;
use crate::shape::Shape;
use crate::threads;

type Capsule<'py> = Bound<'py, PyCapsule>;

/// A smaller tensor is done before a pool's thread wakes.
const LEAST_TO_SHARE: usize = 1 << 14;

fn weights_in(memory: Memory<'_>) -> Result<AnyWeights<'_>> {
    Ok(match memory.dtype {
        Dtype::F64 => memory.into_slice::<f64>()?.into(),
        Dtype::F32 => memory.into_slice::<f32>()?.into(),
        Dtype::Bf16 => memory.into_slice::<bf16>()?.into(),
        Dtype::F16 => memory.into_slice::<f16>()?.into(),
        Dtype::I64 => return refuse("integers cannot be stepped"),
    })
}

fn gradient_in<'a>(memory: Memory<'a>, rows: Option<&'a [u32]>) -> Result<AnyGradient<'a>> {
    fn typed<'a, G: Element + Pod>(memory: Memory<'a>, rows: Option<&'a [u32]>) -> Result<Gradient<'a, G>> {
        let values = &*memory.into_slice()?;
        Ok(rows.map_or(Gradient::dense(values), |rows| Gradient::rows(rows, values)))
    }
    Ok(match memory.dtype {
        Dtype::F64 => typed::<f64>(memory, rows)?.into(),
        Dtype::F32 => typed::<f32>(memory, rows)?.into(),
        Dtype::Bf16 => typed::<bf16>(memory, rows)?.into(),
        Dtype::F16 => typed::<f16>(memory, rows)?.into(),
        Dtype::I64 => return refuse("a gradient cannot hold integers"),
    })
}

fn rows_in(memory: Memory<'_>) -> Result<Vec<u32>> {
    if memory.dtype != Dtype::I64 {
        return refuse("a sparse gradient's indices must be int64");
    }
    let narrowed = |&row: &i64| {
        u32::try_from(row).or_else(|_| refuse("a sparse gradient names a row that the tensor lacks"))
    };
    memory.into_slice()?.iter().map(narrowed).collect()
}

fn buffers_in<R: Pod>(
    memories: [Option<Memory<'_>>; MOST_SLOTS],
    dtype: Dtype,
) -> Result<[Option<&mut [R]>; MOST_SLOTS]> {
    let [a, b, c, d] = memories.map(|memory| match memory {
        None => Ok(None),
        Some(memory) if memory.dtype == dtype => memory.into_slice().map(Some),
        Some(_) => refuse("the state is of the wrong type for its weights"),
    });
    Ok([a?, b?, c?, d?])
}

/// Steps the weights and the buffers, and returns the new counters. With `rows`, the gradient holds only those.
#[pyfunction]
pub fn step_in_place<'py>(
    job: &Job,
    weights: &Capsule<'py>,
    gradient: &Capsule<'py>,
    rows: Option<&Capsule<'py>>,
    buffers: [Option<Capsule<'py>>; MOST_SLOTS],
    threads: usize,
) -> Result<Counted> {
    let (python, [a, b, c, d]) = (weights.py(), buffers.each_ref().map(Option::as_ref));
    let [Some(weights), Some(gradient), rows, a, b, c, d] =
        dlpack::borrow([Some(weights), Some(gradient), rows, a, b, c, d])?
    else {
        return refuse("a tensor is missing");
    };
    let pool = threads::pool(python, if job.plan.shape.len() < LEAST_TO_SHARE { 1 } else { threads });
    let processor = Processor::detect().with_threads(if pool.is_some() { threads } else { 1 });
    let work = || {
        let (rows, is_double) = (rows.map(rows_in).transpose()?, weights.dtype == Dtype::F64);
        let (weights, gradient) = (&mut weights_in(weights)?, &gradient_in(gradient, rows.as_deref())?);
        Ok(match is_double {
            false => job.run(
                &mut Cpu::<f32>::new().on(processor),
                weights,
                gradient,
                buffers_in::<f32>([a, b, c, d], Dtype::F32)?,
                None,
            ),
            true => job.run(
                &mut Cpu::<f64>::new().on(processor),
                weights,
                gradient,
                buffers_in::<f64>([a, b, c, d], Dtype::F64)?,
                None,
            ),
        }?)
    };
    python.detach(|| match pool {
        Some(pool) => pool.install(work),
        None => work(),
    })
}

/// Fills `target` with `source`, a buffer of state, in blocks if `packs` and otherwise in full precision.
#[pyfunction]
pub fn convert<'py>(
    rule: &Rule,
    shape: &Shape,
    slot: usize,
    packs: bool,
    source: &Capsule<'py>,
    target: &Capsule<'py>,
) -> Result<()> {
    let [Some(source), Some(target), ..] =
        buffers_in::<u8>(dlpack::borrow([Some(source), Some(target), None, None])?, Dtype::F32)?
    else {
        return refuse("a tensor is missing");
    };
    let bytes = if packs { StateType::Q8 } else { StateType::FullPrecision }.converted(
        &rule.0.plan(shape.0)?,
        slot,
        source,
    )?;
    optim_core::Error::check_length("converted state", bytes.len(), target.len())?;
    target.copy_from_slice(&bytes);
    Ok(())
}
