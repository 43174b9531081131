//! `demo-gpt finetune`.
//!
//! A large tokenizer takes hundreds of megabytes, so it is never in memory together with the weights.

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use gpt_engine::choice::{self, DeviceChoice};
use gpt_engine::device::Device;
use gpt_formats::examples::Example;
use gpt_formats::pretrained;
use gpt_formats::tokenizer::{Manners, Speller, Tokenizer};
use gpt_formats::units::Count;
use serde_json::json;

use super::running::{RunFlags, summarize};
use super::{print, printable};
use crate::accuracy::{Quiz, interval};
use crate::cluster::Cluster;
use crate::inputs::finetune::Inputs;
use crate::memory;
use crate::origin::Origin;
use crate::run::{self, Checkpoint, Claim, Description, INTERRUPTED_STATUS, Position, RunFolder};
use crate::settings::FinetuneFlags;
use crate::trainer::{Outcome, Trainer, first_batch_loss, validate};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    pub(super) flags: FinetuneFlags,
    #[command(flatten)]
    run: RunFlags,
    /// The most tokens of a generated answer
    #[arg(long, value_name = "TOKENS", default_value_t = 320)]
    answer_tokens: usize,
    /// Do not measure the held-out loss before training, which takes as long as it does afterwards
    #[arg(long)]
    no_loss_before: bool,
}

/// Where the weights come from.
enum Start {
    Model(Box<Origin>),
    Checkpoint(Box<Checkpoint>),
}

/// A run, new or resumed, before anything is allocated or written.
struct Job {
    inputs: Inputs,
    start: Start,
}

pub fn run(arguments: &Arguments) -> Result<ExitCode> {
    let Arguments { flags, run, .. } = arguments;
    let (folder_path, cluster) = (run.folder(flags.course.save_every)?, Cluster::join()?);
    ensure!(cluster.size == 1, "finetune runs on one machine");
    run.hardware.start_threads()?;
    arguments.refuse_to_replace()?;

    let (job, tokenizer) = match run.stored("finetune")? {
        Some((stored, checkpoint)) => Job::resumed(flags, &stored, checkpoint)?,
        None => Job::new(flags)?,
    };
    let Inputs { settings, examples, .. } = &job.inputs;
    let quiz = Quiz::new(
        &examples.validation,
        settings.finetuning()?.accuracy_examples as usize,
        &tokenizer,
        &job.inputs.format.stops,
    )?;
    job.check_memory(run.hardware.device, folder_path.is_some())?;
    let mut folder = folder_path.map(|folder| job.open_folder(arguments, folder, &tokenizer)).transpose()?;
    job.introduce(run, &tokenizer)?;
    let (manners, speller) = (tokenizer.manners().cloned(), tokenizer.into_speller());
    memory::release_freed();

    let (mut device, before) = job.load(run.hardware.device, !arguments.no_loss_before)?;
    folder.iter_mut().for_each(|folder| folder.keep_val_loss_before(before));
    let outcome = if job.trains() {
        let trainer = Trainer {
            settings,
            data: examples,
            cluster: &cluster,
            device: device.as_mut(),
            folder: folder.as_mut(),
        };
        run.train(trainer, job.position())?
    } else {
        Outcome { val_loss: before, peak_memory_bytes: memory::peak(), ..Outcome::default() }
    };
    if outcome.was_interrupted {
        return Ok(ExitCode::from(INTERRUPTED_STATUS));
    }

    if let Some((folder, manners)) = folder_path.zip(manners) {
        job.write_model(folder, &manners)?;
    }
    let answers = quiz.answer(device.as_mut(), settings.model, arguments.answer_tokens)?;
    conclude(&job.inputs, &outcome, before, (&quiz, &answers, &speller), run.json)?;
    Ok(ExitCode::SUCCESS)
}

impl Job {
    fn new(flags: &FinetuneFlags) -> Result<(Self, Tokenizer)> {
        let origin = flags.open_model()?;
        let settings = flags.settings(&origin)?;
        let mut tokenizer = settings.open_tokenizer()?;
        let mut inputs = Inputs::resolve(settings, flags, &origin, &mut tokenizer)?;
        inputs.notes.splice(0..0, origin.notes.iter().cloned());
        Ok((Self { inputs, start: Start::Model(Box::new(origin)) }, tokenizer))
    }

