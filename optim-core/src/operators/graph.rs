//! Tensors with arithmetic operators, so that a rule reads as its formula. The first error waits for the end.

use alloc::vec::Vec;
use core::cell::RefCell;
use core::ops::{Add, Div, Mul, Range, Sub};

use super::composed::Composed;
use super::library::{Format, Operand, Operation, Operators};
use crate::shape::Shape;
use crate::simd::Real;

/// One kernel's use of the library.
pub(super) struct Graph<'b, O: Operators, R> {
    pub backend: &'b Composed<O, R>,
    failure: RefCell<Option<O::Error>>,
}

/// A tensor of three axes, or nothing after an error.
pub(super) struct Value<'g, O: Operators, R> {
    pub graph: &'g Graph<'g, O, R>,
    tensor: Option<O::Tensor>,
    pub sizes: [usize; 3],
}

impl<O: Operators, R> Clone for Value<'_, O, R> {
    fn clone(&self) -> Self {
        Self { tensor: self.tensor.clone(), ..*self }
    }
}

pub(super) fn sizes_of(shape: Shape) -> [usize; 3] {
    if shape.is_vector() { [1, 1, shape.len()] } else { [shape.matrices(), shape.rows(), shape.columns()] }
}

impl<'g, O: Operators, R: Real> Graph<'g, O, R> {
    pub fn on(backend: &'g Composed<O, R>) -> Self {
        Self { backend, failure: RefCell::new(None) }
    }

    /// What came of a call of the library.
    pub fn adopt(&'g self, result: Result<O::Tensor, O::Error>, sizes: [usize; 3]) -> Value<'g, O, R> {
        let tensor = result.map_err(|error| _ = self.failure.borrow_mut().get_or_insert(error)).ok();
        Value { graph: self, tensor, sizes }
    }

    fn apply(&'g self, operation: Option<Operation<'_, O::Tensor>>, sizes: [usize; 3]) -> Value<'g, O, R> {
        let Some(operation) = operation else { return Value { graph: self, tensor: None, sizes } };
        if !matches!(operation, Operation::Reshaped(..) | Operation::Part(..) | Operation::Transposed(..)) {
            self.backend.count(|counts| &mut counts.operations);
        }
        self.adopt(self.backend.operators.apply(operation, sizes), sizes)
    }

    pub fn zeros(&'g self, len: usize) -> Value<'g, O, R> {
        self.apply(Some(Operation::Zeros(len, Composed::<O, R>::FORMAT)), [1, 1, len])
    }

    pub fn number(&'g self, number: f64) -> Value<'g, O, R> {
        if number == 0.0 { self.zeros(1) } else { self.zeros(1) + number }
    }

    /// Values `[1, 1, n]`, end to end.
    pub fn concatenated(&'g self, parts: &[Value<'g, O, R>]) -> Value<'g, O, R> {
        if let [only] = parts {
            return only.clone();
        }
        let tensors: Option<Vec<_>> = parts.iter().map(|part| part.tensor.clone()).collect();
        self.apply(
            tensors.as_deref().map(Operation::Concatenated),
            [1, 1, parts.iter().map(Value::len).sum()],
        )
    }

