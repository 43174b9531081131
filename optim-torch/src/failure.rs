//! Errors on their way to Python.

use pyo3::PyErr;
use pyo3::exceptions::{PyMemoryError, PyValueError};

pub struct Failure(PyErr);

pub type Result<T> = std::result::Result<T, Failure>;

pub fn refuse<T>(cause: &'static str) -> Result<T> {
    Err(Failure(PyValueError::new_err(cause)))
}

impl From<optim_core::Error> for Failure {
    fn from(error: optim_core::Error) -> Self {
        Self(match error {
            optim_core::Error::OutOfMemory { .. } => PyMemoryError::new_err(error.to_string()),
            _ => PyValueError::new_err(error.to_string()),
        })
    }
}

impl From<PyErr> for Failure {
    fn from(error: PyErr) -> Self {
        Self(error)
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        failure.0
    }
}
