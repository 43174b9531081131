//! optim-core's tests. They share one binary, so that the kernels are compiled once.

mod configs;
mod cpu;
mod matrix;
mod model;
mod refusals;
mod replay;
mod saved_state;
mod suite;
mod support;
