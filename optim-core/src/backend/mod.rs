//! The tensor traits: what a device or a tensor library implements to run these optimizers.
//!
//! [`Backend`] names the types, [`Gradients`] reads a gradient, [`Kernels`] steps weights, and [`Storage`] makes
//! and saves buffers. `W` and `G` are your types of weights and gradient. One kernel, [`Kernels::elementwise`],
//! runs every elementwise rule: see `examples/foreign_tensor.rs`.
//!
//! A kernel is given finished scalars, and holds no counter, schedule or bias correction of its own. Lengths have
//! been checked before it runs, and it is never given an empty tensor.

use core::borrow::BorrowMut;
use core::ops::Range;

#[cfg(feature = "alloc")]
pub use crate::elementwise::formula::{Formula, Node};
pub use crate::elementwise::job::Job;
use crate::error::Error;
pub use crate::error::MOST_SKIPS_IN_A_ROW;
pub use crate::matrix_scalars::{AdafactorScalars, MuonScalars};
pub use crate::noise::Noise;
pub use crate::plan::{Kernel, Plan};
use crate::shape::Shape;
use crate::simd::Real;
pub use crate::update::{MOST_SLOTS, PackedState, Update};

pub mod ledger;

/// A place where optimizer state lives and kernels run.
///
/// The provided items are for a device that the host does not wait for. Such a backend keeps a [`ledger`], and
/// clips by global norm itself.
pub trait Backend {
    /// The type of the state and of the arithmetic: `f64` for f64 weights, and `f32` for all others.
    type Real: Real;
    /// A flat array of `Real`s.
    type Buffer: ?Sized;
    /// What can go wrong here, which includes this crate's own refusals.
    type Error: From<Error>;

    /// The length of each tensor's ledger, which is 0 unless this is such a device.
    const LEDGER_LEN: usize = 0;

    /// The number of elements in `buffer`.
    fn buffer_len(&self, buffer: &Self::Buffer) -> usize;

    /// Writes to `clip`, a buffer of eight, how kernels are to scale the gradients whose
    /// [squares](Gradients::sum_squares) these are: by `min(1, max_norm / joint norm)`. If that norm is not
    /// finite, they are to skip the step.
    fn write_clip(
        &mut self,
        _clip: &mut Self::Buffer,
        _squares: &[&Self::Buffer],
        _max_norm: f64,
    ) -> Result<(), Self::Error> {
        Err(NO_DEVICE.into())
    }

    /// Waits for the joint norm behind a [`clip`](Self::write_clip).
    fn read_joint_norm(&mut self, _clip: &Self::Buffer) -> Result<f64, Self::Error> {
        Err(NO_DEVICE.into())
    }

    /// Puts what has been recorded here ahead of whatever another backend on the same device records next.
    fn flush(&mut self) -> Result<(), Self::Error> {
        Ok(())
    }
}

const NO_DEVICE: Error = Error::Unsupported { option: "clipping on a device" };

/// A backend that can read gradients of type `G`, which clipping and accumulation do without the weights.
pub trait Gradients<G: ?Sized>: Backend {
    /// Refuses a gradient that does not fit `shape`.
    fn check_gradient(&self, shape: Shape, gradient: &G) -> Result<(), Self::Error>;

    /// The Euclidean norm, which must be finite exactly when every element is. The guard and clipping call it.
    fn gradient_norm(&mut self, shape: Shape, gradient: &G) -> Result<f64, Self::Error>;

    /// On a device with a ledger, writes a gradient's sum of squares to a buffer of four, in the backend's own form.
    fn sum_squares(
        &mut self,
        _shape: Shape,
        _gradient: &G,
        _squares: &mut Self::Buffer,
    ) -> Result<(), Self::Error> {
        Err(NO_DEVICE.into())
    }

    /// Gradient accumulation: `sum ← sum + scale·gradient`, or with `overwrite`, `sum ← scale·gradient`.
    fn accumulate(
        &mut self,
        _shape: Shape,
        _sum: &mut Self::Buffer,
        _gradient: &G,
        _scale: f64,
        _overwrite: bool,
    ) -> Result<(), Self::Error> {
        Err(Error::Unsupported { option: "gradient accumulation" }.into())
    }
}

