//! The `demo-gpt` binary, as a user runs it.

mod averaging;
mod columns;
mod conversations;
mod data;
mod eight_bits;
mod export;
mod families;
mod finetune;
mod hub;
mod keeping;
#[cfg(feature = "mpi")]
mod mpi;
mod plan;
mod predict;
mod pretrained;
mod rows;
mod runs;
mod sandbox;
mod scores;
mod serving;
mod sweep;
mod train;
mod validation;
