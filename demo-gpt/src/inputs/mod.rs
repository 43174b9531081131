//! From flags, or from a stored run, to settings and open data.

mod batch_size;
mod examples;
pub mod finetune;
mod resolve;
mod resume;
pub mod template;

use std::path::PathBuf;

use anyhow::Result;
use gpt_formats::options::Rules;
pub use resolve::{Inputs, default_tokenizer, resolve, without_data};
pub use resume::resume;

/// What a run without `--data` trains on, gzipped: this program's source at its first release. It never
/// changes, since stored runs go on with it.
pub const OWN_SOURCE: &[u8] = include_bytes!("own_source.txt.gz");

/// A run that is kept beside its data is not more data.
pub fn expand(names: &[PathBuf]) -> Result<Vec<PathBuf>> {
    expand_by(Rules::default(), names)
}

fn expand_by(rules: Rules, names: &[PathBuf]) -> Result<Vec<PathBuf>> {
    gpt_formats::data::expand(names, crate::run::holds_run, rules == Rules::First)
}
