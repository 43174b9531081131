//! `demo-gpt finetune`.
//!
//! A large tokenizer takes hundreds of megabytes, so it is never in memory together with the weights.

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use gpt_engine::choice::{self, DeviceChoice};
use gpt_engine::device::Device;
use gpt_engine::model::ModelConfig;
use gpt_formats::atomic::{replace_files, write_atomically};
use gpt_formats::data::Batches;
use gpt_formats::examples::Example;
use gpt_formats::pretrained;
use gpt_formats::tokenizer::{Tokenizer, TokenizerConfig};
use gpt_formats::units::Count;
use serde_json::json;

use super::output::{print, printable};
use super::running::{RunFlags, print_course};
use crate::cluster::Cluster;
use crate::inputs::finetune::Inputs;
use crate::inputs::template;
use crate::marking::interval;
use crate::memory;
use crate::origin::Origin;
use crate::quiz::{Prediction, Quiz};
use crate::run::{self, Description, INTERRUPTED_STATUS, RunFolder, Score, Stored, Trained};
use crate::settings::{FinetuneFlags, Keep, LearntTemplate, Settings};
use crate::trainer::{Outcome, Trainer, first_batch_loss, validate};

const WRONG_SHOWN: usize = 3;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    pub(super) flags: FinetuneFlags,
    #[command(flatten)]
    run: RunFlags,
    /// The most tokens of a generated answer [default: twice the right answer's]
    #[arg(long, value_name = "TOKENS")]
    answer_tokens: Option<usize>,
}

pub fn run(Arguments { flags, run, answer_tokens }: &Arguments) -> Result<ExitCode> {
    let (cluster, choice) = (Cluster::join()?, run.hardware.device);
    ensure!(cluster.size == 1, "finetune runs on one machine");
    run.hardware.start_threads()?;
    refuse_own_model(flags, run)?;
    let stored = run.stored("finetune")?;
    let (inputs, origin, tokenizer) = match &stored {
        Some(stored) => resumed(flags, stored)?,
        None => new(flags, run)?,
    };
    let Inputs { settings, examples, account, format } = &inputs;
    // The tokenizer will have gone by the time that the weights come.
    let available = memory::available(choice)?.map(|bytes| bytes + memory::resident().unwrap_or(0));
    if settings.trains() {
        memory::check_fits(settings, choice, run.saves(settings), available)?;
    } else {
        memory::check_weights_fit(&settings.model, settings.weights, available)?;
    }
    let saved = stored.as_ref().and_then(|stored| stored.checkpoint.as_ref());
    let description =
        Description::new(settings, examples.fingerprints(), saved.map(|saved| &saved.description));
    let (position, scores, mut before) =
        (description.position, description.scores, description.val_loss_before);
    let mut folder =
        run.open_folder(stored.as_ref(), description, tokenizer.files(), examples.tokens_in_epoch())?;
    introduce(&inputs, &tokenizer)?;
    run.introduce(settings, examples.resident_bytes(), &account.notes, folder.as_ref(), position)?;
    let (config, vocabulary, detokenizer) =
        (tokenizer.config().cloned(), tokenizer.vocabulary(), tokenizer.into_detokenizer());
    memory::release_freed();

    let training = settings.trains().then(|| settings.training()).transpose()?;
    let mut device = choice::open(choice, settings.model, settings.weights, training, None)?;
    let device = device.as_mut();
    saved.map_or(Ok(()), |checkpoint| checkpoint.restore(device).map(drop))?;
    // Windows cannot move a folder in which a file is open.
    drop(stored);
    if let Some(origin) = &origin {
        pretrained::load(origin.weights.as_ref(), device, &settings.model, settings.seed)?;
        before = first_loss(&inputs, device, !run.no_loss_before || !settings.trains())?;
        folder.iter_mut().zip(before).for_each(|(folder, loss)| folder.record_loss_before(loss));
    }
    let outcome = if settings.trains() {
        let position = position.unwrap_or_default();
        run.train(Trainer {
            settings,
            data: examples,
            cluster: &cluster,
            trained: Trained { device, average: None },
            folder: folder.as_mut(),
            position,
            scores,
        })?
    } else {
        Outcome {
            score: before.map(|loss| Score { step: 0, loss }),
            peak_memory_bytes: memory::peak(),
            ..Outcome::default()
        }
    };
    if outcome.was_interrupted {
        return Ok(ExitCode::from(INTERRUPTED_STATUS));
    }
    if let Some(folder) = &mut folder {
        config.map_or(Ok(()), |config| {
            write_model(folder, settings, origin.filter(|_| !settings.trains()), &config)
        })?;
        folder.publish()?;
        if settings.trains() && settings.validation.keep == Keep::Best {
            folder.open_model()?.load_weights(device)?;
        }
    }
    let quiz =
        Quiz { detokenizer: &detokenizer, stops: &format.stops, vocabulary, most_tokens: *answer_tokens };
    let predictions = quiz.take(
        device,
        settings.model,
        &examples.validation,
        settings.finetuning()?.accuracy_examples as usize,
    )?;
    conclude(run, &inputs, (&outcome, before), &predictions, folder.as_ref())?;
    Ok(ExitCode::SUCCESS)
}

