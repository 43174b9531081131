//! Number types, vector instructions and threads. Nothing here knows an update rule.

#[cfg(feature = "std")]
pub(crate) mod batch;
pub(crate) mod element;
pub(crate) mod lanes;
mod processor;
pub(crate) mod q8_block;
mod ranges;
mod sixteen_bit;
pub(crate) mod stochastic;
mod threads;
pub(crate) mod values;

pub use element::{Element, Real};
pub use processor::{InstructionSet, Processor};
pub use q8_block::Q8Block;
pub(crate) use ranges::{split, take};
pub(crate) use threads::{join, share};
