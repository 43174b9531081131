//! `demo-gpt train`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, ensure};
use serde_json::json;

use super::{Hardware, INTERRUPTED_STATUS, print, printable};
use crate::cluster::Cluster;
use crate::device::{self, Device};
use crate::generate::{Sampling, generate};
use crate::memory::{self, Estimate};
use crate::model::{Batch, initialize};
use crate::run::{self, Claim, Description, Metric, RunFolder};
use crate::settings::{self, Inputs, Settings, TrainFlags, flag_value};
use crate::trainer::{Diverged, Outcome, Trainer, fastest_small_batch};
use crate::units::{Bytes, Count};

const PROMPT_TOKENS: usize = 8;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    pub(super) flags: TrainFlags,
    #[command(flatten)]
    hardware: Hardware,
    /// A folder for the settings, metrics, loss plot and checkpoint
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Replace the run that --out already holds
    #[arg(long)]
    overwrite: bool,
    /// Continue the run in this folder. No other flag is needed
    #[arg(long, value_name = "DIR")]
    resume: Option<PathBuf>,
    /// The length of the sample at the end [default: 200, less for large models]
    #[arg(long, value_name = "TOKENS")]
    sample_tokens: Option<usize>,
    /// End standard output with the results as one JSON object
    #[arg(long)]
    json: bool,
}

impl Arguments {
    fn folder(&self) -> Result<Option<&PathBuf>> {
        ensure!(
            self.resume.is_none() || self.out.is_none(),
            "a resumed run stays in its folder, so --resume takes no --out"
        );
        ensure!(self.out.is_some() || !self.overwrite, "--overwrite needs --out");
        let folder = self.out.as_ref().or(self.resume.as_ref());
        ensure!(folder.is_some() || self.flags.save_every.is_none(), "--save-every needs --out");
        Ok(folder)
    }

    fn refuse_existing_run(&self) -> Result<()> {
        self.out.as_deref().filter(|_| !self.overwrite).map_or(Ok(()), run::refuse_existing_run)
    }
}

pub fn run(arguments: &Arguments) -> Result<ExitCode> {
    let (folder_path, cluster) = (arguments.folder()?, Cluster::join()?);
    arguments.hardware.start_threads()?;
    let leads = cluster.is_leader();
    if leads {
        arguments.refuse_existing_run()?;
    }
    let choose = |settings: &Settings| fastest_small_batch(settings, arguments.hardware.device);
    let (stored, checkpoint) = arguments.resume.as_deref().map(run::open_stored).transpose()?.unzip();
    let (checkpoint, position) = (checkpoint.flatten(), stored.as_ref().and_then(|stored| stored.position));
    let inputs = match &stored {
        Some(stored) => settings::resume(
            stored,
            position.unwrap_or_default().tokens,
            &arguments.flags,
            cluster.size,
            &choose,
        )?,
        None => settings::resolve(&arguments.flags, cluster.size, &choose)?,
    };
    let settings = &inputs.settings;
    memory::check_fits(settings, folder_path.is_some(), memory::available(arguments.hardware.device)?)?;
    let claim = folder_path.filter(|_| leads).map(|folder| Claim::take(folder)).transpose()?;
    if leads {
        // Again under the lock, in case another run began while the data was being read.
        arguments.refuse_existing_run()?;
        introduce(&inputs, folder_path.is_some(), position)?;
        if let Some(adapter) = arguments.hardware.device.adapter()? {
            eprintln!("device {}", device::describe_adapter(&adapter));
        }
    }

    let mut device = device::open(
        arguments.hardware.device,
        settings.model,
        settings.weights,
        Some(settings.training()?),
        cluster.reducer(),
    )?;
    match checkpoint {
        Some(checkpoint) => checkpoint
            .load_weights(device.as_mut())
            .and_then(|()| checkpoint.load_optimizer(device.as_mut()))?,
        None => initialize(device.as_mut(), &settings.model, settings.seed)?,
    }
    let description = Description {
        version: run::VERSION,
        settings: settings.clone(),
        data: inputs.fingerprints.clone(),
        position,
    };
    let mut folder = claim.map(|claim| RunFolder::start(claim, description)).transpose()?;
    if folder_path.is_some() {
        ctrlc::set_handler(|| {
            if INTERRUPTED.swap(true, Ordering::Relaxed) {
                std::process::exit(INTERRUPTED_STATUS.into());
            }
        })?;
    }

    let trainer = Trainer {
        settings,
        windows: &inputs.windows,
        cluster: &cluster,
        device: device.as_mut(),
        folder: folder.as_mut(),
        interrupted: &INTERRUPTED,
    };
    let outcome = trainer.run(position.unwrap_or_default()).inspect_err(|error| {
        if let Some(Diverged { step, .. }) = error.downcast_ref().filter(|_| arguments.json && leads) {
            _ = print(json!({ "val_loss": null, "diverged_at_step": step }));
        }
    })?;
    cluster.check_replicas(device.as_mut(), settings.model.weights()?.len())?;
    cluster.leave();
    if let (Some(folder), Some(_)) = (&mut folder, outcome.val_loss) {
        folder.record(Metric { val_loss: outcome.val_loss, ..Metric::at(outcome.position) })?;
        folder.draw()?;
    }
    if let (Some(folder), true) = (&folder, outcome.was_interrupted) {
        eprintln!(
            "stopped and saved at step {}: continue with `demo-gpt train --resume {}`",
            outcome.position.steps,
            folder.path().display()
        );
    } else if leads {
        conclude(arguments, &inputs, &outcome, device.as_mut())?;
    }
    Ok(if outcome.was_interrupted { ExitCode::from(INTERRUPTED_STATUS) } else { ExitCode::SUCCESS })
}

