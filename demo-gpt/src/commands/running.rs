//! What `train` and `finetune` share: the run's folder, resuming, Ctrl-C and divergence.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::ArgMatches;
use clap::parser::ValueSource;
use gpt_engine::cpu::profile;
use gpt_formats::atomic::{check_space, write_text};
use gpt_formats::tokenizer::TokenizerFiles;
use gpt_formats::units::{Bytes, Count};
use serde_json::{Value, json};

use super::hardware::Hardware;
use super::output::print;
use crate::memory::{self, Estimate};
use crate::run::{self, Claim, Description, INTERRUPTED_STATUS, Position, RunFolder, Stored};
use crate::settings::{Keep, Settings, flag_value};
use crate::trainer::{Diverged, Outcome, Trainer};

/// A second Ctrl-C ends the process at once, but not this soon: `timeout` sends its one signal twice.
const ECHO: Duration = Duration::from_millis(500);
/// The flags that may change how a resumed run goes on, or say where its data now is.
const RESUMABLE: &str =
    "device tokens batch-size micro-batch-size recompute no-recompute save-every data val-data encoding";
/// Those that are no setting of the run.
const INCIDENTAL: &str =
    "resume threads instruction-set json sample-tokens answer-tokens no-loss-before profile";

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

#[derive(clap::Args)]
pub struct RunFlags {
    #[command(flatten)]
    pub hardware: Hardware,
    /// A folder for the model, its settings, metrics and loss plot [default: a new one in runs/]
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Replace what --out already holds, once this run has ended
    #[arg(long, requires = "out")]
    overwrite: bool,
    /// Keep nothing
    #[arg(long, conflicts_with_all = ["out", "save_every", "keep"])]
    no_save: bool,
    /// Continue the run in this folder. No other flag is needed
    #[arg(long, value_name = "DIR")]
    resume: Option<PathBuf>,
    /// Do not measure the held-out loss before training, which takes as long as it does afterwards
    #[arg(long)]
    pub no_loss_before: bool,
    /// Show where a step's time goes on the CPU, beside the least that this machine allows
    #[arg(long)]
    profile: bool,
    /// End standard output with the results as one JSON object
    #[arg(long)]
    pub json: bool,
}

/// Refuses any flag that would change a resumed run's settings.
pub fn check_resume(command: &clap::Command, matches: &ArgMatches) -> Result<()> {
    let is_given =
        |flag: &&clap::Arg| matches.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine);
    let given: Vec<_> = command.get_arguments().filter(is_given).filter_map(clap::Arg::get_long).collect();
    let is_among = |names: &str, name: &str| names.split(' ').any(|own| own == name);
    if let Some(flag) = given
        .iter()
        .find(|flag| given.contains(&"resume") && !is_among(RESUMABLE, flag) && !is_among(INCIDENTAL, flag))
    {
        let own =
            command.get_arguments().filter_map(clap::Arg::get_long).filter(|name| is_among(RESUMABLE, name));
        bail!(
            "a resumed run keeps its settings and its folder, so it takes no --{flag}: only --{} can change",
            own.collect::<Vec<_>>().join(", --")
        );
    }
    Ok(())
}

impl RunFlags {
    /// What `--resume` names, if `command` made it.
    pub fn stored(&self, command: &str) -> Result<Option<Stored>> {
        let Some(folder) = &self.resume else { return Ok(None) };
        let stored = run::open_stored(folder)?;
        let (maker, folder) = (stored.description.settings.command(), folder.display());
        ensure!(
            maker == command,
            "{folder} is a run of `{maker}`: continue it with `demo-gpt {maker} --resume {folder}`"
        );
        Ok(Some(stored))
    }

    /// Only a trial on the program's own text, and an evaluation, make nothing that is worth a folder unasked.
    pub fn saves(&self, settings: &Settings) -> bool {
        let is_wanted = !settings.data.is_empty()
            || settings.save_every.is_some()
            || settings.validation.keep == Keep::Best;
        self.out.is_some() || self.resume.is_some() || (!self.no_save && settings.trains() && is_wanted)
    }

    /// Refuses to replace anything in `--out` unasked.
    pub fn check_out(&self, tokenizer: Option<&TokenizerFiles>) -> Result<()> {
        let Some(out) = self.out.as_ref().filter(|_| !self.overwrite) else { return Ok(()) };
        let Some(file) = run::find_valuable(out, tokenizer)? else { return Ok(()) };
        let name = out.display();
        if run::open_stored(out).is_ok() {
            bail!(
                "{name} already holds a run ({file}): continue it with --resume {name}, or replace it with --overwrite"
            );
        }
        bail!("{name} already holds a model or a part of one ({file}): replace it with --overwrite")
    }

    /// `None` if the run keeps nothing.
    pub fn open_folder(
        &self,
        stored: Option<&Stored>,
        description: Description,
        tokenizer: Option<&TokenizerFiles>,
        epoch_tokens: u64,
    ) -> Result<Option<RunFolder>> {
        let settings = &description.settings;
        let validation = settings.validation;
        ensure!(
            settings.val_tokens > 0 || (validation.keep == Keep::Last && validation.patience.is_none()),
            "nothing is held out, so no model can be told to be the best"
        );
        if !self.saves(settings) {
            return Ok(None);
        }
        let named = self.out.as_ref().or(self.resume.as_ref());
        if description.position.is_none_or(|position| position.tokens < settings.tokens) {
            check_space(named.map_or(Path::new("."), PathBuf::as_path), memory::disk_bytes(settings)?)?;
        }
        let new = || {
            run::new_folder(Path::new("runs"), settings.command())
                .context("the model needs a folder: name one with --out, or give --no-save")
        };
        let claim = Claim::take(&named.cloned().map_or_else(new, Ok)?)?;
        // Again under the lock, in case another run began while the data was being read.
        self.check_out(tokenizer)?;
        RunFolder::start(claim, stored.map(|stored| &*stored.work), description, tokenizer, epoch_tokens)
            .map(Some)
    }

