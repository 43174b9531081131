//! A model to start from or to run: a pretrained one, or a run of this program.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use gpt_engine::device::FILL_CHUNK;
use gpt_engine::model::{ModelConfig, Role};
use gpt_formats::atomic::{finish_replacing, folder_of};
use gpt_formats::pretrained::{self, Merged, WeightSource};
use gpt_formats::tokenizer::{Tokenizer, TokenizerChoice};

use crate::run::{self, Checkpoint};
use crate::settings::{Finetuning, Settings};

pub struct Origin {
    /// For a name on the hub, its place in the cache.
    pub path: PathBuf,
    /// The run's settings, if the weights come from its checkpoint.
    pub settings: Option<Settings>,
    /// What a run has taught it, which outlasts that run's checkpoint.
    pub finetuning: Option<Finetuning>,
    /// Its context is the longest that it was made for, and it has no adapters.
    pub config: ModelConfig,
    pub tokenizer: TokenizerChoice,
    pub notes: Vec<String>,
    /// With any adapters merged.
    pub weights: Box<dyn WeightSource>,
}

impl Origin {
    pub fn open(path: &Path) -> Result<Self> {
        let path = &gpt_formats::hub::resolve(path)?;
        finish_replacing(if path.is_dir() { path } else { folder_of(path) })?;
        if !pretrained::is_named_gguf(path) && (path.is_file() || run::has_model(path)) {
            let checkpoint = run::open_model(path);
            // Any other file beside a config is a part of that model.
            if checkpoint.is_ok() || path.is_dir() || !path.with_file_name(pretrained::CONFIG).exists() {
                return checkpoint
                    .and_then(|checkpoint| Self::of_run(path, checkpoint))
                    .with_context(|| format!("cannot use {} as a model", path.display()));
            }
        }
        let model = pretrained::open(path)?;
        let (tokenizer, notes) = (TokenizerChoice::File(model.tokenizer.clone()), model.notes.clone());
        Ok(Self {
            path: path.clone(),
            settings: None,
            finetuning: run::read_settings(path).ok().and_then(|own| own.settings.taught()),
            config: model.config,
            tokenizer,
            notes,
            weights: Box::new(model),
        })
    }

    pub fn open_tokenizer(&self) -> Result<Tokenizer> {
        Tokenizer::open(&self.tokenizer, gpt_formats::families::of(&self.config))
    }

    /// The geometric mean of the hidden matrices' root mean squares, each judged by its first rows.
    pub fn weight_size(&self) -> Result<f64> {
        /// As in Adafactor, so that a matrix of zeros does not decide the mean.
        const FLOOR: f64 = 1e-3;
        let specs = self.config.weights()?;
        let hidden = specs.iter().enumerate().filter(|(_, spec)| spec.role == Role::Hidden);
        let logarithms = hidden.map(|(id, spec)| {
            let mut values = vec![0.0_f32; spec.shape.len().min(FILL_CHUNK)];
            self.weights.read(id, 0, &mut values)?;
            let squares: f64 = values.iter().map(|&value| f64::from(value).powi(2)).sum();
            // A damaged matrix is reported when the model is first run.
            let size = Some((squares / values.len() as f64).sqrt()).filter(|size| size.is_finite());
            Ok(size.unwrap_or(FLOOR).max(FLOOR).ln())
        });
        let logarithms = logarithms.collect::<Result<Vec<_>>>()?;
        Ok((logarithms.iter().sum::<f64>() / logarithms.len() as f64).exp())
    }

    pub fn of_run(path: &Path, checkpoint: Checkpoint) -> Result<Self> {
        let (model, tokenizer) =
            (checkpoint.description.settings.model, checkpoint.description.settings.tokenizer.clone());
        let config = ModelConfig { lora_rank: None, context: model.positions(), ..model };
        Ok(Self {
            path: path.into(),
            settings: Some(checkpoint.description.settings.clone()),
            finetuning: checkpoint.description.settings.taught(),
            config,
            tokenizer,
            notes: Vec::new(),
            weights: Box::new(Merged::new(checkpoint, &model)?),
        })
    }
}
