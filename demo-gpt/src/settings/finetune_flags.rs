//! The flags of `finetune` that become [`Settings`](super::Settings). All are optional, as for `train`.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use gpt_engine::model::WeightType;
use gpt_formats::examples::{Pattern, Pick, Sample};
use gpt_formats::options::Rules;
use gpt_formats::units::parse_count;

use super::{BatchSchedule, CourseFlags, OptimizerFlags, TemplateChoice, TextFlags, migration};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum PickFlag {
    First,
    /// A fixed sample, which does not depend on the seed
    Random,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum SplitFlag {
    /// A row stays on its side when others are added
    Content,
    /// Exactly a tenth, by the rows' order
    Place,
}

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
    /// Longer examples are bad rows, and plain text is cut to this [default: what the examples need, within the model and the memory]
    #[arg(long, value_name = "TOKENS")]
    pub context: Option<usize>,
    /// Keep the activations that fit about 100 MB, and make the others again, as by default
    #[arg(long, conflicts_with = "no_recompute")]
    pub recompute: bool,
    /// Keep every activation, which on long examples is faster and takes more memory
    #[arg(long)]
    pub no_recompute: bool,

    /// Examples, as JSON, JSON Lines, CSV, TSV or Parquet, documents as .txt or .md, or a folder of those
    #[arg(long, value_name = "PATH", num_args = 1.., help_heading = "Data")]
    pub data: Vec<PathBuf>,
    /// Held-out examples [default: about a tenth of --data, up to 200]
    #[arg(long, value_name = "PATH", num_args = 1.., help_heading = "Data")]
    pub val_data: Vec<PathBuf>,
    /// Train on only N of them [default: all]
    #[arg(long, value_name = "N", value_parser = parse_count, help_heading = "Data")]
    pub examples: Option<u64>,
    /// Validate on only N, or 0 for none [default: all]
    #[arg(long, value_name = "N", value_parser = parse_count, help_heading = "Data")]
    pub val_examples: Option<u64>,
    /// Which rows any count of examples takes [default: random]
    #[arg(long, value_enum, help_heading = "Data")]
    pub pick: Option<PickFlag>,
    /// What decides whether a row is held out, without --val-data [default: content]
    #[arg(long, value_enum, help_heading = "Data")]
    pub split: Option<SplitFlag>,
    /// chat for the model's own, problem for the paper's, or a Jinja file [default: what a run was trained in, or else chat if the model has one]
    #[arg(long, value_name = "chat|problem|FILE", help_heading = "Data")]
    pub template: Option<TemplateChoice>,
    /// Generate and mark the answers of N held-out examples, or 0 for none [default: 20]
    #[arg(long, value_name = "N", value_parser = parse_count, help_heading = "Data")]
    pub accuracy_examples: Option<u64>,
    /// Passes over the examples. 0 only evaluates [default: 1]
    #[arg(long, help_heading = "Data")]
    pub epochs: Option<u32>,
    /// Seeds the order of the examples, the adapters and the rounding [default: 0]
    #[arg(long, help_heading = "Data")]
    pub seed: Option<u64>,
    #[command(flatten)]
    pub text: TextFlags,
    /// The field that holds an example's prompt [default: by the names of the fields]
    #[arg(long, value_name = "NAME", conflicts_with = "text_field", help_heading = "Data")]
    pub prompt_field: Option<String>,
    /// A prompt from several fields, such as '{context}\n{question}'
    #[arg(long, value_name = "PATTERN", conflicts_with_all = ["prompt_field", "text_field"], allow_hyphen_values = true, help_heading = "Data")]
    pub prompt: Option<Pattern>,
    /// A system prompt, for the examples that have none. The model keeps it
    #[arg(long, value_name = "TEXT", help_heading = "Data")]
    pub system: Option<String>,
    /// The field that holds its answer [default: by the names of the fields]
    #[arg(long, value_name = "NAME", conflicts_with = "text_field", help_heading = "Data")]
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

impl FinetuneFlags {
    pub fn sample(&self) -> Sample {
        let (examples, has_val_data) =
            (if self.epochs == Some(0) { Some(0) } else { self.examples }, !self.val_data.is_empty());
        let given = self.pick.map(|pick| if pick == PickFlag::First { Pick::First } else { Pick::Random });
        if self.course.as_version_2 {
            return migration::sample([examples, self.val_examples], given, has_val_data, Rules::Second);
        }
        let pick = given.unwrap_or(Pick::Random);
        let follows_content = pick == Pick::Random && !has_val_data && self.split != Some(SplitFlag::Place);
        Sample {
            examples,
            val_examples: self.val_examples,
            pick,
            val_pick: if follows_content { Pick::Content } else { pick },
        }
    }
}
