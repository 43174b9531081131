//! What a tensor library provides.

use alloc::vec::Vec;
use core::ops::Range;

use crate::error::Error;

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
    /// Tensors `[1, 1, n]`, concatenated along the last axis.
    Concatenated(&'a [T]),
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
    /// The third operand where `a > b`, and elsewhere the fourth, also where either is NaN.
    WhereGreater(&'a T, Operand<'a, T>, Operand<'a, T>, &'a T),
    /// The sum along an axis, which stays with size 1.
    Sum(&'a T, usize),
    /// The largest along an axis, which stays with size 1.
    Max(&'a T, usize),
    /// The matmul of each pair of matrices.
    Matmul(&'a T, &'a T),
}

/// One operator that stands for several, and so moves fewer bytes. Operands repeat as an [`Operation`]'s do.
#[derive(Debug)]
pub enum Fused<'a, T> {
    /// `a + factor·b`.
    AddScaled(&'a T, &'a T, f64),
    /// `a + factor·b / c`, as PyTorch's `addcdiv`.
    AddQuotient(&'a T, &'a T, &'a T, f64),
    /// `a + weight·(b − a)`.
    Lerp(&'a T, &'a T, f64),
    /// Zero where `|a|` is at most the number, and elsewhere `a`, as PyTorch's `hardshrink`.
    Shrink(&'a T, f64),
    /// The sum of `a²` along an axis, which stays with size 1.
    SumOfSquares(&'a T, usize),
    /// Stochastic rounding from f32: the top half of `a`'s bit pattern, after adding the low half of `b`'s.
    RoundToBf16(&'a T, &'a T),
}

/// What a tensor library provides.
pub trait Operators {
    /// A handle, which is cheap to clone.
    type Tensor: Clone;
    /// What can go wrong, which includes this crate's own refusals.
    type Error: From<Error>;

    /// Whether it has [`apply_fused`](Self::apply_fused).
    const FUSES: bool = false;

    /// The number of elements, and their type if it is one of the four.
    fn describe(&self, tensor: &Self::Tensor) -> (usize, Option<Format>);

    /// A new tensor, which will have these `sizes`.
    fn apply(
        &self,
        operation: Operation<'_, Self::Tensor>,
        sizes: [usize; 3],
    ) -> Result<Self::Tensor, Self::Error>;

    /// A new tensor, from a library that [`FUSES`](Self::FUSES).
    fn apply_fused(&self, _operation: Fused<'_, Self::Tensor>) -> Result<Self::Tensor, Self::Error> {
        Err(Error::Unsupported { option: "a fused operator" }.into())
    }

    /// The least and the greatest element of one of a step's tensors, if the host knows them and none is NaN.
    /// The step then leaves out each guard against NaN, overflow and underflow that it can show to be idle. That
    /// changes no bit, but for the last of Adafactor's root mean squares.
    fn bounds(&self, _tensor: &Self::Tensor) -> Option<[f64; 2]> {
        None
    }

    /// A larger tensor is stepped this many elements at a time. The temporaries take about 15 such pieces.
    fn piece_len(&self) -> usize {
        1 << 20
    }

    /// Gives weights or a buffer of state its new elements. Override it to write them in place.
    fn assign(&self, target: &mut Self::Tensor, value: Self::Tensor) -> Result<(), Self::Error> {
        *target = value;
        Ok(())
    }

    /// Replaces the elements of `target` from the row-major index `start` on with a `[1, 1, n]`. Pieces come in
    /// order, from 0. As provided, it copies the whole tensor for each piece: override it to write in place.
    fn assign_part(
        &self,
        target: &mut Self::Tensor,
        start: usize,
        value: Self::Tensor,
    ) -> Result<(), Self::Error> {
        let (len, end) = (self.describe(target).0, start + self.describe(&value).0);
        let old = self.apply(Operation::Reshaped(target, [1, 1, len]), [1, 1, len])?;
        let kept = |range: Range<usize>| {
            (!range.is_empty()).then(|| self.apply(Operation::Part(&old, range.clone()), [1, 1, range.len()]))
        };
        let parts = [kept(0..start), Some(Ok(value)), kept(end..len)];
        let parts = parts.into_iter().flatten().collect::<Result<Vec<_>, _>>()?;
        self.assign(target, self.apply(Operation::Concatenated(&parts), [1, 1, len])?)
    }

    /// The sum of a `[1, 1, len]` over the ranks that hold the [shards](crate::Optimizer::for_shard_of) of the tensor
    /// being stepped.
    fn all_reduce(&self, _tensor: &Self::Tensor) -> Result<Self::Tensor, Self::Error> {
        Err(Error::Unsupported { option: "Adafactor on a shard" }.into())
    }

    /// A `[1, 1, len]` from the host, in f32 or f64.
    fn upload(&self, values: &[f64], format: Format) -> Result<Self::Tensor, Self::Error>;

    /// Waits for a tensor of f32 or f64, and copies it to the host.
    fn download(&self, tensor: &Self::Tensor) -> Result<Vec<f64>, Self::Error>;
}
