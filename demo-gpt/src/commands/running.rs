//! What `train` and `finetune` share: the run's folder, resuming, Ctrl-C and divergence.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use gpt_formats::units::{Bytes, Count};
use serde_json::json;

use super::{Hardware, print};
use crate::memory::Estimate;
use crate::run::{self, Checkpoint, Description, INTERRUPTED_STATUS, Metric, Position};
use crate::settings::{Settings, flag_value};
use crate::trainer::{Diverged, Outcome, Trainer};

/// A second Ctrl-C ends the process at once, but not this soon: `timeout` sends its one signal twice.
const ECHO: Duration = Duration::from_millis(500);

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

#[derive(clap::Args)]
pub struct RunFlags {
    #[command(flatten)]
    pub hardware: Hardware,
    /// A folder for the settings, metrics, loss plot and checkpoint
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Replace the run that --out already holds
    #[arg(long)]
    pub overwrite: bool,
    /// Continue the run in this folder. No other flag is needed
    #[arg(long, value_name = "DIR")]
    resume: Option<PathBuf>,
    /// End standard output with the results as one JSON object
    #[arg(long)]
    pub json: bool,
}

impl RunFlags {
    pub fn folder(&self, save_every: Option<u64>) -> Result<Option<&PathBuf>> {
        ensure!(
            self.resume.is_none() || self.out.is_none(),
            "a resumed run stays in its folder, so --resume takes no --out"
        );
        ensure!(self.out.is_some() || !self.overwrite, "--overwrite needs --out");
        let folder = self.out.as_ref().or(self.resume.as_ref());
        ensure!(folder.is_some() || save_every.is_none(), "--save-every needs --out");
        Ok(folder)
    }

    pub fn refuse_existing_run(&self) -> Result<()> {
        self.out.as_deref().filter(|_| !self.overwrite).map_or(Ok(()), run::refuse_existing_run)
    }

    /// What `--resume` names, if `command` made it.
    pub fn stored(&self, command: &str) -> Result<Option<(Description, Option<Checkpoint>)>> {
        let Some(folder) = &self.resume else { return Ok(None) };
        let (stored, checkpoint) = run::open_stored(folder)?;
        let (maker, folder) = (stored.settings.command(), folder.display());
        ensure!(
            maker == command,
            "{folder} is a run of `{maker}`: continue it with `demo-gpt {maker} --resume {folder}`"
        );
        Ok(Some((stored, checkpoint)))
    }

    /// Says what is about to happen, on standard error.
    pub fn introduce(
        &self,
        settings: &Settings,
        data_bytes: u64,
        notes: &[String],
        position: Option<Position>,
    ) -> Result<()> {
        let (model, saves) = (settings.model, self.out.is_some() || self.resume.is_some());
        let estimate = Estimate::of(settings, self.hardware.device, data_bytes, saves)?;
        let trains = settings.tokens > 0;
        eprintln!(
            "model  {} parameters in {}: width {}, {} layers, context {}{}",
            Count(model.parameters()),
            settings.weights.name(),
            model.width,
            model.layers,
            model.context,
            if trains { format!("; about {} of memory", Bytes(estimate.total())) } else { String::new() },
        );
        if let Some(rank) = model.lora_rank {
            eprintln!("lora   {} parameters in adapters of rank {rank}", Count(model.trained_parameters()));
        }
        let machines = if settings.machines > 1 {
            format!(" on each of {} machines", settings.machines)
        } else {
            String::new()
        };
        if trains {
            eprintln!(
                "run    {} tokens at batch size {}{machines}, {} with peak learning rate {:.3e}",
                Count(settings.tokens),
                settings.batch_size,
                flag_value(settings.optimizer.kind),
                settings.optimizer.lr,
            );
        }
        if let Some(adapter) = self.hardware.device.adapter()? {
            eprintln!("device {}", gpt_engine::choice::describe_adapter(&adapter));
        }
        notes.iter().for_each(|note| eprintln!("note: {note}"));
        if trains && estimate.gradients > 0 {
            let more = Bytes(estimate.gradients);
            eprintln!("note: gradient accumulation keeps the whole gradient, which costs {more} more memory");
        } else if trains && settings.clip.is_some() {
            eprintln!(
                "note: clipping runs each batch twice, first for the norm alone, so that no whole gradient is kept"
            );
        }
        if let Some(position) = position {
            eprintln!("resuming at step {}, after {} tokens", position.steps, Count(position.tokens));
        }
        Ok(())
    }

    /// Runs `trainer` until it ends, or until Ctrl-C has made it save.
    pub fn train(&self, mut trainer: Trainer<'_>, start: Option<Position>) -> Result<Outcome> {
        if self.out.is_some() || self.resume.is_some() {
            let mut first = None;
            ctrlc::set_handler(move || {
                if !INTERRUPTED.swap(true, Ordering::Relaxed) {
                    first = Some(Instant::now());
                } else if first.is_none_or(|first| first.elapsed() > ECHO) {
                    std::process::exit(INTERRUPTED_STATUS.into());
                }
            })?;
        }
        let prints = self.json && trainer.cluster.is_leader();
        let outcome = trainer.run(start.unwrap_or_default(), &INTERRUPTED).inspect_err(|error| {
            if let Some(Diverged { step, .. }) = error.downcast_ref().filter(|_| prints) {
                _ = print(json!({ "val_loss": null, "diverged_at_step": step }));
            }
        })?;
        let Some(folder) = trainer.folder else { return Ok(outcome) };
        if outcome.val_loss.is_some() {
            folder.record(Metric { val_loss: outcome.val_loss, ..Metric::at(outcome.position) })?;
            folder.draw()?;
        }
        if outcome.was_interrupted {
            let (steps, command, folder) =
                (outcome.position.steps, trainer.settings.command(), folder.path().display());
            eprintln!(
                "stopped and saved at step {steps}: continue with `demo-gpt {command} --resume {folder}`"
            );
        }
        Ok(outcome)
    }
}

/// Prints how far training went, and returns the keys of `--json` that both commands have.
pub fn summarize(
    settings: &Settings,
    outcome: &Outcome,
    own_keys: serde_json::Value,
) -> Result<serde_json::Value> {
    let Position { steps, tokens } = outcome.position;
    let speed = outcome
        .tokens_per_second
        .map_or(String::new(), |rate| format!(", at {} tokens/s", Count(rate.round() as u64)));
    if steps > 0 {
        let plural = if steps == 1 { "" } else { "s" };
        print(format!("trained for {} step{plural} on {} tokens{speed}", Count(steps), Count(tokens)))?;
    }
    let mut summary = json!({
        "val_loss": outcome.val_loss,
        "val_tokens": settings.val_tokens,
        "train_loss": outcome.train_loss,
        "steps": steps,
        "tokens": tokens,
        "tokens_per_second": outcome.tokens_per_second,
        "peak_memory_bytes": outcome.peak_memory_bytes,
        "parameters": settings.model.parameters(),
        "batch_size": settings.batch_size.at(tokens),
        "lr": settings.optimizer.lr,
    });
    own_keys.as_object().into_iter().flatten().for_each(|(key, value)| summary[key] = value.clone());
    Ok(summary)
}
