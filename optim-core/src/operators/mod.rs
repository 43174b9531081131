//! A backend for any tensor library, on whichever device its tensors are: every rule in its own operators.
//!
//! Implement [`Operators`], and [`Composed`] is a backend like the [`Cpu`](crate::Cpu). An unguarded step waits for
//! nothing, with clipping too, but every hundredth reads whether the run has diverged. A guarded one waits for each
//! gradient's norm.
//!
//! It needs no bitwise operator, so its rounding noise is not [`Noise::bits`](crate::backend::Noise::bits): the
//! step's seeds pick it from a table of 256 kB, which is sent to the device once. It has no 8-bit weights or state.
//!
//! Operators are not fused, so most of them make a temporary of the tensor's size. A step runs this many for each
//! tensor, as [`Counts`] reports:
//!
//! | | SGD | Adam | Adafactor | Muon |
//! |---|---|---|---|---|
//! | f32 | 17 | 59 | 90 | 83 |
//! | bf16, rounded stochastically | 38 | 80 | 111 | 104 |
//! | f32, clipped | 45 | 93 | 118 | 111 |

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
