//! A matrix of Q8_0 blocks, as a matmul's right factor.

use core::ops::Range;

use fearless_simd::dispatch;

use super::Matrix;
use crate::error::Error;
use crate::simd::q8_block::BLOCK;
use crate::simd::{Element, Processor, Q8Block};

/// A borrowed matrix of [`Q8Block`]s, a part of one, or the transpose of either.
#[derive(Clone, Copy, Debug)]
pub struct Q8Matrix<'a> {
    pub(super) blocks: &'a [Q8Block],
    pub(super) blocks_in_row: usize,
    /// Both as it is stored.
    pub(super) first: [usize; 2],
    pub(super) sizes: [usize; 2],
    pub(super) is_transposed: bool,
}

impl<'a> Q8Matrix<'a> {
    /// The row-major matrix at the front of `blocks`.
    pub fn new(blocks: &'a [Q8Block], rows: usize, columns: usize) -> Result<Self, Error> {
        let (blocks_in_row, sizes) = (columns.div_ceil(BLOCK), [rows, columns]);
        let count = rows.checked_mul(blocks_in_row).ok_or(Error::ShapeTooLarge)?;
        Error::check_length("matrix", count, count.min(blocks.len()))?;
        Ok(Self { blocks, blocks_in_row, first: [0; 2], sizes, is_transposed: false })
    }

    /// The transpose, without a copy.
    #[must_use]
    pub fn transposed(self) -> Self {
        Self { is_transposed: !self.is_transposed, ..self }
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.sizes[usize::from(self.is_transposed)]
    }

    /// The number of columns.
    pub fn columns(&self) -> usize {
        self.sizes[usize::from(!self.is_transposed)]
    }

    /// The submatrix in these ranges, which stop at the matrix's edges.
    #[must_use]
    pub fn block(mut self, rows: Range<usize>, columns: Range<usize>) -> Self {
        for (axis, range) in
            if self.is_transposed { [columns, rows] } else { [rows, columns] }.into_iter().enumerate()
        {
            let range = range.start.min(self.sizes[axis])..range.end.min(self.sizes[axis]);
            (self.first[axis], self.sizes[axis]) = (self.first[axis] + range.start, range.len());
        }
        self
    }

    pub(super) fn widened<'r, E: Element>(
        self,
        processor: Processor,
        room: &'r mut [E],
        convert: impl Fn(f32) -> E,
    ) -> Matrix<'r, E> {
        let ([first_row, first_column], [rows, columns]) = (self.first, self.sizes);
        let taken = first_column / BLOCK..(first_column + columns).div_ceil(BLOCK);
        let stride = taken.len() * BLOCK;
        dispatch!(processor.level, _ => for (row, target) in (first_row..first_row + rows).zip(room.chunks_exact_mut(stride)) {
            let blocks = &self.blocks[row * self.blocks_in_row..][taken.clone()];
            for (block, target) in blocks.iter().zip(target.as_chunks_mut::<BLOCK>().0) {
                crate::simd::lanes::prefetch(core::ptr::from_ref(block).wrapping_add(8 * self.blocks_in_row));
                target.iter_mut().zip(&block.values()).for_each(|(target, value)| *target = convert(*value));
            }
        });
        let skipped = first_column % BLOCK;
        let matrix = Matrix::whole(&room[..rows * stride], stride).block(0..rows, skipped..skipped + columns);
        if self.is_transposed { matrix.transposed() } else { matrix }
    }
}
