//! `demo-gpt chat`.

use std::io::{IsTerminal, stdin};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, anyhow, ensure};
use gpt_engine::generate::{Generator, Sampling};
use gpt_formats::chat::{ASSISTANT, Conversation, Format, Turn, USER};
use gpt_formats::tokenizer::Tokenizer;
use gpt_formats::units::parse_count;
use rustyline::error::ReadlineError;
use rustyline::{Behavior, Config, DefaultEditor};

use super::output::{print, print_now, printable};
use super::speaking::{Asking, Drawing, Speaker};
use crate::run::INTERRUPTED_STATUS;
use crate::settings::LearntTemplate;

/// Ctrl-C clears this. If it was clear already, that ends the program.
static IS_REPLYING: AtomicBool = AtomicBool::new(false);

#[derive(clap::Args)]
pub struct Arguments {
    /// Answer this, and end [default: each line of standard input is a turn]
    #[arg(long, allow_hyphen_values = true)]
    prompt: Option<String>,
    /// The most tokens of a reply
    #[arg(long, default_value_t = 512, value_parser = parse_count)]
    tokens: u64,
    #[command(flatten)]
    asking: Asking,
    #[command(flatten)]
    drawing: Drawing,
    #[command(flatten)]
    speaker: Speaker,
}

pub fn run(Arguments { prompt, tokens, asking, drawing, speaker }: &Arguments) -> Result<()> {
    let (sampling, origin) = (drawing.sampling(*tokens)?, speaker.open()?);
    let (tokenizer, template, format) = asking.open(&origin)?;
    let (config, mut device) = speaker.load(&origin, asking.context(&origin))?;
    let mut generator = Generator::new(device.as_mut(), config, tokenizer.vocabulary(), config.context)?;
    let (mut conversation, is_typed) = (Conversation::default(), prompt.is_none() && stdin().is_terminal());
    let stands_alone = template == LearntTemplate::Problem { rounds: false };

    for (number, said) in questions(prompt.clone(), is_typed)?.enumerate() {
        if stands_alone {
            conversation.turns.clear();
        } else if number == 1 && !is_typed {
            eprintln!(
                "note: these lines are one conversation. `demo-gpt predict` answers each row of a file on its own"
            );
        }
        let mut asked = Conversation {
            turns: [conversation.turns.clone(), vec![Turn::new(USER, said?)]].concat(),
            ..Conversation::default()
        };
        let prompt = match fitting_prompt(&mut asked, &format, &tokenizer, config.context) {
            Err(error) if is_typed => {
                eprintln!("error: {error:#}");
                continue;
            }
            prompt => prompt?,
        };
        tokenizer.check_ids(&prompt, config.vocabulary)?;
        let sampling = Sampling {
            tokens: sampling.tokens.min(config.context - prompt.len()),
            stops: &format.stops,
            ..sampling
        };
        let mut shown = 0;
        IS_REPLYING.store(true, Ordering::Relaxed);
        let reply = generator.generate(device.as_mut(), &prompt, sampling, &mut |reply| {
            // The last character may still be waiting for its other bytes.
            let text = tokenizer.decode(reply)?;
            let new = text.trim_end_matches('\u{FFFD}').get(shown..).unwrap_or_default();
            shown += new.len();
            print_now(printable(new)).map(|()| IS_REPLYING.load(Ordering::Relaxed))
        })?;
        IS_REPLYING.store(false, Ordering::Relaxed);
        let reply = tokenizer.decode(&reply)?;
        print(printable(reply.get(shown..).unwrap_or_default()))?;
        asked.turns.push(Turn::new(ASSISTANT, reply));
        conversation = asked;
    }
    Ok(())
}

fn questions(given: Option<String>, is_typed: bool) -> Result<Box<dyn Iterator<Item = Result<String>>>> {
    let is_said = |line: &Result<String>| !line.as_ref().is_ok_and(|line| line.trim().is_empty());
    if let Some(prompt) = given {
        return Ok(Box::new([Ok(prompt)].into_iter()));
    } else if !is_typed {
        return Ok(Box::new(
            stdin().lines().map(|line| line.context("cannot read standard input")).filter(is_said),
        ));
    }
    // The history stays in memory, so that nothing typed is left on disk.
    let mut editor = DefaultEditor::with_config(
        Config::builder().auto_add_history(true).behavior(Behavior::PreferTerm).build(),
    )?;
    ctrlc::set_handler(|| {
        if !IS_REPLYING.swap(false, Ordering::Relaxed) {
            std::process::exit(INTERRUPTED_STATUS.into());
        }
    })?;
    eprintln!("Ctrl-C stops a reply, and Ctrl-D ends the chat.");
    let lines = std::iter::from_fn(move || match editor.readline("> ") {
        Err(ReadlineError::Eof) => None,
        Err(ReadlineError::Interrupted) => Some(Ok(String::new())),
        line => Some(line.map_err(|error| anyhow!("cannot read the terminal: {error}"))),
    });
    Ok(Box::new(lines.filter(is_said)))
}

/// Drops the oldest rounds until a quarter of the context is free for the reply.
fn fitting_prompt(
    conversation: &mut Conversation,
    format: &Format,
    tokenizer: &Tokenizer,
    context: usize,
) -> Result<Vec<u32>> {
    loop {
        let is_alone = conversation.turns.len() == 1;
        if let Some(prompt) = format.prompt(
            conversation,
            tokenizer,
            if is_alone { context - 1 } else { context - context / 4 },
        )? {
            return Ok(prompt);
        }
        ensure!(!is_alone, "the message does not fit the context of {context} tokens");
        conversation.turns.drain(..2);
    }
}