/// Protects the model that this run starts from, even under `--overwrite`.
fn refuse_own_model(flags: &FinetuneFlags, run: &RunFlags) -> Result<()> {
    let (Some(out), real) = (&run.out, |path: &Path| path.canonicalize().ok()) else { return Ok(()) };
    let model = flags.model.as_deref().filter(|model| !pretrained::is_named_gguf(model)).and_then(real);
    let home =
        model.and_then(|model| if model.is_dir() { Some(model) } else { model.parent().map(Path::to_owned) });
    ensure!(
        home.is_none() || home != real(out),
        "--out {} holds the model to start from: give another folder",
        out.display()
    );
    run.check_out(None)
}

/// A run's inputs, and the model that it starts from unless it has a checkpoint.
type Job = (Inputs, Option<Origin>, Tokenizer);

fn new(flags: &FinetuneFlags, run: &RunFlags) -> Result<Job> {
    let origin = flags.open_model()?;
    let (settings, mut tokenizer) = (flags.settings(&origin)?, template::tokenizer_to_export(&origin)?);
    let mut inputs =
        Inputs::resolve(settings, flags, &origin, &mut tokenizer, memory::available(DeviceChoice::Cpu)?)?;
    if inputs.settings.trains() {
        template::install(inputs.settings.finetuning()?, &mut tokenizer)?;
    }
    inputs.account.notes.splice(..0, origin.notes.iter().cloned());
    run.check_out(tokenizer.files())?;
    Ok((inputs, Some(origin), tokenizer))
}

fn resumed(flags: &FinetuneFlags, stored: &Stored) -> Result<Job> {
    let settings = flags.resumed(&stored.description.settings)?;
    let mut tokenizer = settings.open_tokenizer()?;
    let inputs = Inputs::resume(settings, &stored.description, &mut tokenizer)?;
    let (own, model) = (inputs.settings.finetuning()?, inputs.settings.model);
    if matches!(own.template, LearntTemplate::Problem { .. }) {
        template::install(own, &mut tokenizer)?;
    }
    let origin = stored.checkpoint.is_none().then(|| Origin::open(&own.pretrained)).transpose()?;
    let is_same = |origin: &Origin| {
        ModelConfig { context: model.context, lora_rank: model.lora_rank, ..origin.config } == model
    };
    ensure!(
        origin.as_ref().is_none_or(is_same),
        "{} is no longer the model that the run began with",
        own.pretrained.display()
    );
    Ok((inputs, origin, tokenizer))
}

fn introduce(Inputs { examples, account, format, .. }: &Inputs, tokenizer: &Tokenizer) -> Result<()> {
    let [training, held_out] = [&examples.training, &examples.validation].map(|set| Count(set.len() as u64));
    eprintln!("data   {training} examples to train on, and {held_out} held out");
    eprintln!("rows   {}", account.readings.join("; "));
    if let Some(first) = examples.training.first().or(examples.validation.first()) {
        let template = match (first.is_text, format.is_chat()) {
            (true, _) => "no template",
            (false, true) => "the chat template",
            (false, false) => "the paper's template",
        };
        eprintln!(
            "the first example, in {template}, with the trained tokens in ⟦ ⟧:\n{}",
            printable(&shown(first, tokenizer)?)
        );
    }
    Ok(())
}

/// The files for transformers: from the run's checkpoint, or from the `untrained` model itself.
fn write_model(
    folder: &RunFolder,
    settings: &Settings,
    untrained: Option<Origin>,
    config: &TokenizerConfig,
) -> Result<()> {
    let origin = untrained.map_or_else(|| Origin::of_run(folder.work(), folder.open_model()?), Ok)?;
    replace_files(folder.work(), "run", &[], |staging| {
        pretrained::write_folder(
            staging,
            &settings.model,
            origin.weights.as_ref(),
            settings.weights.into(),
            config,
        )
    })
}

