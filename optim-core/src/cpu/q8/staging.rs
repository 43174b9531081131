//! Cutting a stretch of a tensor into pieces that fit the stack.

use core::ops::Range;

use fearless_simd::Level;

use crate::simd::q8_block::BLOCK;
use crate::update::Update;

/// The most elements in a piece. Without `std` the stack may be tiny.
pub(in crate::cpu) const PIECE: usize = if cfg!(feature = "std") { 1024 } else { BLOCK };

/// A stretch's elements, and their blocks.
pub(in crate::cpu) type Piece = [Range<usize>; 2];

/// What widening and rounding need to know of a step.
#[derive(Clone, Copy)]
pub(in crate::cpu) struct Staging<'a> {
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
pub(in crate::cpu) struct Room(pub [f32; PIECE]);
