//! From the user's files to batches of windows or of examples.

mod corpus;
mod documents;
mod examples;
mod json_lines;
pub mod pairs;
pub mod shard;
mod source;
mod text;
mod tokenizer;
mod windows;

use std::ops::Range;

use anyhow::Result;
pub use corpus::{Corpus, Fingerprint, OWN_SOURCE, tokenizer_of_token_files};
pub use examples::{Example, Examples};
use indicatif::{ProgressBar, ProgressStyle};
pub use source::{Encoder, TextOptions, expand, is_token_file};
pub use text::read_small_text;
pub use tokenizer::{GPT2_VOCABULARY, Tokenizer, TokenizerChoice, TokenizerId, read_tokenizer_json};
pub use windows::{Windows, window_count};

use crate::model::{Batch, Room};

/// What a run goes through. A place is one window or example, counted on through all epochs.
pub trait Batches {
    /// The places that the run's first `tokens` are made of.
    fn places_in(&self, tokens: u64) -> u64;
    fn size_of(&self, places: Range<u64>) -> Room;
    fn training_batch(&self, places: Range<u64>, batch: &mut Batch) -> Result<()>;
    fn validation_count(&self) -> u64;
    fn validation_batch(&self, places: Range<u64>, batch: &mut Batch) -> Result<()>;
}

/// A bar on standard error, which stays hidden unless that is a terminal.
pub fn progress_bar(template: &str, len: u64) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(len).with_style(style.progress_chars("=> "))
}

pub fn byte_progress(task: &str, bytes: u64) -> ProgressBar {
    progress_bar(
        &format!("{task} [{{bar:30}}] {{decimal_bytes}} of {{decimal_total_bytes}}, {{eta}} left"),
        bytes,
    )
}
