//! A backend for any tensor library, on whichever device its tensors are: every rule in its own operators.
//!
//! Implement [`Operators`], and [`Composed`] is a backend like the [`Cpu`](crate::Cpu). An unguarded step waits for
//! nothing, with clipping too, but every hundredth reads whether the run has diverged. A guarded one waits for each
//! gradient's norm.
//!
//! It needs no bitwise operator, so its rounding noise is not [`Noise::bits`](crate::backend::Noise::bits): the
//! step's seeds pick it from a table of 256 kB, which is sent to the device once. It has no 8-bit weights or state.
//!
//! Most operators make a temporary of their operands' size, so a large tensor is stepped in
//! [pieces](Operators::piece_len). A library that has [`Fused`] operators and tells a tensor's
//! [bounds](Operators::bounds) moves about a third of the bytes. With neither, a step runs this many operators for
//! each piece, as [`Counts`] reports:
//!
//! | | SGD | Adam | Adafactor | Muon |
//! |---|---|---|---|---|
//! | f32 | 17 | 54 | 92 | 83 |
//! | bf16, rounded stochastically | 38 | 75 | 113 | 104 |
//! | f32, clipped | 46 | 89 | 121 | 112 |

mod arithmetic;
mod backend;
mod bounds;
mod clipping;
mod composed;
mod execution;
mod formula;
mod graph;
mod library;
mod matrix_rules;
mod pieces;
mod rounding;
mod step;

pub use backend::MuonMember;
pub use composed::{Composed, Counts};
pub use library::{Format, Fused, Operand, Operation, Operators};
