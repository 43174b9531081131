//! `demo-gpt finetune`.
//!
//! Gemma's tokenizer takes hundreds of megabytes, so it is never in memory together with the weights.

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::running::{RunFlags, summarize};
use super::{INTERRUPTED_STATUS, print, printable};
use crate::accuracy::Quiz;
use crate::cluster::Cluster;
use crate::data::Tokenizer;
use crate::device::{self, Device};
use crate::memory;
use crate::model::Decoder;
use crate::pretrained::{EXPORTED_FILES, Pretrained, export};
use crate::run::{self, Claim, Description, RunFolder};
use crate::settings::FinetuneFlags;
use crate::settings::finetune::Inputs;
use crate::trainer::{Outcome, Trainer, validate};
use crate::units::Count;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    pub(super) flags: FinetuneFlags,
    #[command(flatten)]
    run: RunFlags,
    /// The most tokens of a generated answer
    #[arg(long, value_name = "TOKENS", default_value_t = 320)]
    answer_tokens: usize,
}

pub fn run(arguments: &Arguments) -> Result<ExitCode> {
    let Arguments { flags, run, .. } = arguments;
    let (folder_path, cluster, choice) =
        (run.folder(flags.course.save_every)?, Cluster::join()?, run.hardware.device);
    ensure!(cluster.size == 1, "finetune runs on one machine");
    run.hardware.start_threads()?;
    arguments.refuse_to_replace()?;
    let (stored, checkpoint) = run.stored("finetune")?;
    let (settings, mut pretrained) = match &stored {
        Some(stored) => (flags.resumed(&stored.settings)?, None),
        None => flags.open_model().and_then(|model| Ok((flags.settings(&model)?, Some(model))))?,
    };
    let own = settings.finetune.clone().context("the run is not one of `demo-gpt finetune`")?;
    if checkpoint.is_none() && pretrained.is_none() {
        pretrained = Some(Pretrained::open(&own.pretrained)?);
    }
    let tokenizer = Tokenizer::open(&settings.tokenizer)?;
    let inputs = match &stored {
        Some(stored) => Inputs::resume(settings, stored, &tokenizer)?,
        None => Inputs::resolve(settings, flags, &tokenizer)?,
    };
    let Inputs { settings, examples, notes, .. } = &inputs;
    let quiz = Quiz::new(&examples.validation, own.accuracy_examples as usize, &tokenizer)?;
    drop(tokenizer);

    let (trains, position) = (own.epochs > 0, stored.as_ref().and_then(|stored| stored.position));
    memory::release_freed();
    if trains {
        memory::check_fits(settings, choice, folder_path.is_some(), memory::available(choice)?)?;
    } else {
        memory::check_weights_fit(settings, choice)?;
    }
    let claim = folder_path.map(|folder| Claim::take(folder)).transpose()?;
    // Again under the lock, in case another run began while the data was being read.
    arguments.refuse_to_replace()?;
    let [training, held_out] = [&examples.training, &examples.validation].map(|set| Count(set.len() as u64));
    eprintln!("data   {training} examples to train on, and {held_out} held out");
    run.introduce(settings, 4 * examples.epoch_tokens(), notes, position)?;
    let mut before = stored.and_then(|stored| stored.val_loss_before);
    let description = Description {
        version: run::VERSION,
        settings: settings.clone(),
        data: examples.fingerprints(),
        position,
        val_loss_before: before,
    };
    let mut folder = claim.map(|claim| RunFolder::start(claim, description)).transpose()?;
    memory::release_freed();

    let mut device = device::open(
        choice,
        settings.model,
        settings.weights,
        trains.then(|| settings.training()).transpose()?,
        None,
    )?;
    if let Some(checkpoint) = checkpoint {
        checkpoint.restore(device.as_mut())?;
    } else if let Some(pretrained) = pretrained {
        before = start_from(&pretrained, &inputs, device.as_mut())?;
        folder.iter_mut().for_each(|folder| folder.keep_val_loss_before(before));
    }
    let outcome = if trains {
        let trainer = Trainer {
            settings,
            data: examples,
            cluster: &cluster,
            device: device.as_mut(),
            folder: folder.as_mut(),
        };
        run.train(trainer, position)?
    } else {
        Outcome { val_loss: before, peak_memory_bytes: memory::peak(), ..Outcome::default() }
    };
    if outcome.was_interrupted {
        return Ok(ExitCode::from(INTERRUPTED_STATUS));
    }
    if let Some((folder, gemma)) = folder_path.zip(settings.model.gemma) {
        export(folder, settings, gemma, device.as_mut())?;
        eprintln!("wrote the model to {}, as transformers loads it", folder.display());
    }
    let answers = quiz.answer(device.as_mut(), settings.model, arguments.answer_tokens)?;
    drop(device);
    conclude(&inputs, &outcome, before, (&quiz, &answers), run.json)?;
    Ok(ExitCode::SUCCESS)
}

