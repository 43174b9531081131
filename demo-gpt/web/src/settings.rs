//! What a visitor chooses for one run.

use gpt_engine::device::OptimizerSettings;
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settings {
    pub optimizer: OptimizerSettings,
    pub batch_size: u16,
    pub tokens: u64,
}
