//! The trainer behind the `demo-gpt` command.
//!
//! Its flags and files are promised. This Rust API is not: it is public for the tests, the benchmark
//! and the fuzzers.

pub mod commands;
pub mod data;
pub mod device;
pub mod model;
pub mod pretrained;
pub mod report;
pub mod run;
pub mod settings;
pub mod sweep;
pub mod tensors;

mod accuracy;
mod cluster;
mod generate;
mod memory;
mod shuffle;
mod trainer;
mod units;
