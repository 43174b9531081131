//! Optimizers for training at small batch sizes: [`Sgd`], [`AdamW`], [`Lion`], [`Adafactor`], [`Muon`], and any
//! [`elementwise`] rule of your own.
//!
//! The crate follows Marek et al., [*Small Batch Size Training for Language Models*][paper]. Hold
//! the second moment's [`HalfLife`] fixed in tokens, and batch size 1 trains as well as any.
//!
//! ```
//! # #[cfg(feature = "save")]
//! use optim_core::{AdamW, Cpu, ModelOptimizer, Parameter, Schedule};
//!
//! # #[cfg(not(feature = "save"))] fn main() {}
//! # #[cfg(feature = "save")]
//! fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     let (mut cpu, parameters) = (Cpu::new(), [Parameter::matrix("w", 2, 3)?, Parameter::vector("b", 2)?]);
//!     let adamw = AdamW::default().with_weight_decay(0.01)?; // β₁ = 0.9, and β₂ by a half-life of 10M tokens
//!     let mut optimizer = ModelOptimizer::new(&mut cpu, parameters, adamw)?.with_clipping(1.0)?;
//!     let schedule = Schedule::warmup_cosine(1e-3, 5_120, 51_200)?; // the peak, then warm-up and length in tokens
//!
//!     let (mut w, mut b) = (vec![0.5_f32; 6], vec![0.0_f32; 2]);
//!     while optimizer.tokens_seen() < 51_200 {
//!         let (dw, db) = (vec![1.0_f32; 6], vec![1.0_f32; 2]); // your backward pass, on 512 tokens
//!         let step = schedule.step(optimizer.tokens_seen(), 512)?;
//!         optimizer.step(&mut cpu, &mut [("w", &mut w, &dw), ("b", &mut b, &db)], step)?;
//!     }
//!     let saved: Vec<u8> = optimizer.save(&mut cpu)?; // a safetensors file
//!     Ok(optimizer.load(&mut cpu, &saved)?)
//! }
//! ```
//!
//! `ModelOptimizer` holds a whole model's state by name, with groups, clipping and saving. Below it, an optimizer is
//! a small `Copy` config and each tensor has a plain-data [`State`]. A step turns the two into a few scalars, and
//! calls one fused kernel of a [`backend`], such as the [`Cpu`]. Everything is checked before anything is written.
//!
//! Vector kernels need the optimiser, so give a debug build `opt-level = 1` under `[profile.dev]`.
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | none | Every optimizer, and [clipping](Step::clipped), on memory that you lend ([`State::in_memory`], [`Cpu::with_scratch`]) |
//! | `q8-state` | `with_state_type`, for state of one byte |
//! | `alloc` | `q8-state`, owned state, and the modules `model` and `operators` |
//! | `save` (default) | `alloc`, and saved state as a safetensors file |
//! | `std` | `alloc`, instruction sets chosen at run time, and saving to a writer |
//! | `rayon` (default) | `std`, and threads, with the same bits as one thread gives |
//! | `int8` | `std`, and matmuls that may quantise their factors to 8-bit integers. No optimizer uses them |
//! | `serde` | Configs and schedules, which are checked as they are read |
//! | `ndarray` | Arrays as weights and gradients |
//! | `dynamic` | Tensors whose type is known only at run time, for which every kernel is compiled |
//!
//! [paper]: https://arxiv.org/abs/2507.07101
#![doc = include_str!("guide.md")]
#![no_std]
#![cfg_attr(docsrs, feature(doc_cfg))]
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
