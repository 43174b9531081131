//! The flags of `finetune` that become [`Settings`](super::Settings). All are optional, as for `train`.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use gpt_engine::model::WeightType;
use gpt_formats::units::parse_count;

use super::{BatchSchedule, CourseFlags, OptimizerFlags, Pick, TemplateChoice};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Method {
    /// Every weight, by default with Adafactor and stochastic rounding
    Full,
    /// f32 adapters beside the frozen hidden matrices, by default with Adam
    Lora,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Defaults {
    /// A warm-up and a cosine, at rates tuned for that
    Tuned,
    /// The paper's constant rate. These never change
    Paper,
}

#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(next_help_heading = "Model")]
pub struct FinetuneFlags {
    /// A name on the Hugging Face hub, such a folder, a GGUF file, or a run of this program
    #[arg(long, value_name = "PATH")]
    pub model: Option<PathBuf>,
    /// What is trained [default: full]
    #[arg(long, value_enum)]
    pub method: Option<Method>,
    /// The rank of LoRA's adapters [default: 16]
    #[arg(long)]
    pub rank: Option<usize>,
    /// The type of the weights [default: bf16]
    #[arg(long, value_parser = super::weight_types())]
    pub weights: Option<WeightType>,
    /// Longer examples are left out, and counted [default: 1024, or the model's if that is less]
    #[arg(long, value_name = "TOKENS")]
    pub context: Option<usize>,
    /// Keep the activations that fit about 100 MB, and make the others again, as by default
    #[arg(long, conflicts_with = "no_recompute")]
    pub recompute: bool,
    /// Keep every activation, which on long examples is faster and takes more memory
    #[arg(long)]
    pub no_recompute: bool,

    /// Examples, as JSON, JSON Lines, CSV, TSV or Parquet, or a folder of those
    #[arg(long, value_name = "PATH", num_args = 1.., help_heading = "Data")]
    pub data: Vec<PathBuf>,
    /// Held-out examples [default: a fixed random tenth of --data, up to 200]
    #[arg(long, value_name = "PATH", num_args = 1.., help_heading = "Data")]
    pub val_data: Vec<PathBuf>,
    /// Train on only the first N [default: all]
    #[arg(long, value_name = "N", value_parser = parse_count, help_heading = "Data")]
    pub examples: Option<u64>,
    /// Validate on only the first N, or 0 for none [default: all]
    #[arg(long, value_name = "N", value_parser = parse_count, help_heading = "Data")]
    pub val_examples: Option<u64>,
    /// Which rows those two take, and which are held out [default: the first N, but a random tenth]
    #[arg(long, value_enum, help_heading = "Data")]
    pub pick: Option<Pick>,
    /// chat for the model's own, problem for the paper's, or a Jinja file [default: chat if the model has one, but for Gemma 3 or a run in problem only on conversations]
    #[arg(long, value_name = "chat|problem|FILE", help_heading = "Data")]
    pub template: Option<TemplateChoice>,
    /// Generate and mark the answers of the first N held-out examples, or 0 for none [default: 20]
    #[arg(long, value_name = "N", value_parser = parse_count, help_heading = "Data")]
    pub accuracy_examples: Option<u64>,
    /// Passes over the examples. 0 only evaluates [default: 1]
    #[arg(long, help_heading = "Data")]
    pub epochs: Option<u32>,
    /// Seeds the order of the examples, the adapters and the rounding [default: 0]
    #[arg(long, help_heading = "Data")]
    pub seed: Option<u64>,
    /// The encoding of files that are neither UTF-8 nor UTF-16, such as windows-1252
    #[arg(long, value_name = "NAME", help_heading = "Data")]
    pub encoding: Option<String>,
    /// The field that holds an example's prompt [default: by the names of the fields]
    #[arg(long, value_name = "NAME", help_heading = "Data")]
    pub prompt_field: Option<String>,
    /// The field that holds its answer [default: by the names of the fields]
    #[arg(long, value_name = "NAME", help_heading = "Data")]
    pub answer_field: Option<String>,

    /// Which schedule and rates stand for flags that are not given [default: tuned]
    #[arg(long, value_enum, help_heading = "Optimizer")]
    pub defaults: Option<Defaults>,
    #[command(flatten)]
    pub optimizer: OptimizerFlags,
    /// Examples in a step, or a schedule over tokens. Above 1, gradients are accumulated [default: 1]
    #[arg(long, value_name = "SIZE", help_heading = "Optimizer")]
    pub batch_size: Option<BatchSchedule>,
    /// Always 1, as examples differ in length
    #[arg(long, value_name = "SIZE", help_heading = "Optimizer")]
    pub micro_batch_size: Option<u64>,
    #[command(flatten)]
    pub course: CourseFlags,
}
