//! `metrics.jsonl`: one object a line, appended as the run goes.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use gpt_formats::atomic::write_atomically;
use serde::{Deserialize, Serialize};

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
    pub fn at(position: super::Position) -> Self {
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
    path: PathBuf,
    file: File,
    metrics: Vec<Metric>,
}

impl Log {
    /// Keeps the training lines up to `tokens`. Later ones, and one that a crash cut short, are run again.
    pub fn open(path: &Path, tokens: u64) -> Result<Self> {
        let mut metrics = read(path);
        metrics.retain(|metric| metric.tokens <= tokens && metric.loss.is_some());
        write_atomically(path, |file| {
            metrics.iter().try_for_each(|metric| Ok(writeln!(file, "{}", serde_json::to_string(metric)?)?))
        })?;
        let file = File::options()
            .append(true)
            .open(path)
            .with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self { path: path.into(), file, metrics })
    }

    pub fn append(&mut self, metric: Metric) -> Result<()> {
        self.metrics.push(metric);
        let line = serde_json::to_string(&metric)? + "\n";
        self.file.write_all(line.as_bytes()).with_context(|| format!("cannot write {}", self.path.display()))
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync_all().with_context(|| format!("cannot write {}", self.path.display()))
    }

    pub fn all(&self) -> &[Metric] {
        &self.metrics
    }
}
