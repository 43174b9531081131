//! Which Rust types the CPU backend takes as tensors.

#[cfg(feature = "alloc")]
use alloc::vec::Vec;

use super::gradient::with_sums_widened;
use super::runs::Runs;
use super::{Cpu, Element, Gradient, Real};
use crate::backend::{Backend, Capability, Gradients, Operands, Weights};
use crate::{Error, Optimizer, Shape};

/// Contiguous row-major weights in main memory.
pub trait CpuWeights {
    /// The type of one weight.
    type Element: Element;

    /// The weights.
    fn elements(&self) -> &[Self::Element];

    /// The same weights, to be updated.
    fn elements_mut(&mut self) -> &mut [Self::Element];
}

/// Something that the CPU backend can read as a [`Gradient`].
pub trait CpuGradient {
    /// The type of one element.
    type Element: Element;

    /// The gradient, in whichever form it has.
    fn as_gradient(&self) -> Gradient<'_, Self::Element>;
}

macro_rules! contiguous {
    ($tensor:ty $(, const $len:ident)?) => {
        impl<E: Element $(, const $len: usize)?> CpuWeights for $tensor {
            type Element = E;

            fn elements(&self) -> &[E] {
                self
            }

            fn elements_mut(&mut self) -> &mut [E] {
                self
            }
        }

        impl<E: Element $(, const $len: usize)?> CpuGradient for $tensor {
            type Element = E;

            fn as_gradient(&self) -> Gradient<'_, E> {
                Gradient::dense(self)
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

    fn as_gradient(&self) -> Gradient<'_, E> {
        *self
    }
}

impl<R: Real> Backend for Cpu<'_, R> {
    type Buffer = [R];
    type Error = Error;

    const LARGEST_NUMBER: f64 = if size_of::<R>() == 4 { f32::MAX as f64 } else { f64::MAX };

    fn has_capability(&self, capability: Capability) -> bool {
        matches!(capability, Capability::CoupledDecay | Capability::CautiousDecay)
    }

    fn buffer_len(&self, buffer: &[R]) -> usize {
        buffer.len()
    }
}

impl<R: Real, W: CpuWeights<Element: Element<Real = R>> + ?Sized> Weights<W> for Cpu<'_, R> {
    fn check_weights(&self, shape: Shape, weights: &W) -> Result<(), Error> {
        Error::check_length("weights", shape.len(), weights.elements().len())
    }
}

impl<R: Real, G: CpuGradient<Element: Element<Real = R>> + ?Sized> Gradients<G> for Cpu<'_, R> {
    fn check_gradient(&self, shape: Shape, gradient: &G) -> Result<(), Error> {
        gradient.as_gradient().check(shape)
    }

    fn gradient_norm(&mut self, shape: Shape, gradient: &G) -> Result<f64, Error> {
        let gradient = gradient.as_gradient();
        gradient.check(shape)?;
        with_sums_widened!(gradient => self.norm(shape, gradient))
    }

    fn prepare(&mut self, optimizer: &Optimizer, shape: Shape, gradient: &G) -> Result<(), Error> {
        self.scratch(self.processor.scratch_len(*optimizer, shape, gradient.as_gradient().form())).map(drop)
    }
}

/// Implements a kernel trait for every pair of weight and gradient types, by one method of [`Cpu`].
macro_rules! kernel {
    ($kernel_trait:ident :: $kernel:ident ($scalars:ident) => $method:ident) => {
        impl<R: Real, W, G> crate::backend::$kernel_trait<W, G> for Cpu<'_, R>
        where
            W: CpuWeights<Element: Element<Real = R>> + ?Sized,
            G: CpuGradient<Element: Element<Real = R>> + ?Sized,
        {
            #[inline]
            fn $kernel(
                &mut self,
                operands: Operands<'_, W, G, [R]>,
                scalars: &crate::backend::$scalars,
            ) -> Result<(), Error> {
                // The container types are dropped, so that a kernel is compiled once for each pair of elements.
                let Operands { shape, weights, gradient, state } = operands;
                let (weights, gradient) = (weights.elements_mut(), gradient.as_gradient());
                gradient.check_weight_type(Some(core::any::TypeId::of::<W::Element>()))?;
                with_sums_widened!(gradient => self.$method(Runs { shape, weights, gradient, state, skip_zeros: false }, scalars))
            }
        }
    };
}

kernel!(SgdKernel::sgd(SgdScalars) => step_sgd);
kernel!(AdamKernel::adam(AdamScalars) => step_adam);
kernel!(AdafactorKernel::adafactor(AdafactorScalars) => step_adafactor);
kernel!(MuonKernel::muon(MuonScalars) => step_muon);
