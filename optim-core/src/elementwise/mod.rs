//! Elementwise update rules, each written once for every backend.
//!
//! Implement [`Elementwise`], and your type converts into an [`Optimizer`](crate::Optimizer) like
//! [`Adam`](crate::Adam) does. It then runs fused on the CPU and on wgpu, and in candle's, burn's and PyTorch's
//! operators, with weight decay, groups, clipping, stochastic rounding, every form of gradient and saved state.
//! [`Lion`](crate::Lion)'s source is the shortest model, and `examples/own_rule.rs` a whole program.

pub(crate) mod blend;
mod clock;
pub(crate) mod erased;
#[cfg(feature = "alloc")]
pub(crate) mod formula;
pub(crate) mod job;
pub(crate) mod kernel;
mod math;
pub(crate) mod rule;
pub(crate) mod writer;

pub use clock::Clock;
pub use math::Math;
pub use rule::{Elementwise, Slot};

pub use crate::update::Ema;
