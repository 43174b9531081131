//! Fetching the right factor's next block, a cache line at a time.
//!
//! Weights come from main memory. Asked for in bursts, they fill the queue of misses and stall the arithmetic.

use core::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};

use super::super::Matrix;

const LINE: usize = 64;

/// Addresses that are never read, only hinted at.
#[derive(Clone, Copy, Default)]
pub(super) struct Ahead {
    next: usize,
    row_end: usize,
    /// In bytes.
    row_len: usize,
    stride: usize,
    later_rows: usize,
}

impl Ahead {
    pub fn of<T: Copy>(block: Matrix<'_, T>) -> Self {
        let block = if block.column_stride == 1 { block } else { block.transposed() };
        let (next, row_len) = (block.data.as_ptr().addr(), block.columns * size_of::<T>());
        let (stride, later_rows) =
            (block.row_stride * size_of::<T>(), block.rows.checked_sub(1).filter(|_| row_len > 0));
        later_rows.map_or(Self::default(), |later_rows| Self {
            next: next & !(LINE - 1),
            row_end: next + row_len,
            row_len,
            stride,
            later_rows,
        })
    }

    #[target_feature(enable = "avx512f")]
    #[inline]
    pub fn fetch(&mut self) {
        if self.next < self.row_end {
            _mm_prefetch::<_MM_HINT_T1>(core::ptr::without_provenance(self.next));
            self.next += LINE;
            if self.next >= self.row_end && self.later_rows > 0 {
                (self.later_rows, self.row_end) = (self.later_rows - 1, self.row_end + self.stride);
                self.next = (self.row_end - self.row_len) & !(LINE - 1);
            }
        }
    }
}