    /// Says what is about to happen, on standard error.
    pub fn introduce(
        &self,
        settings: &Settings,
        data_bytes: u64,
        notes: &[String],
        folder: Option<&RunFolder>,
        position: Option<Position>,
    ) -> Result<()> {
        let (model, trains) = (settings.model, settings.trains());
        let estimate = Estimate::of(settings, self.hardware.device, data_bytes, folder.is_some())?;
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
        if let Some(folder) = folder {
            let waits = if folder.work() == folder.path() {
                ""
            } else {
                ", whose old model stays until this run has ended"
            };
            eprintln!("folder {}{waits}", folder.path().display());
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
    pub fn train(&self, mut trainer: Trainer<'_>) -> Result<Outcome> {
        if self.saves(trainer.settings) {
            let mut first = None;
            ctrlc::set_handler(move || {
                if !INTERRUPTED.swap(true, Ordering::Relaxed) {
                    first = Some(Instant::now());
                } else if first.is_none_or(|first| first.elapsed() > ECHO) {
                    std::process::exit(INTERRUPTED_STATUS.into());
                }
            })?;
        }
        let before = trainer.position;
        self.profile.then(profile::start);
        let outcome = trainer.run(&INTERRUPTED);
        if let Some(Diverged { step, .. }) = outcome.as_ref().err().and_then(|error| error.downcast_ref()) {
            trainer.folder.iter().try_for_each(|folder| folder.set_aside())?;
            if self.json && trainer.cluster.is_leader() {
                print(json!({ "val_loss": null, "diverged_at_step": step }))?;
            }
        }
        let outcome = outcome?;
        if let Some(rate) = outcome.tokens_per_second.filter(|_| self.profile) {
            let Position { steps, tokens } = outcome.position;
            eprintln!("{}", profile::table(steps - before.steps, (tokens - before.tokens) as f64 / rate)?);
        }
        if let Some(folder) = trainer.folder.filter(|_| outcome.was_interrupted) {
            let (steps, command, folder) =
                (outcome.position.steps, trainer.settings.command(), folder.path().display());
            eprintln!(
                "stopped and saved at step {steps}: continue with `demo-gpt {command} --resume {folder}`"
            );
        }
        Ok(outcome)
    }

    /// Prints the keys of `--json` that both commands have beside `own_keys`, and keeps them in the folder.
    pub fn summarize(
        &self,
        settings: &Settings,
        outcome: &Outcome,
        folder: Option<&RunFolder>,
        own_keys: Value,
    ) -> Result<()> {
        let Position { steps, tokens } = outcome.position;
        let mut summary = json!({
            "version": 1,
            "val_loss": outcome.score.map(|score| score.loss),
            "val_tokens": settings.val_tokens,
            "kept_step": outcome.score.map_or(steps, |score| score.step),
            "train_loss": outcome.train_loss,
            "steps": steps,
            "tokens": tokens,
            "tokens_per_second": outcome.tokens_per_second,
            "peak_memory_bytes": outcome.peak_memory_bytes,
            "parameters": settings.model.parameters(),
            "batch_size": settings.batch_size.at(tokens),
            "lr": settings.optimizer.lr,
            "folder": folder.map(|folder| folder.path().display().to_string()),
        });
        own_keys.as_object().into_iter().flatten().for_each(|(key, value)| summary[key] = value.clone());
        if let Some(folder) = folder {
            // A run that was resumed after its end has measured no speed, and the old summary has.
            let path = folder.path().join(run::SUMMARY);
            if outcome.train_loss.is_some() || !path.exists() {
                write_text(&path, format_args!("{summary:#}\n"))?;
            }
            print(format!("the model is in {}", folder.path().display()))?;
        }
        if self.json { print(summary) } else { Ok(()) }
    }
}

/// Says how far training went, and which model it has kept.
pub fn print_course(settings: &Settings, outcome: &Outcome) -> Result<()> {
    let Position { steps, tokens } = outcome.position;
    let speed = outcome
        .tokens_per_second
        .map_or(String::new(), |rate| format!(", at {} tokens/s", Count(rate.round() as u64)));
    if steps > 0 {
        let plural = if steps == 1 { "" } else { "s" };
        let is_early = settings.validation.patience.is_some()
            && tokens + settings.machines * settings.room().tokens as u64 <= settings.tokens;
        let why = if is_early { ", until the held-out loss stopped falling" } else { "" };
        print(format!("trained for {} step{plural} on {} tokens{speed}{why}", Count(steps), Count(tokens)))?;
    }
    let earlier = outcome.score.filter(|score| score.step < steps);
    earlier.map_or(Ok(()), |score| {
        print(format!("kept the model of step {}, which had the lowest held-out loss", Count(score.step)))
    })
}
