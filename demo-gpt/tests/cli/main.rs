//! The `demo-gpt` binary, as a user runs it.

mod data;
#[cfg(feature = "mpi")]
mod mpi;
mod plan;
mod runs;
mod sandbox;
mod train;
