//! What `sample`, `chat` and `predict` share: a model to run, how it is asked, and how its tokens are drawn.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use gpt_engine::choice;
use gpt_engine::device::Device;
use gpt_engine::generate::Sampling;
use gpt_engine::model::{ModelConfig, WeightType};
use gpt_formats::chat::Format;
use gpt_formats::options::TextOptions;
use gpt_formats::pretrained;
use gpt_formats::tokenizer::Tokenizer;

use super::hardware::Hardware;
use crate::inputs::template;
use crate::origin::Origin;
use crate::settings::{LearntTemplate, TemplateChoice, weight_types};
use crate::{memory, run};

#[derive(clap::Args)]
pub struct Speaker {
    /// A run's folder or its checkpoint file, a name on the Hugging Face hub, such a folder, or a GGUF file
    #[arg(value_name = "MODEL")]
    checkpoint: PathBuf,
    /// The type of the weights [default: the run's, or bf16]
    #[arg(long, value_parser = weight_types())]
    weights: Option<WeightType>,
    #[command(flatten)]
    hardware: Hardware,
}

impl Speaker {
    pub fn open(&self) -> Result<Origin> {
        self.hardware.start_threads()?;
        Origin::open(&self.checkpoint)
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
            Some(_) => run::open_model(&origin.path)?.load_weights(device.as_mut())?,
            None => pretrained::load(origin.weights.as_ref(), device.as_mut(), &config, 0)?,
        }
        Ok((config, device))
    }
}

#[derive(clap::Args)]
pub struct Asking {
    /// A system prompt [default: the one that a run was trained with]
    #[arg(long, value_name = "TEXT")]
    system: Option<String>,
    /// chat, problem, or a Jinja file [default: what a run was trained in, or the model's own]
    #[arg(long, value_name = "chat|problem|FILE")]
    template: Option<TemplateChoice>,
    /// The most tokens that the model sees [default: 2048, or more if a run's examples were longer]
    #[arg(long, value_name = "TOKENS", value_parser = clap::value_parser!(u32).range(2..=1 << 20))]
    context: Option<u32>,
}

impl Asking {
    pub fn open(&self, origin: &Origin) -> Result<(Tokenizer, LearntTemplate, Format)> {
        let mut tokenizer = origin.open_tokenizer()?;
        let chosen = template::choose(self.template.as_ref(), origin, &mut tokenizer)?;
        let learnt = origin.finetuning.as_ref();
        if matches!(chosen, LearntTemplate::Problem { .. })
            && self.template.is_none()
            && learnt.is_none_or(|own| own.template != chosen)
        {
            eprintln!(
                "note: the model has no chat template, so it gets the paper's, which it has not been trained on"
            );
        }
        let system = self.system.as_ref().or(learnt.and_then(|own| own.system.as_ref()));
        let format = template::format(&mut tokenizer, chosen, system, &TextOptions::default())?;
        Ok((tokenizer, chosen, format))
    }

    pub fn context(&self, origin: &Origin) -> usize {
        let usual = origin.finetuning.as_ref().map_or(0, |own| 2 * own.room.tokens).max(2048);
        origin.config.context.min(self.context.map_or(usual, |context| context as usize))
    }
}

#[derive(clap::Args)]
pub struct Drawing {
    /// Lower is more predictable, and 0 always takes the likeliest token
    #[arg(long, default_value_t = 0.8)]
    temperature: f32,
    /// Draw from only this many of the likeliest tokens [default: all]
    #[arg(long, value_name = "K")]
    top_k: Option<usize>,
    /// Seeds the draws
    #[arg(long, default_value_t = 0)]
    seed: u64,
}

impl Drawing {
    /// With no stop tokens.
    pub fn sampling(&self, tokens: u64) -> Result<Sampling<'static>> {
        let Self { temperature, top_k, seed } = *self;
        ensure!(
            temperature >= 0.0 && temperature.is_finite(),
            "--temperature must be zero or more, but is {temperature}"
        );
        ensure!(top_k != Some(0), "--top-k must be at least 1");
        Ok(Sampling { tokens: usize::try_from(tokens)?, temperature, top_k, seed, stops: &[] })
    }
}
