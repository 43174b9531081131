//! Replay cases, a naive f64 version of every optimizer, and a way to run a case on each backend.

pub mod case;
pub mod cpu;
#[cfg(feature = "gpu-runner")]
mod formulas;
#[cfg(feature = "gpu")]
pub mod gpu;
#[cfg(feature = "gpu-runner")]
pub mod gpu_runner;
pub mod naive;
pub mod operators;
pub mod replay;
pub mod trial;

/// The manual's Rust examples, run as doctests.
#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
#[doc = include_str!("../../optim-core/README.md")]
#[doc = include_str!("../../docs/integrating.md")]
struct Manual;
