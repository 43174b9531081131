//! Matrix products, for Muon and for gradients made on demand.

use std::ops::Range;

use optim_core::Error as CoreError;

use crate::error::Result;
use crate::kernels::PRODUCT;
use crate::{Dtype, Gpu, Tensor, Word, words};

/// The inner dimension of one dispatch. Mesa's software driver ends a shader's loops, in silence, after
/// 65,535 iterations in all, and a long dispatch risks a real driver's watchdog.
const MOST_DEPTH: usize = 8192;
const TILE: usize = 64;

const STACK: usize = 0;
const ROWS: usize = 1;
const COLUMNS: usize = 2;

/// A strided view of a tensor as a stack of matrices, often of one.
#[derive(Clone, Debug)]
pub struct Matrix {
    /// Starts at the first element, and holds them all.
    tensor: Tensor,
    sizes: [usize; 3],
    strides: [usize; 3],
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

    fn reach(&self, axis: usize) -> usize {
        self.sizes[axis].saturating_sub(1).saturating_mul(self.strides[axis])
    }

    fn extent(&self) -> usize {
        if self.sizes.contains(&0) {
            0
        } else {
            [STACK, ROWS, COLUMNS].into_iter().fold(1, |extent, axis| self.reach(axis).saturating_add(extent))
        }
    }

    fn narrowed(&self, axis: usize, range: Range<usize>) -> Self {
        let mut part =
            Self { tensor: self.tensor.slice(range.start * self.strides[axis]..usize::MAX), ..*self };
        part.sizes[axis] = range.len();
        part
    }

    fn stride_words(&self) -> [Word; 4] {
        words![self.strides[STACK], self.strides[ROWS], self.strides[COLUMNS], 0_u32]
    }
}

/// `scale·left·right` for each pair of two stacks, to be recorded by [`Gpu::multiply`].
#[derive(Clone, Debug)]
pub struct Product {
    left: Matrix,
    /// Transposed, so that its last axis is the inner one too.
    right: Matrix,
    scale: f32,
    adds: bool,
}

impl Product {
    /// `left·right`, which will overwrite the output.
    pub fn new(left: Matrix, right: Matrix) -> Self {
        Self { left, right: right.transposed(), scale: 1.0, adds: false }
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
}

/// For each way to cut a product in two: the axis that it cuts in `left`, `right` and the output.
const CUTS: [[Option<usize>; 3]; 4] = [
    [Some(STACK), Some(STACK), Some(STACK)],
    [Some(ROWS), None, Some(ROWS)],
    [None, Some(ROWS), Some(COLUMNS)],
    [Some(COLUMNS), Some(COLUMNS), None],
];

impl Gpu {
    /// Records `product` into `out`, which is f32. If `out` is one matrix, it gets the sum over the stack.
    ///
    /// Any of the three may be larger than a binding.
    pub fn multiply(&mut self, product: &Product, out: &Matrix) -> Result<()> {
        let (left, right) = (product.left.sizes, product.right.sizes);
        out.tensor.require(&[Dtype::F32], "a product must be f32")?;
        CoreError::check_length("right factor's stack", left[STACK], right[STACK])?;
        CoreError::check_length("right factor's columns", left[COLUMNS], right[COLUMNS])?;
        CoreError::check_length(
            "product's stack",
            if out.sizes[STACK] == 1 { 1 } else { left[STACK] },
            out.sizes[STACK],
        )?;
        CoreError::check_length("product's columns", left[ROWS], out.sizes[ROWS])?;
        CoreError::check_length("product's rows", right[ROWS], out.sizes[COLUMNS])?;
        self.multiply_in_parts([&product.left, &product.right, out], product.scale, product.adds)
    }

    fn multiply_in_parts(&mut self, matrices: [&Matrix; 3], scale: f32, adds: bool) -> Result<()> {
        let [left, right, out] = matrices;
        let ([stack, rows, columns], depth) = (out.sizes, left.sizes[COLUMNS]);
        let summed = if stack == 1 { left.sizes[STACK] } else { 1 };
        let too_large = (0..3).find(|&which| matrices[which].extent() > self.most_bound());
        let mut cut = match too_large {
            Some(which) => CUTS
                .into_iter()
                .max_by_key(|cut| cut[which].map_or(0, |axis| matrices[which].reach(axis)))
                .unwrap_or(CUTS[0]),
            None if summed.saturating_mul(depth.next_multiple_of(16)) > MOST_DEPTH => {
                CUTS[if summed > 1 { 0 } else { 3 }]
            }
            None => {
                let sizes = words![rows, columns, depth, summed, scale, adds];
                let parameters =
                    [&left.stride_words()[..], &right.stride_words(), &out.stride_words(), &sizes].concat();
                let tensors = matrices.map(|matrix| matrix.tensor.slice(0..matrix.extent()));
                return self.dispatch(
                    &PRODUCT,
                    &parameters,
                    &tensors.each_ref(),
                    stack * rows.div_ceil(TILE) * columns.div_ceil(TILE),
                );
            }
        };
        if cut == CUTS[0] && stack == 1 {
            cut[2] = None;
        }
        let size = cut[0].map_or(right.sizes[ROWS], |axis| left.sizes[axis]);
        for (half, is_second) in [(0..size / 2, false), (size / 2..size, true)] {
            let parts = [0, 1, 2].map(|which| {
                cut[which].map_or_else(
                    || matrices[which].clone(),
                    |axis| matrices[which].narrowed(axis, half.clone()),
                )
            });
            self.multiply_in_parts(parts.each_ref(), scale, adds || (is_second && cut[2].is_none()))?;
        }
        Ok(())
    }
}
