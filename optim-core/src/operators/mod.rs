//! A backend for any tensor library, on whichever device its tensors are: the four rules in its own operators.
//!
//! Implement [`Operators`], and [`Composed`] is a backend like the [`Cpu`](crate::Cpu). An unguarded step copies
//! nothing to the host and waits for nothing, with clipping too. A guarded one waits for each gradient's norm.
//!
//! It needs no bitwise operator, so its rounding noise is not [`Noise::bits`](crate::backend::Noise::bits): the
//! step's seeds pick it from a table of 256 kB, which is sent to the device once. It has no 8-bit weights or state.

mod clipping;
mod graph;
mod rounding;
mod rules;
mod traits;

use alloc::vec::Vec;
use core::cell::{Cell, OnceCell};
use core::marker::PhantomData;
use core::ops::Range;

use crate::Error;
use crate::cpu::Real;

/// The type of a tensor's elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each is named for its type")]
pub enum Format {
    F64,
    F32,
    Bf16,
    F16,
}

/// A tensor, or a number that stands for one.
#[derive(Debug)]
#[allow(missing_docs, reason = "each is named for what it holds")]
pub enum Operand<'a, T> {
    Tensor(&'a T),
    Number(f64),
}

/// One operator. Tensors have three axes, and an axis of size 1 repeats to fit the other operands.
#[derive(Debug)]
pub enum Operation<'a, T> {
    /// A `[1, 1, len]` of zeros, made on the device.
    Zeros(usize, Format),
    /// Any tensor's elements in row-major order, with these sizes, and outside any automatic differentiation.
    Reshaped(&'a T, [usize; 3]),
    /// A part of the last axis.
    Part(&'a T, Range<usize>),
    /// The last two axes exchanged.
    Transposed(&'a T),
    /// Rounded to nearest.
    Cast(&'a T, Format),
    /// `a + b`.
    Add(&'a T, Operand<'a, T>),
    /// `a − b`.
    Subtract(&'a T, &'a T),
    /// `a·b`.
    Multiply(&'a T, Operand<'a, T>),
    /// `a / b`.
    Divide(&'a T, &'a T),
    /// `|a|`.
    Abs(&'a T),
    /// `√a`.
    Sqrt(&'a T),
    /// `⌊a⌋`.
    Floor(&'a T),
    /// The third operand where `a < b`, and elsewhere the fourth, also where either is NaN.
    WhereLess(&'a T, Operand<'a, T>, Operand<'a, T>, &'a T),
    /// The same where `a > b`.
    WhereGreater(&'a T, Operand<'a, T>, Operand<'a, T>, &'a T),
    /// Along an axis, which stays with size 1.
    Sum(&'a T, usize),
    /// The same for the largest.
    Max(&'a T, usize),
    /// The product of each pair of matrices.
    Product(&'a T, &'a T),
}

/// What a tensor library provides.
pub trait Operators {
    /// A handle, which is cheap to clone.
    type Tensor: Clone;
    /// What can go wrong, which includes this crate's own refusals.
    type Error: From<Error>;

    /// The number of elements, and their type if it is one of the four.
    fn describe(&self, tensor: &Self::Tensor) -> (usize, Option<Format>);

    /// A new tensor, which will have these `sizes`.
    fn apply(
        &self,
        operation: Operation<'_, Self::Tensor>,
        sizes: [usize; 3],
    ) -> Result<Self::Tensor, Self::Error>;

    /// Gives weights or a buffer of state its new elements. Override it to write them in place.
    fn assign(&self, target: &mut Self::Tensor, value: Self::Tensor) -> Result<(), Self::Error> {
        *target = value;
        Ok(())
    }

    /// A `[1, 1, len]` from the host, in f32 or f64.
    fn upload(&self, values: &[f64], format: Format) -> Result<Self::Tensor, Self::Error>;

    /// Waits for a tensor of f32 or f64, and copies it to the host.
    fn download(&self, tensor: &Self::Tensor) -> Result<Vec<f64>, Self::Error>;
}

/// What a [`Composed`] backend has asked of its library so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Operations that compute, which are all but `Reshaped`, `Part` and `Transposed`.
    pub operations: u64,
    /// Tensors copied from the host.
    pub uploads: u64,
    /// Tensors copied to the host, each of which waits for the device.
    pub downloads: u64,
}

/// The backend over `O`. `R` is the type of the state: f64 for f64 weights, and f32 for all others.
pub struct Composed<O: Operators, R = f32> {
    operators: O,
    counts: Cell<Counts>,
    noise_table: OnceCell<O::Tensor>,
    /// Of all gradients that were measured for the latest clipped step.
    joint: Option<clipping::Squares<O::Tensor>>,
    /// While a step is being clipped: the two factors on each gradient.
    gate: Option<[O::Tensor; 2]>,
    precision: PhantomData<R>,
}

impl<O: Operators, R: Real> Composed<O, R> {
    const FORMAT: Format = if size_of::<R>() == 4 { Format::F32 } else { Format::F64 };

    /// Keep one for all the tensors of a device.
    pub fn new(operators: O) -> Self {
        let (counts, noise_table) = Default::default();
        Self { operators, counts, noise_table, joint: None, gate: None, precision: PhantomData }
    }

    /// The library.
    pub fn operators(&self) -> &O {
        &self.operators
    }

    /// What has been asked of it so far.
    pub fn counts(&self) -> Counts {
        self.counts.get()
    }

    fn count(&self, counter: fn(&mut Counts) -> &mut u64) {
        let mut counts = self.counts.get();
        *counter(&mut counts) += 1;
        self.counts.set(counts);
    }

    fn upload(&self, values: &[f64]) -> Result<O::Tensor, O::Error> {
        self.count(|counts| &mut counts.uploads);
        self.operators.upload(values, Self::FORMAT)
    }

    fn download(&self, tensor: &O::Tensor) -> Result<Vec<f64>, O::Error> {
        self.count(|counts| &mut counts.downloads);
        self.operators.download(tensor)
    }
}

impl<O: Operators, R> core::fmt::Debug for Composed<O, R> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Composed").field("counts", &self.counts.get()).finish_non_exhaustive()
    }
}
