//! The route for any other device: the rules in PyTorch's operators, which `smallbatch._operators` calls.

use std::sync::{Arc, Mutex, PoisonError};

use optim_core::backend::MOST_SLOTS;
use optim_core::operators::{Composed, Format, Operand, Operation, Operators};
use pyo3::call::PyCallArgs;
use pyo3::prelude::*;
use pyo3::sync::MutexExt;
use pyo3::types::PyFloat;

use crate::counters::Counted;
use crate::failure::{Failure, Result};
use crate::job::Job;

/// A format reaches Python as its place in this list.
const FORMATS: [Format; 4] = [Format::F64, Format::F32, Format::Bf16, Format::F16];

fn code(format: Format) -> usize {
    FORMATS.iter().take_while(|&&other| other != format).count()
}

type Tensor = Arc<Py<PyAny>>;

struct Library(Py<PyAny>);

impl Library {
    fn call<'py>(
        &self,
        python: Python<'py>,
        method: &str,
        arguments: impl PyCallArgs<'py>,
    ) -> PyResult<Bound<'py, PyAny>> {
        self.0.bind(python).call_method1(method, arguments)
    }

    fn compute<'py>(
        &self,
        py: Python<'py>,
        operation: Operation<'_, Tensor>,
        sizes: [usize; 3],
    ) -> PyResult<Bound<'py, PyAny>> {
        let of = |tensor: &Tensor| tensor.bind(py).clone();
        let either = |operand| match operand {
            Operand::Tensor(tensor) => of(tensor),
            Operand::Number(number) => PyFloat::new(py, number).into_any(),
        };
        match operation {
            Operation::Zeros(_, format) => self.call(py, "zeros", (sizes, code(format))),
            Operation::Reshaped(a, _) => of(a).call_method1("reshape", (sizes,)),
            Operation::Part(a, range) => of(a).call_method1("narrow", (2, range.start, range.len())),
            Operation::Concatenated(parts) => {
                self.call(py, "concatenate", (parts.iter().map(of).collect::<Vec<_>>(),))
            }
            Operation::Transposed(a) => of(a).getattr("mT"),
            Operation::Cast(a, format) => self.call(py, "cast", (of(a), code(format))),
            Operation::Add(a, b) => of(a).add(either(b)),
            Operation::Subtract(a, b) => of(a).sub(of(b)),
            Operation::Multiply(a, b) => of(a).mul(either(b)),
            Operation::Divide(a, b) => of(a).div(of(b)),
            Operation::Abs(a) => of(a).call_method0("abs"),
            Operation::Sqrt(a) => of(a).call_method0("sqrt"),
            Operation::Floor(a) => of(a).call_method0("floor"),
            Operation::WhereLess(a, than, then, otherwise) => self.call(
                py,
                "where",
                (of(a).call_method1("lt", (either(than),))?, either(then), of(otherwise)),
            ),
            Operation::WhereGreater(a, than, then, otherwise) => self.call(
                py,
                "where",
                (of(a).call_method1("gt", (either(than),))?, either(then), of(otherwise)),
            ),
            Operation::Sum(a, axis) => of(a).call_method1("sum", (axis, true)),
            Operation::Max(a, axis) => of(a).call_method1("amax", (axis, true)),
            Operation::Matmul(a, b) => self.call(py, "matmul", (of(a), of(b))),
        }
    }
}

impl Operators for Library {
    type Tensor = Tensor;
    type Error = Failure;

    fn describe(&self, tensor: &Tensor) -> (usize, Option<Format>) {
        let described =
            Python::attach(|py| self.call(py, "describe", (&**tensor,))?.extract::<(usize, usize)>());
        // What is no tensor is refused as one of an unknown type.
        described.map_or((0, None), |(len, code)| (len, FORMATS.get(code).copied()))
    }

    fn apply(&self, operation: Operation<'_, Tensor>, sizes: [usize; 3]) -> Result<Tensor> {
        Python::attach(|py| Ok(self.compute(py, operation, sizes)?.unbind().into()))
    }

    fn assign(&self, target: &mut Tensor, value: Tensor) -> Result<()> {
        Python::attach(|py| Ok(self.call(py, "assign", (&**target, &*value)).map(drop)?))
    }

    fn upload(&self, values: &[f64], format: Format) -> Result<Tensor> {
        Python::attach(|py| Ok(self.call(py, "upload", (values, code(format)))?.unbind().into()))
    }

    fn download(&self, tensor: &Tensor) -> Result<Vec<f64>> {
        Python::attach(|py| Ok(tensor.bind(py).call_method0("flatten")?.call_method0("tolist")?.extract()?))
    }
}

/// The backends of one device.
#[pyclass(frozen)]
pub struct Composer(Mutex<(Composed<Library, f32>, Composed<Library, f64>)>);

#[pymethods]
impl Composer {
    #[new]
    fn new(library: &Bound<'_, PyAny>) -> Self {
        let library = || Library(library.clone().unbind());
        Self((Composed::new(library()), Composed::new(library())).into())
    }

    /// Steps the weights and the buffers, and returns the new counters.
    fn step(
        &self,
        python: Python<'_>,
        job: &Job,
        weights: Py<PyAny>,
        gradient: Py<PyAny>,
        buffers: [Option<Py<PyAny>>; MOST_SLOTS],
        ledger: Py<PyAny>,
    ) -> Result<Counted> {
        let (single, double) = &mut *self.0.lock_py_attached(python).unwrap_or_else(PoisonError::into_inner);
        let (weights, gradient, buffers) =
            (&mut Arc::new(weights), &Arc::new(gradient), buffers.map(|buffer| buffer.map(Arc::new)));
        match single.operators().describe(weights).1 {
            Some(Format::F64) => job.run(double, weights, gradient, buffers, Some(Arc::new(ledger))),
            _ => job.run(single, weights, gradient, buffers, Some(Arc::new(ledger))),
        }
    }
}
