//! The command line.

mod chat;
mod devices;
mod eval;
mod export;
mod finetune;
mod plan;
mod prepare;
mod report;
mod running;
mod sample;
mod speaking;
mod sweep;
mod train;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Args, Parser, Subcommand};
use gpt_engine::choice;
use gpt_engine::choice::DeviceChoice;
use gpt_engine::device::Device;

use crate::run::Checkpoint;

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

#[derive(Args)]
#[command(next_help_heading = "Run")]
struct Hardware {
    /// Where the model runs: cpu, gpu, or gpu:N from `demo-gpt devices`
    #[arg(long, default_value = "cpu")]
    device: DeviceChoice,
    /// CPU threads. The result does not depend on them [default: all cores]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// A narrower one than the processor's widest, such as avx2
    #[arg(long, value_name = "NAME")]
    instruction_set: Option<String>,
}

impl Hardware {
    /// Makes the calling thread one of the workers, so that a short parallel step costs no hand-over.
    fn start_threads(&self) -> Result<()> {
        self.instruction_set.as_deref().map_or(Ok(()), gpt_engine::cpu::force_instruction_set)?;
        let threads = self.threads.map_or(0, usize::from);
        rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .use_current_thread()
            .build_global()
            .context("cannot start the threads")
    }

    /// A device that holds the checkpoint's weights, and no optimizer state.
    fn load(&self, checkpoint: &Checkpoint) -> Result<Box<dyn Device>> {
        let settings = &checkpoint.description.settings;
        crate::memory::check_weights_fit(
            &settings.model,
            settings.weights,
            crate::memory::available(self.device)?,
        )?;
        let mut device = choice::open(self.device, settings.model, settings.weights, None, None)?;
        checkpoint.load_weights(device.as_mut())?;
        Ok(device)
    }
}

/// Prints a line of results. A reader that has gone away, as `head` does, is no error.
fn print(text: impl std::fmt::Display) -> Result<()> {
    print_now(format_args!("{text}\n"))
}

fn print_now(text: impl std::fmt::Display) -> Result<()> {
    match write!(std::io::stdout(), "{text}").and_then(|()| std::io::stdout().flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(error).context("cannot write standard output")
        }
        _ => Ok(()),
    }
}

/// A barely trained model emits control characters, which a terminal would obey.
fn printable(text: &str) -> String {
    text.replace(|character: char| character.is_control() && !matches!(character, '\n' | '\t'), "\u{FFFD}")
}

/// The cause and any tip, without the usage that clap would add.
fn one_line(error: &clap::Error) -> String {
    let message = error.to_string();
    let lines = message.lines().map(str::trim).filter(|line| !line.is_empty());
    let lines = lines.take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    lines.collect::<Vec<_>>().join(" ")
}

pub fn main() -> ExitCode {
    let mut arguments: Vec<_> = std::env::args_os().collect();
    if arguments.len() == 1 {
        arguments.push("train".into());
    }
    let result = match CommandLine::try_parse_from(arguments).map(|line| line.command) {
        Ok(Command::Train(arguments)) => train::run(&arguments),
        Ok(Command::Finetune(arguments)) => finetune::run(&arguments),
        Ok(Command::Sample(arguments)) => sample::run(&arguments).map(|()| ExitCode::SUCCESS),
        Ok(Command::Export(arguments)) => export::run(&arguments).map(|()| ExitCode::SUCCESS),
        Ok(Command::Chat(arguments)) => chat::run(&arguments).map(|()| ExitCode::SUCCESS),
        Ok(Command::Eval(arguments)) => eval::run(&arguments).map(|()| ExitCode::SUCCESS),
        Ok(Command::Prepare(arguments)) => prepare::run(&arguments).map(|()| ExitCode::SUCCESS),
        Ok(Command::Plan(arguments)) => plan::run(&arguments).map(|()| ExitCode::SUCCESS),
        Ok(Command::Sweep(arguments)) => sweep::run(&arguments),
        Ok(Command::Report(arguments)) => report::run(&arguments).map(|()| ExitCode::SUCCESS),
        Ok(Command::Devices) => devices::run().map(|()| ExitCode::SUCCESS),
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
