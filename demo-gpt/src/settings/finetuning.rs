//! The settings that only fine-tuning has.

use std::path::PathBuf;

use gpt_engine::workspace::Room;
use gpt_formats::data::pairs::Fields;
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
    /// That of the longest examples.
    pub room: Room,
}