/// Long stretches lose their middle.
fn shown(example: &Example, tokenizer: &Tokenizer) -> Result<String> {
    const EDGE: usize = 150;
    let text = |tokens: &[u32]| match tokens.len().checked_sub(2 * EDGE) {
        Some(hidden @ 1..) => Ok(format!(
            "{} [{hidden} more tokens] {}",
            tokenizer.decode(&tokens[..EDGE])?,
            tokenizer.decode(&tokens[EDGE + hidden..])?
        )),
        _ => tokenizer.decode(tokens),
    };
    let starts = [0].into_iter().chain(example.answers.iter().map(|answer| answer.end));
    let rounds = starts.zip(&example.answers).map(|(start, answer)| {
        Ok(format!(
            "{}⟦{}⟧",
            text(&example.tokens[start..answer.start])?,
            text(&example.tokens[answer.clone()])?
        ))
    });
    rounds.collect()
}

fn first_loss(
    Inputs { settings, examples, .. }: &Inputs,
    device: &mut dyn Device,
    is_wanted: bool,
) -> Result<Option<f64>> {
    let model = settings.decoder(device)?;
    let loss = if is_wanted { validate(&model, device, examples, 1, &Cluster::alone())? } else { None };
    // One example tells a damaged model from a run that diverges.
    let checked = loss.map_or_else(|| first_batch_loss(&model, device, examples), Ok)?;
    ensure!(checked.is_finite(), "the model's loss is not finite before any training: its file is damaged");
    if let Some(loss) = loss.filter(|_| settings.trains()) {
        eprintln!("validation loss {loss:.4} before training");
    }
    Ok(loss)
}

/// On one line, and without the middle of a long text.
fn brief(text: &str) -> String {
    const EDGE: usize = 100;
    let text = printable(text.trim()).replace('\n', " ⏎ ");
    let (front, back) =
        (text.floor_char_boundary(EDGE), text.ceil_char_boundary(text.len().saturating_sub(EDGE)));
    if front < back { format!("{} … {}", &text[..front], &text[back..]) } else { text }
}

fn conclude(
    run: &RunFlags,
    inputs: &Inputs,
    (outcome, before): (&Outcome, Option<f64>),
    predictions: &[Prediction],
    folder: Option<&RunFolder>,
) -> Result<()> {
    let Inputs { settings, examples, account, .. } = inputs;
    let (correct, asked) = (predictions.iter().filter(|own| own.correct).count(), predictions.len());
    let sample =
        predictions.first().map_or(String::new(), |first| format!("{}{}", first.shown, first.output));
    if correct == asked && asked > 0 {
        print(format!("--- sample ---\n{}\n--------------", printable(&sample)))?;
    }
    for wrong in predictions.iter().filter(|own| !own.correct).take(WRONG_SHOWN) {
        print(format!(
            "wrong  {}\n  wanted  {}\n  got     {}",
            brief(&wrong.prompt),
            brief(&wrong.reference),
            brief(&wrong.output)
        ))?;
    }
    print_course(settings, outcome)?;
    if let Some(Score { loss, .. }) = outcome.score {
        let from = before
            .filter(|_| settings.trains())
            .map_or(String::new(), |before| format!(", from {before:.4},"));
        print(format!(
            "validation loss {loss:.4}{from} on {} held-out answer tokens",
            Count(settings.val_tokens)
        ))?;
    }
    if asked > 0 {
        let [low, high] = interval(correct, asked).map(|share| 100.0 * share);
        print(format!("accuracy {correct} of {asked}, with a 95% interval from {low:.1}% to {high:.1}%"))?;
    }
    if let Some(path) = folder.filter(|_| asked > 0).map(|folder| folder.path().join(run::PREDICTIONS)) {
        write_atomically(&path, |file| {
            predictions.iter().try_for_each(|own| Ok(writeln!(file, "{}", serde_json::to_string(own)?)?))
        })?;
        print(format!("each answer and its mark are in {}", path.display()))?;
    }
    let own_keys = json!({
        "val_loss_before": before,
        "accuracy": (asked > 0).then(|| correct as f64 / asked as f64),
        "accuracy_interval": (asked > 0).then(|| interval(correct, asked)),
        "accuracy_examples": asked,
        "bad_rows": account.bad_rows,
        "examples": examples.training.len(),
        "val_examples": examples.validation.len(),
        "too_long": account.too_long[0],
        "val_too_long": account.too_long[1],
        "trained_parameters": settings.model.trained_parameters(),
        "sample": sample,
    });
    run.summarize(settings, outcome, folder, own_keys)
}
