//! `demo-gpt sample`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use gpt_engine::generate::{Sampling, generate};
use gpt_formats::units::parse_count;
use serde_json::json;

use super::{Hardware, print, printable};
use crate::run;

#[derive(clap::Args)]
pub struct Arguments {
    /// A run's folder, or its checkpoint file
    checkpoint: PathBuf,
    /// The text to continue [default: the start of a document]
    #[arg(long, default_value = "", hide_default_value = true, allow_hyphen_values = true)]
    prompt: String,
    /// The tokens to generate
    #[arg(long, default_value_t = 200, value_parser = parse_count)]
    tokens: u64,
    /// Lower is more predictable, and 0 always takes the likeliest token
    #[arg(long, default_value_t = 0.8)]
    temperature: f32,
    /// Draw from only this many of the likeliest tokens [default: all]
    #[arg(long, value_name = "K")]
    top_k: Option<usize>,
    /// Seeds the draws
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Print the prompt and its continuation as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    hardware: Hardware,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { temperature, top_k, seed, ref prompt, .. } = *arguments;
    ensure!(
        temperature >= 0.0 && temperature.is_finite(),
        "--temperature must be zero or more, but is {temperature}"
    );
    ensure!(top_k != Some(0), "--top-k must be at least 1");
    arguments.hardware.start_threads()?;
    let checkpoint = run::open_checkpoint(&arguments.checkpoint)?;
    let settings = &checkpoint.description.settings;
    let tokenizer = settings.open_tokenizer()?;
    ensure!(
        tokenizer.vocabulary() <= settings.model.vocabulary || tokenizer.manners().is_some(),
        "the tokenizer {} is not this model's: it is larger",
        settings.tokenizer
    );
    let mut device = arguments.hardware.load(&checkpoint)?;

    let given = tokenizer.encode(prompt)?;
    tokenizer.check_ids(&given, settings.model.vocabulary)?;
    let is_finetuned = settings.finetune.is_some();
    let start: Vec<_> =
        tokenizer.start_tokens().iter().copied().filter(|_| is_finetuned).chain(given.clone()).collect();
    let start = if start.is_empty() { tokenizer.separator()? } else { start };
    let stop = is_finetuned.then(|| tokenizer.end_token());
    let sampling = Sampling { tokens: usize::try_from(arguments.tokens)?, temperature, top_k, seed, stop };
    let continuation = generate(device.as_mut(), settings.model, tokenizer.vocabulary(), &start, sampling)?;
    let text = tokenizer.decode(&[&given[..], &continuation].concat())?;
    if arguments.json {
        print(json!({ "prompt": prompt, "text": text, "token_ids": continuation }))
    } else {
        print(printable(&text))
    }
}
