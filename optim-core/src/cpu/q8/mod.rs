//! Weights and state of one byte each.
//!
//! No rule has a kernel of its own for them. A piece at a time is widened onto the stack, stepped there by the f32
//! kernel, and rounded back. The loops over a block of weights are free of branches, so that they become vector code.

mod product;
pub(crate) mod state;
mod view;
mod weights;

use core::ops::Range;

use fearless_simd::Level;
pub use product::{Q8Matrix, Q8Product};
pub(super) use view::Q8View;
pub use weights::Q8Block;
pub(super) use weights::{narrow, widen};

use crate::backend::Update;

const BLOCK: usize = Q8Block::LEN;
/// The most elements in a piece. Without `std` the stack may be tiny.
pub(super) const PIECE: usize = if cfg!(feature = "std") { 1024 } else { BLOCK };

/// A stretch's elements, and their blocks.
pub(super) type Piece = [Range<usize>; 2];

/// What widening and rounding need to know of a step.
#[derive(Clone, Copy)]
pub(super) struct Staging<'a> {
    pub level: Level,
    pub columns: usize,
    /// The index in its tensor of the element at offset 0.
    pub first: usize,
    pub update: &'a Update,
}

impl Staging<'_> {
    /// The pieces of a stretch that starts with a block, counted from that start.
    pub fn pieces(self, offset: usize, len: usize) -> impl Iterator<Item = Piece> {
        let (columns, mut start, mut block) = (self.columns, 0, 0);
        core::iter::from_fn(move || {
            // Rows of whole blocks follow each other with no padding.
            let in_row =
                if columns.is_multiple_of(BLOCK) { PIECE } else { columns - (offset + start) % columns };
            let taken = in_row.min(PIECE).min(len - start);
            let piece = [start..start + taken, block..block + taken.div_ceil(BLOCK)];
            (start, block) = (piece[0].end, piece[1].end);
            (taken > 0).then_some(piece)
        })
    }
}

/// Room for a piece.
#[repr(align(64))]
pub(super) struct Room(pub [f32; PIECE]);

const DRAWS: f32 = (1 << 24) as f32;
const MAGNITUDE: u32 = 0x7FFF_FFFF;
