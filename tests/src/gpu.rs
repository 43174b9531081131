//! Runs a trial on optim-wgpu, and tests that need an adapter.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result};
use libtest_mimic::Completion;
use optim_core::{State, bf16};
use optim_wgpu::{Gpu, Gradient, Tensor, wgpu};

use crate::cpu::{decoded, dequantized, narrowed, quantized, widened};
use crate::trial::{Delivery, Dtype, Outcome, Runner, Trial};

/// Where this is set, as in CI, a missing adapter fails the tests that would otherwise be ignored.
pub const REQUIRED: &str = "SMALLBATCH_REQUIRE_GPU";

/// A test that is reported as ignored, with the reason, on a machine that has no adapter.
pub fn test(name: impl Into<String>, check: impl FnOnce() + Send + 'static) -> libtest_mimic::Trial {
    libtest_mimic::Trial::ignorable_test(name, || {
        match (Gpu::adapters().is_empty(), std::env::var_os(REQUIRED)) {
            (true, None) => Ok(Completion::ignored_with("no GPU adapter was found")),
            (true, Some(_)) => Err(format!("no GPU adapter was found, and {REQUIRED} is set").into()),
            (false, _) => {
                check();
                Ok(Completion::Completed)
            }
        }
    })
}

/// The first adapter, held to `limits`.
pub fn open(limits: wgpu::Limits) -> Result<Gpu> {
    Ok(Gpu::open_adapter(Gpu::adapters().first().context("no GPU adapter was found")?, limits)?)
}

/// Limits so tight that small tensors outgrow a binding and a dispatch axis.
pub fn cramped(binding_bytes: u64) -> wgpu::Limits {
    wgpu::Limits {
        max_storage_buffer_binding_size: binding_bytes,
        max_compute_workgroups_per_dimension: 90,
        ..Default::default()
    }
}

/// Panics unless the shader translates to SPIR-V, MSL and HLSL, with its `bf16` and `q8` tensors packed or not.
pub fn translate(kernel: &optim_wgpu::Kernel, bf16: &[&str], q8: &[&str]) {
    use naga::back::{hlsl, msl, spv};
    use optim_wgpu::Dtype::{F32, Q8};
    let plain = [(&[][..], false), (&[], true), (bf16, false), (bf16, true)]
        .map(|(bf16, aligned)| kernel.wgsl(bf16, aligned));
    for source in
        plain.into_iter().chain([kernel.wgsl_with(&|name| if q8.contains(&name) { Q8 } else { F32 }, false)])
    {
        let name = kernel.name();
        let module = naga::front::wgsl::parse_str(&source)
            .unwrap_or_else(|error| panic!("{name}: {}", error.emit_to_string(&source)));
        let info = naga::valid::Validator::new(
            naga::valid::ValidationFlags::all(),
            naga::valid::Capabilities::empty(),
        )
        .validate(&module);
        let info = info.unwrap_or_else(|error| panic!("{name}: {}", error.emit_to_string(&source)));
        assert!(spv::write_vec(&module, &info, &Default::default(), None).expect(name).len() > 100);
        assert!(
            msl::write_string(&module, &info, &Default::default(), &Default::default())
                .expect(name)
                .0
                .contains("kernel void")
        );
        let mut text = String::new();
        hlsl::Writer::new(&mut text, &Default::default(), &Default::default())
            .write(&module, &info, None)
            .expect(name);
        assert!(text.contains("numthreads"));
    }
}

fn upload(gpu: &mut Gpu, values: &[f64], dtype: Dtype) -> Result<Tensor> {
    Ok(if dtype == Dtype::Bf16 {
        gpu.upload(&narrowed::<bf16>(values))
    } else {
        gpu.upload(&narrowed::<f32>(values))
    }?)
}

impl Runner for Mutex<Gpu> {
    fn dtypes(&self) -> &'static [Dtype] {
        &[Dtype::F32, Dtype::Bf16]
    }

    fn run(&self, trial: Trial<'_>) -> Result<Outcome> {
        let (gpu, case) = (&mut *self.lock().unwrap_or_else(PoisonError::into_inner), trial.case);
        let (optimizer, shape) = trial.optimizer_and_shape()?;
        let mut weights = match trial.dtype {
            Dtype::Q8 => gpu.upload(&quantized(shape, &case.weights)?)?,
            dtype => upload(gpu, &case.weights, dtype)?,
        };
        let mut state = State::new(gpu, optimizer, shape)?.with_rounding(trial.rounding);
        let mut refused = Vec::new();
        for (index, step) in case.steps.iter().enumerate() {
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
            let stepped = trial
                .step(step)
                .and_then(|step| Ok(optimizer.step(gpu, &mut state, &mut weights, &gradient, step)?));
            trial.note(index, stepped, &mut refused)?;
        }
        let weights = match trial.dtype {
            Dtype::Q8 => dequantized(shape, &gpu.download(&weights)?)?,
            Dtype::Bf16 => widened(&gpu.download::<bf16>(&weights)?),
            _ => widened(&gpu.download::<f32>(&weights)?),
        };
        let [first, second] = state.buffers().each_ref().map(|buffer| gpu.download::<f32>(buffer));
        Ok(Outcome { weights, state: decoded(optimizer, shape, &[first?, second?]), refused })
    }
}
