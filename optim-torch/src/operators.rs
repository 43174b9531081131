//! The route for any other device: the rules in PyTorch's operators, which `smallbatch._operators` calls.

use std::cell::RefCell;
use std::sync::{Arc, Mutex, PoisonError};

use optim_core::backend::MOST_SLOTS;
use optim_core::cpu::Real;
use optim_core::operators::{Composed, Format, Fused, MuonMember, Operand, Operation, Operators};
use pyo3::call::PyCallArgs;
use pyo3::prelude::*;
use pyo3::sync::MutexExt;
use pyo3::types::PyFloat;

use crate::failure::{Failure, Result, refuse};
use crate::job::Job;
use crate::table::muon_scalars;

/// A format reaches Python as its place in this list.
const FORMATS: [Format; 4] = [Format::F64, Format::F32, Format::Bf16, Format::F16];

fn code(format: Format) -> usize {
    FORMATS.iter().take_while(|&&other| other != format).count()
}

type Tensor = Arc<Py<PyAny>>;

struct Library {
    helpers: Py<PyAny>,
    piece_len: usize,
    /// That of the shard which is being stepped.
    all_reduce: RefCell<Option<Py<PyAny>>>,
    /// Those of the tensors that are being stepped, by the address of each.
    bounds: RefCell<Vec<(usize, [f64; 2])>>,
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

    const FUSES: bool = true;

    fn describe(&self, tensor: &Tensor) -> (usize, Option<Format>) {
        let described =
            Python::attach(|py| self.call(py, "describe", (&**tensor,))?.extract::<(usize, usize)>());
        // What is no tensor is refused as one of an unknown type.
        described.map_or((0, None), |(len, code)| (len, FORMATS.get(code).copied()))
    }

    fn apply(&self, operation: Operation<'_, Tensor>, sizes: [usize; 3]) -> Result<Tensor> {
        Python::attach(|py| Ok(self.compute(py, operation, sizes)?.unbind().into()))
    }

    fn apply_fused(&self, operation: Fused<'_, Tensor>) -> Result<Tensor> {
        Python::attach(|py| {
            let of = |tensor: &Tensor| tensor.bind(py).clone();
            let result = match operation {
                Fused::AddScaled(a, b, factor) => self.call(py, "add_scaled", (of(a), of(b), factor)),
                Fused::AddQuotient(a, b, c, factor) => {
                    self.call(py, "add_quotient", (of(a), of(b), of(c), factor))
                }
                Fused::Lerp(a, b, weight) => of(a).call_method1("lerp", (of(b), weight)),
                Fused::Shrink(a, limit) => of(a).call_method1("hardshrink", (limit,)),
                Fused::SumOfSquares(a, axis) => self.call(py, "sum_of_squares", (of(a), axis)),
                Fused::RoundToBf16(a, noise) => self.call(py, "round_to_bf16", (of(a), of(noise))),
            };
            Ok(result?.unbind().into())
        })
    }

    fn bounds(&self, tensor: &Tensor) -> Option<[f64; 2]> {
        self.bounds.borrow().iter().find(|pair| pair.0 == tensor.as_ptr().addr()).map(|pair| pair.1)
    }

    fn piece_len(&self) -> usize {
        self.piece_len
    }

