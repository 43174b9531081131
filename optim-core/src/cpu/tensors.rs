//! Which Rust types the CPU backend takes as tensors.

#[cfg(feature = "alloc")]
use alloc::vec::Vec;

use super::gradient::with_sums_widened;
use super::runs::Runs;
use super::stored::Stored;
use super::{Cpu, Element, Gradient, Q8Block, Real};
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
        match capability {
            Capability::CoupledDecay | Capability::CautiousDecay => true,
            Capability::PackedState => size_of::<R>() == 4,
        }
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

/// Runs `$body` on what a kernel's operands become once the container types are dropped, so that it is compiled once
/// for each pair of elements.
macro_rules! with_runs {
    ($operands:ident, $weights:ident => $units:expr, $scalars:ident, $runs:ident => $body:expr) => {{
        let Operands { shape, weights: $weights, gradient, state } = $operands;
        let (weights, gradient, update) = ($units, gradient.as_gradient(), &$scalars.update);
        gradient.check_weight_type(Some(type_of(weights)))?;
        with_sums_widened!(gradient => {
            let $runs = Runs { shape, first: 0, weights, gradient, state, update, skip_zeros: false };
            $body
        })
    }};
}

fn type_of<R: Real, W: Stored<R>>(_: &[W]) -> core::any::TypeId {
    core::any::TypeId::of::<W>()
}

/// Calls `$then!` with each kernel's trait, its method and scalars, and the method of [`Cpu`] behind it.
macro_rules! for_each_kernel {
    ($then:ident $(, $argument:tt)*) => {
        $then!(SgdKernel::sgd(SgdScalars) => step_sgd $(, $argument)*);
        $then!(AdamKernel::adam(AdamScalars) => step_adam $(, $argument)*);
        $then!(AdafactorKernel::adafactor(AdafactorScalars) => step_adafactor $(, $argument)*);
        $then!(MuonKernel::muon(MuonScalars) => step_muon $(, $argument)*);
    };
}
#[cfg(feature = "dynamic")]
pub(super) use for_each_kernel;

macro_rules! on_elements {
    ($kernel_trait:ident :: $kernel:ident ($scalars:ident) => $method:ident) => {
        impl<R: Real, W, G> crate::backend::$kernel_trait<W, G> for Cpu<'_, R>
        where
            W: CpuWeights<Element: Element<Real = R>> + ?Sized,
            G: CpuGradient<Element: Element<Real = R>> + ?Sized,
        {
            #[inline]
            fn $kernel(&mut self, operands: Operands<'_, W, G, [R]>, scalars: &crate::backend::$scalars) -> Result<(), Error> {
                with_runs!(operands, weights => weights.elements_mut(), scalars, runs => self.$method(runs, scalars))
            }
        }
    };
}
for_each_kernel!(on_elements);

macro_rules! on_blocks {
    ($kernel_trait:ident :: $kernel:ident ($scalars:ident) => $method:ident, $tensor:ty, [$($len:ident)?]) => {
        impl<G $(, const $len: usize)?> crate::backend::$kernel_trait<$tensor, G> for Cpu<'_, f32>
        where
            G: CpuGradient<Element: Element<Real = f32>> + ?Sized,
        {
            #[inline]
            fn $kernel(&mut self, operands: Operands<'_, $tensor, G, [f32]>, scalars: &crate::backend::$scalars) -> Result<(), Error> {
                with_runs!(operands, weights => &mut weights[..], scalars, runs => self.$method(runs, scalars))
            }
        }
    };
}

macro_rules! blocks {
    ($tensor:ty $(, const $len:ident)?) => {
        impl<$(const $len: usize)?> Weights<$tensor> for Cpu<'_, f32> {
            fn check_weights(&self, shape: Shape, weights: &$tensor) -> Result<(), Error> {
                if shape.is_vector() {
                    return Err(Error::Unsupported { option: "8-bit weights for a vector" });
                }
                Error::check_length("weights' blocks", Q8Block::count(shape), weights.len())
            }
        }

        for_each_kernel!(on_blocks, $tensor, [$($len)?]);
    };
}

blocks!([Q8Block]);
blocks!([Q8Block; N], const N);
#[cfg(feature = "alloc")]
blocks!(Vec<Q8Block>);