    /// One that stopped before its first checkpoint starts from its model again.
    fn resumed(
        flags: &FinetuneFlags,
        stored: &Description,
        checkpoint: Option<Checkpoint>,
    ) -> Result<(Self, Tokenizer)> {
        let settings = flags.resumed(&stored.settings)?;
        let mut tokenizer = settings.open_tokenizer()?;
        let inputs = Inputs::resume(settings, stored, &mut tokenizer)?;
        let start = match checkpoint {
            Some(checkpoint) => Start::Checkpoint(Box::new(checkpoint)),
            None => {
                let (path, model) = (&inputs.settings.finetuning()?.pretrained, inputs.settings.model);
                let origin = Origin::open(path)?;
                let is_same = gpt_engine::model::ModelConfig {
                    context: model.context,
                    lora_rank: model.lora_rank,
                    ..origin.config
                } == model;
                ensure!(is_same, "{} is no longer the model that the run began with", path.display());
                Start::Model(Box::new(origin))
            }
        };
        Ok((Self { inputs, start }, tokenizer))
    }

    fn trains(&self) -> bool {
        self.inputs.settings.tokens > 0
    }

    fn position(&self) -> Option<Position> {
        if let Start::Checkpoint(checkpoint) = &self.start { checkpoint.description.position } else { None }
    }

    /// The tokenizer will have gone by the time that the weights come.
    fn check_memory(&self, choice: DeviceChoice, saves: bool) -> Result<()> {
        let available = memory::available(choice)?.map(|bytes| bytes + memory::resident().unwrap_or(0));
        if self.trains() {
            memory::check_fits(&self.inputs.settings, choice, saves, available)
        } else {
            memory::check_weights_fit(&self.inputs.settings.model, self.inputs.settings.weights, available)
        }
    }

    fn open_folder(&self, arguments: &Arguments, folder: &Path, tokenizer: &Tokenizer) -> Result<RunFolder> {
        let claim = Claim::take(folder)?;
        // Again under the lock, in case another run began while the data was being read.
        arguments.refuse_to_replace()?;
        let mut description =
            Description::new(&self.inputs.settings, self.inputs.examples.fingerprints(), self.position());
        if let Start::Checkpoint(checkpoint) = &self.start {
            description.val_loss_before = checkpoint.description.val_loss_before;
        }
        RunFolder::start(claim, description, tokenizer.kit())
    }

    fn introduce(&self, run: &RunFlags, tokenizer: &Tokenizer) -> Result<()> {
        let Inputs { settings, examples, notes, readings, format, .. } = &self.inputs;
        let [training, held_out] =
            [&examples.training, &examples.validation].map(|set| Count(set.len() as u64));
        eprintln!("data   {training} examples to train on, and {held_out} held out");
        eprintln!("rows   {}", readings.join("; "));
        if let Some(first) = examples.training.first().or(examples.validation.first()) {
            let template = match (first.is_question, format.is_chat()) {
                (false, _) => "no template",
                (true, true) => "the chat template",
                (true, false) => "the paper's template",
            };
            eprintln!(
                "the first example, in {template}, with the trained tokens in ⟦ ⟧:\n{}",
                printable(&shown(first, tokenizer)?)
            );
        }
        run.introduce(settings, examples.resident_bytes(), notes, self.position())
    }

    /// A device with the weights, and their held-out loss before any training.
    fn load(&self, choice: DeviceChoice, wants_loss: bool) -> Result<(Box<dyn Device>, Option<f64>)> {
        let settings = &self.inputs.settings;
        let training = self.trains().then(|| settings.training()).transpose()?;
        let mut device = choice::open(choice, settings.model, settings.weights, training, None)?;
        let before = match &self.start {
            Start::Checkpoint(checkpoint) => {
                checkpoint.restore(device.as_mut()).map(|()| checkpoint.description.val_loss_before)?
            }
            Start::Model(origin) => {
                pretrained::load(origin.weights.as_ref(), device.as_mut(), &settings.model, settings.seed)?;
                first_loss(&self.inputs, device.as_mut(), wants_loss || !self.trains())?
            }
        };
        Ok((device, before))
    }

