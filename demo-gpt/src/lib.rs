//! The trainer behind the `demo-gpt` command.
//!
//! Its flags and files are promised. This Rust API is not: it is public for the tests, the benchmark
//! and the fuzzers.
//!
//! Each module uses only those that stand above it here.

mod cluster;
mod marking;
pub mod settings;

mod memory;
mod quiz;
pub mod run;

mod origin;
pub mod sweep;
mod trainer;

mod inputs;
pub mod report;

pub mod commands;
