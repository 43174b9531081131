//! A backend for any tensor library, on whichever device its tensors are: every rule in its own operators.
//!
//! Implement [`Operators`], and [`Composed`] is a backend like the [`Cpu`](crate::Cpu). An unguarded step waits for
//! nothing, with clipping too, but every hundredth reads whether the run has diverged. A guarded one waits for each
//! gradient's norm.
//!
//! It needs no bitwise operator, so its rounding noise is not [`Noise::bits`](crate::backend::Noise::bits): the
//! step's seeds pick it from a table of 256 kB, which is sent to the device once. It has no 8-bit weights or state.

mod backend;
mod clipping;
mod composed;
mod formula;
mod graph;
mod library;
mod matrix_rules;
mod rounding;
mod step;

pub use composed::{Composed, Counts};
pub use library::{Format, Operand, Operation, Operators};
