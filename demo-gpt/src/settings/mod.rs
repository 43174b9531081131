//! Everything that decides a run's result, with every default filled in. A run's folder keeps it.

mod batch_schedule;
mod finetune_defaults;
mod finetune_flags;
mod finetuning;
mod flags;
pub mod migration;
mod presets;
mod validation;

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
pub use batch_schedule::{BatchSchedule, BatchSize};
use clap::ValueEnum;
use clap::builder::{PossibleValuesParser, TypedValueParser};
pub use finetune_flags::{Defaults, FinetuneFlags, Method};
pub use finetuning::{Finetuning, LearntTemplate, TemplateChoice};
pub use flags::{CourseFlags, ModelFlags, OptimizerFlags, ReadingFlags, TextFlags, TrainFlags};
use gpt_engine::decoder::Decoder;
use gpt_engine::device::{Device, Training};
pub use gpt_engine::device::{EmaDecaySetting, OptimizerKind, OptimizerSettings, StateKind};
use gpt_engine::model::{ModelConfig, WeightType};
use gpt_engine::workspace::{Budget, Purpose, Room};
use gpt_formats::families;
use gpt_formats::options::TextOptions;
use gpt_formats::tokenizer::{Tokenizer, TokenizerChoice};
use optim_core::{Rounding, RoundingKey, Schedule};
pub use presets::{OptimizerDefaults, Preset};
use serde::{Deserialize, Serialize};
pub use validation::{Keep, Validation};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RoundingKind {
    Stochastic,
    Nearest,
}