/// A backend that can step weights of type `W` on gradients of type `G`.
pub trait Kernels<W: ?Sized, G: ?Sized>: Gradients<G> {
    /// Refuses weights that do not fit `shape`.
    fn check_weights(&self, shape: Shape, weights: &W) -> Result<(), Self::Error>;

    /// Refuses a step that the kernels cannot take, and reserves whatever they could run out of. A whole-model
    /// step calls it for every tensor before it writes to any.
    ///
    /// As provided, it accepts the elementwise rules with state in full precision.
    fn prepare(&mut self, plan: &Plan, _weights: &W, _gradient: &G) -> Result<(), Self::Error> {
        match plan.kernel {
            Kernel::Elementwise if plan.is_packed => Err(Error::Unsupported { option: "8-bit state" }.into()),
            Kernel::Elementwise => Ok(()),
            _ => Err(Error::Unsupported { option: plan.outline.name }.into()),
        }
    }

    /// One step of any elementwise rule.
    fn elementwise(
        &mut self,
        weights: &mut W,
        gradient: &G,
        operands: Operands<'_, Self::Buffer>,
        job: &Job<'_, Self::Real>,
    ) -> Result<Outcome, Self::Error>;

    /// One step of Adafactor. If the gradient is not finite, it writes nothing.
    fn adafactor(
        &mut self,
        _weights: &mut W,
        _gradient: &G,
        _operands: Operands<'_, Self::Buffer>,
        _scalars: &AdafactorScalars,
    ) -> Result<Outcome, Self::Error> {
        Err(Error::Unsupported { option: "adafactor" }.into())
    }

    /// One step of Muon, whose momentum is in slot 0. If the gradient is not finite, it writes nothing.
    fn muon(
        &mut self,
        _weights: &mut W,
        _gradient: &G,
        _operands: Operands<'_, Self::Buffer>,
        _scalars: &MuonScalars,
    ) -> Result<Outcome, Self::Error> {
        Err(Error::Unsupported { option: "muon" }.into())
    }
}

/// A backend that can make buffers, and copy them to and from the host.
pub trait Storage: Backend {
    /// A buffer that owns its memory.
    type Owned: BorrowMut<Self::Buffer>;

    /// A new buffer of `len` zeros, where `len` is not 0.
    fn zeros(&mut self, len: usize) -> Result<Self::Owned, Self::Error>;

    /// A new buffer from the little-endian `bytes` of its elements, which need not be aligned and are not empty.
    fn buffer_from(&mut self, bytes: &[u8]) -> Result<Self::Owned, Self::Error>;

    /// Hands the little-endian bytes of all `buffers` to `sink`, in order and in pieces of any size.
    fn read(&mut self, buffers: &[&Self::Buffer], sink: &mut dyn FnMut(&[u8])) -> Result<(), Self::Error>;
}

/// What a kernel gets beside the weights, the gradient and its scalars.
#[derive(Debug)]
#[non_exhaustive]
pub struct Operands<'a, Buffer: ?Sized> {
    /// The shape of the weights and of the gradient.
    pub shape: Shape,
    /// The buffer of each slot that has one.
    pub state: [Option<&'a mut Buffer>; MOST_SLOTS],
    /// The tensor's [`ledger`], if the state has one.
    pub ledger: Option<&'a mut Buffer>,
    /// What [`Backend::write_clip`] wrote for this step, if it is clipped on the device.
    pub clip: Option<&'a Buffer>,
    /// The elements to step, which are all unless an earlier try failed half way. A kernel that can fail after
    /// it has written narrows this as it goes.
    pub remaining: &'a mut Range<usize>,
}

/// What a kernel found. A device that keeps a [`ledger`] notes it there, and returns `Stepped`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Every element was stepped.
    Stepped,
    /// Adafactor stepped a tensor whose weights were all zero.
    SteppedFromZero,
    /// An elementwise rule left at least one element alone, because of NaN or infinity.
    SkippedElements,
    /// Nothing was written, because of NaN or infinity.
    SkippedTensor,
}
