//! A tensor's shape, as the rules see it.

use optim_core::Axes;
use pyo3::prelude::*;

use crate::failure::Result;

#[pyclass(frozen)]
pub struct Shape(pub optim_core::Shape);

#[pymethods]
impl Shape {
    #[new]
    fn new(sizes: Vec<usize>, axes: Option<&str>) -> Result<Self> {
        let axes = match axes {
            Some("stack") => Axes::Stack,
            Some(_) => Axes::Convolution,
            None => Axes::Unstated,
        };
        Ok(Self(optim_core::Shape::with_axes(&sizes, axes)?))
    }

    /// The matrices, their rows and their columns.
    #[getter]
    fn sizes(&self) -> (usize, usize, usize) {
        (self.0.matrices(), self.0.rows(), self.0.columns())
    }
}
