//! The command line.

mod chat;
mod devices;
mod eval;
mod export;
mod finetune;
mod hardware;
mod output;
mod plan;
mod predict;
mod prepare;
mod report;
mod running;
mod sample;
mod speaking;
mod sweep;
mod train;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use output::one_line;

/// Trains a GPT at small batch sizes. With no command, it trains on its own source text.
#[derive(Parser)]
#[command(version, name = "demo-gpt")]
struct CommandLine {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Train a model, or resume a run
    #[command(allow_negative_numbers = true)]
    Train(Box<train::Arguments>),
    /// Fine-tune a pretrained model, or a run of this program, on prompts and their answers
    #[command(allow_negative_numbers = true)]
    Finetune(Box<finetune::Arguments>),
    /// Write a run as a GGUF file for llama.cpp or Ollama, as PEFT's adapters, or as a Hugging Face folder
    Export(export::Arguments),
    /// Talk with a run or a pretrained model
    #[command(allow_negative_numbers = true)]
    Chat(chat::Arguments),
    /// Answer each row of a file with a run or a pretrained model
    Predict(predict::Arguments),
    /// Continue a text with a run or a pretrained model
    #[command(allow_negative_numbers = true)]
    Sample(sample::Arguments),
    /// Measure a checkpoint's loss
    Eval(eval::Arguments),
    /// Tokenize text once, into shards that `train` maps into memory
    Prepare(prepare::Arguments),
    /// Move a recipe to another batch size, or see what a model needs in memory
    #[command(allow_negative_numbers = true)]
    Plan(Box<plan::Arguments>),
    /// Run grids of settings from TOML files, a run on each core
    Sweep(sweep::Arguments),
    /// Turn a sweep's results into figures and tables
    Report(report::Arguments),
    /// List what --device can name
    Devices,
}

fn run(line: &clap::Command, matches: &clap::ArgMatches) -> Result<ExitCode> {
    if let Some((name @ ("train" | "finetune"), given)) = matches.subcommand() {
        line.find_subcommand(name).map_or(Ok(()), |command| running::check_resume(command, given))?;
    }
    match CommandLine::from_arg_matches(matches)?.command {
        Command::Train(arguments) => return train::run(&arguments),
        Command::Finetune(arguments) => return finetune::run(&arguments),
        Command::Sweep(arguments) => return sweep::run(&arguments),
        Command::Export(arguments) => export::run(&arguments),
        Command::Chat(arguments) => chat::run(&arguments),
        Command::Predict(arguments) => predict::run(&arguments),
        Command::Sample(arguments) => sample::run(&arguments),
        Command::Eval(arguments) => eval::run(&arguments),
        Command::Prepare(arguments) => prepare::run(&arguments),
        Command::Plan(arguments) => plan::run(&arguments),
        Command::Report(arguments) => report::run(&arguments),
        Command::Devices => devices::run(),
    }?;
    Ok(ExitCode::SUCCESS)
}

pub fn main() -> ExitCode {
    let mut arguments: Vec<_> = std::env::args_os().collect();
    if arguments.len() == 1 {
        arguments.push("train".into());
    }
    let line = CommandLine::command();
    let result = match line.clone().try_get_matches_from(arguments) {
        Ok(matches) => run(&line, &matches),
        Err(error) if error.use_stderr() => {
            eprintln!("{}", one_line(&error));
            Ok(ExitCode::from(2))
        }
        Err(help) => help.exit(),
    };
    result.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
