//! `ndarray`'s arrays as weights and gradients. One that is not in row-major order is stepped through a copy.

use ndarray::{ArrayBase, Data, DataMut, Dimension};

use super::gradient::Gradient;
use super::tensors::{CpuGradient, CpuWeights};
use crate::error::Error;
use crate::shape::Shape;
use crate::simd::Element;

/// A transposed matrix has the right length, so the axes are compared too.
fn check_axes(tensor: &'static str, shape: Shape, sizes: &[usize]) -> Result<(), Error> {
    Error::check_length(tensor, shape.len(), sizes.iter().product())?;
    match *sizes {
        _ if shape.is_vector() || shape.is_empty() => Ok(()),
        [outputs, _, _, ..] if outputs == shape.total_rows() => Ok(()),
        [.., _, columns] => Error::check_length("array's last axis", shape.columns(), columns),
        _ => Ok(()),
    }
}

impl<S: DataMut<Elem: Element>, D: Dimension> CpuWeights for ArrayBase<S, D> {
    type Unit = S::Elem;

    fn check(&self, shape: Shape) -> Result<(), Error> {
        check_axes("weights", shape, self.shape())
    }

    fn with_slice<T>(&mut self, step: impl FnOnce(&mut [S::Elem]) -> T) -> T {
        if let Some(weights) = self.as_slice_mut() {
            return step(weights);
        }
        let mut copy: alloc::vec::Vec<_> = self.iter().copied().collect();
        let result = step(&mut copy);
        self.iter_mut().zip(copy).for_each(|(weight, stepped)| *weight = stepped);
        result
    }
}

impl<S: Data<Elem: Element>, D: Dimension> CpuGradient for ArrayBase<S, D> {
    type Element = S::Elem;

    fn with_gradient<T>(&self, read: impl FnOnce(Gradient<'_, S::Elem>) -> T) -> T {
        read(Gradient::dense(self.as_standard_layout().as_slice().unwrap_or_default()))
    }

    fn check(&self, shape: Shape) -> Result<(), Error> {
        check_axes("gradient", shape, self.shape())
    }
}
