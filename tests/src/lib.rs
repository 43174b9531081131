//! Checks for what you build on optim-core, each one call in a test of yours:
//!
//! - [`check_backend`] for a backend, once you have said in [`Tensors`] how to make its tensors.
//! - [`check_rule`] for an elementwise rule.
//!
//! Beneath them are cases in `replay`'s format, the shipped vectors, a naive f64 version of every optimizer, and a
//! way to run a case on each backend.

pub mod case;

pub mod naive;
pub mod trial;
pub mod vectors;

pub mod replay;
mod stepping;

pub mod cpu;
#[cfg(feature = "gpu-runner")]
mod formulas;
pub mod operators;
mod tensors;

#[cfg(feature = "gpu-runner")]
pub mod gpu_runner;
#[cfg(feature = "suite")]
pub mod suite;

#[cfg(feature = "gpu")]
pub mod gpu;

pub use case::Dtype;
#[cfg(feature = "suite")]
pub use suite::{Report, check_backend, check_rule};
pub use tensors::Tensors;
pub use trial::{Delivery, Feature};

/// The manual's Rust examples, run as doctests.
#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
#[doc = include_str!("../../optim-core/README.md")]
#[doc = include_str!("../../docs/integrating.md")]
#[doc = include_str!("../../docs/conformance.md")]
struct Manual;
