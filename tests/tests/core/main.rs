//! optim-core's tests. They share one binary, so that the kernels are compiled once.

mod changes;
mod configs;
mod cpu;
mod eight_bits_on_the_cpu;
mod factors;
mod features;
mod few_rows;
mod fused;
mod int8_matmul;
mod long_runs;
mod matmul;
mod model;
mod pitfalls;
mod refusals;
mod saved_state;
mod shards;
mod strangers;
mod weight_average;

use optim_conformance::suite::support;
