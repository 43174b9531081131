//! The operands of a matmul.

use std::ops::Range;

use optim_core::Error as CoreError;

use crate::error::Result;
use crate::{Dtype, Kernel, Tensor, Word};

pub(crate) const STACK: usize = 0;
pub(crate) const ROWS: usize = 1;
pub(crate) const COLUMNS: usize = 2;

/// A strided view of a tensor as a stack of matrices, often of one.
#[derive(Clone, Debug)]
pub struct Matrix {
    /// Starts at the first element, and holds them all.
    pub(crate) tensor: Tensor,
    pub(crate) sizes: [usize; 3],
    pub(crate) strides: [usize; 3],
}

impl Matrix {
    /// The row-major matrix at the front of `tensor`.
    pub fn new(tensor: &Tensor, rows: usize, columns: usize) -> Result<Self> {
        Self::strided(tensor, [1, rows, columns], [0, columns, 1])
    }

    /// Matrices, rows and columns in these numbers and this far apart. A stride of 0 repeats. In blocks, strides count the padding.
    pub fn strided(tensor: &Tensor, sizes: [usize; 3], strides: [usize; 3]) -> Result<Self> {
        tensor.require(&[Dtype::F32, Dtype::Bf16, Dtype::Q8], "a matrix must be f32, bf16 or blocks")?;
        let matrix = Self { tensor: tensor.clone(), sizes, strides };
        CoreError::check_length("matrix", matrix.extent(), matrix.extent().min(tensor.len))?;
        Ok(matrix)
    }

    /// Each matrix transposed, without a copy.
    #[must_use]
    pub fn transposed(mut self) -> Self {
        self.sizes.swap(ROWS, COLUMNS);
        self.strides.swap(ROWS, COLUMNS);
        self
    }

    pub(crate) fn reach(&self, axis: usize) -> usize {
        self.sizes[axis].saturating_sub(1).saturating_mul(self.strides[axis])
    }

    pub(crate) fn extent(&self) -> usize {
        if self.sizes.contains(&0) {
            0
        } else {
            [STACK, ROWS, COLUMNS].into_iter().fold(1, |extent, axis| self.reach(axis).saturating_add(extent))
        }
    }

    pub(crate) fn narrowed(&self, axis: usize, range: Range<usize>) -> Self {
        let mut part =
            Self { tensor: self.tensor.slice(range.start * self.strides[axis]..usize::MAX), ..*self };
        part.sizes[axis] = range.len();
        part
    }

    /// The stretch from its first element to its last.
    pub(crate) fn reached(&self) -> Tensor {
        self.tensor.slice(0..self.extent())
    }

    /// Whether both are single f32 matrices that take different columns of the same rows.
    pub(crate) fn lies_beside(&self, other: &Self) -> bool {
        let row = self.strides[ROWS] as u64;
        let is_strip =
            |matrix: &Self| matrix.sizes[STACK] == 1 && matrix.strides[ROWS..] == [row as usize, 1];
        if row == 0 || !is_strip(self) || !is_strip(other) {
            return false;
        }
        let [own, others] = [self, other].map(|matrix| matrix.tensor.offset() / 4 % row);
        let gap = (others + row - own) % row;
        gap >= self.sizes[COLUMNS] as u64 && gap + other.sizes[COLUMNS] as u64 <= row
    }
}

/// A last step for each element of a product.
#[derive(Clone, Debug)]
pub(crate) struct Finish {
    pub kernel: &'static Kernel,
    /// Laid out as the output is.
    pub beside: Matrix,
    pub words: [Word; 4],
}

/// `scale·left·right` for each pair of two stacks, to be recorded by [`Gpu::matmul`](crate::Gpu::matmul).
#[derive(Clone, Debug)]
pub struct Matmul {
    pub(crate) left: Matrix,
    /// Transposed, so that its last axis is the inner one too.
    pub(crate) right: Matrix,
    pub(crate) scale: f32,
    pub(crate) adds: bool,
    pub(crate) finish: Option<(&'static Kernel, Tensor, [f32; 4])>,
}

impl Matmul {
    /// `left·right`, which will overwrite the output.
    pub fn new(left: Matrix, right: Matrix) -> Self {
        Self { left, right: right.transposed(), scale: 1.0, adds: false, finish: None }
    }

    /// Multiplies the product by `scale`.
    #[must_use]
    pub fn scaled(self, scale: f32) -> Self {
        Self { scale, ..self }
    }

    /// Chooses whether the product is added to the output, or overwrites it.
    #[must_use]
    pub fn added(self, adds: bool) -> Self {
        Self { adds, ..self }
    }

    /// Passes each element through `kernel`, which is [`after_matmul`](Kernel::after_matmul), on its way out.
    ///
    /// `beside` is f32, and laid out as the output is.
    #[must_use]
    pub fn finished_by(self, kernel: &'static Kernel, beside: &Tensor, parameters: [f32; 4]) -> Self {
        Self { finish: Some((kernel, beside.clone(), parameters)), ..self }
    }
}
