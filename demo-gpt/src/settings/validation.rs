//! When a run measures its held-out loss, and what it does about it.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

/// By default. A run of more epochs validates after every few.
const MOST_VALIDATIONS: u64 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Keep {
    Last,
    /// The one with the lowest held-out loss
    Best,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Validation {
    /// In tokens, or 0 for only at the end. Without it, each epoch.
    pub every: Option<u64>,
    pub keep: Keep,
    /// The run stops after so many validations without a new best.
    pub patience: Option<u32>,
}

impl Validation {
    /// The tokens between two validations, in a run of so many `tokens`.
    pub fn interval(&self, epoch_tokens: u64, tokens: u64) -> Option<u64> {
        let usual = epoch_tokens * tokens.div_ceil(epoch_tokens.max(1)).div_ceil(MOST_VALIDATIONS);
        Some(self.every.unwrap_or(usual)).filter(|&every| every > 0)
    }
}
