//! optim-core's tensor traits, and the dispatches behind them.

mod adafactor;
mod backend;
mod copy;
mod elementwise;
mod muon;
mod norm;
mod staging;
mod words;

pub(crate) use norm::norm_of;
