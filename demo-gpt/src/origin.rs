//! A model to start from or to run: a pretrained one, or a run of this program.

use std::path::Path;

use anyhow::{Context, Result};
use gpt_engine::model::ModelConfig;
use gpt_formats::pretrained::{self, Merged, WeightSource};
use gpt_formats::tokenizer::TokenizerChoice;

use crate::run::{self, Checkpoint};

pub struct Origin {
    /// Its context is the longest that it was made for, and it has no adapters.
    pub config: ModelConfig,
    pub tokenizer: TokenizerChoice,
    pub notes: Vec<String>,
    /// With any adapters merged.
    pub weights: Box<dyn WeightSource>,
}

impl Origin {
    pub fn open(path: &Path) -> Result<Self> {
        if !pretrained::is_named_gguf(path) && (path.is_file() || run::has_checkpoint(path)) {
            let checkpoint = run::open_checkpoint(path);
            // Any other file beside a config is a part of that model.
            if checkpoint.is_ok() || path.is_dir() || !path.with_file_name(pretrained::CONFIG).exists() {
                return checkpoint
                    .and_then(Self::of_run)
                    .with_context(|| format!("cannot use {} as a model", path.display()));
            }
        }
        let model = pretrained::open(path)?;
        let (tokenizer, notes) = (TokenizerChoice::File(model.tokenizer.clone()), model.notes.clone());
        Ok(Self { config: model.config, tokenizer, notes, weights: Box::new(model) })
    }

    pub fn of_run(checkpoint: Checkpoint) -> Result<Self> {
        let (model, tokenizer) =
            (checkpoint.description.settings.model, checkpoint.description.settings.tokenizer.clone());
        let config = ModelConfig { lora_rank: None, context: model.positions(), ..model };
        Ok(Self { config, tokenizer, notes: Vec::new(), weights: Box::new(Merged::new(checkpoint, &model)?) })
    }
}
