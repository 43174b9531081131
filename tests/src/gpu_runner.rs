//! Runs a trial on optim-wgpu, natively or in a browser.

use std::ops::Range;

use anyhow::Result;
use optim_core::backend::ledger::settled;
use optim_core::{State, bf16};
use optim_wgpu::{CAN_WAIT, Gpu, Gradient, Kernel, Tensor};

use crate::cpu::{dequantized, narrowed, quantized, widened};
use crate::stepping::{decoded, reloaded};
use crate::trial::{Delivery, Dtype, Outcome, Trial};

pub const DTYPES: &[Dtype] = &[Dtype::F32, Dtype::Bf16];

fn upload(gpu: &mut Gpu, values: &[f64], dtype: Dtype) -> Result<Tensor> {
    Ok(if dtype == Dtype::Bf16 {
        gpu.upload(&narrowed::<bf16>(values))
    } else {
        gpu.upload(&narrowed::<f32>(values))
    }?)
}

pub async fn run(gpu: &mut Gpu, trial: Trial<'_>) -> Result<Outcome> {
    let case = trial.case;
    let (optimizer, shape) = trial.optimizer_and_shape()?;
    let mut weights = match trial.dtype {
        Dtype::Q8 => gpu.upload(&quantized(shape, &case.weights)?)?,
        dtype => upload(gpu, &case.weights, dtype)?,
    };
    let mut state = State::new(gpu, optimizer, shape)?.with_rounding(trial.rounding);
    let (plan, mut refused) = (optimizer.plan(shape)?, Vec::new());
    for (index, step) in case.steps.iter().enumerate() {
        if trial.reloads {
            state = reloaded(gpu, &plan, &state, Into::into)?.with_rounding(trial.rounding);
        }
        let dtype = if trial.narrow_gradient { trial.dtype } else { Dtype::F32 };
        let dense = upload(gpu, &step.gradient, dtype)?;
        let fill = |gpu: &mut Gpu, rows: Range<usize>, block: &Tensor| {
            let start = 4 * (rows.start * shape.columns()) as u64;
            gpu.encoder().copy_buffer_to_buffer(
                dense.buffer(),
                start,
                block.buffer(),
                block.offset(),
                4 * block.len() as u64,
            );
            Ok(())
        };
        let (indices, values);
        let gradient = match trial.delivery {
            Delivery::Dense => Gradient::dense(&dense),
            Delivery::Blocks(rows) => Gradient::blocks(rows, &fill),
            sparse => {
                let rows = sparse.sparse(&step.gradient, shape.columns());
                (indices, values) = (gpu.upload(&rows.0)?, upload(gpu, &rows.1, dtype)?);
                Gradient::rows(&indices, &values)
            }
        };
        let mut take = |gpu: &mut Gpu| {
            Ok(optimizer.step(gpu, &mut state, &mut weights, &gradient, trial.step(step)?)?)
        };
        let stepped = if CAN_WAIT { take(gpu) } else { gpu.guarded_async(take).await? };
        trial.note(index, stepped, &mut refused)?;
    }
    let weights = match trial.dtype {
        Dtype::Q8 => dequantized(shape, &gpu.download_async(&weights).await?)?,
        Dtype::Bf16 => widened(&gpu.download_async::<bf16>(&weights).await?),
        _ => widened(&gpu.download_async::<f32>(&weights).await?),
    };
    let (mut slots, mut ledger) = (Vec::new(), Vec::new());
    for (slot, buffer) in state.buffers() {
        slots.push(decoded::<f32>(
            &plan,
            slot,
            bytemuck::cast_slice(&gpu.download_async::<f32>(buffer).await?),
        ));
    }
    if let Some(buffer) = state.ledger() {
        ledger = widened(&gpu.download_async::<f32>(buffer).await?);
    }
    Ok(Outcome::new(weights, slots, settled(state.counters(), &ledger), refused))
}

/// optim-wgpu's shaders, with those that it prints for each branch of each elementwise rule.
pub fn kernels() -> Vec<&'static Kernel> {
    let printed = crate::formulas::of_every_rule().into_iter().map(|formula| Kernel::of_formula(&formula));
    optim_wgpu::KERNELS.iter().copied().chain(printed).collect()
}

/// A shader's WGSL with its tensors aligned or not, and with those that can be so in bf16 or in blocks.
pub fn variants(kernel: &Kernel) -> Vec<String> {
    use optim_wgpu::Dtype::{F32, Q8};
    let is_optimizers = kernels().iter().any(|own| std::ptr::eq(*own, kernel));
    let bf16: &[&str] = if is_optimizers {
        &["weights", "gradient", "values", "left", "right", "other_right"]
    } else {
        &["table", "gains", "later_gains", "biases", "right"]
    };
    let plain = [(&[][..], false), (&[], true), (bf16, false), (bf16, true)];
    let in_blocks =
        kernel.wgsl_with(&|name| if ["right", "table"].contains(&name) { Q8 } else { F32 }, false);
    let mut all: Vec<_> = plain.map(|(bf16, aligned)| kernel.wgsl(bf16, aligned)).into();
    all.push(in_blocks);
    all.sort();
    all.dedup();
    all
}
