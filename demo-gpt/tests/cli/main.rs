//! The `demo-gpt` binary, as a user runs it.

mod data;
mod families;
mod finetune;
mod layers;
#[cfg(feature = "mpi")]
mod mpi;
mod plan;
mod pretrained;
mod runs;
mod sandbox;
mod sweep;
mod train;
