//! Weights and state of one byte each.
//!
//! No rule has a kernel of its own for them. A piece at a time is widened onto the stack, stepped there by the f32
//! kernel, and rounded back. The loops over a block of weights are free of branches, so that they become vector code.

mod staging;
pub(crate) mod state;
mod view;

pub(super) use staging::{PIECE, Piece, Room, Staging};
pub(super) use view::Q8View;
