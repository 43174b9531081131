//! `demo-gpt chat`.

use std::io::{IsTerminal, stdin};

use anyhow::{Context, Result, ensure};
use gpt_engine::generate::Generator;
use gpt_formats::chat::{ASSISTANT, Conversation, Format, SYSTEM, Turn, USER};
use gpt_formats::data::Rules;
use gpt_formats::tokenizer::Tokenizer;
use gpt_formats::units::parse_count;

use super::speaking::Speaker;
use super::{print, print_now, printable};
use crate::inputs::template;
use crate::settings::TemplateChoice;

#[derive(clap::Args)]
pub struct Arguments {
    /// Answer this, and end [default: each line of standard input]
    #[arg(long, allow_hyphen_values = true)]
    prompt: Option<String>,
    /// A system prompt
    #[arg(long, value_name = "TEXT")]
    system: Option<String>,
    /// The most tokens of a reply
    #[arg(long, default_value_t = 512, value_parser = parse_count)]
    tokens: u64,
    /// The most tokens that the model sees. The oldest turns go first
    #[arg(long, value_name = "TOKENS", default_value_t = 2048, value_parser = clap::value_parser!(u32).range(2..=1 << 20))]
    context: u32,
    /// chat, problem, or a Jinja file [default: what a run was trained on, or the model's own]
    #[arg(long, value_name = "chat|problem|FILE")]
    template: Option<TemplateChoice>,
    #[command(flatten)]
    speaker: Speaker,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let origin = arguments.speaker.open()?;
    let mut tokenizer = origin.open_tokenizer()?;
    let has_own = template::has_template(&tokenizer) && !origin.answers_problems();
    let choice = arguments.template.clone().unwrap_or(if has_own {
        TemplateChoice::Chat
    } else {
        TemplateChoice::Problem
    });
    if choice == TemplateChoice::Problem && arguments.template.is_none() && !origin.answers_problems() {
        eprintln!(
            "note: the model has no chat template, so it gets the paper's, which it has not been trained on"
        );
    }
    let chat_time = template::adopt(&choice, &mut tokenizer)?.then(template::now);
    let format = template::format(&mut tokenizer, chat_time, Rules::default())?;
    let (config, mut device) =
        arguments.speaker.load(&origin, origin.config.context.min(arguments.context as usize))?;
    let mut generator = Generator::new(device.as_mut(), config, tokenizer.vocabulary(), config.context)?;

    let mut conversation = Conversation::of(arguments.system.as_deref(), &[]);
    for said in questions(arguments.prompt.clone()) {
        conversation.turns.push(Turn::new(USER, said?));
        let prompt = fitting_prompt(&mut conversation, &format, &tokenizer, config.context)?;
        tokenizer.check_ids(&prompt, config.vocabulary)?;
        let sampling = arguments
            .speaker
            .sampling(arguments.tokens.min((config.context - prompt.len()) as u64), &format.stops)?;
        let mut shown = 0;
        let reply = generator.generate(device.as_mut(), &prompt, sampling, &mut |reply| {
            // The last character may still be waiting for its other bytes.
            let text = tokenizer.decode(reply)?;
            let new = text.trim_end_matches('\u{FFFD}').get(shown..).unwrap_or_default();
            shown += new.len();
            print_now(printable(new))
        })?;
        let reply = tokenizer.decode(&reply)?;
        print(printable(reply.get(shown..).unwrap_or_default()))?;
        conversation.turns.push(Turn::new(ASSISTANT, reply));
    }
    Ok(())
}

fn questions(given: Option<String>) -> Box<dyn Iterator<Item = Result<String>>> {
    if let Some(prompt) = given {
        return Box::new([Ok(prompt)].into_iter());
    }
    let lines = std::iter::from_fn(|| {
        if stdin().is_terminal() {
            eprint!("> ");
        }
        stdin().lines().next().map(|line| line.context("cannot read standard input"))
    });
    Box::new(lines.filter(|line| !line.as_ref().is_ok_and(|line| line.trim().is_empty())))
}

/// Drops the oldest rounds until a quarter of the context is free for the reply.
fn fitting_prompt(
    conversation: &mut Conversation,
    format: &Format,
    tokenizer: &Tokenizer,
    context: usize,
) -> Result<Vec<u32>> {
    loop {
        let (prompt, first) =
            (format.prompt(conversation, tokenizer)?, usize::from(conversation.turns[0].role == SYSTEM));
        if prompt.len() <= context - context / 4 || conversation.turns.len() <= first + 2 {
            ensure!(
                prompt.len() < context,
                "the message takes {} tokens, and the context is {context}: see --context",
                prompt.len()
            );
            return Ok(prompt);
        }
        conversation.turns.drain(first..first + 2);
    }
}
