//! What a visitor chooses for one run.

use anyhow::Result;
use gpt_engine::device::{OptimizerSettings, Training};
use optim_core::Rounding;
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settings {
    pub optimizer: OptimizerSettings,
    pub batch_size: u16,
    pub tokens: u64,
}

impl Settings {
    pub fn training(&self) -> Result<Training> {
        let ([hidden, embeddings], rounding) = (self.optimizer.build()?, Rounding::default());
        Ok(Training {
            hidden,
            embeddings,
            rounding,
            clip: None,
            accumulates: false,
            frugal: false,
            approximates: false,
        })
    }
}
