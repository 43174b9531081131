//! `demo-gpt train`.

use std::process::ExitCode;

use anyhow::Result;
use gpt_engine::choice;
use gpt_engine::decoder::{Batch, initialize};
use gpt_engine::device::Device;
use gpt_engine::generate::{Sampling, generate};
use gpt_formats::data::Batches;
use gpt_formats::units::Count;
use serde_json::json;

use super::running::{RunFlags, summarize};
use super::{print, printable};
use crate::cluster::Cluster;
use crate::inputs::{self, Inputs};
use crate::memory;
use crate::run::{Claim, Description, INTERRUPTED_STATUS, RunFolder};
use crate::settings::{Settings, TrainFlags};
use crate::trainer::{Outcome, Trainer, fastest_small_batch};

const PROMPT_TOKENS: usize = 8;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    pub(super) flags: TrainFlags,
    #[command(flatten)]
    run: RunFlags,
    /// The length of the sample at the end [default: 200, less for large models]
    #[arg(long, value_name = "TOKENS")]
    sample_tokens: Option<usize>,
}

pub fn run(arguments: &Arguments) -> Result<ExitCode> {
    let Arguments { flags, run, .. } = arguments;
    let (folder_path, cluster, choice) =
        (run.folder(flags.course.save_every)?, Cluster::join()?, run.hardware.device);
    run.hardware.start_threads()?;
    let leads = cluster.is_leader();
    if leads {
        run.refuse_existing_run()?;
    }
    let choose = |settings: &Settings| fastest_small_batch(settings, choice);
    let (stored, checkpoint) = run.stored("train")?.unzip();
    let position = stored.as_ref().and_then(|stored| stored.position);
    let mut inputs = match &stored {
        Some(stored) => {
            inputs::resume(stored, position.unwrap_or_default().tokens, flags, cluster.size, &choose)?
        }
        None => inputs::resolve(flags, cluster.size, &choose)?,
    };
    let Inputs { settings, windows, notes, fingerprints, tokenizer } = &mut inputs;
    memory::check_fits(settings, choice, folder_path.is_some(), memory::available(choice)?)?;
    let claim = folder_path.filter(|_| leads).map(|folder| Claim::take(folder)).transpose()?;
    if leads {
        // Again under the lock, in case another run began while the data was being read.
        run.refuse_existing_run()?;
        let epochs =
            settings.tokens as f64 / (windows.training_count() * settings.model.context as u64) as f64;
        if epochs > 1.0 {
            notes.push(format!(
                "the run goes past one epoch: it passes over the training windows {epochs:.2} times"
            ));
        }
        eprintln!(
            "data   {}: {} tokens ({})",
            windows.corpus().name(),
            Count(windows.corpus().len()),
            settings.tokenizer
        );
        run.introduce(settings, windows.resident_bytes(), notes, position)?;
    }

    let mut device = choice::open(
        choice,
        settings.model,
        settings.weights,
        Some(settings.training()?),
        cluster.reducer(),
    )?;
    match checkpoint.flatten() {
        Some(checkpoint) => checkpoint.restore(device.as_mut())?,
        None => initialize(device.as_mut(), &settings.model, settings.seed)?,
    }
    let description = Description::new(settings, fingerprints.clone(), position);
    let mut folder = claim.map(|claim| RunFolder::start(claim, description, tokenizer.kit())).transpose()?;
    let trainer = Trainer {
        settings,
        data: windows,
        cluster: &cluster,
        device: device.as_mut(),
        folder: folder.as_mut(),
    };
    let outcome = run.train(trainer, position)?;
    cluster.check_replicas(device.as_mut(), settings.model.weights()?.len())?;
    cluster.leave();
    if outcome.was_interrupted {
        return Ok(ExitCode::from(INTERRUPTED_STATUS));
    }
    if leads {
        conclude(arguments, &inputs, &outcome, device.as_mut())?;
    }
    Ok(ExitCode::SUCCESS)
}

fn conclude(
    arguments: &Arguments,
    inputs: &Inputs,
    outcome: &Outcome,
    device: &mut dyn Device,
) -> Result<()> {
    let settings = &inputs.settings;
    // Each sampled token reads every weight once.
    let affordable = (4_000_000_000 / settings.model.parameters()).clamp(4, 200) as usize;
    let tokens = arguments.sample_tokens.unwrap_or(affordable);
    let sampling = Sampling { tokens, temperature: 0.8, top_k: Some(40), seed: settings.seed, stops: &[] };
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
    let summary = summarize(settings, outcome, json!({ "sample": sample }))?;
    if let Some(loss) = outcome.val_loss {
        print(format!("validation loss {loss:.4} on {} held-out tokens", Count(settings.val_tokens)))?;
    }
    if arguments.run.json { print(summary) } else { Ok(()) }
}
