//! The files of a run's folder, and what a new run there would replace.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use gpt_formats::atomic::{finish_replacing, names_in};
use gpt_formats::pretrained::{self, is_model_file, is_weights};
use gpt_formats::text::read_small_text;
use gpt_formats::tokenizer::{TOKENIZER, TokenizerFiles};

use super::checkpoint::Checkpoint;
use super::description::Description;
use super::metrics::{self, Metric};
use crate::settings::Task;

pub(super) const SETTINGS: &str = "settings.json";
pub(super) const CHECKPOINT: &str = "checkpoint.safetensors";
/// Under `--keep best`: the weights with the lowest held-out loss.
pub(super) const BEST: &str = "best.safetensors";
pub(super) const METRICS: &str = "metrics.jsonl";
pub(super) const PLOT: &str = "loss.svg";
pub const SUMMARY: &str = "summary.json";
pub const PREDICTIONS: &str = "predictions.jsonl";
pub(super) const LOCK: &str = ".demo-gpt.lock";
/// Where a run under `--overwrite` lives until it has ended. It is laid out as a run's folder is.
pub(super) const REPLACEMENT: &str = ".replacement";
const RUN_FILES: [&str; 7] = [CHECKPOINT, BEST, SETTINGS, METRICS, PLOT, SUMMARY, PREDICTIONS];

pub fn holds_run(folder: &Path) -> bool {
    folder.join(LOCK).exists()
}

pub fn has_checkpoint(folder: &Path) -> bool {
    folder.join(CHECKPOINT).exists()
}

pub fn has_model(folder: &Path) -> bool {
    has_checkpoint(folder) || folder.join(BEST).exists()
}

pub fn read_metrics(folder: &Path) -> Vec<Metric> {
    metrics::read(&folder.join(METRICS))
}

pub fn read_settings(folder: &Path) -> Result<Description> {
    let path = folder.join(SETTINGS);
    let description = read_small_text(&path, 256 << 20).and_then(|json| Description::parse(&json, folder));
    description.with_context(|| format!("cannot read {}", path.display()))
}

/// The checkpoint at `path`, or the model that the run in that folder has kept.
pub fn open_model(path: &Path) -> Result<Checkpoint> {
    finish_replacing(path)?;
    let name = if path.join(BEST).exists() { BEST } else { CHECKPOINT };
    Checkpoint::open(&if path.is_dir() { path.join(name) } else { path.into() })
}

/// A run that can be resumed.
pub struct Stored {
    /// The run's folder, or the place in it where a replacement waits.
    pub work: PathBuf,
    pub description: Description,
    /// A run that stopped before its first checkpoint starts again from its settings.
    pub checkpoint: Option<Checkpoint>,
}

/// The newest replacement that has saved anything.
fn newest_run(folder: &Path) -> Option<PathBuf> {
    let inner = Some(folder.join(REPLACEMENT)).filter(|inner| inner.is_dir())?;
    newest_run(&inner).or(has_checkpoint(&inner).then_some(inner))
}

pub fn open_stored(folder: &Path) -> Result<Stored> {
    finish_replacing(folder)?;
    let work = newest_run(folder).unwrap_or(folder.into());
    finish_replacing(&work)?;
    if has_checkpoint(&work) {
        let checkpoint = Checkpoint::open(&work.join(CHECKPOINT))?;
        return Ok(Stored {
            work,
            description: checkpoint.description.clone(),
            checkpoint: Some(checkpoint),
        });
    }
    let name = folder.display();
    ensure!(folder.join(SETTINGS).exists(), "{name} holds no run to resume");
    if let Some(model) = names_in(folder)?.iter().find(|name| is_weights(name) || *name == BEST) {
        bail!(
            "the run in {name} has ended, and only its model is left ({model}): to train that further, start from it with `demo-gpt finetune --model {name}`"
        );
    }
    Ok(Stored {
        work,
        description: Description { position: None, ..read_settings(folder)? },
        checkpoint: None,
    })
}

/// Something in `folder` that a new run with this tokenizer would replace or hide, and that a user could want.
pub fn find_valuable(folder: &Path, tokenizer: Option<&TokenizerFiles>) -> Result<Option<String>> {
    finish_replacing(folder)?;
    let mut names = if folder.is_file() { Vec::new() } else { names_in(folder)? };
    names.sort();
    let is_model = |name: &&String| [CHECKPOINT, BEST].contains(&name.as_str()) || is_weights(name);
    // A run that has saved nothing is worth nothing.
    let is_ours = read_settings(folder).is_ok();
    let clashes = |name: &&String| match tokenizer {
        _ if RUN_FILES.contains(&name.as_str()) => true,
        Some(own) if *name == TOKENIZER => {
            std::fs::read(folder.join(TOKENIZER)).is_ok_and(|old| old != own.json.as_bytes())
        }
        Some(own) => own.config.is_some() && pretrained::is_model_file(name),
        None => false,
    };
    let found = names.iter().find(is_model).or_else(|| names.iter().filter(|_| !is_ours).find(clashes));
    Ok(found.cloned().or_else(|| newest_run(folder).map(|_| REPLACEMENT.into())))
}

/// What must not outlast the run or the model that is in `folder`. A `config.json` beside neither is somebody else's.
pub(super) fn stale_files(folder: &Path) -> Result<Vec<String>> {
    let mut names = names_in(folder)?;
    let has_model = names.iter().any(|name| is_weights(name))
        || read_settings(folder).is_ok_and(|own| own.settings.task != Task::Pretraining);
    names.retain(|name| {
        RUN_FILES.contains(&name.as_str()) || name == REPLACEMENT || (has_model && is_model_file(name))
    });
    Ok(names)
}

/// The first of `stem-1`, `stem-2` and so on that can be made in `parent`.
pub fn new_folder(parent: &Path, stem: &str) -> Result<PathBuf> {
    let create = |number| {
        let folder = parent.join(format!("{stem}-{number}"));
        match std::fs::create_dir_all(parent).and_then(|()| std::fs::create_dir(&folder)) {
            Err(_) if folder.exists() => None,
            result => Some(result.map(|()| folder)),
        }
    };
    let made = (1_u64..).find_map(create).context("no name is free")?;
    made.with_context(|| format!("cannot make a folder in {}", parent.display()))
}
