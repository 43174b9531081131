//! The CPU backend: fused vector kernels on plain slices.
//!
//! Weights are slices, arrays or vectors of any [`Element`], or of [`Q8Block`]s. A gradient is elements too, or a
//! [`Gradient`] in sparse or on-demand form. The two need not have the same element type: bf16
//! weights take an f32 gradient.
//!
//! Results have the same bits on any number of threads and for every form of a gradient. They are
//! also the same on every [`InstructionSet`], except under Muon, whose matmuls use fused
//! multiply-add where the processor has it.

mod adafactor;
mod backend;
#[cfg(feature = "dynamic")]
mod dynamic;
mod elementwise;
mod factors;
mod footprint;
mod gradient;
mod muon;
#[cfg(feature = "ndarray")]
mod ndarray;
mod newton_schulz;
mod norm;
pub(crate) mod q8;
mod reading;
mod runs;
mod scratch;
mod sparse;
mod stored;
mod tensors;
mod view;

#[cfg(feature = "dynamic")]
pub use dynamic::{AnyGradient, AnyWeights};
pub use factors::Factors;
pub use footprint::Footprint;
pub use gradient::{Gradient, GradientForm};
pub use scratch::{AllReduce, Cpu};
pub use stored::Unit;
pub use tensors::{CpuGradient, CpuWeights};

pub use crate::simd::{Element, InstructionSet, Processor, Real};
