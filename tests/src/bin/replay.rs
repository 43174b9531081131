//! Replays optimizer trajectories, so that another implementation can be checked against this one.

use std::io::{self, BufRead, Write};
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use clap::{Parser, ValueEnum};
use conformance::case::Case;
use conformance::trial::{Dtype, Runner, Trial};
use optim_core::Rounding;
use optim_core::cpu::Processor;
use serde_json::json;

/// Reads one JSON case a line on standard input, and prints {"weights":[…]} or {"error":"…"} for each.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// The type of the weights. 16-bit weights are rounded to nearest.
    #[arg(long, value_enum, default_value = "f32")]
    dtype: Dtype,
    /// Where the kernels run.
    #[arg(long, value_enum, default_value = "cpu")]
    backend: Backend,
}

#[derive(Clone, Copy, ValueEnum)]
enum Backend {
    Cpu,
    Wgpu,
}

fn replay(runner: &dyn Runner, dtype: Dtype, line: &[u8]) -> Result<Vec<f64>> {
    let case: Case = serde_json::from_slice(line).context("not a replay case")?;
    let trial = Trial { rounding: Rounding::Nearest, guarded: true, ..Trial::new(&case, dtype) };
    let weights = runner.run(trial)?.weights;
    ensure!(
        weights.iter().all(|weight| weight.is_finite()),
        "the weights overflowed, and JSON cannot hold the result"
    );
    Ok(weights)
}

fn run(arguments: &Arguments) -> Result<()> {
    let runner: Box<dyn Runner> = match arguments.backend {
        Backend::Cpu => Box::new(Processor::detect()),
        Backend::Wgpu => Box::new(std::sync::Mutex::new(optim_wgpu::Gpu::open()?)),
    };
    ensure!(runner.dtypes().contains(&arguments.dtype), "this backend has no {:?} weights", arguments.dtype);
    let mut output = io::stdout().lock();
    for line in io::stdin().lock().split(b'\n') {
        let line = line.context("cannot read standard input")?;
        if line.starts_with(b"\xFF\xFE") || line.starts_with(b"\xFE\xFF") {
            bail!("standard input is UTF-16, but JSON Lines is UTF-8");
        }
        let line = line.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(&line).trim_ascii();
        if line.is_empty() {
            continue;
        }
        let answer = match replay(runner.as_ref(), arguments.dtype, line) {
            Ok(weights) => json!({ "weights": weights }),
            Err(error) => json!({ "error": format!("{error:#}") }),
        };
        match writeln!(output, "{answer}") {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            written => written.context("cannot write standard output")?,
        }
    }
    Ok(())
}

fn main() -> ExitCode {
    run(&Arguments::parse()).map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
