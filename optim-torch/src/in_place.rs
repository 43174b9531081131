//! The route for CPU tensors: optim-core's kernels on their own memory, without the GIL.

use std::sync::OnceLock;

use bytemuck::Pod;
use optim_core::backend::{Kernels, MOST_SLOTS};
use optim_core::cpu::{AnyGradient, AnyWeights, Element, Gradient, Processor, Real};
use optim_core::{Cpu, StateType, bf16, f16};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::dlpack::{self, Dtype, Read, Written};
use crate::failure::{Result, refuse};
use crate::job::Job;
use crate::rule::Rule;
use crate::shape::Shape;
use crate::threads;

type Capsule<'py> = Bound<'py, PyCapsule>;

/// A smaller tensor is done before a pool's thread wakes.
const LEAST_TO_SHARE: usize = 1 << 14;

fn weights_in(memory: Written<'_>) -> Result<AnyWeights<'_>> {
    Ok(match memory.dtype {
        Dtype::F64 => memory.into_slice::<f64>()?.into(),
        Dtype::F32 => memory.into_slice::<f32>()?.into(),
        Dtype::Bf16 => memory.into_slice::<bf16>()?.into(),
        Dtype::F16 => memory.into_slice::<f16>()?.into(),
        Dtype::I64 => return refuse("integers cannot be stepped"),
    })
}

fn gradient_in<'a>(memory: Read<'a>, rows: Option<&'a [u32]>) -> Result<AnyGradient<'a>> {
    fn typed<'a, G: Element + Pod>(memory: Read<'a>, rows: Option<&'a [u32]>) -> Result<Gradient<'a, G>> {
        let values = memory.into_slice()?;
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

fn rows_in(memory: Read<'_>) -> Result<Vec<u32>> {
    if memory.dtype != Dtype::I64 {
        return refuse("a sparse gradient's indices must be int64");
    }
    let narrowed = |&row: &i64| {
        u32::try_from(row).or_else(|_| refuse("a sparse gradient names a row that the tensor lacks"))
    };
    memory.into_slice()?.iter().map(narrowed).collect()
}

fn buffers_in<R: Pod>(
    memories: [Option<Written<'_>>; MOST_SLOTS],
    dtype: Dtype,
) -> Result<[Option<&mut [R]>; MOST_SLOTS]> {
    let [a, b, c, d] = memories.map(|memory| match memory {
        None => Ok(None),
        Some(memory) if memory.dtype == dtype => memory.into_slice().map(Some),
        Some(_) => refuse("the state is of the wrong type for its weights"),
    });
    Ok([a?, b?, c?, d?])
}

/// The sums of a shard's Adafactor go through a Python function, from a list of numbers to another.
struct Ranks<'a> {
    all_reduce: Option<&'a Py<PyAny>>,
    failure: OnceLock<PyErr>,
}

impl Ranks<'_> {
    fn sum<R: Real>(&self, numbers: &mut [f64], columns: &mut [R]) {
        let Some(all_reduce) = self.all_reduce else { return numbers.fill(f64::NAN) };
        let own: Vec<f64> = numbers.iter().copied().chain(columns.iter().map(|sum| sum.get())).collect();
        let sums = Python::attach(|python| all_reduce.call1(python, (own,))?.extract::<Vec<f64>>(python));
        let sums = sums.map_err(|error| self.failure.set(error)).unwrap_or_default();
        let mut sums = sums.into_iter().chain(std::iter::repeat(f64::NAN));
        numbers.iter_mut().zip(&mut sums).for_each(|(number, sum)| *number = sum);
        columns.iter_mut().zip(sums).for_each(|(column, sum)| *column = R::of(sum));
    }

    fn run<R: Real, W, G>(
        &self,
        job: &Job,
        processor: Processor,
        (weights, gradient): (&mut W, &G),
        buffers: [Option<&mut [R]>; MOST_SLOTS],
    ) -> Result<()>
    where
        for<'a> Cpu<'a, R>: Kernels<W, G, Buffer = [R], Error = optim_core::Error>,
    {
        let all_reduce = |numbers: &mut [f64], columns: &mut [R]| self.sum(numbers, columns);
        Ok(job.run(
            &mut Cpu::new().on(processor).with_all_reduce(&all_reduce),
            weights,
            gradient,
            buffers,
            None,
        )?)
    }
}

/// Steps the weights and the buffers. With `rows`, the gradient holds only those.
#[pyfunction]
pub fn step_in_place<'py>(
    job: &Job,
    weights: &Capsule<'py>,
    gradient: &Capsule<'py>,
    rows: Option<&Capsule<'py>>,
    buffers: [Option<Capsule<'py>>; MOST_SLOTS],
    threads: usize,
    all_reduce: Option<Py<PyAny>>,
) -> Result<()> {
    let (python, [a, b, c, d]) = (weights.py(), buffers.each_ref().map(Option::as_ref));
    let ([Some(weights), buffers @ ..], [Some(gradient), rows]) =
        dlpack::borrow([Some(weights), a, b, c, d], [Some(gradient), rows])?
    else {
        return refuse("a tensor is missing");
    };
    let pool = threads::pool(python, if job.plan.shape.len() < LEAST_TO_SHARE { 1 } else { threads });
    let processor = Processor::detect().with_threads(if pool.is_some() { threads } else { 1 });
    let ranks = Ranks { all_reduce: all_reduce.as_ref(), failure: OnceLock::new() };
    let work = || {
        let (rows, is_double) = (rows.map(rows_in).transpose()?, weights.dtype == Dtype::F64);
        let tensors = (&mut weights_in(weights)?, &gradient_in(gradient, rows.as_deref())?);
        match is_double {
            false => ranks.run(job, processor, tensors, buffers_in::<f32>(buffers, Dtype::F32)?),
            true => ranks.run(job, processor, tensors, buffers_in::<f64>(buffers, Dtype::F64)?),
        }
    };
    python.detach(|| match pool {
        Some(pool) => pool.install(work),
        None => work(),
    })?;
    ranks.failure.into_inner().map_or(Ok(()), |failure| Err(failure.into()))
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
    let ([Some(target)], [Some(source)]) = dlpack::borrow([Some(target)], [Some(source)])? else {
        return refuse("a tensor is missing");
    };
    let (source, target) = (source.into_slice::<u8>()?, target.into_slice::<u8>()?);
    let bytes = if packs { StateType::Q8 } else { StateType::FullPrecision }.converted(
        &rule.0.plan(shape.0)?,
        slot,
        source,
    )?;
    optim_core::Error::check_length("converted state", bytes.len(), target.len())?;
    target.copy_from_slice(&bytes);
    Ok(())
}
