//! From the user's files to batches of windows.

mod corpus;
mod documents;
pub mod shard;
mod source;
mod text;
mod tokenizer;
mod windows;

pub use corpus::{Corpus, Fingerprint, OWN_SOURCE, tokenizer_of_token_files};
use indicatif::{ProgressBar, ProgressStyle};
pub use source::{Encoder, TextOptions, expand, is_token_file};
pub use text::read_small_text;
pub use tokenizer::{GPT2_VOCABULARY, Tokenizer, TokenizerChoice, TokenizerId};
pub use windows::{Windows, window_count};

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
