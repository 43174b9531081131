//! Grids of runs: what an experiment asks for, what has been measured, and running the rest.

mod child;
mod experiment;
mod flags;
mod results;
mod runner;
mod series;
mod tuning;

pub use child::Launcher;
pub use experiment::{Experiment, Figure, FigureKind, experiment_files};
pub use flags::{FlagValue, Flags};
pub use results::{Command, Measured, RESULTS_FILE, Results, Run, RunKind};
pub use runner::run_all;
pub use series::Series;
