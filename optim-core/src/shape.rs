use core::fmt;

use crate::error::Error;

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
    /// `Stack` wherever there are fewer than three axes.
    axes: Axes,
}

/// What a tensor of three or more axes is. Its sizes cannot tell, and Muon's and Adafactor's steps depend on it.
///
/// ```
/// use optim_core::{Axes, Shape};
///
/// let experts = Shape::with_axes(&[4, 32, 32], Axes::Stack)?;
/// assert_eq!((experts.matrices(), experts.rows(), experts.columns()), (4, 32, 32));
/// let kernel = Shape::with_axes(&[256, 128, 3, 3], Axes::Convolution)?;
/// assert_eq!((kernel.matrices(), kernel.rows(), kernel.columns()), (1, 256, 1152));
/// # Ok::<(), optim_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Axes {
    /// Matrices in the last two axes, such as experts or heads.
    Stack,
    /// A kernel `[outputs, inputs, height, …]`, which is the one matrix `[outputs, the rest]` whatever
    /// Muon's [`Layout`](crate::Layout). For JAX's order, pass the matrix `[the rest, outputs]` yourself.
    Convolution,
    /// Not known, as when an adapter sees only a framework's sizes. Muon refuses it, and Adafactor takes it
    /// for a convolution kernel.
    Unstated,
}

impl Shape {
    /// The last two axes are the matrix, and any before them are the stack. No axis is a scalar.
    ///
    /// A convolution kernel needs [`with_axes`](Self::with_axes).
    pub fn new(axes: &[usize]) -> Result<Self, Error> {
        Self::with_axes(axes, Axes::Stack)
    }

    /// A tensor of these sizes. With fewer than three, `axes` makes no difference.
    pub fn with_axes(sizes: &[usize], axes: Axes) -> Result<Self, Error> {
        // Empty axes count as 1 here, so that no partial product can overflow later.
        let bound = sizes.iter().try_fold(1_usize, |count, &axis| count.checked_mul(axis.max(1)));
        if bound.is_none_or(|count| count > MOST_ELEMENTS) {
            return Err(Error::ShapeTooLarge);
        }
        let scalar = Self { matrices: 1, rows: 1, columns: 1, is_vector: true, axes: Axes::Stack };
        Ok(match *sizes {
            [] => scalar,
            [rows] => Self { rows, ..scalar },
            [rows, ref rest @ ..] if rest.len() > 1 && axes != Axes::Stack => {
                Self { rows, columns: rest.iter().product(), is_vector: false, axes, ..scalar }
            }
            [ref stack @ .., rows, columns] => {
                Self { matrices: stack.iter().product(), rows, columns, is_vector: false, ..scalar }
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

    pub(crate) fn axes(self) -> Axes {
        self.axes
    }

    /// The shape as saved state knows it, where a kernel is its matrix.
    #[cfg(feature = "save")]
    pub(crate) fn as_saved(self) -> Self {
        Self { axes: Axes::Stack, ..self }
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
