//! The flags that become [`Settings`](super::Settings). All are optional, so that a resume can tell which were given.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::Args;
use gpt_engine::model::{ModelConfig, WeightType};
use gpt_formats::options::{TextOptions, USUAL_BAD_ROWS};
use gpt_formats::tokenizer::TokenizerChoice;
use gpt_formats::units::parse_count;

use super::{
    BatchSize, EmaDecaySetting, Keep, OptimizerDefaults, OptimizerKind, OptimizerSettings, Preset,
    RoundingKind, ScheduleKind, StateKind, Validation, flag_value, migration,
};

#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(next_help_heading = "Model")]
pub struct ModelFlags {
    /// The model's sizes, and the defaults that go with them [default: micro]
    #[arg(long, value_enum)]
    pub model: Option<Preset>,
    /// The width D, in place of the preset's
    #[arg(long, visible_alias = "d-model")]
    pub width: Option<usize>,
    /// The number of blocks
    #[arg(long)]
    pub layers: Option<usize>,
    /// The size H of an attention head
    #[arg(long)]
    pub head_size: Option<usize>,
    /// The number of heads [default: D/H]
    #[arg(long)]
    pub heads: Option<usize>,
    /// The tokens in a window
    #[arg(long)]
    pub context: Option<usize>,
    /// The vocabulary [default: the tokenizer's]
    #[arg(long)]
    pub vocab: Option<usize>,
    /// The type of the weights [default: f32]
    #[arg(long, value_parser = super::weight_types())]
    pub weights: Option<WeightType>,
    /// Keep only each block's input, and run the block again for its backward pass
    #[arg(long)]
    pub recompute: bool,
}

/// A preset keeps its own vocabulary if that is only padded by so many ids, as `19m`'s is under T5's tokenizer.
const MOST_SPARE_IDS: usize = 128;

impl ModelFlags {
    /// A `tokenizer_vocabulary` of 0 stands for the paper's tokenizer.
    pub fn config(&self, tokenizer_vocabulary: usize) -> Result<ModelConfig> {
        let preset = self.model.unwrap_or_default().defaults().model;
        let (width, head_size) =
            (self.width.unwrap_or(preset.width), self.head_size.unwrap_or(preset.head_size));
        let is_resized = self.width.is_some() || self.head_size.is_some();
        let head_size = match (self.heads, self.head_size) {
            (Some(heads @ 1..), None) if width.is_multiple_of(heads) => width / heads,
            _ => head_size,
        };
        let divides =
            !is_resized || self.heads.is_some() || head_size == 0 || width.is_multiple_of(head_size);
        ensure!(
            divides,
            "--width {width} is not a multiple of --head-size {head_size}: change one, or give --heads"
        );
        let is_papers = tokenizer_vocabulary == 0
            || (tokenizer_vocabulary..tokenizer_vocabulary + MOST_SPARE_IDS).contains(&preset.vocabulary);
        let config = ModelConfig {
            width,
            layers: self.layers.unwrap_or(preset.layers),
            heads: self.heads.unwrap_or(width.checked_div(head_size).unwrap_or(1)),
            head_size,
            context: self.context.unwrap_or(preset.context),
            vocabulary: self.vocab.unwrap_or(if is_papers {
                preset.vocabulary
            } else {
                tokenizer_vocabulary
            }),
            ..preset
        };
        config.check_calling(&super::flag_of_size)?;
        let vocabulary = config.vocabulary;
        ensure!(
            vocabulary >= tokenizer_vocabulary,
            "--vocab {vocabulary} is smaller than the tokenizer's {tokenizer_vocabulary}"
        );
        Ok(config)
    }
}

#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(next_help_heading = "Optimizer")]
pub struct OptimizerFlags {
    /// [default: adam, but adafactor for full fine-tuning]
    #[arg(long, value_enum)]
    pub optimizer: Option<OptimizerKind>,
    /// The peak learning rate [default: by model, optimizer and batch size]
    #[arg(long)]
    pub lr: Option<f64>,
    /// The first moment's or the momentum's rate [default: 0.9 for adam and lion, 0.95 for muon, 0 for sgd]
    #[arg(long)]
    pub beta1: Option<f64>,
    /// β₁ or the momentum, as a half-life
    #[arg(long, value_name = "TOKENS", value_parser = parse_count)]
    pub t1: Option<u64>,
    /// The second moment's rate, or that of lion's momentum [default: 0.99 for lion]
    #[arg(long)]
    pub beta2: Option<f64>,
    /// β₂ as a half-life [default: by preset, or 216 examples in fine-tuning]
    #[arg(long, value_name = "TOKENS", value_parser = parse_count)]
    pub t2: Option<u64>,
    /// Another optimizer, for the two embeddings alone, with its own default β₁
    #[arg(long, value_enum, value_name = "OPTIMIZER", requires = "embedding_lr")]
    pub embedding_optimizer: Option<OptimizerKind>,
    /// Another peak learning rate, for the two embeddings alone
    #[arg(long, value_name = "LR")]
    pub embedding_lr: Option<f64>,
    /// Another half-life, for the two embeddings alone
    #[arg(long, value_name = "TOKENS", value_parser = parse_count)]
    pub embedding_t2: Option<u64>,
    /// Adafactor's original rule, in place of a half-life: step t has the weight t^-POWER
    #[arg(long, value_name = "POWER")]
    pub decay_power: Option<f64>,
    /// Decoupled weight decay [default: 0]
    #[arg(long)]
    pub weight_decay: Option<f64>,
    /// The type of the averages of adam, lion, muon and momentum [default: f32]
    #[arg(long, value_enum)]
    pub state: Option<StateKind>,
}

