#![doc = include_str!("../README.md")]
#![cfg_attr(docsrs, feature(doc_cfg))]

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
struct Manual;
