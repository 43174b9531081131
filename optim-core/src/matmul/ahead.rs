//! Fetching the right factor's next block, a cache line at a time.
//!
//! Weights come from main memory. Asked for in bursts, they fill the queue of misses and stall the arithmetic.

use super::Matrix;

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
        if block.row_stride == block.columns {
            let end = next + row_len * block.rows;
            return Self { next: next & !(LINE - 1), row_end: end, ..Self::default() };
        }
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

    pub fn has_more(&self) -> bool {
        self.next < self.row_end
    }

    #[inline(always)]
    pub fn fetch_several<const LINES: usize>(&mut self) {
        (0..LINES).for_each(|_| self.fetch());
    }

    #[inline(always)]
    pub fn fetch(&mut self) {
        if self.next < self.row_end {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: every x86-64 has SSE, and a prefetch neither reads nor faults.
            unsafe {
                use core::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
                _mm_prefetch::<_MM_HINT_T1>(core::ptr::without_provenance(self.next));
            }
            self.next += LINE;
            if self.next >= self.row_end && self.later_rows > 0 {
                (self.later_rows, self.row_end) = (self.later_rows - 1, self.row_end + self.stride);
                self.next = (self.row_end - self.row_len) & !(LINE - 1);
            }
        }
    }
}
