//! smallbatch beside its peers and the hardware's limits, in one run, on the same shapes and threads.

mod frameworks;
mod gpu;
mod gpu_tables;
mod kernels;
mod limits;
mod python;
mod steps;
mod tables;
mod timing;
mod training;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use gpt_engine::choice::DeviceChoice;
use optim_core::cpu::InstructionSet;
use python::Python;

/// Prints Markdown tables of median times. Close other programs first.
#[derive(Parser)]
struct Arguments {
    /// What to measure
    #[arg(value_enum, default_value = "all")]
    part: Part,
    /// cpu, or gpu or gpu:N for the steps and the training steps on a GPU, without peers
    #[arg(long, default_value = "cpu")]
    device: DeviceChoice,
    /// Print this project's figures alone, as one JSON object
    #[arg(long)]
    json: bool,
    /// Leave out PyTorch and Optax
    #[arg(long, conflicts_with = "python")]
    no_python: bool,
    /// A Python that has the packages of bench/requirements.txt [default: one installed under target]
    #[arg(long, value_name = "PATH")]
    python: Option<PathBuf>,
    /// Threads, for every library
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u16).range(1..))]
    threads: u16,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    All,
    /// One optimizer step on 49M weights, in milliseconds
    Steps,
    /// Optimizer steps in candle and burn. It needs --features candle,burn
    Frameworks,
    /// How a step's time grows with the parameters and with the tensors
    Scaling,
    /// Whole training steps, in tokens a second
    Train,
    /// The rates of a large product and of reading memory
    Limits,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    anyhow::ensure!(!cfg!(debug_assertions), "timings need an optimised build: add --release");
    rayon::ThreadPoolBuilder::new()
        .num_threads(arguments.threads.into())
        .use_current_thread()
        .build_global()?;
    let mut report = tables::Report::new(!arguments.json);
    match arguments.device.adapter()? {
        Some(adapter) => on_gpu(&arguments, &adapter, &mut report)?,
        None => on_cpu(&arguments, &mut report)?,
    }
    if arguments.json {
        println!("{}", report.into_json());
    }
    Ok(())
}

fn on_cpu(arguments: &Arguments, report: &mut tables::Report) -> Result<()> {
    let wants = |part| [part, Part::All].contains(&arguments.part);
    let has_frameworks = !frameworks::FRAMEWORKS.is_empty();
    anyhow::ensure!(has_frameworks || arguments.part != Part::Frameworks, "add --features candle,burn");
    let needs_python = !arguments.json && !arguments.no_python && (wants(Part::Steps) || wants(Part::Train));
    let python = needs_python.then(|| Python::new(arguments.python.clone())).transpose()?;

    let instruction_set = InstructionSet::available().next().map_or("scalar", InstructionSet::name);
    report.line(format!("{} threads, {instruction_set}", arguments.threads));
    if wants(Part::Steps) {
        report.steps(python.as_ref())?;
    }
    if wants(Part::Frameworks) {
        report.frameworks()?;
    }
    if wants(Part::Scaling) {
        report.scaling()?;
    }
    if wants(Part::Limits) {
        report.limits()?;
    }
    if wants(Part::Train) {
        report.training(python.as_ref())?;
    }
    Ok(())
}

fn on_gpu(
    arguments: &Arguments,
    adapter: &optim_wgpu::wgpu::Adapter,
    report: &mut tables::Report,
) -> Result<()> {
    anyhow::ensure!(
        !matches!(arguments.part, Part::Frameworks | Part::Scaling | Part::Limits),
        "on a GPU there are only `steps` and `train`"
    );
    report.line(gpt_engine::choice::describe_adapter(adapter));
    let mut tables = gpu_tables::GpuTables::new(report, adapter)?;
    if arguments.part != Part::Train {
        tables.steps()?;
    }
    if arguments.part != Part::Steps {
        tables.training()?;
    }
    Ok(())
}
