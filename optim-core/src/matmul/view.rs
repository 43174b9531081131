//! Borrowed matrices with strides.

use core::marker::PhantomData;
use core::ops::Range;

use crate::Error;

/// A borrowed matrix, whose rows or whose columns are contiguous.
#[derive(Clone, Copy, Debug)]
pub struct Matrix<'a, T> {
    /// Holds every element `row * row_stride + column * column_stride`.
    pub(super) data: &'a [T],
    pub(super) rows: usize,
    pub(super) columns: usize,
    pub(super) row_stride: usize,
    pub(super) column_stride: usize,
}

/// Refuses `len` elements that cannot hold the matrix.
fn check_extent(len: usize, rows: usize, columns: usize, stride: usize) -> Result<(), Error> {
    if stride < columns {
        return Err(Error::Length { tensor: "matrix's stride", expected: columns, found: stride });
    }
    let extent = if rows == 0 || columns == 0 {
        Some(0)
    } else {
        (rows - 1).checked_mul(stride).and_then(|start| start.checked_add(columns))
    };
    match extent.ok_or(Error::ShapeTooLarge)? {
        expected if expected > len => Err(Error::Length { tensor: "matrix", expected, found: len }),
        _ => Ok(()),
    }
}

impl<'a, T> Matrix<'a, T> {
    /// The row-major matrix at the front of `data`.
    pub fn new(data: &'a [T], rows: usize, columns: usize) -> Result<Self, Error> {
        Self::with_stride(data, rows, columns, columns)
    }

    /// A row-major matrix whose rows start `stride` elements apart.
    pub fn with_stride(data: &'a [T], rows: usize, columns: usize, stride: usize) -> Result<Self, Error> {
        check_extent(data.len(), rows, columns, stride)?;
        Ok(Self { data, rows, columns, row_stride: stride, column_stride: 1 })
    }

    /// The transpose, without a copy.
    #[must_use]
    pub fn transposed(self) -> Self {
        let Self { data, rows, columns, row_stride, column_stride } = self;
        Self { data, rows: columns, columns: rows, row_stride: column_stride, column_stride: row_stride }
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The number of columns.
    pub fn columns(&self) -> usize {
        self.columns
    }

    /// The part that lies in these rows and columns. As with a slice in Python, a range stops at the edge.
    #[must_use]
    pub fn block(self, rows: Range<usize>, columns: Range<usize>) -> Self {
        let (rows, columns) =
            (rows.start..rows.end.min(self.rows), columns.start..columns.end.min(self.columns));
        let is_empty = rows.is_empty() || columns.is_empty();
        let start =
            if is_empty { 0 } else { rows.start * self.row_stride + columns.start * self.column_stride };
        Self { data: &self.data[start..], rows: rows.len(), columns: columns.len(), ..self }
    }

    /// As many whole rows as `data` holds. `columns` is not zero.
    pub(crate) fn whole(data: &'a [T], columns: usize) -> Self {
        Self { data, rows: data.len() / columns, columns, row_stride: columns, column_stride: 1 }
    }
}

/// A borrowed row-major matrix to be written. It can be split by columns, which a slice cannot.
#[derive(Debug)]
pub struct MatrixMut<'a, T> {
    /// Has sole use of every element `row * stride + column`, and of nothing between the rows.
    pub(super) start: *mut T,
    pub(super) rows: usize,
    pub(super) columns: usize,
    pub(super) stride: usize,
    borrow: PhantomData<&'a mut [T]>,
}

// SAFETY: the view stands for a `&mut` to each of its elements, and those can be sent.
unsafe impl<T: Send> Send for MatrixMut<'_, T> {}

impl<'a, T> MatrixMut<'a, T> {
    /// The row-major matrix at the front of `data`.
    pub fn new(data: &'a mut [T], rows: usize, columns: usize) -> Result<Self, Error> {
        check_extent(data.len(), rows, columns, columns)?;
        Ok(Self { start: data.as_mut_ptr(), rows, columns, stride: columns, borrow: PhantomData })
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The number of columns.
    pub fn columns(&self) -> usize {
        self.columns
    }

    /// The rows before `row`, and the rest, which is empty if `row` lies past the edge.
    pub fn split_at_row(self, row: usize) -> (Self, Self) {
        let rows = row.min(self.rows);
        let start = self.start.wrapping_add(rows * self.stride);
        (Self { rows, ..self }, Self { start, rows: self.rows - rows, ..self })
    }

    /// The columns before `column`, and the rest, which is empty if `column` lies past the edge.
    pub fn split_at_column(self, column: usize) -> (Self, Self) {
        let columns = column.min(self.columns);
        let start = self.start.wrapping_add(columns);
        (Self { columns, ..self }, Self { start, columns: self.columns - columns, ..self })
    }

    /// The part that lies in these rows and columns, as for [`Matrix::block`].
    pub fn block(&mut self, rows: Range<usize>, columns: Range<usize>) -> MatrixMut<'_, T> {
        let whole = MatrixMut { borrow: PhantomData, ..*self };
        let strip = whole.split_at_row(rows.end).0.split_at_row(rows.start).1;
        strip.split_at_column(columns.end).0.split_at_column(columns.start).1
    }

    /// Each row in turn.
    pub fn rows_mut(&mut self) -> impl Iterator<Item = &mut [T]> {
        let Self { start, columns, stride, .. } = *self;
        (0..self.rows).map(move |row| match columns {
            0 => &mut [],
            // SAFETY: the view owns this row, `self` stays borrowed, and `stride ≥ columns` keeps rows apart.
            _ => unsafe { core::slice::from_raw_parts_mut(start.add(row * stride), columns) },
        })
    }

    /// As many whole rows as `data` holds. `columns` is not zero.
    pub(crate) fn whole(data: &'a mut [T], columns: usize) -> Self {
        Self {
            start: data.as_mut_ptr(),
            rows: data.len() / columns,
            columns,
            stride: columns,
            borrow: PhantomData,
        }
    }
}

#[cfg(all(feature = "std", any(target_arch = "x86_64", target_arch = "aarch64")))]
impl<'a, T: 'static> MatrixMut<'a, T> {
    /// This matrix under another name for its own element type.
    pub(super) fn cast<U: 'static>(self) -> MatrixMut<'a, U> {
        assert_eq!(core::any::TypeId::of::<T>(), core::any::TypeId::of::<U>());
        let Self { start, rows, columns, stride, .. } = self;
        MatrixMut { start: start.cast(), rows, columns, stride, borrow: PhantomData }
    }
}

impl<'a, T: bytemuck::Pod> Matrix<'a, T> {
    /// This matrix under another name for its own element type.
    pub(crate) fn cast<U: bytemuck::Pod>(self) -> Matrix<'a, U> {
        let Self { data, rows, columns, row_stride, column_stride } = self;
        Matrix { data: bytemuck::cast_slice(data), rows, columns, row_stride, column_stride }
    }

    /// Into rows that follow each other.
    pub(crate) fn copy_to(self, target: &mut [T]) {
        for (row, target) in target.chunks_exact_mut(self.columns.max(1)).take(self.rows).enumerate() {
            let source = &self.data[row * self.row_stride..];
            if self.column_stride == 1 {
                target.copy_from_slice(&source[..self.columns]);
            } else {
                target
                    .iter_mut()
                    .zip(source.iter().step_by(self.column_stride))
                    .for_each(|(target, source)| *target = *source);
            }
        }
    }
}
