//! What `sample` and `chat` share: a model to run, and how its tokens are drawn.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use gpt_engine::choice;
use gpt_engine::device::Device;
use gpt_engine::generate::Sampling;
use gpt_engine::model::{ModelConfig, WeightType};
use gpt_formats::pretrained;

use super::Hardware;
use crate::origin::Origin;
use crate::settings::weight_types;
use crate::{memory, run};

#[derive(clap::Args)]
pub struct Speaker {
    /// A run's folder or its checkpoint file, a name on the Hugging Face hub, such a folder, or a GGUF file
    #[arg(value_name = "MODEL")]
    checkpoint: PathBuf,
    /// The type of the weights [default: the run's, or bf16]
    #[arg(long, value_parser = weight_types())]
    weights: Option<WeightType>,
    /// Lower is more predictable, and 0 always takes the likeliest token
    #[arg(long, default_value_t = 0.8)]
    temperature: f32,
    /// Draw from only this many of the likeliest tokens [default: all]
    #[arg(long, value_name = "K")]
    top_k: Option<usize>,
    /// Seeds the draws
    #[arg(long, default_value_t = 0)]
    seed: u64,
    #[command(flatten)]
    hardware: Hardware,
}

impl Speaker {
    pub fn open(&self) -> Result<Origin> {
        let temperature = self.temperature;
        ensure!(
            temperature >= 0.0 && temperature.is_finite(),
            "--temperature must be zero or more, but is {temperature}"
        );
        ensure!(self.top_k != Some(0), "--top-k must be at least 1");
        self.hardware.start_threads()?;
        Origin::open(&self.checkpoint)
    }

    pub fn sampling<'a>(&self, tokens: u64, stops: &'a [u32]) -> Result<Sampling<'a>> {
        Ok(Sampling {
            tokens: usize::try_from(tokens)?,
            temperature: self.temperature,
            top_k: self.top_k,
            seed: self.seed,
            stops,
        })
    }

    /// A run keeps its adapters apart, as it was trained: merged into bf16, a small change would be lost.
    pub fn load(&self, origin: &Origin, context: usize) -> Result<(ModelConfig, Box<dyn Device>)> {
        let (own, choice) = (origin.settings.as_ref(), self.hardware.device);
        let config = ModelConfig {
            context,
            lora_rank: own.and_then(|settings| settings.model.lora_rank),
            ..origin.config
        };
        let weights = self.weights.or(own.map(|settings| settings.weights)).unwrap_or(WeightType::Bf16);
        memory::check_weights_fit(&config, weights, memory::available(choice)?)?;
        let mut device = choice::open(choice, config, weights, None, None)?;
        match own {
            Some(_) => run::open_checkpoint(&origin.path)?.load_weights(device.as_mut())?,
            None => pretrained::load(origin.weights.as_ref(), device.as_mut(), &config, 0)?,
        }
        Ok((config, device))
    }
}