fn ema_decay(moment: u8, beta: Option<f64>, half_life: Option<u64>) -> Result<Option<EmaDecaySetting>> {
    if beta.is_some() && half_life.is_some() {
        bail!("--beta{moment} and --t{moment} set the same thing: give one of them");
    }
    Ok(beta.map(EmaDecaySetting::Beta).or(half_life.map(|tokens| EmaDecaySetting::HalfLife(tokens as f64))))
}

impl OptimizerFlags {
    pub fn settings(&self, defaults: OptimizerDefaults) -> Result<OptimizerSettings> {
        use OptimizerKind::{Adafactor, Adam, Amsgrad, Lion, Muon, Sgd};
        let kind = self.optimizer.unwrap_or(defaults.kind);
        let (first, second) = (ema_decay(1, self.beta1, self.t1)?, ema_decay(2, self.beta2, self.t2)?);
        ensure!(
            kind != Adafactor || first.is_none(),
            "adafactor has no first moment, so --beta1 and --t1 do not apply"
        );
        ensure!(
            kind != Sgd || second.is_none(),
            "sgd has no second moment, so --beta2 and --t2 do not apply"
        );
        ensure!(
            self.embedding_t2.is_none()
                || (self.embedding_optimizer.unwrap_or(kind) != Sgd && self.decay_power.is_none()),
            "this optimizer has no half-life for --embedding-t2 to replace"
        );
        if self.decay_power.is_some() {
            ensure!(kind == Adafactor, "--decay-power is for adafactor, not {}", flag_value(kind));
            ensure!(second.is_none(), "--decay-power replaces --beta2 and --t2: give one of them");
        }
        let has_averages = !matches!(kind, Sgd | Adafactor) || first.is_some();
        ensure!(
            self.state != Some(StateKind::Q8) || has_averages,
            "{} keeps next to no state, so --state q8 would save nothing",
            flag_value(kind)
        );
        ensure!(
            self.state != Some(StateKind::Q8) || kind != Amsgrad,
            "amsgrad keeps a running maximum, which the noise of --state q8 would push up"
        );
        let ([sgd, adam, adafactor, muon], half_life) =
            (defaults.learning_rates, EmaDecaySetting::HalfLife(defaults.second_half_life));
        let (lr, beta2) = match kind {
            Sgd => (sgd, half_life),
            Adam | Amsgrad => (adam, half_life),
            Adafactor => (adafactor, half_life),
            Muon => (muon, half_life),
            // Lion moves every weight by the whole rate, and Adam most by a fraction of it.
            Lion => (adam / 10.0, EmaDecaySetting::Beta(0.99)),
        };
        let settings = OptimizerSettings {
            kind,
            lr: self.lr.unwrap_or(lr),
            first_moment: first.unwrap_or(kind.usual_first_moment()),
            second_moment: second.unwrap_or(beta2),
            embedding_kind: self.embedding_optimizer,
            embedding_lr: self.embedding_lr,
            embedding_half_life: self.embedding_t2.map(|tokens| tokens as f64),
            decay_power: self.decay_power,
            weight_decay: self.weight_decay.unwrap_or(0.0),
            state: self.state.unwrap_or_default(),
        };
        settings.build()?;
        Ok(settings)
    }
}

#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(next_help_heading = "Data")]
pub struct TrainFlags {
    /// Files, folders or patterns of text, of rows (JSON, CSV, Parquet) or of tokens [default: this program's own source]
    #[arg(long, value_name = "PATH", num_args = 1..)]
    pub data: Vec<PathBuf>,
    /// A separate validation set [default: windows held out of --data]
    #[arg(long, value_name = "PATH", num_args = 1..)]
    pub val_data: Vec<PathBuf>,
    /// bytes, gpt2, bpe:N to learn N tokens from the text, or a tokenizer.json [default: that of the token files, or by preset]
    #[arg(long)]
    pub tokenizer: Option<TokenizerChoice>,
    #[command(flatten)]
    pub text: TextFlags,
    /// The tokens to train on, such as 2097152 or 2M [default: one epoch, or a few of a short text]
    #[arg(long, value_parser = parse_count)]
    pub tokens: Option<u64>,
    /// The tokens to validate on, or 0 for none [default: 131072, fewer for large models or little data]
    #[arg(long, value_name = "TOKENS", value_parser = parse_count)]
    pub val_tokens: Option<u64>,
    /// Seeds the weights, the order of the data and the rounding [default: 0]
    #[arg(long)]
    pub seed: Option<u64>,

