//! What a visitor chooses for one run.

use anyhow::{Context, Result};
use gpt_engine::device::Training;
use optim_core::{Adafactor, Adam, Beta, EmaDecay, HalfLife, Layout, Muon, Optimizer, Rounding, Sgd};
use serde::Deserialize;

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Sgd,
    Adam,
    Adafactor,
    Muon,
}

/// What stays fixed of the second moment.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Memory {
    Beta2(f64),
    T2(f64),
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settings {
    optimizer: Kind,
    memory: Memory,
    pub batch_size: u16,
    pub lr: f64,
    pub tokens: u64,
}

impl Settings {
    pub fn training(&self) -> Result<Training> {
        let second: EmaDecay = match self.memory {
            Memory::Beta2(rate) => Beta::new(rate).context("β₂")?.into(),
            Memory::T2(tokens) => HalfLife::new(tokens).context("the half-life")?.into(),
        };
        let adam = Adam::new(Beta::new(0.9)?, second).into();
        let [hidden, embeddings]: [Optimizer; 2] = match self.optimizer {
            Kind::Sgd => [Sgd::new().into(); 2],
            Kind::Adam => [adam; 2],
            Kind::Adafactor => [Adafactor::new(second).into(); 2],
            Kind::Muon => [Muon::new(Layout::InOut).into(), adam],
        };
        let rounding = Rounding::default();
        Ok(Training { hidden, embeddings, rounding, clip: None, accumulates: false, frugal: false })
    }
}
