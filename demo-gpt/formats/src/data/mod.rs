//! From the user's files to batches of windows.

mod corpus;
mod documents;
mod files;
pub mod shard;
mod source;
mod vocabulary;
mod windows;

use std::ops::Range;

use anyhow::Result;
pub use corpus::{Corpus, Fingerprint, Source, tokenizer_of_token_files};
pub use files::{expand, leave_out};
use gpt_engine::decoder::Batch;
use gpt_engine::workspace::Room;
pub use source::{Encoder, is_token_file};
pub use vocabulary::tokenizer_for;
pub use windows::{Windows, window_count};

/// What a run goes through. A place is one window or example, counted on through all epochs.
pub trait Batches {
    fn tokens_in_epoch(&self) -> u64;
    /// The places that the run's first `tokens` are made of.
    fn places_in(&self, tokens: u64) -> u64;
    fn size_of(&self, places: Range<u64>) -> Room;
    fn training_batch(&self, places: Range<u64>, batch: &mut Batch) -> Result<()>;
    fn validation_count(&self) -> u64;
    fn validation_batch(&self, places: Range<u64>, batch: &mut Batch) -> Result<()>;
}
