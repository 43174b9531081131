//! The `demo-gpt` binary, as a user runs it.

mod conversations;
mod data;
mod eight_bits;
mod export;
mod families;
mod finetune;
mod hub;
#[cfg(feature = "mpi")]
mod mpi;
mod plan;
mod pretrained;
mod rows;
mod runs;
mod sandbox;
mod sweep;
mod train;
