//! What `settings.json` holds, and a checkpoint beside its tensors.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use gpt_formats::data::Fingerprint;
use gpt_formats::tokenizer::{TOKENIZER, TokenizerChoice};
use serde::{Deserialize, Serialize};

use crate::settings::{Settings, Task, migration};

const VERSION: u64 = 3;

/// How far a run has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Position {
    pub steps: u64,
    pub tokens: u64,
}

/// A held-out loss, and the step after which it was measured.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Score {
    pub step: u64,
    pub loss: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Scores {
    pub latest: Option<Score>,
    pub best: Option<Score>,
    /// The validations since the best.
    pub since_best: u32,
}

impl Scores {
    /// Returns whether it is the best so far.
    pub fn add(&mut self, score: Score) -> bool {
        let is_best = self.best.is_none_or(|best| score.loss < best.loss);
        *self = Self {
            latest: Some(score),
            best: if is_best { Some(score) } else { self.best },
            since_best: if is_best { 0 } else { self.since_best.saturating_add(1) },
        };
        is_best
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Description {
    pub version: u64,
    pub settings: Settings,
    /// The training data's, and then the validation data's if that is separate.
    pub data: Vec<Fingerprint>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position: Option<Position>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub val_loss_before: Option<f64>,
    #[serde(default)]
    pub scores: Scores,
}

impl Description {
    /// A resumed run goes on from the checkpoint that is `saved`.
    pub fn new(settings: &Settings, data: Vec<Fingerprint>, saved: Option<&Self>) -> Self {
        Self {
            version: VERSION,
            settings: settings.clone(),
            data,
            position: saved.and_then(|saved| saved.position),
            val_loss_before: saved.and_then(|saved| saved.val_loss_before),
            scores: saved.map(|saved| saved.scores).unwrap_or_default(),
        }
    }

    /// A `tokenizer.json` is looked for in `folder` first, so that a run can be moved.
    pub fn parse(json: &str, folder: &Path) -> Result<Self> {
        let mut value: serde_json::Value = serde_json::from_str(json)?;
        let version = value["version"].as_u64().context("it has no version")?;
        ensure!(
            version <= VERSION,
            "it has format version {version}, newer than this release's {VERSION}: upgrade demo-gpt"
        );
        if version < 3 {
            migration::upgrade(&mut value["settings"])?;
        }
        let mut description: Self = serde_json::from_value(value)?;
        let (settings, Position { steps, tokens }) =
            (&mut description.settings, description.position.unwrap_or_default());
        settings.check()?;
        let is_whole =
            settings.task != Task::Pretraining || tokens.is_multiple_of(settings.model.context as u64);
        ensure!(
            steps <= tokens && tokens <= settings.tokens && is_whole,
            "its position, step {steps} at token {tokens}, lies outside its run"
        );
        if matches!(settings.tokenizer, TokenizerChoice::File(_) | TokenizerChoice::Bpe(_))
            && folder.join(TOKENIZER).exists()
        {
            settings.tokenizer = TokenizerChoice::File(std::path::absolute(folder.join(TOKENIZER))?);
        }
        Ok(description)
    }
}
