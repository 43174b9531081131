#![doc = include_str!("../README.md")]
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
