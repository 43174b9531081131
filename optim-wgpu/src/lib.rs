//! [optim-core](optim_core)'s optimizers in compute shaders, on [`wgpu`] buffers.
//!
//! [`Gpu`] is a backend like optim-core's `Cpu`, so the same configs, states and `ModelOptimizer` drive
//! it, and state saved on one loads on the other.
//!
//! ```no_run
//! use optim_core::{Adam, Shape, State, Step};
//! use optim_wgpu::Gpu;
//!
//! let (adam, mut gpu) = (Adam::default(), Gpu::open()?);
//! let (mut weights, gradient) = (gpu.upload(&[1.0_f32; 6])?, gpu.upload(&[0.5_f32; 6])?);
//! let mut state = State::new(&mut gpu, adam, Shape::matrix(2, 3)?)?;
//!
//! adam.step(&mut gpu, &mut state, &mut weights, &gradient, Step::new(0.1, 512)?)?;
//! gpu.submit()?;
//! let stepped: Vec<f32> = gpu.download(&weights)?;
//! # Ok::<(), optim_wgpu::Error>(())
//! ```
//!
//! A step only records commands. To embed it in a program that has its own device, use [`Gpu::new`],
//! wrap your buffers with [`Tensor::new`], and step inside [`Gpu::record_into`].
//!
//! A step reads nothing back, with one exception: a [guarded](optim_core::Step::guarded) step waits for
//! each gradient's norm, since it has to return an error. Clipping and the skipping of NaN and infinity stay on
//! the device, which reports a fault at the next [`Gpu::wait`].
//!
//! A browser cannot wait, so each call that does has an `_async` form: see [`Gpu::guarded_async`].

#![deny(missing_docs)]

// Each module uses only those above it.
mod error;
mod pages;
mod slots;

mod failures;
mod tensor;

mod kernel;

mod matrix;
mod shaders;
mod timing;

mod deferred;

mod gpu;

mod bindings;
mod matmul;
mod open;
mod pipeline;
mod profile;
mod scopes;
mod tiles;
mod transfer;
mod uniforms;

mod dispatch;
mod status;

mod gradient;

mod kernels;

mod waiting;

pub use dispatch::Groups;
pub use error::Error;
pub use gpu::{CAN_WAIT, Counts, Gpu};
pub use gradient::{GpuGradient, Gradient};
pub use kernel::{Kernel, Word};
pub use matrix::{Matmul, Matrix};
pub use shaders::KERNELS;
pub use tensor::{Dtype, Scalar, StateBuffer, Tensor};
pub use timing::Timing;
pub use transfer::Readback;
pub use {optim_core, wgpu};
