//! `metrics.jsonl`: one object a line, appended as the run goes.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::Result;
use gpt_formats::atomic::write_atomically;
use serde::{Deserialize, Serialize};

use super::description::{Position, Score};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Metric {
    pub version: u64,
    pub step: u64,
    pub tokens: u64,
    /// The mean training loss since the line before.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loss: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lr: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tokens_per_second: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub val_loss: Option<f64>,
}

impl Metric {
    pub fn at(position: Position) -> Self {
        let (step, tokens) = (position.steps, position.tokens);
        Self { version: 1, step, tokens, loss: None, lr: None, tokens_per_second: None, val_loss: None }
    }
}

/// The lines that are whole.
pub fn read(path: &Path) -> Vec<Metric> {
    let text = fs::read(path).unwrap_or_default();
    text.split(|&byte| byte == b'\n').filter_map(|line| serde_json::from_slice(line).ok()).collect()
}

pub struct Log {
    metrics: Vec<Metric>,
    has_failed: bool,
}

impl Log {
    /// Keeps the lines up to a checkpoint's `position` and its `latest` validation. Later ones are run again.
    pub fn open(path: &Path, position: Option<Position>, latest: Option<Score>) -> Result<Self> {
        let (mut metrics, validated) = (read(path), latest.map_or(0, |score| score.step));
        metrics.retain(|metric| {
            position
                .is_some_and(|own| metric.step <= if metric.loss.is_some() { own.steps } else { validated })
        });
        write_atomically(path, |file| {
            metrics.iter().try_for_each(|metric| Ok(writeln!(file, "{}", serde_json::to_string(metric)?)?))
        })?;
        Ok(Self { metrics, has_failed: false })
    }

    pub fn append(&mut self, path: &Path, metric: Metric) {
        self.metrics.push(metric);
        let append = || {
            File::options()
                .append(true)
                .open(path)?
                .write_all((serde_json::to_string(&metric)? + "\n").as_bytes())
        };
        if let Err(error) = append()
            && !std::mem::replace(&mut self.has_failed, true)
        {
            eprintln!("note: cannot write {}: {error}", path.display());
        }
    }

    pub fn all(&self) -> &[Metric] {
        &self.metrics
    }
}