    /// Each value's sum over all ranks, in one collective.
    pub fn all_reduce(&'g self, values: &mut [&mut Value<'g, O, R>]) {
        let joined = self.concatenated(&values.iter().map(|value| value.flat()).collect::<Vec<_>>());
        let Some(tensor) = &joined.tensor else { return };
        let (sums, mut start) = (self.adopt(self.backend.operators.all_reduce(tensor), joined.sizes), 0);
        for value in values {
            **value = sums.part(start..start + value.len()).reshaped(value.sizes);
            start += value.len();
        }
    }

    /// A tensor from outside, in the type of the state.
    pub fn read(&'g self, tensor: &O::Tensor, sizes: [usize; 3]) -> Value<'g, O, R> {
        let (value, format) =
            (self.apply(Some(Operation::Reshaped(tensor, sizes)), sizes), Composed::<O, R>::FORMAT);
        if self.backend.operators.describe(tensor).1 == Some(format) { value } else { value.cast(format) }
    }

    /// The tensors, or the first error on the way to any value.
    pub fn finish<const N: usize>(
        &self,
        values: [Option<Value<'_, O, R>>; N],
    ) -> Result<[Option<O::Tensor>; N], O::Error> {
        self.failure.take().map_or_else(|| Ok(values.map(|value| value?.tensor)), Err)
    }
}

/// The other side of an operator.
pub(super) trait Other<O: Operators> {
    fn operand(&self) -> Option<Operand<'_, O::Tensor>>;
    fn sizes(&self) -> [usize; 3];
}

impl<O: Operators> Other<O> for f64 {
    fn operand(&self) -> Option<Operand<'_, O::Tensor>> {
        Some(Operand::Number(*self))
    }

    fn sizes(&self) -> [usize; 3] {
        [1; 3]
    }
}

impl<O: Operators, R> Other<O> for Value<'_, O, R> {
    fn operand(&self) -> Option<Operand<'_, O::Tensor>> {
        self.tensor.as_ref().map(Operand::Tensor)
    }

    fn sizes(&self) -> [usize; 3] {
        self.sizes
    }
}

impl<O: Operators, R> Other<O> for &Value<'_, O, R> {
    fn operand(&self) -> Option<Operand<'_, O::Tensor>> {
        (*self).operand()
    }

    fn sizes(&self) -> [usize; 3] {
        self.sizes
    }
}

fn broadcast<const N: usize>(all: [[usize; 3]; N]) -> [usize; 3] {
    [0, 1, 2].map(|axis| all.iter().fold(1, |size, sizes| size.max(sizes[axis])))
}

type Comparison<'a, T> = fn(&'a T, Operand<'a, T>, Operand<'a, T>, &'a T) -> Operation<'a, T>;

impl<'g, O: Operators, R: Real> Value<'g, O, R> {
    fn then<'a>(
        &'a self,
        sizes: [usize; 3],
        operation: impl FnOnce(&'a O::Tensor) -> Option<Operation<'a, O::Tensor>>,
    ) -> Self {
        self.graph.apply(self.tensor.as_ref().and_then(operation), sizes)
    }

    fn resized(&self, axis: usize, size: usize) -> [usize; 3] {
        core::array::from_fn(|other| if other == axis { size } else { self.sizes[other] })
    }

    pub fn len(&self) -> usize {
        self.sizes.iter().product()
    }

    pub fn reshaped(&self, sizes: [usize; 3]) -> Self {
        self.then(sizes, |a| Some(Operation::Reshaped(a, sizes)))
    }

    pub fn flat(&self) -> Self {
        self.reshaped([1, 1, self.len()])
    }

    pub fn part(&self, range: Range<usize>) -> Self {
        self.then(self.resized(2, range.len()), |a| Some(Operation::Part(a, range)))
    }

    /// One element of a `[1, 1, n]`.
    pub fn at(&self, place: usize) -> Self {
        self.part(place..place + 1)
    }

    pub fn transposed(&self) -> Self {
        self.then([0, 2, 1].map(|axis| self.sizes[axis]), |a| Some(Operation::Transposed(a)))
    }

    pub fn cast(&self, format: Format) -> Self {
        self.then(self.sizes, |a| Some(Operation::Cast(a, format)))
    }

    pub fn abs(&self) -> Self {
        self.then(self.sizes, |a| Some(Operation::Abs(a)))
    }

    pub fn sqrt(&self) -> Self {
        self.then(self.sizes, |a| Some(Operation::Sqrt(a)))
    }

    pub fn floor(&self) -> Self {
        self.then(self.sizes, |a| Some(Operation::Floor(a)))
    }

