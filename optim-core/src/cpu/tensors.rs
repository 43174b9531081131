//! Which Rust types the CPU backend takes as tensors.

#[cfg(feature = "alloc")]
use alloc::vec::Vec;

use super::gradient::Gradient;
use super::stored::Unit;
use crate::error::Error;
use crate::shape::Shape;
use crate::simd::Element;

/// Weights in main memory.
pub trait CpuWeights {
    /// An [`Element`], or a [`Q8Block`](crate::Q8Block).
    type Unit: Unit;

    /// Refuses weights that do not fit `shape`.
    fn check(&self, shape: Shape) -> Result<(), Error>;

    /// Lends the weights to `step` as one row-major slice.
    fn with_slice<T>(&mut self, step: impl FnOnce(&mut [Self::Unit]) -> T) -> T;
}

/// Something that the CPU backend can read as a [`Gradient`].
pub trait CpuGradient {
    /// The type of one element.
    type Element: Element;

    /// Lends the gradient to `read`, in whichever form it has.
    fn with_gradient<T>(&self, read: impl FnOnce(Gradient<'_, Self::Element>) -> T) -> T;

    /// Refuses a gradient that does not fit `shape`.
    #[inline]
    fn check(&self, shape: Shape) -> Result<(), Error> {
        self.with_gradient(|gradient| gradient.check(shape))
    }
}

#[inline]
fn check_units<U: Unit>(shape: Shape, len: usize) -> Result<(), Error> {
    match U::WEIGHTS {
        1 => Error::check_length("weights", shape.len(), len),
        _ if shape.is_vector() => Err(Error::Unsupported { option: "8-bit weights for a vector" }),
        block => {
            Error::check_length("weights' blocks", shape.total_rows() * shape.columns().div_ceil(block), len)
        }
    }
}

macro_rules! contiguous {
    ($tensor:ty $(, const $len:ident)?) => {
        impl<E: Unit $(, const $len: usize)?> CpuWeights for $tensor {
            type Unit = E;

            #[inline]
            fn check(&self, shape: Shape) -> Result<(), Error> {
                check_units::<E>(shape, self.len())
            }

            #[inline]
            fn with_slice<T>(&mut self, step: impl FnOnce(&mut [E]) -> T) -> T {
                step(self)
            }
        }

        impl<E: Element $(, const $len: usize)?> CpuGradient for $tensor {
            type Element = E;

            #[inline]
            fn with_gradient<T>(&self, read: impl FnOnce(Gradient<'_, E>) -> T) -> T {
                read(Gradient::dense(self))
            }
        }
    };
}

contiguous!([E]);
contiguous!([E; N], const N);
#[cfg(feature = "alloc")]
contiguous!(Vec<E>);

impl<E: Element> CpuGradient for Gradient<'_, E> {
    type Element = E;

    #[inline]
    fn with_gradient<T>(&self, read: impl FnOnce(Gradient<'_, E>) -> T) -> T {
        read(*self)
    }
}