/// Says what is about to happen, on standard error.
fn introduce(inputs: &Inputs, saves: bool, position: Option<run::Position>) -> Result<()> {
    let Inputs { settings, windows, .. } = inputs;
    let (model, estimate) = (settings.model, Estimate::of(settings, windows.resident_bytes(), saves)?);
    let machines = if settings.machines > 1 {
        format!(" on each of {} machines", settings.machines)
    } else {
        String::new()
    };
    eprintln!(
        "data   {}: {} tokens ({})",
        windows.corpus().name(),
        Count(windows.corpus().len()),
        settings.tokenizer
    );
    eprintln!(
        "model  {} parameters in {}: width {}, {} layers, context {}; about {} of memory",
        Count(model.parameters()),
        flag_value(settings.weights),
        model.width,
        model.layers,
        model.context,
        Bytes(estimate.total()),
    );
    eprintln!(
        "run    {} tokens at batch size {}{machines}, {} with peak learning rate {:.3e}",
        Count(settings.tokens),
        settings.batch_size,
        flag_value(settings.optimizer.kind),
        settings.optimizer.lr,
    );
    inputs.notes.iter().for_each(|note| eprintln!("note: {note}"));
    let epochs = settings.tokens as f64 / (windows.training_count() * model.context as u64) as f64;
    if epochs > 1.0 {
        eprintln!("note: the run goes past one epoch: it passes over the training windows {epochs:.2} times");
    }
    if estimate.gradients > 0 {
        let cause = if settings.training()?.accumulates { "gradient accumulation" } else { "clipping" };
        eprintln!(
            "note: {cause} keeps the whole gradient, which costs {} more memory",
            Bytes(estimate.gradients)
        );
    }
    if let Some(position) = position {
        eprintln!("resuming at step {}, after {} tokens", position.steps, Count(position.tokens));
    }
    Ok(())
}

fn conclude(
    arguments: &Arguments,
    inputs: &Inputs,
    outcome: &Outcome,
    device: &mut dyn Device,
) -> Result<()> {
    let (settings, Outcome { position, train_loss, tokens_per_second, val_loss, .. }) =
        (&inputs.settings, outcome);
    // Each sampled token reads every weight once.
    let affordable = (4_000_000_000 / settings.model.parameters()).clamp(4, 200) as usize;
    let sampling = Sampling {
        tokens: arguments.sample_tokens.unwrap_or(affordable),
        temperature: 0.8,
        top_k: Some(40),
        seed: settings.seed,
    };
    let mut start = Batch::default();
    inputs.windows.training_batch(0..1, &mut start)?;
    let prompt = &mut start.inputs;
    prompt.retain(|&token| (token as usize) < inputs.tokenizer.vocabulary());
    prompt.truncate(PROMPT_TOKENS);
    let mut sample = String::new();
    if sampling.tokens > 0 && !prompt.is_empty() {
        let continuation = generate(device, settings.model, inputs.tokenizer.vocabulary(), prompt, sampling)?;
        sample = inputs.tokenizer.decode(&[&prompt[..], &continuation].concat())?;
        print(format!("--- sample ---\n{}\n--------------", printable(&sample)))?;
    }
    let speed = tokens_per_second
        .map_or(String::new(), |rate| format!(", at {} tokens/s", Count(rate.round() as u64)));
    print(format!(
        "trained for {} steps on {} tokens{speed}",
        Count(position.steps),
        Count(position.tokens)
    ))?;
    if let Some(loss) = val_loss {
        print(format!("validation loss {loss:.4} on {} held-out tokens", Count(settings.val_tokens)))?;
    }
    if arguments.json {
        print(json!({
            "val_loss": val_loss,
            "val_tokens": settings.val_tokens,
            "train_loss": train_loss,
            "steps": position.steps,
            "tokens": position.tokens,
            "tokens_per_second": tokens_per_second,
            "peak_memory_bytes": outcome.peak_memory_bytes,
            "parameters": settings.model.parameters(),
            "batch_size": settings.batch_size.at(position.tokens),
            "lr": settings.optimizer.lr,
            "sample": sample,
        }))?;
    }
    Ok(())
}
