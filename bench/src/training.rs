//! A whole training step of demo-gpt, with Adam and f32 weights.

use anyhow::Result;
use gpt_engine::cpu::CpuDevice;
use gpt_engine::decoder::{Batch, Decoder, initialize};
use gpt_engine::device::{Device, Training};
use gpt_engine::model::{ModelConfig, WeightType};
use gpt_engine::workspace::Purpose;
use optim_core::{Rounding, Step};

use crate::steps::{Case, LEARNING_RATE};
use crate::timing::{Contender, contender, random};

pub fn adam() -> Result<Training> {
    let adam = Case::Adam.optimizer()?;
    Ok(Training { rounding: Rounding::Nearest, ..Training::new(adam, adam) })
}

/// On the CPU.
pub fn step(config: ModelConfig, batch_size: usize) -> Result<Contender> {
    let mut device = CpuDevice::new(config, WeightType::F32, Some(adam()?), None)?;
    let mut step = stepper(&mut device, config, batch_size)?;
    contender(move || step(&mut device))
}

/// Gives `device` its weights, and returns what takes a step on it.
pub fn stepper(
    device: &mut dyn Device,
    config: ModelConfig,
    batch_size: usize,
) -> Result<impl FnMut(&mut dyn Device) -> Result<()> + use<>> {
    let (tokens, mut seed) = (batch_size * config.context, 0);
    initialize(device, &config, 0)?;
    let model = Decoder::new(device, config, tokens, Purpose::Training)?;
    Ok(move |device: &mut dyn Device| {
        seed += 1;
        let ids: Vec<u32> = random(seed, tokens + 1)
            .iter()
            .map(|value| (value.abs() * config.vocabulary as f32) as u32 % config.vocabulary as u32)
            .collect();
        model.step_on(
            device,
            Step::new(LEARNING_RATE, tokens as u64)?,
            &Batch::new(&ids[..tokens], &ids[1..]),
        )?;
        device.take_losses(true).map(drop)
    })
}

/// The floating-point operations of one token's matrix products, counting half of attention's.
pub fn flops_per_token(config: &ModelConfig) -> f64 {
    let multiplied = config.parameters() as f64 - (config.vocabulary * config.width) as f64;
    6.0 * (multiplied + (config.layers * config.context * config.attention_width()) as f64)
}
