//! A run's folder while the run writes to it.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use gpt_formats::atomic::{commit, names_in, replace_files, write_text};
use gpt_formats::pretrained::is_weights;
use gpt_formats::tokenizer::TokenizerFiles;

use super::checkpoint::{self, Checkpoint, Trained};
use super::description::{Description, Position, Scores};
use super::layout::{
    self, BEST, CHECKPOINT, LOCK, METRICS, PLOT, REPLACEMENT, SETTINGS, find_valuable, stale_files,
};
use super::metrics::{Log, Metric};
use super::plot;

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

pub struct RunFolder {
    claim: Claim,
    /// The claimed folder, unless that holds something that has to stay until this run has ended.
    work: PathBuf,
    description: Description,
    metrics: Log,
    epoch_tokens: u64,
}

impl RunFolder {
    /// A resumed run stays in the place where it has been at `work`.
    pub fn start(
        claim: Claim,
        work: Option<&Path>,
        description: Description,
        tokenizer: Option<&TokenizerFiles>,
        epoch_tokens: u64,
    ) -> Result<Self> {
        let (is_new, mut work) = (work.is_none(), work.unwrap_or(&claim.folder).to_owned());
        while is_new && find_valuable(&work, tokenizer)?.is_some() {
            work.push(REPLACEMENT);
        }
        let stale = if is_new { stale_files(&work)? } else { Vec::new() };
        replace_files(&work, "run", &stale, |staging| {
            tokenizer.map_or(Ok(()), |files| files.write(staging))?;
            let settings = Description::new(&description.settings, description.data.clone(), None);
            write_text(&staging.join(SETTINGS), serde_json::to_string_pretty(&settings)? + "\n")
        })?;
        let metrics = Log::open(&work.join(METRICS), description.position, description.scores.latest)?;
        Ok(Self { claim, work, description, metrics, epoch_tokens })
    }

    pub fn path(&self) -> &Path {
        &self.claim.folder
    }

    pub fn work(&self) -> &Path {
        &self.work
    }

    /// Checkpoints keep it, since a resumed run cannot measure it again.
    pub fn record_loss_before(&mut self, loss: f64) {
        self.description.val_loss_before = Some(loss);
        self.record(Metric { val_loss: Some(loss), ..Metric::at(Position::default()) });
    }

    /// A run is worth more than its log, so it goes on without a line that cannot be written.
    pub fn record(&mut self, metric: Metric) {
        self.metrics.append(&self.work.join(METRICS), metric);
    }

    pub fn draw(&self) {
        let svg = plot::losses(self.metrics.all(), self.epoch_tokens);
        if let Err(error) =
            svg.and_then(|svg| svg.map_or(Ok(()), |svg| write_text(&self.work.join(PLOT), svg)))
        {
            eprintln!("note: {error:#}");
        }
    }

    pub fn save(&mut self, trained: &mut Trained<'_>, position: Position, scores: Scores) -> Result<()> {
        (self.description.position, self.description.scores) = (Some(position), scores);
        _ = File::options().append(true).open(self.work.join(METRICS)).and_then(|file| file.sync_all());
        checkpoint::write(&self.work.join(CHECKPOINT), &self.description, trained, true)?;
        self.draw();
        Ok(())
    }

    pub fn save_best(&mut self, trained: &mut Trained<'_>, position: Position, scores: Scores) -> Result<()> {
        let description = Description { position: Some(position), scores, ..self.description.clone() };
        checkpoint::write(&self.work.join(BEST), &description, trained, false)
    }

    pub fn open_model(&self) -> Result<Checkpoint> {
        layout::open_model(&self.work)
    }

    /// After a save has failed: saves the run anywhere else, and adds to the `error` where.
    pub fn rescue(
        &self,
        trained: &mut Trained<'_>,
        position: Position,
        scores: Scores,
        error: anyhow::Error,
    ) -> anyhow::Error {
        let description = Description { position: Some(position), scores, ..self.description.clone() };
        let mut save_in = |parent: &Path| {
            let folder = layout::new_folder(parent, "rescued-run")?;
            let mut copy = || {
                checkpoint::write(&folder.join(CHECKPOINT), &description, trained, true)?;
                let is_needed = |name: &String| name != CHECKPOINT && !is_weights(name);
                let names = stale_files(&self.work)?
                    .into_iter()
                    .chain([gpt_formats::tokenizer::TOKENIZER.into()])
                    .filter(is_needed);
                names.filter(|name| self.work.join(name).is_file()).try_for_each(|name| {
                    anyhow::Ok(fs::copy(self.work.join(&name), folder.join(&name)).map(drop)?)
                })
            };
            copy().inspect_err(|_| _ = fs::remove_dir_all(&folder)).map(|()| folder.clone())
        };
        match [".".into(), std::env::temp_dir()].iter().find_map(|parent: &PathBuf| save_in(parent).ok()) {
            Some(folder) => anyhow!(
                "{error:#}; the run was saved in {0} instead: continue with `demo-gpt {1} --resume {0}`",
                folder.display(),
                self.description.settings.command()
            ),
            None => error,
        }
    }

    /// The run has ended, so it takes the place of what the folder held.
    pub fn publish(&mut self) -> Result<()> {
        if self.work != self.claim.folder {
            commit(&self.work, &self.claim.folder, &stale_files(&self.claim.folder)?)?;
            self.work = self.claim.folder.clone();
        }
        Ok(())
    }

    /// The run has diverged. It replaces nothing, and a resume finds the old run again.
    pub fn set_aside(&self) -> Result<()> {
        if self.work != self.claim.folder && layout::has_model(&self.work) {
            let place = layout::new_folder(&self.claim.folder, "diverged")?;
            names_in(&self.work)?
                .iter()
                .try_for_each(|name| fs::rename(self.work.join(name), place.join(name)))?;
            eprintln!(
                "note: {} keeps its model, and this run's last good checkpoint is in {}",
                self.path().display(),
                place.display()
            );
        }
        Ok(())
    }
}
