//! Which device a command runs on.

use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use optim_wgpu::{Gpu, wgpu};

use crate::cpu::{CpuDevice, Reducer};
use crate::device::{Device, Training};
use crate::gpu::GpuDevice;
use crate::model::{ModelConfig, WeightType};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DeviceChoice {
    Cpu,
    /// A place in the list that `demo-gpt devices` prints.
    Gpu(usize),
}

impl FromStr for DeviceChoice {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "cpu" => Ok(Self::Cpu),
            "gpu" => Ok(Self::Gpu(0)),
            _ => text
                .strip_prefix("gpu:")
                .and_then(|index| index.parse().ok())
                .map(Self::Gpu)
                .ok_or("expected cpu, gpu, or gpu:N from `demo-gpt devices`".into()),
        }
    }
}

impl std::fmt::Display for DeviceChoice {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Cpu => f.write_str("cpu"),
            Self::Gpu(index) => write!(f, "gpu:{index}"),
        }
    }
}

impl DeviceChoice {
    /// `None` for the CPU.
    pub fn adapter(self) -> Result<Option<wgpu::Adapter>> {
        let Self::Gpu(index) = self else { return Ok(None) };
        let adapters = Gpu::adapters();
        ensure!(
            !adapters.is_empty(),
            "no GPU adapter was found: install a Vulkan, Metal or Direct3D 12 driver, or use --device cpu"
        );
        adapters
            .into_iter()
            .nth(index)
            .map(Some)
            .with_context(|| format!("there is no gpu:{index}: `demo-gpt devices` lists the adapters"))
    }

    /// Whether the device's tensors take this machine's own memory.
    pub fn uses_main_memory(self) -> Result<bool> {
        Ok(self
            .adapter()?
            .is_none_or(|adapter| adapter.get_info().device_type != wgpu::DeviceType::DiscreteGpu))
    }
}

pub fn describe_adapter(adapter: &wgpu::Adapter) -> String {
    let info = adapter.get_info();
    let kind = match info.device_type {
        wgpu::DeviceType::Cpu => "a software adapter, far slower than --device cpu",
        wgpu::DeviceType::DiscreteGpu => "discrete",
        wgpu::DeviceType::IntegratedGpu => "integrated",
        wgpu::DeviceType::VirtualGpu => "virtual",
        wgpu::DeviceType::Other => "of unknown kind",
    };
    format!("{} through {}: {kind}", info.name, info.backend)
}

/// A device with room for the model. Its weights are zero until they are filled.
pub fn open(
    choice: DeviceChoice,
    config: ModelConfig,
    weights: WeightType,
    training: Option<Training>,
    reducer: Option<Reducer>,
) -> Result<Box<dyn Device>> {
    ensure!(
        choice == DeviceChoice::Cpu || reducer.is_none(),
        "several machines train together only with --device cpu"
    );
    Ok(match choice.adapter()? {
        Some(adapter) => Box::new(GpuDevice::new(
            Gpu::open_adapter(&adapter, adapter.limits())?,
            config,
            weights,
            training,
        )?),
        None => Box::new(CpuDevice::new(config, weights, training, reducer)?),
    })
}
