//! The route for any other device: the rules in PyTorch's operators, which `smallbatch._operators` calls.

use std::cell::RefCell;
use std::sync::{Arc, Mutex, PoisonError};

use optim_core::backend::MOST_SLOTS;
use optim_core::operators::{Composed, Format, Operand, Operation, Operators};
use pyo3::call::PyCallArgs;
use pyo3::prelude::*;
use pyo3::sync::MutexExt;
use pyo3::types::PyFloat;

use crate::failure::{Failure, Result, refuse};
use crate::job::Job;

/// A format reaches Python as its place in this list.
const FORMATS: [Format; 4] = [Format::F64, Format::F32, Format::Bf16, Format::F16];

fn code(format: Format) -> usize {
    FORMATS.iter().take_while(|&&other| other != format).count()
}

type Tensor = Arc<Py<PyAny>>;

struct Library {
    helpers: Py<PyAny>,
    /// That of the shard which is being stepped.
    all_reduce: RefCell<Option<Py<PyAny>>>,
}

impl Library {
    fn call<'py>(
        &self,
        python: Python<'py>,
        method: &str,
        arguments: impl PyCallArgs<'py>,
    ) -> PyResult<Bound<'py, PyAny>> {
        self.helpers.bind(python).call_method1(method, arguments)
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

    fn all_reduce(&self, tensor: &Tensor) -> Result<Tensor> {
        let Some(all_reduce) = &*self.all_reduce.borrow() else { return refuse("a shard needs its ranks") };
        Python::attach(|py| Ok(all_reduce.call1(py, (&**tensor,))?.into()))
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
        let library = || Library { helpers: library.clone().unbind(), all_reduce: None.into() };
        Self((Composed::new(library()), Composed::new(library())).into())
    }

    /// The new values of `tensors`, which are the weights, the ledger and the buffers. None of them is written.
    fn step(
        &self,
        python: Python<'_>,
        job: &Job,
        tensors: [Option<Py<PyAny>>; 2 + MOST_SLOTS],
        gradient: Py<PyAny>,
        all_reduce: Option<Py<PyAny>>,
    ) -> Result<[Option<Py<PyAny>>; 2 + MOST_SLOTS]> {
        let (single, double) = &mut *self.0.lock_py_attached(python).unwrap_or_else(PoisonError::into_inner);
        let (mut tensors, gradient) = (tensors.map(|tensor| tensor.map(Arc::new)), &Arc::new(gradient));
        let [Some(weights), ledger, buffers @ ..] = tensors.each_mut().map(Option::as_mut) else {
            return refuse("a tensor is missing");
        };
        let is_double = single.operators().describe(weights).1 == Some(Format::F64);
        if is_double { double.operators() } else { single.operators() }.all_reduce.replace(all_reduce);
        let result = match is_double {
            true => job.run(double, weights, gradient, buffers, ledger),
            false => job.run(single, weights, gradient, buffers, ledger),
        };
        // It would keep the parameter alive.
        _ = [single.operators(), double.operators()].map(|library| library.all_reduce.take());
        result.map(|()| tensors.map(|tensor| tensor.map(|tensor| tensor.clone_ref(python))))
    }
}
