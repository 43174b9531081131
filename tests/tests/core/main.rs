//! optim-core's tests. They share one binary, so that the kernels are compiled once.

mod changes;
mod configs;
mod cpu;
mod eight_bits;
mod eight_bits_on_the_cpu;
mod extremes;
mod factors;
mod features;
mod fused;
mod long_runs;
mod matmul;
mod model;
mod options;
mod own_rule;
mod pitfalls;
mod refusals;
mod replay;
mod saved_state;
mod suite;
mod support;
mod weight_average;
