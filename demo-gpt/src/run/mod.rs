//! A run's folder: its settings, metrics, loss plot and checkpoint.

mod checkpoint;
mod metrics;
mod plot;

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
pub use checkpoint::Checkpoint;
use gpt_engine::device::Device;
use gpt_formats::atomic::write_atomically;
use gpt_formats::data::Fingerprint;
use gpt_formats::pretrained;
use gpt_formats::tokenizer::{KIT_FILES, Kit, TOKENIZER, TokenizerChoice};
pub use metrics::Metric;
use serde::{Deserialize, Serialize};

use crate::settings::Settings;

/// The version of `settings.json` and of a checkpoint.
const VERSION: u64 = 3;
/// What a shell reports for a process that Ctrl-C ended.
pub const INTERRUPTED_STATUS: u8 = 130;

const SETTINGS: &str = "settings.json";
const CHECKPOINT: &str = "checkpoint.safetensors";
const METRICS: &str = "metrics.jsonl";
const PLOT: &str = "loss.svg";
const LOCK: &str = ".demo-gpt.lock";

/// How far a run has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Position {
    pub steps: u64,
    pub tokens: u64,
}

/// What `settings.json` holds, and a checkpoint beside its tensors.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Description {
    pub version: u64,
    pub settings: Settings,
    /// The training data's, and then the validation data's if that is separate.
    pub data: Vec<Fingerprint>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position: Option<Position>,
    /// The validation loss of the model that fine-tuning started from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub val_loss_before: Option<f64>,
}

impl Description {
    pub fn new(settings: &Settings, data: Vec<Fingerprint>, position: Option<Position>) -> Self {
        Self { version: VERSION, settings: settings.clone(), data, position, val_loss_before: None }
    }

    /// A `tokenizer.json` is looked for in `folder` first, so that a run can be moved.
    pub fn parse(json: &str, folder: &Path) -> Result<Self> {
        let value: serde_json::Value = serde_json::from_str(json.trim_start_matches('\u{feff}'))?;
        let version = value["version"].as_u64().context("it has no version")?;
        ensure!(
            version <= VERSION,
            "it has format version {version}, newer than this release's {VERSION}: upgrade demo-gpt"
        );
        let mut description: Self = serde_json::from_value(value)?;
        description.settings.check()?;
        let Position { steps, tokens } = description.position.unwrap_or_default();
        let fits = steps <= tokens
            && tokens <= description.settings.tokens
            && (description.settings.finetune.is_some()
                || tokens.is_multiple_of(description.settings.model.context as u64));
        ensure!(fits, "its position, step {steps} at token {tokens}, lies outside its run");
        if let TokenizerChoice::File(path) = &mut description.settings.tokenizer
            && folder.join(TOKENIZER).exists()
        {
            *path = std::path::absolute(folder.join(TOKENIZER))?;
        }
        Ok(description)
    }
}

/// What fine-tuning leaves for transformers.
pub fn model_files() -> impl Iterator<Item = &'static str> {
    [pretrained::WEIGHTS, pretrained::CONFIG].into_iter().chain(KIT_FILES)
}

pub fn holds_run(folder: &Path) -> bool {
    folder.join(LOCK).exists()
}

pub fn has_checkpoint(folder: &Path) -> bool {
    folder.join(CHECKPOINT).exists()
}

pub fn read_metrics(folder: &Path) -> Vec<Metric> {
    metrics::read(&folder.join(METRICS))
}

/// The checkpoint at `path`, or in the run folder at `path`.
pub fn open_checkpoint(path: &Path) -> Result<Checkpoint> {
    Checkpoint::open(&if path.is_dir() { path.join(CHECKPOINT) } else { path.into() })
}

/// What a run left behind. One that stopped before its first checkpoint starts again from its settings.
pub fn open_stored(folder: &Path) -> Result<(Description, Option<Checkpoint>)> {
    if has_checkpoint(folder) {
        let checkpoint = open_checkpoint(folder)?;
        return Ok((checkpoint.description.clone(), Some(checkpoint)));
    }
    let path = folder.join(SETTINGS);
    ensure!(path.exists(), "{} holds no run to resume", folder.display());
    let read = || Description::parse(&fs::read_to_string(&path)?, folder);
    Ok((
        Description { position: None, ..read().with_context(|| format!("cannot read {}", path.display()))? },
        None,
    ))
}

/// Sole use of a run's folder, until this is dropped or the process ends.
pub struct Claim {
    folder: PathBuf,
    _lock: File,
}

impl Claim {
    /// Changes nothing that is in the folder already.
    pub fn take(folder: &Path) -> Result<Self> {
        let create = || fs::create_dir_all(folder).and_then(|()| File::create(folder.join(LOCK)));
        let lock = create().with_context(|| format!("cannot write to {}", folder.display()))?;
        // Some network file systems have no locks, and a run there is still better than none.
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            bail!("another demo-gpt is running in {}", folder.display());
        }
        Ok(Self { folder: folder.into(), _lock: lock })
    }
}

pub fn refuse_existing_run(folder: &Path) -> Result<()> {
    if let Some(name) =
        [CHECKPOINT, SETTINGS, METRICS, PLOT].into_iter().find(|name| folder.join(name).exists())
    {
        let folder = folder.display();
        bail!(
            "{folder} already holds a run ({name}): continue it with --resume {folder}, or replace it with --overwrite"
        );
    }
    Ok(())
}

pub struct RunFolder {
    claim: Claim,
    description: Description,
    metrics: metrics::Log,
}

impl RunFolder {
    /// Without a position the run is new, and replaces any that was there. With one, it goes on from it.
    pub fn start(claim: Claim, description: Description, kit: Option<&Kit>) -> Result<Self> {
        let path = |name| claim.folder.join(name);
        if description.position.is_none() {
            // A run that starts again may be reading its tokenizer from here, so that is only ever replaced.
            let of_model =
                model_files().filter(|&name| description.settings.finetune.is_some() && name != TOKENIZER);
            for old in [CHECKPOINT, PLOT].into_iter().chain(of_model).map(path).filter(|old| old.exists()) {
                fs::remove_file(&old).with_context(|| format!("cannot remove {}", old.display()))?;
            }
        }
        kit.map_or(Ok(()), |kit| kit.write(&claim.folder))?;
        let settings = Description { position: None, ..description.clone() };
        write_atomically(&path(SETTINGS), |file| {
            Ok(writeln!(file, "{}", serde_json::to_string_pretty(&settings)?)?)
        })?;
        let metrics = metrics::Log::open(&path(METRICS), description.position.unwrap_or_default().tokens)?;
        Ok(Self { claim, description, metrics })
    }

    pub fn path(&self) -> &Path {
        &self.claim.folder
    }

    /// Checkpoints keep it, since a resumed run cannot measure it again.
    pub fn keep_val_loss_before(&mut self, loss: Option<f64>) {
        self.description.val_loss_before = loss;
    }

    pub fn record(&mut self, metric: Metric) -> Result<()> {
        self.metrics.append(metric)
    }

    pub fn save(&mut self, device: &mut dyn Device, position: Position) -> Result<()> {
        self.description.position = Some(position);
        self.metrics.sync()?;
        checkpoint::write(&self.claim.folder.join(CHECKPOINT), &self.description, device)?;
        self.draw()
    }

    pub fn draw(&self) -> Result<()> {
        let Some(svg) = plot::losses(self.metrics.all())? else { return Ok(()) };
        write_atomically(&self.claim.folder.join(PLOT), |file| Ok(file.write_all(svg.as_bytes())?))
    }
}
