//! One run of a sweep, as a process of its own: its peak memory is then its own, and it can be resumed.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use gpt_engine::shuffle::mix;

use super::{Measured, Run};
use crate::run::{self, INTERRUPTED_STATUS, Metric};

const CURVE_POINTS: usize = 50;

pub struct Launcher {
    /// What every run is given: its data, and for fine-tuning its model.
    pub inputs: Vec<OsString>,
    pub device: String,
    /// Unfinished runs keep their folders here.
    pub scratch: PathBuf,
}

impl Launcher {
    /// Measures `run` by starting `started`. `None` if Ctrl-C stopped it.
    pub fn measure(&self, run: &Run, started: &Run, threads: usize) -> Result<Option<Measured>> {
        let folder = self.folder(run);
        let mut command = Command::new(std::env::current_exe()?);
        if run::has_checkpoint(&folder) {
            command.args([run.kind.command_name(), "--resume"]).arg(&folder);
        } else {
            command.args(started.arguments()).args(&self.inputs).args(["--overwrite", "--out"]).arg(&folder);
        }
        command.args([
            "--no-loss-before",
            "--json",
            "--device",
            &self.device,
            "--threads",
            &threads.to_string(),
        ]);
        let output = command.stdin(Stdio::null()).output().context("cannot start a run")?;

        let last_line = |bytes| String::from_utf8_lossy(bytes).lines().last().unwrap_or_default().to_owned();
        let measured = serde_json::from_str::<Measured>(&last_line(&output.stdout)).ok();
        match measured.filter(|measured| measured.val_loss.is_some() || measured.diverged_at_step.is_some()) {
            Some(measured) => Ok(Some(Measured { curve: curve(&folder), ..measured })),
            None if output.status.code() == Some(INTERRUPTED_STATUS.into()) => Ok(None),
            None => match last_line(&output.stderr).strip_prefix("error: ") {
                Some(cause) => bail!("`{run}` failed: {cause}"),
                None => bail!("`{run}` ended without a result ({})", output.status),
            },
        }
    }

    /// Once its result is safe.
    pub fn clean_up(&self, run: &Run) {
        _ = std::fs::remove_dir_all(self.folder(run));
    }

    fn folder(&self, run: &Run) -> PathBuf {
        let hash =
            run.to_string().bytes().fold(run.kind.timed.into(), |hash, byte| mix(hash ^ u64::from(byte)));
        self.scratch.join(format!("{hash:016x}"))
    }
}

/// The run's training losses, averaged down to a few points.
fn curve(folder: &Path) -> Vec<(u64, f64)> {
    let losses = |metric: &Metric| Some((metric.tokens, metric.loss?));
    let points: Vec<_> = run::read_metrics(folder).iter().filter_map(losses).collect();
    let mean = |stretch: &[(u64, f64)]| {
        let loss = stretch.iter().map(|(_, loss)| loss).sum::<f64>() / stretch.len() as f64;
        (stretch[stretch.len() - 1].0, (loss * 1e4).round() / 1e4)
    };
    points.chunks((points.len() / CURVE_POINTS).max(1)).map(mean).collect()
}
