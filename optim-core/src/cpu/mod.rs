//! The CPU backend: fused vector kernels on plain slices.
//!
//! Weights are slices, arrays or vectors of any [`Element`], or of [`Q8Block`](crate::Q8Block)s. A gradient is
//! elements too, or a [`Gradient`] in sparse or on-demand form. The two need not have the same element type: bf16
//! weights take an f32 gradient.
//!
//! # Gradients
//!
//! A linear layer's gradient is the product `XᵀdY` of two factors: its input, and the gradient of its output.
//!
//! | Form | For | Memory |
//! |---|---|---|
//! | A slice | Anything | The whole tensor |
//! | `Gradient::rows` | An input embedding. Token ids may repeat and come in any order | Those rows |
//! | `Gradient::rows_with_weight_norm` | The same under Adafactor, whose step then costs a few rows too | Those rows |
//! | `Gradient::blocks` | `XᵀdY`, made on demand and stepped while in cache | One block for each thread |
//! | `Gradient::factors` | `XᵀdY` as X and dY, with any rows added, as for a tied embedding | The same, and for Adafactor a few `[tokens, tokens]` matrices |
//!
//! The sparse form is not a lazy update: the other rows decay and move as a zero gradient makes them. Adafactor reads a
//! gradient twice, unless it is cheaper to get its averages from `XXᵀ` and `dYdYᵀ`. Muon keeps one whole matrix for each thread.
//!
//! # Same bits
//!
//! No bit changes with the number of threads, with a gradient's form or block size, or with saving and loading. Only Adafactor
//! from factors, or from a norm that it is told, agrees just within rounding. Nor does a bit change with the [`InstructionSet`], except under Muon, whose matmuls use
//! fused multiply-add where the processor has it. A GPU has the same rounding noise, but its arithmetic differs in the last bits.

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