    #[command(flatten)]
    pub model: ModelFlags,
    #[command(flatten)]
    pub optimizer: OptimizerFlags,

    /// Windows in a step: a number, auto, or a schedule such as 1,4@500k,16@1M [default: 1]
    #[arg(long, value_name = "SIZE", help_heading = "Optimizer")]
    pub batch_size: Option<BatchSize>,
    /// Accumulate gradients over micro-batches of this size, which the paper advises against
    #[arg(long, value_name = "SIZE", help_heading = "Optimizer")]
    pub micro_batch_size: Option<u64>,
    /// End with a moving average of the weights, with this half-life. By default the learning rate is then constant, at half the usual peak
    #[arg(long, value_name = "TOKENS", value_parser = parse_count, help_heading = "Optimizer")]
    pub average: Option<u64>,
    #[command(flatten)]
    pub course: CourseFlags,
}

#[derive(Args, Clone, Debug, Default, PartialEq)]
pub struct CourseFlags {
    /// Clip gradients to this global norm. Each batch then runs twice
    #[arg(long, value_name = "NORM", help_heading = "Optimizer")]
    pub clip: Option<f64>,
    /// The learning rate's course [default: cosine]
    #[arg(long, value_enum, help_heading = "Optimizer")]
    pub schedule: Option<ScheduleKind>,
    /// The share of the run over which the rate rises from 0 [default: 0.05, or 0 for a constant rate]
    #[arg(long, value_name = "SHARE", help_heading = "Optimizer")]
    pub warmup: Option<f64>,
    /// How bf16 and q8 weights are rounded [default: stochastic]
    #[arg(long, value_enum, help_heading = "Optimizer")]
    pub rounding: Option<RoundingKind>,
    /// Train bf16 and q8 weights without int8 matmuls, and on the whole vocabulary in every step. It is slower
    #[arg(long, help_heading = "Optimizer")]
    pub exact: bool,
    /// Save a checkpoint after every so many tokens [default: every ten minutes]
    #[arg(long, value_name = "TOKENS", value_parser = parse_count, help_heading = "Run")]
    pub save_every: Option<u64>,
    /// Measure the held-out loss after every so many tokens, or with 0 only at the end [default: after each epoch]
    #[arg(long, value_name = "TOKENS", value_parser = parse_count, help_heading = "Run")]
    pub eval_every: Option<u64>,
    /// Which model the run ends with [default: last]
    #[arg(long, value_enum, help_heading = "Run")]
    pub keep: Option<Keep>,
    /// Stop after so many validations without a lower loss
    #[arg(long, value_name = "N", help_heading = "Run")]
    pub patience: Option<u32>,
    /// For a sweep that an earlier release began: read the data and choose the defaults as that did
    #[arg(long, hide = true)]
    pub as_version_2: bool,
}

impl CourseFlags {
    pub fn approximates(&self, weights: WeightType) -> bool {
        weights != WeightType::F32 && !self.exact && !self.as_version_2
    }

    pub fn validation(&self) -> Validation {
        Validation { every: self.eval_every, keep: self.keep.unwrap_or(Keep::Last), patience: self.patience }
    }

    pub fn text_options(&self, flags: &TextFlags) -> TextOptions {
        if self.as_version_2 { migration::text_options(flags.options()) } else { flags.options() }
    }
}

#[derive(Args, Clone, Debug, Default, PartialEq)]
pub struct TextFlags {
    /// The field of each row that holds plain text [default: text]
    #[arg(long, value_name = "NAME", help_heading = "Data")]
    text_field: Option<String>,
    #[command(flatten)]
    pub reading: ReadingFlags,
}

#[derive(Args, Clone, Debug, Default, PartialEq)]
pub struct ReadingFlags {
    /// The encoding of files that are not UTF-8 and have no byte-order mark, such as windows-1252
    #[arg(long, value_name = "NAME", help_heading = "Data")]
    pub encoding: Option<String>,
    /// The share of the rows that may be left out as bad, from 0 to 1 [default: 0.05]
    #[arg(long, value_name = "SHARE", value_parser = parse_share, help_heading = "Data")]
    max_bad_rows: Option<f64>,
}

fn parse_share(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or("expected a share from 0 to 1, such as 0.2")
}

impl ReadingFlags {
    pub fn options(&self) -> TextOptions {
        TextOptions {
            encoding: self.encoding.clone(),
            max_bad_rows: self.max_bad_rows.unwrap_or(USUAL_BAD_ROWS),
            ..TextOptions::default()
        }
    }
}

impl TextFlags {
    pub fn options(&self) -> TextOptions {
        TextOptions { text_field: self.text_field.clone(), ..self.reading.options() }
    }
}
