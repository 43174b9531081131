//! Replays optimizer trajectories, and checks another implementation against them.

mod answering;
mod check;
mod command;
mod explain;
mod generate;
mod number_type;
mod report;
mod rounding;
mod shrink;
mod tolerance;

use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Parser, ValueEnum, value_parser};
use optim_conformance::Dtype;
use optim_conformance::trial::Runner;
use optim_core::cpu::Processor;

/// Checks your optimizer against the reference, with --against. Without that, it reads one JSON case a line on standard
/// input, and prints {"weights":[…]} or {"error":"…"} for each.
///
/// With --against or --check, the status is 0 if something was checked and all of it agreed, 1 if something differed,
/// and 2 if nothing could be checked.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// The type of the weights, where a case has no `dtype`
    #[arg(long, default_value = "f32", value_parser = dtypes())]
    dtype: Dtype,
    /// A shell command that answers cases, such as 'python my_adam.py'
    #[arg(long, value_name = "COMMAND", conflicts_with_all = ["backend", "check"])]
    against: Option<String>,
    /// Seeds the cases that --against makes
    #[arg(long, default_value_t = 0, requires = "against")]
    seed: u64,
    /// How long the command may stay silent
    #[arg(long, value_name = "SECONDS", default_value_t = 30, requires = "against", value_parser = value_parser!(u32).range(1..))]
    timeout: u32,
    /// Fail if a case on standard input gets an error, or has a wrong `expected`
    #[arg(long)]
    check: bool,
    /// Where the kernels run
    #[arg(long, value_enum, default_value = "cpu")]
    backend: Backend,
}

fn dtypes() -> impl TypedValueParser<Value = Dtype> {
    PossibleValuesParser::new(["f64", "f32", "bf16", "f16"])
        .try_map(|name| serde_json::from_value::<Dtype>(name.into()))
}

#[derive(Clone, Copy, ValueEnum)]
enum Backend {
    Cpu,
    #[cfg(feature = "gpu")]
    Wgpu,
}

/// Whether everything agreed.
fn run(arguments: &Arguments) -> Result<bool> {
    let &Arguments { dtype, seed, .. } = arguments;
    if let Some(text) = &arguments.against {
        let command = command::Subject { text, patience: Duration::from_secs(arguments.timeout.into()) };
        let report = check::run(&command, dtype, seed)?;
        write!(std::io::stdout(), "{report}").context("cannot write standard output")?;
        ensure!(report.total().checked() > 0, "nothing was checked: the command supports no case");
        return Ok(report.total().differed == 0);
    }
    let runner: Box<dyn Runner> = match arguments.backend {
        Backend::Cpu => Box::new(Processor::detect()),
        #[cfg(feature = "gpu")]
        Backend::Wgpu => Box::new(std::sync::Mutex::new(optim_wgpu::Gpu::open()?)),
    };
    ensure!(runner.dtypes().contains(&dtype), "this backend has no {dtype:?} weights");
    answering::run(&*runner, dtype, arguments.check)
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    match run(&arguments) {
        Ok(has_agreed) => u8::from(!has_agreed).into(),
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(if arguments.check || arguments.against.is_some() { 2 } else { 1 })
        }
    }
}
