//! `demo-gpt sample`.

use anyhow::{Result, ensure};
use gpt_engine::generate::{Sampling, generate};
use gpt_formats::units::parse_count;
use serde_json::json;

use super::output::{print, printable};
use super::speaking::{Drawing, Speaker};
use crate::settings::Task;

#[derive(clap::Args)]
pub struct Arguments {
    /// The text to continue [default: the start of a document]
    #[arg(long, default_value = "", hide_default_value = true, allow_hyphen_values = true)]
    prompt: String,
    /// The tokens to generate
    #[arg(long, default_value_t = 200, value_parser = parse_count)]
    tokens: u64,
    /// Print the prompt and its continuation as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    drawing: Drawing,
    #[command(flatten)]
    speaker: Speaker,
}

pub fn run(Arguments { prompt, tokens, json, drawing, speaker }: &Arguments) -> Result<()> {
    let (sampling, origin) = (drawing.sampling(*tokens)?, speaker.open()?);
    let (tokenizer, vocabulary) = (origin.open_tokenizer()?, origin.config.vocabulary);
    ensure!(
        tokenizer.vocabulary() <= vocabulary || tokenizer.config().is_some(),
        "the tokenizer {} is not this model's: it is larger",
        origin.tokenizer
    );
    let given = tokenizer.encode(prompt)?;
    tokenizer.check_ids(&given, vocabulary)?;
    // A run of `train` has seen documents run on into each other.
    let has_ends = origin.settings.as_ref().is_none_or(|settings| settings.task != Task::Pretraining);
    let start = if has_ends { [tokenizer.start_tokens(), &given].concat() } else { given.clone() };
    let start = if start.is_empty() {
        tokenizer.separator(
            origin
                .settings
                .as_ref()
                .is_none_or(|settings| settings.text.rules != gpt_formats::options::Rules::First),
        )?
    } else {
        start
    };
    let stops = if has_ends { tokenizer.stops() } else { Vec::new() };

    let sampling = Sampling { stops: &stops, ..sampling };
    let context = origin.config.context.min(start.len().saturating_add(sampling.tokens));
    let (config, mut device) = speaker.load(&origin, context)?;
    let began = std::time::Instant::now();
    let continuation = generate(device.as_mut(), config, tokenizer.vocabulary(), &start, sampling)?;
    let rate = continuation.len() as f64 / began.elapsed().as_secs_f64();
    let text = tokenizer.decode(&[&given[..], &continuation].concat())?;
    if *json {
        print(json!({ "prompt": prompt, "text": text, "token_ids": continuation, "tokens_per_second": rate }))
    } else {
        print(printable(&text))
    }
}
