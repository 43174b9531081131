//! The settings that only fine-tuning has.

use std::path::PathBuf;

use clap::ValueEnum;
use gpt_engine::workspace::Room;
use gpt_formats::examples::Fields;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finetuning {
    /// Needed only until the first checkpoint.
    pub pretrained: PathBuf,
    #[serde(flatten)]
    pub fields: Fields,
    pub examples: Option<u64>,
    pub val_examples: Option<u64>,
    pub accuracy_examples: u64,
    pub epochs: u32,
    /// The workspace size that the longest examples need.
    pub room: Room,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pick: Option<Pick>,
    /// With this the examples are in the chat template that stands beside the run's tokenizer, and this is the
    /// time that it is told, in seconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub chat_time: Option<i64>,
    /// The examples are plain text, so the model still answers in the template that it had.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub keeps_template: bool,
}

impl Finetuning {
    /// Whether the model learns its answers in the paper's template.
    pub fn answers_problems(&self) -> bool {
        self.chat_time.is_none() && !self.keeps_template
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Pick {
    First,
    /// A random sample, which does not depend on the seed
    Random,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TemplateChoice {
    Chat,
    Problem,
    File(PathBuf),
}

impl From<&str> for TemplateChoice {
    fn from(text: &str) -> Self {
        match text {
            "chat" => Self::Chat,
            "problem" => Self::Problem,
            path => Self::File(path.into()),
        }
    }
}
