//! What tests that need an adapter share.

use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result};
use libtest_mimic::Completion;
use optim_wgpu::{Gpu, wgpu};

use crate::trial::{Dtype, Feature, Outcome, Runner, Trial};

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

/// A [`test()`] that a software adapter takes long over. `cargo test -- --ignored exhaustive` runs it.
pub fn exhaustive(name: &str, check: impl FnOnce() + Send + 'static) -> libtest_mimic::Trial {
    test(format!("exhaustive::{name}"), check).with_ignored_flag(true)
}

/// The first adapter, held to `limits`.
pub fn open(limits: wgpu::Limits) -> Result<Gpu> {
    Ok(Gpu::open_adapter(Gpu::adapters().first().context("no GPU adapter was found")?, limits)?)
}

/// The first adapter with no optional feature, and limits so tight that small tensors outgrow a binding, a
/// dispatch axis and a submission.
pub fn cramped(binding_bytes: u64) -> Result<Gpu> {
    let required_limits = wgpu::Limits {
        max_storage_buffer_binding_size: binding_bytes,
        max_compute_workgroups_per_dimension: 90,
        ..Default::default()
    };
    let adapter = Gpu::adapters().into_iter().next().context("no GPU adapter was found")?;
    let descriptor = wgpu::DeviceDescriptor { required_limits, ..Default::default() };
    let (device, queue) = pollster::block_on(adapter.request_device(&descriptor))?;
    let mut gpu = Gpu::new(&device, &queue);
    gpu.set_most_work(1 << 20);
    Ok(gpu)
}

/// Panics unless each of the shader's variants translates to SPIR-V, MSL and HLSL.
pub fn translate(kernel: &optim_wgpu::Kernel) {
    use naga::back::{hlsl, msl, spv};
    for source in crate::gpu_runner::variants(kernel) {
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

impl Runner for Mutex<Gpu> {
    fn dtypes(&self) -> &'static [Dtype] {
        crate::gpu_runner::DTYPES
    }

    fn features(&self) -> &'static [Feature] {
        &[Feature::GradientForms, Feature::OneByte]
    }

    fn run(&self, trial: Trial<'_>) -> Result<Outcome> {
        let gpu = &mut *self.lock().unwrap_or_else(PoisonError::into_inner);
        pollster::block_on(crate::gpu_runner::run(gpu, trial))
    }
}
