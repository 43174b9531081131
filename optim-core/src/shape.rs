use core::fmt;

use crate::Error;

/// Leaves room to count the bytes of a tensor's state and scratch memory without overflow.
const MOST_ELEMENTS: usize = usize::MAX / 16;

/// What an optimizer needs to know of a tensor: a vector, or a stack of row-major matrices.
///
/// Sparse and on-demand gradients count rows through the whole stack. A vector of `n` elements has
/// `n` rows of one column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Shape {
    matrices: usize,
    rows: usize,
    columns: usize,
    is_vector: bool,
}

impl Shape {
    /// The last two axes are the matrix, and any before them are the stack. No axis is a scalar.
    ///
    /// To treat a convolution kernel `[out, in, h, w]` as one matrix, pass `[out, in * h * w]`.
    pub fn new(axes: &[usize]) -> Result<Self, Error> {
        // Empty axes count as 1 here, so that no partial product can overflow later.
        let bound = axes.iter().try_fold(1_usize, |count, &axis| count.checked_mul(axis.max(1)));
        if bound.is_none_or(|count| count > MOST_ELEMENTS) {
            return Err(Error::ShapeTooLarge);
        }
        Ok(match *axes {
            [] => Self { matrices: 1, rows: 1, columns: 1, is_vector: true },
            [rows] => Self { matrices: 1, rows, columns: 1, is_vector: true },
            [ref stack @ .., rows, columns] => {
                Self { matrices: stack.iter().product(), rows, columns, is_vector: false }
            }
        })
    }

    /// A vector of `len` elements.
    pub fn vector(len: usize) -> Result<Self, Error> {
        Self::new(&[len])
    }

    /// One matrix.
    pub fn matrix(rows: usize, columns: usize) -> Result<Self, Error> {
        Self::new(&[rows, columns])
    }

    /// The number of elements.
    pub fn len(self) -> usize {
        self.total_rows() * self.columns
    }

    /// Whether there are no elements. Stepping such a tensor is allowed, and does nothing.
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// Whether the tensor has fewer than two axes.
    pub fn is_vector(self) -> bool {
        self.is_vector
    }

    /// The number of matrices in the stack.
    pub fn matrices(self) -> usize {
        self.matrices
    }

    /// The rows of each matrix.
    pub fn rows(self) -> usize {
        self.rows
    }

    /// The rows of the whole stack.
    pub fn total_rows(self) -> usize {
        self.matrices * self.rows
    }

    /// The length of a row.
    pub fn columns(self) -> usize {
        self.columns
    }

    pub(crate) fn one_matrix(self) -> Self {
        Self { matrices: 1, ..self }
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self { is_vector: true, rows, .. } => write!(f, "[{rows}]"),
            Self { matrices: 1, rows, columns, .. } => write!(f, "[{rows}, {columns}]"),
            Self { matrices, rows, columns, .. } => write!(f, "[{matrices}, {rows}, {columns}]"),
        }
    }
}
