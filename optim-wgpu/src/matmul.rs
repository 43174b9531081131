//! Matmuls, for Muon and for gradients made on demand.

use optim_core::Error as CoreError;

use crate::deferred::Tiled;
use crate::error::{Error, Result};
use crate::matrix::{COLUMNS, Finish, ROWS, STACK};
use crate::{Dtype, Gpu, Matmul, Matrix, Word};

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
    /// Any of the three may be larger than a binding. Two products in a row share a dispatch, unless one needs the other.
    pub fn matmul(&mut self, product: &Matmul, out: &Matrix) -> Result<()> {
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
        let finish = product.finish.as_ref().map(|(kernel, beside, parameters)| {
            beside.require(&[Dtype::F32], "what stands beside a product must be f32")?;
            if !kernel.is_matmul() {
                return Err(Error::Tensor("the kernel that finishes a product must be `after_matmul`"));
            }
            let beside = Matrix::strided(beside, out.sizes, out.strides)?;
            Ok(Finish { kernel, beside, words: parameters.map(Word::from) })
        });
        let Matmul { left, right, scale, adds, .. } = product.clone();
        self.multiply_in_parts(Tiled {
            left,
            right,
            out: out.clone(),
            scale,
            adds,
            finish: finish.transpose()?,
        })
    }

    fn multiply_in_parts(&mut self, whole: Tiled) -> Result<()> {
        let matrices = [&whole.left, &whole.right, &whole.out];
        let too_large = (0..3).find(|&which| matrices[which].extent() > self.most_bound());
        let mut cut = match too_large {
            Some(which) => CUTS
                .into_iter()
                .max_by_key(|cut| cut[which].map_or(0, |axis| matrices[which].reach(axis)))
                .unwrap_or(CUTS[0]),
            None if whole.parts(self.most_bound()).is_none() => CUTS[if whole.summed() > 1 { 0 } else { 3 }],
            None => return self.schedule(whole),
        };
        if cut == CUTS[0] && whole.out.sizes[STACK] == 1 {
            cut[2] = None;
        }
        let size = cut[0].map_or(whole.right.sizes[ROWS], |axis| whole.left.sizes[axis]);
        // Where both halves write the whole output, the second adds to the first, and only it is finished.
        let are_terms = cut[2].is_none();
        for (half, is_second) in [(0..size / 2, false), (size / 2..size, true)] {
            let part = |matrix: &Matrix, which: usize| {
                cut[which].map_or_else(|| matrix.clone(), |axis| matrix.narrowed(axis, half.clone()))
            };
            let [left, right, out] = [0, 1, 2].map(|which| part(matrices[which], which));
            let finish = whole.finish.as_ref().filter(|_| is_second || !are_terms);
            let finish = finish.map(|finish| Finish { beside: part(&finish.beside, 2), ..*finish });
            let adds = whole.adds || (is_second && are_terms);
            self.multiply_in_parts(Tiled { left, right, out, scale: whole.scale, adds, finish })?;
        }
        Ok(())
    }
}
