//! The settings that only fine-tuning has. They hold all that a run chose, so that its resume guesses nothing.

use std::path::PathBuf;

use gpt_engine::workspace::Room;
use gpt_formats::examples::{Fields, Reading, Sample};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finetuning {
    /// Needed only until the first checkpoint.
    pub pretrained: PathBuf,
    pub fields: Fields,
    /// The columns that were found in each file of the data, and of the held-out data.
    pub readings: Option<[Vec<Vec<Reading>>; 2]>,
    pub sample: Sample,
    pub template: LearntTemplate,
    pub system: Option<String>,
    /// The tokens into which plain text is cut.
    pub window: Option<usize>,
    pub accuracy_examples: u64,
    pub epochs: u32,
    /// The workspace size that the longest examples need.
    pub room: Room,
}

/// The template in which a run's model answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LearntTemplate {
    /// The one beside the run's tokenizer. It is told this `time`, in seconds since 1970.
    Chat { time: i64 },
    /// The paper's. Without `rounds` the model has never seen an answer follow another.
    Problem { rounds: bool },
    /// The examples are plain text, so the model answers in the template that it had.
    Unchanged,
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
