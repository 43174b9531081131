//! The paper's toy: momentum helps when steps are few and large, and not when they are many and small.

mod figure;
mod tuning;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Parser, value_parser};
use serde_json::json;
use toy_quadratic::{Loss, Panel, Setting};
use tuning::Tuned;

/// Runs SGD with and without momentum, at a large and a small simulated batch size, and draws the paths.
/// Then it tunes the learning rate of each, for both losses, on a hundredth of the runs.
#[derive(Parser)]
#[command(version, allow_negative_numbers = true)]
struct Arguments {
    /// The loss to minimise.
    #[arg(long, value_enum, default_value = "valley")]
    loss: Loss,
    /// Runs in each panel, each with its own noise.
    #[arg(long, default_value_t = 200_000, value_parser = value_parser!(u32).range(1..=10_000_000))]
    runs: u32,
    /// Seeds the noise.
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// β in the two panels that have momentum.
    #[arg(long, default_value_t = 0.4)]
    momentum: f64,
    /// The gradient's signal-to-noise ratio at the large batch size.
    #[arg(long, default_value_t = 5.0)]
    large_snr: f64,
    /// Steps at the large batch size.
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(1..=100_000))]
    large_steps: u32,
    /// The learning rate at the large batch size, without momentum.
    #[arg(long, default_value_t = 0.09)]
    large_lr: f64,
    /// The learning rate at the large batch size, with momentum.
    #[arg(long, default_value_t = 0.12)]
    large_momentum_lr: f64,
    /// The gradient's signal-to-noise ratio at the small batch size.
    #[arg(long, default_value_t = 0.3)]
    small_snr: f64,
    /// Steps at the small batch size.
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(1..=100_000))]
    small_steps: u32,
    /// The learning rate at the small batch size, without momentum.
    #[arg(long, default_value_t = 0.012)]
    small_lr: f64,
    /// The learning rate at the small batch size, with momentum.
    #[arg(long, default_value_t = 0.012)]
    small_momentum_lr: f64,
    /// Where to write the figure.
    #[arg(long, value_name = "FILE", default_value = "toy-quadratic.svg")]
    out: PathBuf,
    /// Prints one JSON object in place of the table.
    #[arg(long)]
    json: bool,
}

impl Arguments {
    fn settings(&self) -> [Setting; 4] {
        let large = Setting {
            batch: "large",
            snr: self.large_snr,
            steps: self.large_steps,
            lr: self.large_lr,
            momentum: 0.0,
        };
        let small = Setting {
            batch: "small",
            snr: self.small_snr,
            steps: self.small_steps,
            lr: self.small_lr,
            momentum: 0.0,
        };
        let with_momentum = |setting, lr| Setting { lr, momentum: self.momentum, ..setting };
        [
            large,
            with_momentum(large, self.large_momentum_lr),
            small,
            with_momentum(small, self.small_momentum_lr),
        ]
    }
}

fn table(arguments: &Arguments, panels: &[Panel], tuned: &[Tuned]) -> String {
    let mut table = format!("Final value of {} over {} runs\n\n", arguments.loss.formula(), arguments.runs);
    table += "batch    SNR  steps      lr  momentum  lower quartile     median  upper quartile\n";
    for Panel { setting, lower_quartile_loss, median_loss, upper_quartile_loss, .. } in panels {
        let Setting { batch, snr, steps, lr, momentum } = setting;
        table += &format!("{batch} {snr:>6} {steps:>6} {lr:>7} {momentum:>9} ");
        table += &format!("{lower_quartile_loss:>15.4} {median_loss:>10.4} {upper_quartile_loss:>15.4}\n");
    }
    table += "\nAt the best learning rate of each\n\nloss       batch  momentum       lr     median\n";
    for Tuned { loss, setting: Setting { batch, lr, momentum, .. }, median_loss, .. } in tuned {
        table += &format!("{:10} {batch} {momentum:>9} {lr:>8} {median_loss:>10.5}\n", loss.formula());
    }
    table + &format!("\nThe figure is in {}", arguments.out.display())
}

fn run(arguments: &Arguments) -> Result<()> {
    let simulate = |setting: Setting| {
        toy_quadratic::run(arguments.loss, setting, arguments.runs as usize, arguments.seed)
            .with_context(|| format!("{} batch, momentum {}", setting.batch, setting.momentum))
    };
    let panels = arguments.settings().into_iter().map(simulate).collect::<Result<Vec<_>>>()?;
    let both = [Loss::Valley, Loss::Bowl]
        .into_iter()
        .flat_map(|loss| arguments.settings().map(|setting| (loss, setting)));
    let tuned = both.map(|(loss, setting)| {
        tuning::tune(loss, setting, arguments.runs.div_ceil(100) as usize, arguments.seed)
    });
    let tuned = tuned.collect::<Result<Vec<_>>>()?;
    let svg = figure::draw(arguments.loss, &panels, &tuned)?;
    std::fs::write(&arguments.out, svg)
        .with_context(|| format!("cannot write {}", arguments.out.display()))?;
    let report = if arguments.json {
        json!({ "loss": arguments.loss, "runs": arguments.runs, "seed": arguments.seed, "panels": panels, "tuned": tuned })
            .to_string()
    } else {
        table(arguments, &panels, &tuned)
    };
    writeln!(std::io::stdout(), "{report}").context("cannot write standard output")
}

fn main() -> ExitCode {
    if let Err(error) = run(&Arguments::parse()) {
        eprintln!("error: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