    fn assign_part(&self, target: &mut Tensor, start: usize, value: Tensor) -> Result<()> {
        Python::attach(|py| Ok(self.call(py, "assign_part", (&**target, start, &*value)).map(drop)?))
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

/// The weights, the gradient, the buffers and the ledger.
const TENSORS: usize = 3 + MOST_SLOTS;
type Objects = [Option<Py<PyAny>>; TENSORS];
type Given = (Py<Job>, Objects, [Option<[f64; 2]>; TENSORS]);

impl Library {
    /// Takes a step's tensors, and notes their bounds.
    fn admit(&self, (job, tensors, bounds): Given) -> (Py<Job>, [Option<Tensor>; TENSORS]) {
        let known = tensors.iter().zip(bounds).filter_map(|(tensor, bounds)| tensor.as_ref().zip(bounds));
        self.bounds.borrow_mut().extend(known.map(|(tensor, bounds)| (tensor.as_ptr().addr(), bounds)));
        (job, tensors.map(|tensor| tensor.map(Arc::new)))
    }

    /// The function would keep its parameter alive, and the addresses will be used again.
    fn forget(&self) {
        _ = (self.all_reduce.take(), self.bounds.take());
    }
}

fn objects(python: Python<'_>, tensors: [Option<Tensor>; TENSORS]) -> Objects {
    tensors.map(|tensor| tensor.map(|tensor| tensor.clone_ref(python)))
}

fn step<R: Real>(backend: &mut Composed<Library, R>, given: Given) -> Result<[Option<Tensor>; TENSORS]> {
    let (job, mut tensors) = backend.operators().admit(given);
    let result = match tensors.each_mut().map(Option::as_mut) {
        [Some(weights), Some(gradient), buffers @ .., ledger] => {
            job.get().run(backend, weights, &*gradient, buffers, ledger)
        }
        _ => refuse("a tensor is missing"),
    };
    backend.operators().forget();
    result.map(|()| tensors)
}

fn muon_together(
    backend: &Composed<Library>,
    steps: &mut [(Py<Job>, [Option<Tensor>; TENSORS])],
) -> Result<()> {
    let scalars = steps.iter().map(|(job, _)| muon_scalars(job.get())).collect::<Result<Vec<_>>>()?;
    let Some(shape) = steps.first().map(|(job, _)| job.get().plan.shape) else { return Ok(()) };
    let members = steps.iter_mut().zip(&scalars).map(|((_, tensors), scalars)| {
        let [Some(weights), Some(gradient), momentum, .., ledger] = tensors.each_mut().map(Option::as_mut)
        else {
            return refuse("a tensor is missing");
        };
        Ok(MuonMember { weights, gradient, momentum, ledger, scalars })
    });
    backend.muon_together(shape, members.collect::<Result<_>>()?)
}

/// The backends of one device.
#[pyclass(frozen)]
pub struct Composer(Mutex<(Composed<Library, f32>, Composed<Library, f64>)>);

#[pymethods]
impl Composer {
    #[new]
    fn new(library: &Bound<'_, PyAny>, piece_len: usize) -> Self {
        let library = || Library {
            helpers: library.clone().unbind(),
            piece_len,
            all_reduce: None.into(),
            bounds: RefCell::default(),
        };
        Self((Composed::new(library()), Composed::new(library())).into())
    }

    /// The new values of the tensors. One that is stepped in pieces is written in place, and no other is written.
    fn step(&self, python: Python<'_>, given: Given, all_reduce: Option<Py<PyAny>>) -> Result<Objects> {
        let (single, double) = &mut *self.0.lock_py_attached(python).unwrap_or_else(PoisonError::into_inner);
        let Some(weights) = &given.1[0] else { return refuse("a tensor is missing") };
        let is_double = single.operators().describe(&weights.clone_ref(python).into()).1 == Some(Format::F64);
        if is_double { double.operators() } else { single.operators() }.all_reduce.replace(all_reduce);
        Ok(objects(python, if is_double { step(double, given) } else { step(single, given) }?))
    }

    /// `step` for tensors of one shape under one Muon, with state in f32.
    fn muon_together(&self, python: Python<'_>, given: Vec<Given>) -> Result<Vec<Objects>> {
        let (single, _) = &*self.0.lock_py_attached(python).unwrap_or_else(PoisonError::into_inner);
        let mut steps: Vec<_> = given.into_iter().map(|given| single.operators().admit(given)).collect();
        let result = muon_together(single, &mut steps);
        single.operators().forget();
        result.map(|()| steps.into_iter().map(|(_, tensors)| objects(python, tensors)).collect())
    }
}
