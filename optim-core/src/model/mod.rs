//! One optimizer for a whole model: named parameters in groups, clipping, accumulation and saved state.
//!
//! ```
//! use optim_core::model::{ModelOptimizer, Parameter};
//! use optim_core::{Adam, Cpu, Layout, Muon, Shape, Step};
//!
//! let parameters = [
//!     Parameter::embedding("tokens", Shape::matrix(10, 4)?),
//!     Parameter::new("mixer", Shape::matrix(4, 4)?),
//! ];
//! let mut cpu = Cpu::new();
//! let mut optimizer =
//!     ModelOptimizer::muon_with_adam(&mut cpu, parameters, Muon::new(Layout::OutIn), Adam::default())?;
//!
//! let (mut tokens, mut mixer) = (vec![0.1_f32; 40], vec![0.1_f32; 16]);
//! let (tokens_gradient, mixer_gradient) = (vec![1.0_f32; 40], vec![1.0_f32; 16]);
//! let step = Step::new(0.01, 64)?;
//!
//! // Everything at once,
//! let mut all = [("tokens", &mut tokens, &tokens_gradient), ("mixer", &mut mixer, &mixer_gradient)];
//! optimizer.step(&mut cpu, &mut all, step)?;
//!
//! // or each tensor as soon as the backward pass has its gradient.
//! let mut stepping = optimizer.begin_step(step)?;
//! stepping.update(&mut cpu, "mixer", &mut mixer, &mixer_gradient)?;
//! stepping.update(&mut cpu, "tokens", &mut tokens, &tokens_gradient)?;
//!
//! assert_eq!(optimizer.tokens_seen(), 128);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![doc = include_str!("guide.md")]

mod accumulator;
mod buffers;
mod changes;
mod entry;
mod error;
#[cfg(feature = "save")]
mod file;
mod flat;
mod guards;
#[cfg(feature = "save")]
mod loading;
mod moments;
mod optimizer;
mod parameter;
#[cfg(feature = "save")]
mod saving;
mod stepping;
mod weight_average;

pub use accumulator::Accumulator;
pub use error::{FileError, ModelError};
pub use flat::Flat;
pub use guards::{Handle, Measuring, MeasuringHandle, Stepping};
#[cfg(feature = "save")]
pub use loading::LoadReport;
pub use moments::Moments;
pub use optimizer::ModelOptimizer;
pub use parameter::{Group, Key, Parameter};
pub use stepping::AnyTensor;
pub use weight_average::WeightAverage;
