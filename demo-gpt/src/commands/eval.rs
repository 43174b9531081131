//! `demo-gpt eval`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use gpt_engine::decoder::Decoder;
use gpt_engine::workspace::{Purpose, Room};
use gpt_formats::data::{Batches, Corpus, Source, Windows};
use gpt_formats::units::{Count, parse_count};
use serde_json::json;

use super::hardware::Hardware;
use super::output::print;
use crate::cluster::Cluster;
use crate::run;
use crate::settings::{Task, TextFlags};
use crate::trainer::validate;

#[derive(clap::Args)]
pub struct Arguments {
    /// A run's folder, or its checkpoint file
    checkpoint: PathBuf,
    /// Files, folders or patterns, as for `train` [default: the run's own validation windows]
    #[arg(long, value_name = "PATH", num_args = 1..)]
    data: Vec<PathBuf>,
    #[command(flatten)]
    text: TextFlags,
    /// Use at most this many tokens of --data, from windows all over it [default: all]
    #[arg(long, value_parser = parse_count)]
    tokens: Option<u64>,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    hardware: Hardware,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let describes_data = arguments.tokens.is_some() || arguments.text != TextFlags::default();
    ensure!(
        !describes_data || !arguments.data.is_empty(),
        "--tokens, --text-field and --encoding need --data"
    );
    ensure!(arguments.tokens != Some(0), "--tokens must be at least 1");
    arguments.hardware.start_threads()?;
    let checkpoint = run::open_model(&arguments.checkpoint)?;
    let settings = &checkpoint.description.settings;
    ensure!(
        settings.task == Task::Pretraining || !arguments.data.is_empty(),
        "the run held out examples, not text: give --data, or use `demo-gpt finetune --model RUN --val-data FILE --epochs 0`"
    );
    let (model, tokenizer) = (settings.model, settings.open_tokenizer()?);
    let windows = if arguments.data.is_empty() {
        checkpoint.description.open_windows(settings, &tokenizer)?
    } else {
        let corpus = Corpus::open(
            Source::Files(&crate::inputs::expand(&arguments.data)?),
            &arguments.text.options(),
            &tokenizer,
            model.vocabulary,
        )?;
        Windows::for_evaluation(corpus, model.context, arguments.tokens)?
    };
    let mut device = arguments.hardware.load(&checkpoint)?;
    let gpt = Decoder::new(
        device.as_mut(),
        model,
        Room { tokens: model.context, targets: 0 },
        Purpose::Recomputing,
    )?;
    let loss = validate(&gpt, device.as_mut(), &windows, 1, &Cluster::alone())?
        .context("the run held out no windows: give --data")?;
    let tokens = windows.validation_count() * model.context as u64;
    if arguments.json {
        print(
            json!({ "val_loss": loss, "perplexity": loss.exp(), "tokens": tokens, "parameters": model.parameters() }),
        )
    } else {
        print(format!("loss {loss:.4}, perplexity {:.2}, on {} tokens", loss.exp(), Count(tokens)))
    }
}