impl RoundingKind {
    pub fn from_flag(given: Option<Self>, weights: WeightType) -> Result<Self> {
        ensure!(
            given.is_none() || weights != WeightType::F32,
            "--rounding needs --weights bf16 or q8: f32 weights are not rounded"
        );
        Ok(given.unwrap_or(Self::Stochastic))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ScheduleKind {
    /// The warm-up, then a cosine to 0
    Cosine,
    /// The warm-up, flat, then linear to 0 over the last 20%
    Wsd,
    Constant,
}

/// The flag that sets one of a model's sizes.
fn flag_of_size(size: &str) -> String {
    let flags = [
        ("width", "width"),
        ("number of layers", "layers"),
        ("number of heads", "heads"),
        ("head size", "head-size"),
        ("context", "context"),
        ("vocabulary", "vocab"),
        ("rank", "rank"),
    ];
    flags
        .iter()
        .find(|(known, _)| *known == size)
        .map_or(format!("the {size}"), |(_, flag)| format!("--{flag}"))
}

pub fn weight_types() -> impl TypedValueParser<Value = WeightType> {
    let named =
        |name: String| WeightType::ALL.into_iter().find(|kind| kind.name() == name).ok_or("no such type");
    PossibleValuesParser::new(WeightType::ALL.map(WeightType::name)).try_map(named)
}

/// The name by which a flag takes this value.
pub fn flag_value(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    #[serde(with = "families::stored")]
    pub model: ModelConfig,
    pub weights: WeightType,
    pub tokenizer: TokenizerChoice,
    /// As the user named them, made absolute. With none, the crate's own source.
    pub data: Vec<PathBuf>,
    pub val_data: Vec<PathBuf>,
    pub text: TextOptions,
    pub optimizer: OptimizerSettings,
    pub schedule: ScheduleKind,
    /// A share of the tokens. Without it, a twentieth, or none before a constant rate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warmup: Option<f64>,
    /// The half-life of an average of the weights, which is then the run's model.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub average: Option<u64>,
    pub rounding: RoundingKind,
    /// Whether steps may take int8 matmuls and skip unlikely tokens. Older runs did not.
    #[serde(default)]
    pub approximates: bool,
    pub clip: Option<f64>,
    /// On each machine.
    pub batch_size: BatchSchedule,
    pub machines: u64,
    pub micro_batch_size: Option<u64>,
    pub recompute: bool,
    pub tokens: u64,
    pub val_tokens: u64,
    pub seed: u64,
    pub save_every: Option<u64>,
    pub validation: Validation,
    pub task: Task,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Task {
    /// On windows of one long text.
    Pretraining,
    /// On examples of different lengths.
    Finetuning(Box<Finetuning>),
}

impl Settings {
    /// Refuses what no flag could have given, as a stored file might.
    pub fn check(&self) -> Result<()> {
        self.model.check_calling(&flag_of_size)?;
        Schedule::constant(self.optimizer.lr).context("--lr")?;
        self.optimizer.training()?;
        let warmup = self.warmup.unwrap_or(0.0);
        ensure!(
            (0.0..=0.75).contains(&warmup),
            "--warmup is a share of the run, from 0 to 0.75, but is {warmup}"
        );
        ensure!((1..=1 << 20).contains(&self.machines), "the number of machines is {}", self.machines);
        ensure!(self.micro_batch_size != Some(0), "--micro-batch-size must be at least 1");
        ensure!(self.average != Some(0), "--average must be at least 1");
        ensure!(
            self.average.is_none() || self.weights != WeightType::Q8,
            "--average keeps an f32 copy of the weights, so --weights q8 would save little: choose bf16 or f32"
        );
        ensure!(self.save_every != Some(0), "--save-every must be at least 1");
        ensure!(
            self.clip.is_none_or(|clip| clip > 0.0 && clip < 1e30),
            "--clip must be a finite number above zero"
        );
        ensure!(self.tokens.max(self.val_tokens) < 1 << 60, "--tokens and --val-tokens must be below 2^60");
        ensure!(
            (0.0..=1.0).contains(&self.text.max_bad_rows),
            "--max-bad-rows is a share of the rows, from 0 to 1"
        );
        ensure!(self.validation.patience != Some(0), "--patience must be at least 1");
        if let Task::Finetuning(own) = &self.task {
            let room = own.room;
            ensure!(own.window != Some(0), "its window is empty");
            ensure!(
                self.micro_batch_size == Some(1),
                "examples differ in length, so --micro-batch-size can only be 1"
            );
            ensure!(
                room.targets <= room.tokens && room.tokens <= self.model.context,
                "an example is longer than the context"
            );
        }
        Ok(())
    }

    /// The sequences that pass through the model at once.
    pub fn sequences_at_once(&self) -> u64 {
        self.micro_batch_size.unwrap_or(u64::MAX).min(self.batch_size.largest())
    }

    pub fn room(&self) -> Room {
        match &self.task {
            Task::Pretraining => Room::from(self.sequences_at_once() as usize * self.model.context),
            Task::Finetuning(own) => own.room,
        }
    }

    /// The same run, with room for examples of this size.
    pub fn with_room(mut self, room: Room) -> Self {
        if let Task::Finetuning(own) = &mut self.task {
            own.room = room;
        }
        self
    }

    pub fn finetuning(&self) -> Result<&Finetuning> {
        if let Task::Finetuning(own) = &self.task {
            Ok(own)
        } else {
            bail!("the run is not one of `demo-gpt finetune`")
        }
    }

    /// What fine-tuning has made of the model.
    pub fn taught(&self) -> Option<Finetuning> {
        self.finetuning().ok().filter(|_| self.trains()).cloned()
    }

    /// `finetune --epochs 0` only evaluates.
    pub fn trains(&self) -> bool {
        !matches!(&self.task, Task::Finetuning(own) if own.epochs == 0)
    }

    pub fn open_tokenizer(&self) -> Result<Tokenizer> {
        Tokenizer::open(&self.tokenizer, families::of(&self.model))
    }

    /// The command that makes a run with these settings.
    pub fn command(&self) -> &'static str {
        if self.task == Task::Pretraining { "train" } else { "finetune" }
    }

    pub fn purpose(&self) -> Purpose {
        if self.recompute { Purpose::Recomputing } else { Purpose::Training }
    }

    /// Examples differ in length, so each makes the best of a budget. Windows all take the same.
    pub fn decoder(&self, device: &mut dyn Device) -> Result<Decoder> {
        match self.task {
            Task::Finetuning(_) => {
                Decoder::within(device, self.model, self.room(), self.purpose(), Budget::USUAL_BYTES)
            }
            Task::Pretraining => Decoder::new(device, self.model, self.room(), self.purpose()),
        }
    }

    pub fn training(&self) -> Result<Training> {
        let rounding = match self.rounding {
            RoundingKind::Stochastic => Rounding::Stochastic(RoundingKey::from_seed(self.seed)),
            RoundingKind::Nearest => Rounding::Nearest,
        };
        let accumulates = self.sequences_at_once() < self.batch_size.largest();
        Ok(Training {
            rounding,
            clip: self.clip,
            accumulates,
            frugal: self.recompute,
            approximates: self.approximates,
            ..self.optimizer.training()?
        })
    }

    pub fn learning_rates(&self) -> Result<Schedule> {
        let (peak, tokens) = (self.optimizer.lr, self.tokens);
        let given = self.warmup.map(|share| (share * tokens as f64) as u64);
        let warmup = given.unwrap_or(tokens / 20);
        Ok(match self.schedule {
            ScheduleKind::Cosine => Schedule::warmup_cosine(peak, warmup, tokens)?,
            ScheduleKind::Wsd => Schedule::warmup_stable_decay(peak, warmup, tokens / 5, tokens)?,
            ScheduleKind::Constant if given.is_some() => {
                Schedule::warmup_stable_decay(peak, warmup, 0, tokens)?
            }
            ScheduleKind::Constant => Schedule::constant(peak)?,
        })
    }
}