    pub fn squared(&self) -> Self {
        self * self
    }

    pub fn scaled(self, factor: f64) -> Self {
        if factor == 1.0 { self } else { self * factor }
    }

    pub fn sum(&self, axis: usize) -> Self {
        if self.sizes[axis] == 1 {
            self.clone()
        } else {
            self.then(self.resized(axis, 1), |a| Some(Operation::Sum(a, axis)))
        }
    }

    pub fn mean(&self, axis: usize) -> Self {
        self.sum(axis) * (1.0 / self.sizes[axis] as f64)
    }

    pub fn max(&self, axis: usize) -> Self {
        if self.sizes[axis] == 1 {
            self.clone()
        } else {
            self.then(self.resized(axis, 1), |a| Some(Operation::Max(a, axis)))
        }
    }

    pub fn matmul(&self, right: &Self) -> Self {
        self.then(self.resized(2, right.sizes[2]), |a| Some(Operation::Matmul(a, right.tensor.as_ref()?)))
    }

    fn choose<'a>(
        &'a self,
        comparison: Comparison<'a, O::Tensor>,
        [than, then]: [&'a dyn Other<O>; 2],
        otherwise: &'a Self,
    ) -> Self {
        let sizes = broadcast([self.sizes, than.sizes(), then.sizes(), otherwise.sizes]);
        self.then(sizes, |a| {
            Some(comparison(a, than.operand()?, then.operand()?, otherwise.tensor.as_ref()?))
        })
    }

    pub fn where_less(&self, than: impl Other<O>, then: impl Other<O>, otherwise: &Self) -> Self {
        self.choose(Operation::WhereLess, [&than, &then], otherwise)
    }

    pub fn where_greater(&self, than: impl Other<O>, then: impl Other<O>, otherwise: &Self) -> Self {
        self.choose(Operation::WhereGreater, [&than, &then], otherwise)
    }

    /// The larger of the two. NaN stays NaN here and in `at_most`, which libraries do not promise of their own `max`.
    pub fn at_least(&self, least: impl Other<O> + Copy) -> Self {
        self.where_less(least, least, self)
    }

    pub fn at_most(&self, most: f64) -> Self {
        self.where_greater(most, most, self)
    }

    pub fn clipped(&self, limit: f64) -> Self {
        self.at_most(limit).at_least(-limit)
    }
}

macro_rules! operator {
    ($operator:ident :: $method:ident, $other:ty, |$a:ident, $b:ident| $operation:expr) => {
        operator!(@for Value<'g, O, R>, $operator::$method, $other, |$a, $b| $operation);
        operator!(@for &Value<'g, O, R>, $operator::$method, $other, |$a, $b| $operation);
    };
    (@for $own:ty, $operator:ident :: $method:ident, $other:ty, |$a:ident, $b:ident| $operation:expr) => {
        impl<'g, O: Operators, R: Real> $operator<$other> for $own {
            type Output = Value<'g, O, R>;

            fn $method(self, $b: $other) -> Self::Output {
                self.then(broadcast([self.sizes, Other::<O>::sizes(&$b)]), |$a| Some($operation))
            }
        }
    };
}

macro_rules! operators {
    (@any $($other:ty),*) => {$(
        operator!(Add::add, $other, |a, b| Operation::Add(a, Other::<O>::operand(&b)?));
        operator!(Mul::mul, $other, |a, b| Operation::Multiply(a, Other::<O>::operand(&b)?));
    )*};
    (@tensors $($other:ty),*) => {$(
        operator!(Sub::sub, $other, |a, b| Operation::Subtract(a, b.tensor.as_ref()?));
        operator!(Div::div, $other, |a, b| Operation::Divide(a, b.tensor.as_ref()?));
    )*};
}
operators!(@any f64, Value<'g, O, R>, &Value<'g, O, R>);
operators!(@tensors Value<'g, O, R>, &Value<'g, O, R>);
