//! `demo-gpt report`.

use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::report;
use crate::sweep::{Experiment, RESULTS_FILE, Results, experiment_files};

#[derive(clap::Args)]
pub struct Arguments {
    /// A sweep's folder, or some of the experiments' files in it
    #[arg(value_name = "PATH", default_value = "runs/sweep")]
    paths: Vec<PathBuf>,
    /// The results [default: results.jsonl beside the experiments]
    #[arg(long, value_name = "FILE")]
    results: Option<PathBuf>,
    /// The folder for the figures and report.md [default: that of the results]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    // Naming the results stands for naming their folder.
    let is_results = |path: &&PathBuf| path.extension().is_some_and(|kind| kind == "jsonl");
    let named = arguments.results.as_ref().or(arguments.paths.iter().find(is_results));
    let mut paths: Vec<_> = arguments.paths.iter().filter(|path| !is_results(path)).cloned().collect();
    if paths.is_empty() {
        paths.extend(named.map(|results| results.with_file_name(".")));
    }
    let files = experiment_files(&paths)?;
    let experiments = files.iter().map(|file| Experiment::open(file)).collect::<Result<Vec<_>>>()?;
    report::check(&experiments)?;
    let beside = files.first().context("no experiment was named")?.with_file_name(RESULTS_FILE);
    let results_path = named.unwrap_or(&beside);
    let out = arguments.out.clone().unwrap_or_else(|| results_path.with_file_name(""));
    super::output::print(report::write(&experiments, &Results::read(results_path)?, &out)?)
}