impl Arguments {
    /// Protects a model in `--out` as well as a run, and the model that this run starts from even when asked.
    fn refuse_to_replace(&self) -> Result<()> {
        let Some(out) = &self.run.out else { return Ok(()) };
        let (real, name) = (|path: &Path| path.canonicalize().ok(), out.display());
        let model =
            self.flags.model.as_deref().filter(|model| !crate::tensors::gguf::is_gguf(model)).and_then(real);
        let home = model
            .and_then(|model| if model.is_dir() { Some(model) } else { model.parent().map(Path::to_owned) });
        ensure!(
            home.is_none() || home != real(out),
            "--out {name} holds the model to start from: give another folder"
        );
        self.run.refuse_existing_run()?;
        let found = EXPORTED_FILES
            .into_iter()
            .chain(["tokenizer.json"])
            .find(|file| !self.run.overwrite && out.join(file).exists());
        found.map_or(Ok(()), |file| {
            anyhow::bail!("{name} already holds a model ({file}): replace it with --overwrite")
        })
    }
}

/// Loads the weights, and returns their held-out loss.
fn start_from(pretrained: &Pretrained, inputs: &Inputs, device: &mut dyn Device) -> Result<Option<f64>> {
    let settings = &inputs.settings;
    pretrained.load(device, &settings.model, settings.seed)?;
    let model = Decoder::new(device, settings.model, settings.room(), settings.purpose())?;
    let loss = validate(&model, device, &inputs.examples, 1, &Cluster::alone())?;
    ensure!(
        loss.is_none_or(f64::is_finite),
        "the model's loss is not finite before any training: its file is damaged"
    );
    if let Some(loss) = loss.filter(|_| settings.tokens > 0) {
        eprintln!("validation loss {loss:.4} before training");
    }
    Ok(loss)
}

fn conclude(
    inputs: &Inputs,
    outcome: &Outcome,
    before: Option<f64>,
    (quiz, answers): (&Quiz, &[Vec<u32>]),
    json: bool,
) -> Result<()> {
    let Inputs { settings, examples, too_long, .. } = inputs;
    let (mut texts, mut sample) = (Vec::new(), String::new());
    if let Some(prompt) = quiz.first_prompt() {
        let tokenizer = Tokenizer::open(&settings.tokenizer)?;
        texts = answers.iter().map(|answer| tokenizer.decode(answer)).collect::<Result<_>>()?;
        sample = tokenizer.decode(prompt)? + &texts[0];
        print(format!("--- sample ---\n{}\n--------------", printable(&sample)))?;
    }
    let (correct, asked) = (quiz.correct(&texts), texts.len());
    let own_keys = json!({
        "val_loss_before": before,
        "accuracy": (asked > 0).then(|| correct as f64 / asked as f64),
        "accuracy_examples": asked,
        "examples": examples.training.len(),
        "val_examples": examples.validation.len(),
        "too_long": too_long[0],
        "val_too_long": too_long[1],
        "trained_parameters": settings.model.trained_parameters()?,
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
        print(format!("accuracy {correct} of {asked}"))?;
    }
    if json { print(summary) } else { Ok(()) }
}
