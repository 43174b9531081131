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

use super::output::{print, printable};
use super::running::{RunFlags, print_course};
use crate::cluster::Cluster;
use crate::inputs::{self, Inputs};
use crate::memory;
use crate::run::{Average, Description, INTERRUPTED_STATUS, Trained};
use crate::settings::{Keep, Settings, TrainFlags};
use crate::trainer::{Trainer, fastest_small_batch, validate};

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

pub fn run(Arguments { flags, run, sample_tokens }: &Arguments) -> Result<ExitCode> {
    let (cluster, choice) = (Cluster::join()?, run.hardware.device);
    let instruction_set = cluster.common_instruction_set(run.hardware.instruction_set.as_deref());
    instruction_set.map_or(Ok(()), gpt_engine::cpu::force_instruction_set)?;
    run.hardware.start_threads()?;
    let leads = cluster.is_leader();
    if leads {
        run.check_out(None)?;
    }
    let (choose, stored) =
        (|settings: &Settings| fastest_small_batch(settings, choice), run.stored("train")?);
    let saved = stored.as_ref().and_then(|stored| stored.checkpoint.as_ref());
    let inputs = match &stored {
        Some(stored) => inputs::resume(&stored.description, flags, cluster.size, &choose)?,
        None => inputs::resolve(flags, cluster.size, &choose)?,
    };
    let Inputs { settings, windows, notes, fingerprints, tokenizer } = &inputs;
    memory::check_fits(settings, choice, run.saves(settings), memory::available(choice)?)?;
    let description = Description::new(settings, fingerprints.clone(), saved.map(|saved| &saved.description));
    let (position, scores, mut folder) = (description.position, description.scores, None);
    if leads {
        folder =
            run.open_folder(stored.as_ref(), description, tokenizer.files(), windows.tokens_in_epoch())?;
        let (corpus, epochs) = (windows.corpus(), settings.tokens as f64 / windows.tokens_in_epoch() as f64);
        let passes = match epochs {
            1.0 => "one epoch".into(),
            ..1.0 => format!("{:.3}% of them", 100.0 * epochs).replace(".000", ""),
            _ => format!("{epochs:.2} epochs"),
        };
        eprintln!(
            "data   {}: {} tokens ({}); the run is {passes}",
            corpus.name(),
            Count(corpus.len()),
            settings.tokenizer
        );
        run.introduce(settings, windows.resident_bytes(), notes, folder.as_ref(), position)?;
    }

    let mut device = choice::open(
        choice,
        settings.model,
        settings.weights,
        Some(settings.training()?),
        cluster.reducer(),
    )?;
    let device = device.as_mut();
    let trained = match saved {
        Some(checkpoint) => checkpoint.restore(device)?,
        None => {
            initialize(device, &settings.model, settings.seed)?;
            Trained { average: Average::new(settings, device)?, device }
        }
    };
    if saved.is_none() && run.saves(settings) && !run.no_loss_before {
        let model = settings.decoder(trained.device)?;
        let loss = validate(&model, trained.device, windows, settings.sequences_at_once(), &cluster)?;
        folder.iter_mut().zip(loss).for_each(|(folder, loss)| folder.record_loss_before(loss));
    }
    // Windows cannot replace a checkpoint that is open, nor move its folder.
    drop(stored);
    let position = position.unwrap_or_default();
    let outcome = run.train(Trainer {
        settings,
        data: windows,
        cluster: &cluster,
        trained,
        folder: folder.as_mut(),
        position,
        scores,
    })?;
    cluster.check_replicas(device, settings.model.weights()?.len())?;
    cluster.leave();
    if outcome.was_interrupted {
        return Ok(ExitCode::from(INTERRUPTED_STATUS));
    }
    if !leads {
        return Ok(ExitCode::SUCCESS);
    }

    if let Some(folder) = &mut folder {
        folder.publish()?;
        if settings.validation.keep == Keep::Best {
            folder.open_model()?.load_weights(device)?;
        }
    }
    let sample = sample(&inputs, device, *sample_tokens)?;
    print_course(settings, &outcome)?;
    if let Some(score) = outcome.score {
        print(format!(
            "validation loss {:.4} on {} held-out tokens",
            score.loss,
            Count(settings.val_tokens)
        ))?;
    }
    run.summarize(settings, &outcome, folder.as_ref(), json!({ "sample": sample }))?;
    Ok(ExitCode::SUCCESS)
}

/// Prints and returns what the model makes of the start of its text.
fn sample(
    Inputs { settings, windows, tokenizer, .. }: &Inputs,
    device: &mut dyn Device,
    tokens: Option<usize>,
) -> Result<String> {
    // Each sampled token reads every weight once.
    let tokens = tokens.unwrap_or((4_000_000_000 / settings.model.parameters()).clamp(4, 200) as usize);
    let sampling = Sampling { tokens, temperature: 0.8, top_k: Some(40), seed: settings.seed, stops: &[] };
    let mut start = Batch::default();
    windows.training_batch(0..1, &mut start)?;
    let prompt = &mut start.inputs;
    prompt.retain(|&token| (token as usize) < tokenizer.vocabulary());
    prompt.truncate(PROMPT_TOKENS);
    if tokens == 0 || prompt.is_empty() {
        return Ok(String::new());
    }
    let continuation = generate(device, settings.model, tokenizer.vocabulary(), prompt, sampling)?;
    let sample = tokenizer.decode(&[&prompt[..], &continuation].concat())?;
    print(format!("--- sample ---\n{}\n--------------", printable(&sample))).map(|()| sample)
}
