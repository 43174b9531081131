//! A weight as a linear map on the GPU, in the terms of optim-wgpu's stacks of matrices.

use std::ops::Range;

use optim_wgpu::{Error, Gpu, Matmul, Matrix, Tensor};

use crate::model::{Storage, WeightSpec};

/// A row-major buffer of activations.
#[derive(Clone)]
pub struct Rows {
    pub tensor: Tensor,
    pub rows: usize,
    pub columns: usize,
}

impl Rows {
    pub fn slice(&self, rows: Range<usize>) -> Tensor {
        self.tensor.slice(rows.start * self.columns..rows.end * self.columns)
    }

    pub fn matrix(&self) -> Result<Matrix, Error> {
        Matrix::new(&self.tensor, self.rows, self.columns)
    }

    /// This matrix's rows, from the column `first` on. Only strips of it may be taken.
    fn without_columns(&self, first: usize) -> Self {
        Self { tensor: self.tensor.slice(first..usize::MAX), ..*self }
    }

    /// `count` strips of `width` columns from the column `first` on, each `step` after the last.
    fn strips(&self, first: usize, width: usize, count: usize, step: usize) -> Result<Matrix, Error> {
        Matrix::strided(
            &self.tensor.slice(first..usize::MAX),
            [count, self.rows, width],
            [step, self.columns, 1],
        )
    }
}

pub struct Linear<'a> {
    pub spec: &'a WeightSpec,
}

impl Linear<'_> {
    /// The matrices that stand side by side, and the inputs and outputs of each.
    fn sizes(&self) -> [usize; 3] {
        let shape = self.spec.shape;
        match self.spec.storage {
            Storage::InOut => [1, shape.total_rows(), shape.columns()],
            Storage::OutIn => [1, shape.columns(), shape.total_rows()],
            Storage::Heads => [shape.matrices(), shape.rows(), shape.columns()],
        }
    }

    fn maps(&self, weights: &Tensor) -> Result<Matrix, Error> {
        let (sizes @ [_, inputs, _], row) = (self.sizes(), super::weights::row_len(self.spec, weights));
        Matrix::strided(
            weights,
            sizes,
            if self.spec.storage == Storage::OutIn { [0, 1, row] } else { [inputs * row, row, 1] },
        )
    }

    /// The matmul, and where it goes.
    pub fn forward(&self, weights: &Tensor, input: &Rows, output: &Rows) -> Result<(Matmul, Matrix), Error> {
        let [count, inputs, outputs] = self.sizes();
        let product = Matmul::new(input.strips(0, inputs, count, 0)?, self.maps(weights)?);
        Ok((product, output.strips(self.spec.outputs.start, outputs, count, outputs)?))
    }

    pub fn backward(
        &self,
        weights: &Tensor,
        d_output: &Rows,
        d_input: &Rows,
    ) -> Result<(Matmul, Matrix), Error> {
        let [count, _, outputs] = self.sizes();
        let d_outputs = d_output.strips(self.spec.outputs.start, outputs, count, outputs)?;
        Ok((Matmul::new(d_outputs, self.maps(weights)?.transposed()), d_input.matrix()?))
    }

    /// Writes these rows of the stored tensor's gradient into `block`.
    pub fn fill_gradient(
        &self,
        gpu: &mut Gpu,
        input: &Rows,
        d_output: &Rows,
        rows: Range<usize>,
        block: &Tensor,
    ) -> Result<(), Error> {
        let (d_output, [_, inputs, outputs]) =
            (&d_output.without_columns(self.spec.outputs.start), self.sizes());
        let (left, right, height) = if self.spec.storage == Storage::OutIn {
            (d_output, input, outputs)
        } else {
            (input, d_output, inputs)
        };
        let (columns, mut row) = (self.spec.shape.columns(), rows.start);
        while row < rows.end {
            // Whole matrices go together, and a part of one alone.
            let (matrix, within) = (row / height, row % height);
            let part = (height - within).min(rows.end - row);
            let count = if part == height { (rows.end - row) / height } else { 1 };
            let product = Matmul::new(
                left.strips(within, part, count, 0)?.transposed(),
                right.strips(matrix * columns, columns, count, columns)?,
            );
            let target = block.slice((row - rows.start) * columns..usize::MAX);
            gpu.matmul(
                &product,
                &Matrix::strided(&target, [count, part, columns], [part * columns, columns, 1])?,
            )?;
            row += count * part;
        }
        Ok(())
    }
}
