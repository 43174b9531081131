//! The row indices of a sparse gradient.

use core::ops::Range;

use crate::error::Error;
use crate::shape::Shape;

#[derive(Clone, Copy)]
pub(super) struct Indices<'a> {
    /// The tensor's row for each entry.
    pub rows: &'a [u32],
    pub order: Order<'a>,
}

#[derive(Clone, Copy)]
pub(super) enum Order<'a> {
    Sorted,
    Unsorted,
    /// `row << 32 | entry` of every entry, sorted.
    #[cfg_attr(not(feature = "alloc"), allow(dead_code, reason = "only a backend that allocates can sort"))]
    Listed(&'a [u64]),
}

impl<'a> Indices<'a> {
    pub fn new(rows: &'a [u32]) -> Self {
        Self { rows, order: if rows.is_sorted() { Order::Sorted } else { Order::Unsorted } }
    }

    /// Refuses indices, or a count of values beside them, that do not fit `shape`.
    pub fn check(self, values: usize, shape: Shape) -> Result<(), Error> {
        Error::check_length(
            "sparse gradient's values",
            self.rows.len().saturating_mul(shape.columns()),
            values,
        )?;
        let rows = shape.total_rows();
        let stray = self.rows.iter().map(|&row| row as usize).find(|&row| row >= rows);
        stray.map_or(Ok(()), |row| Err(Error::RowOutOfRange { row, rows }))
    }

    /// Each entry that falls in `block`, and its row there. The entries of one row keep their order.
    pub fn within(self, block: Range<usize>) -> impl Iterator<Item = (usize, usize)> {
        let Self { rows, order } = self;
        let [first, end] = [block.start, block.end].map(|row| match order {
            Order::Sorted => rows.partition_point(|&index| (index as usize) < row),
            Order::Listed(keys) => keys.partition_point(|&key| ((key >> 32) as usize) < row),
            Order::Unsorted => {
                if row == block.start {
                    0
                } else {
                    rows.len()
                }
            }
        });
        (first..end).filter_map(move |place| {
            let entry = if let Order::Listed(keys) = order { keys[place] as u32 as usize } else { place };
            let row = (rows[entry] as usize).wrapping_sub(block.start);
            (row < block.len()).then_some((entry, row))
        })
    }
}
