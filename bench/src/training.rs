//! A whole training step of demo-gpt, with Adam and f32 weights.

use anyhow::Result;
use gpt_engine::choice;
use gpt_engine::choice::DeviceChoice;
use gpt_engine::decoder::{Batch, Decoder, initialize};
use gpt_engine::device::Training;
use gpt_engine::model::{ModelConfig, WeightType};
use gpt_engine::workspace::Purpose;
use optim_core::{Rounding, Step};

use crate::steps::{Case, LEARNING_RATE};
use crate::timing::{Contender, contender, random};

pub fn step(config: ModelConfig, batch_size: usize, choice: DeviceChoice) -> Result<Contender> {
    let (adam, tokens) = (Case::Adam.optimizer()?, batch_size * config.context);
    let training = Training {
        hidden: adam,
        embeddings: adam,
        rounding: Rounding::Nearest,
        clip: None,
        accumulates: false,
        frugal: false,
    };
    let mut device = choice::open(choice, config, WeightType::F32, Some(training), None)?;
    initialize(device.as_mut(), &config, 0)?;
    let model = Decoder::new(device.as_mut(), config, tokens, Purpose::Training)?;
    let mut seed = 0;
    contender(move || {
        seed += 1;
        let ids: Vec<u32> = random(seed, tokens + 1)
            .iter()
            .map(|value| (value.abs() * config.vocabulary as f32) as u32 % config.vocabulary as u32)
            .collect();
        device.begin_step(Step::new(LEARNING_RATE, tokens as u64)?)?;
        model.train(device.as_mut(), &Batch::new(&ids[..tokens], &ids[1..]))?;
        device.close_loss()?;
        device.end_step()?;
        device.take_losses(true).map(drop)
    })
}

/// The floating-point operations of one token's matrix products, counting half of attention's.
pub fn flops_per_token(config: &ModelConfig) -> f64 {
    let multiplied = config.parameters() as f64 - (config.vocabulary * config.width) as f64;
    6.0 * (multiplied + (config.layers * config.context * config.attention_width()) as f64)
}
