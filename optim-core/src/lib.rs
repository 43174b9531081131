//! Optimizers for training at small batch sizes: [`Sgd`], [`Adam`], [`Adafactor`] and [`Muon`].
//!
//! The crate follows Marek et al., [*Small Batch Size Training for Language Models*][paper]. Hold
//! the second moment's [`HalfLife`] fixed in tokens, and batch size 1 trains as well as any.
//!
//! ```
//! # #[cfg(feature = "alloc")] {
//! use optim_core::{Adam, Beta, Cpu, HalfLife, Shape, State, Step};
//!
//! let adam = Adam::new(Beta::new(0.9)?, HalfLife::new(10e6)?);
//! let mut cpu = Cpu::new();
//! let mut weights = vec![1.0_f32; 6];
//! let mut state = State::new(&mut cpu, adam, Shape::matrix(2, 3)?)?;
//!
//! let gradient = vec![0.5_f32; 6];
//! let step = Step::new(0.1, 512)?; // the learning rate, and the tokens behind this gradient
//! adam.step(&mut cpu, &mut state, &mut weights, &gradient, step)?;
//! assert!((weights[0] - 0.9).abs() < 1e-6);
//! # }
//! # Ok::<(), optim_core::Error>(())
//! ```
//!
//! An optimizer is a small `Copy` config. Each tensor has a plain-data [`State`]. A step turns the
//! two into a few scalars and calls one fused kernel of a [`backend`], such as the [`Cpu`]. A step
//! that returns an [`Error`] has written nothing. `ModelOptimizer` adds names, groups, clipping
//! and saved state for a whole model.
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | none | Every optimizer, on memory that you lend ([`State::in_memory`], [`Cpu::with_scratch`]) |
//! | `q8-state` | `with_state_type`, for state of one byte |
//! | `alloc` | That, owned state, and the modules `model` and `operators` |
//! | `std` | Instruction sets chosen at run time |
//! | `rayon` (default) | Threads, with the same bits as one thread gives |
//! | `dynamic` | Tensors whose type is known only at run time, for which every kernel is compiled |
//!
//! [paper]: https://arxiv.org/abs/2507.07101

#![no_std]
#![deny(missing_docs, missing_debug_implementations)]

#[cfg(feature = "alloc")]
extern crate alloc;
#[cfg(any(feature = "std", test))]
extern crate std;

// Each module uses only those above it.
mod error;
mod noise;

mod beta;
mod rounding;
mod shape;
mod step;
mod update;

mod counters;
mod matrix_scalars;
mod schedule;
mod simd;
mod state_type;

pub mod elementwise;
pub mod matmul;

mod plan;

pub mod backend;

#[cfg(feature = "alloc")]
pub mod operators;
mod state;

mod rules;

mod optimizer;

pub mod cpu;
mod recipe;

#[cfg(feature = "alloc")]
pub mod model;

pub use beta::{Beta, EmaDecay, HalfLife};
pub use counters::Counters;
pub use cpu::Cpu;
pub use error::Error;
pub use half::{bf16, f16};
#[cfg(feature = "alloc")]
pub use model::{ModelOptimizer, Parameter, WeightAverage};
pub use optimizer::Optimizer;
pub use recipe::{RateRule, Recipe};
pub use rounding::{Rounding, RoundingKey};
pub use rules::{Adafactor, Adam, AdamW, Layout, Lion, MomentumForm, Muon, MuonScale, Sgd};
pub use schedule::Schedule;
pub use shape::{Axes, Shape};
pub use simd::Q8Block;
pub use state::State;
pub use state_type::StateType;
pub use step::Step;
pub use update::DecayForm;
