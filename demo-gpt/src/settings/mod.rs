//! Everything that decides a run's result, with every default filled in. A run's folder keeps it.

mod batch_schedule;
mod finetune_defaults;
mod finetune_flags;
mod finetuning;
mod flags;
mod presets;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
pub use batch_schedule::{BatchSchedule, BatchSize};
use clap::ValueEnum;
use clap::builder::{PossibleValuesParser, TypedValueParser};
pub use finetune_flags::{Defaults, FinetuneFlags, Method};
pub use finetuning::{Finetuning, Pick, TemplateChoice};
pub use flags::{CourseFlags, ModelFlags, OptimizerFlags, TextFlags, TrainFlags};
use gpt_engine::decoder::Decoder;
use gpt_engine::device::{Device, Training};
use gpt_engine::model::{ModelConfig, WeightType};
use gpt_engine::workspace::{Budget, Purpose, Room};
use gpt_formats::data::TextOptions;
use gpt_formats::families;
use gpt_formats::tokenizer::{Tokenizer, TokenizerChoice};
use optim_core::{
    Adafactor, Adam, Beta, EmaDecay, HalfLife, Layout, Lion, MomentumForm, Muon, Optimizer, Rounding,
    RoundingKey, Schedule, Sgd, StateType,
};
pub use presets::{OptimizerDefaults, Preset};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OptimizerKind {
    Sgd,
    Adam,
    Adafactor,
    /// Muon for the hidden matrices, and Adam for the embeddings
    Muon,
    Lion,
    /// Adam with the largest second moment so far
    Amsgrad,
}

impl OptimizerKind {
    /// Whether the second moment is Adam's.
    pub fn uses_adam(self) -> bool {
        matches!(self, Self::Adam | Self::Amsgrad | Self::Muon)
    }
}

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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StateKind {
    #[default]
    F32,
    /// One byte for each moment of a matrix, rounded stochastically
    Q8,
}

impl StateKind {
    fn is_wide(&self) -> bool {
        *self == Self::F32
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

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EmaDecaySetting {
    Beta(f64),
    HalfLife(f64),
}

impl EmaDecaySetting {
    pub fn decay(self) -> Result<EmaDecay> {
        Ok(match self {
            Self::Beta(beta) => Beta::new(beta)?.into(),
            Self::HalfLife(tokens) => HalfLife::new(tokens)?.into(),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct OptimizerSettings {
    pub kind: OptimizerKind,
    pub lr: f64,
    /// Under Muon this is Muon's momentum, and the embeddings' Adam keeps β₁ = 0.9.
    pub first_moment: EmaDecaySetting,
    pub second_moment: EmaDecaySetting,
    pub decay_power: Option<f64>,
    pub weight_decay: f64,
    #[serde(default, skip_serializing_if = "StateKind::is_wide")]
    pub state: StateKind,
}

impl OptimizerSettings {
    /// The optimizers of the hidden matrices and of the embeddings.
    pub fn build(&self) -> Result<[Optimizer; 2]> {
        let first = self.first_moment.decay().context("--beta1 or --t1")?;
        let second = self.second_moment.decay().context("--beta2 or --t2")?;
        let adafactor = Adafactor::new(second);
        let optimizers: [Optimizer; 2] = match self.kind {
            OptimizerKind::Sgd => [Sgd::new().with_momentum(first, MomentumForm::Average).into(); 2],
            OptimizerKind::Adam => [Adam::new(first, second).into(); 2],
            OptimizerKind::Amsgrad => [Adam::new(first, second).with_amsgrad(true).into(); 2],
            OptimizerKind::Lion => [Lion::new(first, second).into(); 2],
            OptimizerKind::Adafactor => {
                [self.decay_power.map_or(Ok(adafactor), |power| adafactor.with_power_decay(power))?.into(); 2]
            }
            OptimizerKind::Muon => [
                Muon::new(Layout::InOut).with_momentum(first).into(),
                Adam::new(Beta::new(0.9)?, second).into(),
            ],
        };
        let state_type = if self.state.is_wide() { StateType::FullPrecision } else { StateType::Q8 };
        let [hidden, embeddings] = optimizers
            .map(|optimizer| optimizer.with_state_type(state_type).with_weight_decay(self.weight_decay));
        Ok([hidden?, embeddings?])
    }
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
    pub rounding: RoundingKind,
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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub finetune: Option<Finetuning>,
}

impl Settings {
    /// Refuses what no flag could have given, as a stored file might.
    pub fn check(&self) -> Result<()> {
        self.model.check_calling(&flag_of_size)?;
        self.optimizer.build()?;
        Schedule::constant(self.optimizer.lr).context("--lr")?;
        let warmup = self.warmup.unwrap_or(0.0);
        ensure!(
            (0.0..=0.75).contains(&warmup),
            "--warmup is a share of the run, from 0 to 0.75, but is {warmup}"
        );
        ensure!((1..=1 << 20).contains(&self.machines), "the number of machines is {}", self.machines);
        ensure!(self.micro_batch_size != Some(0), "--micro-batch-size must be at least 1");
        ensure!(self.save_every != Some(0), "--save-every must be at least 1");
        ensure!(
            self.clip.is_none_or(|clip| clip > 0.0 && clip < 1e30),
            "--clip must be a finite number above zero"
        );
        ensure!(self.tokens.max(self.val_tokens) < 1 << 60, "--tokens and --val-tokens must be below 2^60");
        if let Some(Finetuning { room, .. }) = self.finetune {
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
        let windows = Room::from(self.sequences_at_once() as usize * self.model.context);
        self.finetune.as_ref().map_or(windows, |finetune| finetune.room)
    }

    pub fn finetuning(&self) -> Result<&Finetuning> {
        self.finetune.as_ref().context("the run is not one of `demo-gpt finetune`")
    }

    pub fn open_tokenizer(&self) -> Result<Tokenizer> {
        Tokenizer::open(&self.tokenizer, families::of(&self.model))
    }

    /// The command that makes a run with these settings.
    pub fn command(&self) -> &'static str {
        if self.finetune.is_some() { "finetune" } else { "train" }
    }

    pub fn purpose(&self) -> Purpose {
        if self.recompute { Purpose::Recomputing } else { Purpose::Training }
    }

    /// Examples differ in length, so each makes the best of a budget. Windows all take the same.
    pub fn decoder(&self, device: &mut dyn Device) -> Result<Decoder> {
        match self.finetune {
            Some(_) => Decoder::within(device, self.model, self.room(), self.purpose(), Budget::USUAL_BYTES),
            None => Decoder::new(device, self.model, self.room(), self.purpose()),
        }
    }

    pub fn training(&self) -> Result<Training> {
        let [hidden, embeddings] = self.optimizer.build()?;
        let rounding = match self.rounding {
            RoundingKind::Stochastic => Rounding::Stochastic(RoundingKey::from_seed(self.seed)),
            RoundingKind::Nearest => Rounding::Nearest,
        };
        let accumulates = self.sequences_at_once() < self.batch_size.largest();
        Ok(Training { hidden, embeddings, rounding, clip: self.clip, accumulates, frugal: self.recompute })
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