    /// From the last checkpoint, or from the model itself if nothing was trained.
    fn write_model(&self, folder: &Path, manners: &Manners) -> Result<()> {
        let settings = &self.inputs.settings;
        let write = |origin: &Origin| {
            pretrained::write_folder(
                folder,
                &settings.model,
                origin.weights.as_ref(),
                settings.weights.into(),
                manners,
            )
        };
        match &self.start {
            Start::Model(origin) if !self.trains() => write(origin)?,
            _ => write(&Origin::of_run(folder, run::open_checkpoint(folder)?)?)?,
        }
        eprintln!("wrote the model to {}, as transformers loads it", folder.display());
        if self.trains() && settings.finetuning()?.answers_problems() && !manners.templates.is_empty() {
            eprintln!(
                "note: the folder keeps the model's own chat template, which this run was not trained on. \
                 `export --to hf` writes one with the paper's"
            );
        }
        Ok(())
    }
}

impl Arguments {
    /// Protects a model in `--out` as well as a run, and the model that this run starts from even when asked.
    fn refuse_to_replace(&self) -> Result<()> {
        let Some(out) = &self.run.out else { return Ok(()) };
        let (real, name) = (|path: &Path| path.canonicalize().ok(), out.display());
        let model =
            self.flags.model.as_deref().filter(|model| !pretrained::is_named_gguf(model)).and_then(real);
        let home = model
            .and_then(|model| if model.is_dir() { Some(model) } else { model.parent().map(Path::to_owned) });
        ensure!(
            home.is_none() || home != real(out),
            "--out {name} holds the model to start from: give another folder"
        );
        self.run.refuse_existing_run()?;
        let found = run::model_files().find(|file| !self.run.overwrite && out.join(file).exists());
        found.map_or(Ok(()), |file| {
            anyhow::bail!("{name} already holds a model ({file}): replace it with --overwrite")
        })
    }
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

fn first_loss(inputs: &Inputs, device: &mut dyn Device, is_wanted: bool) -> Result<Option<f64>> {
    let Inputs { settings, examples, .. } = inputs;
    let model = settings.decoder(device)?;
    let loss = if is_wanted { validate(&model, device, examples, 1, &Cluster::alone())? } else { None };
    // One example tells a damaged model from a run that diverges.
    let checked = loss.map_or_else(|| first_batch_loss(&model, device, examples), Ok)?;
    ensure!(checked.is_finite(), "the model's loss is not finite before any training: its file is damaged");
    if let Some(loss) = loss.filter(|_| settings.tokens > 0) {
        eprintln!("validation loss {loss:.4} before training");
    }
    Ok(loss)
}

fn conclude(
    inputs: &Inputs,
    outcome: &Outcome,
    before: Option<f64>,
    (quiz, answers, speller): (&Quiz, &[Vec<u32>], &Speller),
    json: bool,
) -> Result<()> {
    let Inputs { settings, examples, too_long, bad_rows, .. } = inputs;
    let (mut texts, mut sample) = (Vec::new(), String::new());
    if let Some(prompt) = quiz.first_prompt() {
        texts = answers.iter().map(|answer| speller.decode(answer)).collect::<Result<_>>()?;
        sample = speller.decode(prompt)? + &texts[0];
        print(format!("--- sample ---\n{}\n--------------", printable(&sample)))?;
    }
    let (correct, asked) = (quiz.correct(&texts), texts.len());
    let own_keys = json!({
        "val_loss_before": before,
        "accuracy": (asked > 0).then(|| correct as f64 / asked as f64),
        "accuracy_interval": (asked > 0).then(|| interval(correct, asked)),
        "accuracy_examples": asked,
        "bad_rows": bad_rows,
        "examples": examples.training.len(),
        "val_examples": examples.validation.len(),
        "too_long": too_long[0],
        "val_too_long": too_long[1],
        "trained_parameters": settings.model.trained_parameters(),
        "sample": sample,
    });
    let summary = summarize(settings, outcome, own_keys)?;
    if let Some(loss) = outcome.val_loss {
        let from = before
            .filter(|_| settings.tokens > 0)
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
    if json { print(summary) } else { Ok(()) }
}
