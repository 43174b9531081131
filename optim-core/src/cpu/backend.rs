//! The tensor traits for [`Cpu`].

use core::any::TypeId;

use super::gradient::with_sums_widened;
use super::runs::Runs;
use super::scratch::Cpu;
use super::stored::Stored;
use super::tensors::{CpuGradient, CpuWeights};
use crate::backend::{
    AdafactorScalars, Backend, Gradients, Job, Kernels, MuonScalars, Operands, Outcome, Plan,
};
use crate::error::Error;
use crate::shape::Shape;
use crate::simd::{Element, Real};

impl<R: Real> Backend for Cpu<'_, R> {
    type Real = R;
    type Buffer = [R];
    type Error = Error;

    fn buffer_len(&self, buffer: &[R]) -> usize {
        buffer.len()
    }
}

/// Evaluates `$body` on a [`Gradient`](super::Gradient) with its entries in order and its sums in the state's type.
/// The container's type is gone by then, so that a kernel is compiled once for each type of element.
macro_rules! reading {
    ($cpu:expr, $given:expr, |$own:ident, $gradient:ident| $body:expr) => {
        $given.with_gradient(|gradient| $cpu.in_order(gradient, |$own, $gradient| with_sums_widened!($gradient => $body)))
    };
}

impl<R: Real, G: CpuGradient<Element: Element<Real = R>> + ?Sized> Gradients<G> for Cpu<'_, R> {
    #[inline]
    fn check_gradient(&self, shape: Shape, gradient: &G) -> Result<(), Error> {
        gradient.check(shape)
    }

    fn gradient_norm(&mut self, shape: Shape, gradient: &G) -> Result<f64, Error> {
        gradient.check(shape)?;
        reading!(self, gradient, |cpu, gradient| cpu.norm(shape, gradient))
    }

    fn accumulate(
        &mut self,
        shape: Shape,
        sum: &mut [R],
        gradient: &G,
        scale: f64,
        overwrite: bool,
    ) -> Result<(), Error> {
        gradient.check(shape)?;
        Error::check_length("sum of gradients", shape.len(), sum.len())?;
        if shape.is_empty() {
            return Ok(());
        }
        reading!(self, gradient, |cpu, gradient| {
            gradient.check_weight_type(None)?;
            cpu.add_gradient(shape, sum, gradient, R::of(scale), overwrite)
        })
    }
}

macro_rules! kernel {
    ($kernel:ident($scalars:ty) => $method:ident) => {
        #[inline]
        fn $kernel(
            &mut self,
            weights: &mut W,
            gradient: &G,
            operands: Operands<'_, [R]>,
            scalars: &$scalars,
        ) -> Result<Outcome, Error> {
            let (shape, state) = (operands.shape, operands.state.map(Option::unwrap_or_default));
            weights.with_slice(|weights| {
                reading!(self, gradient, |cpu, gradient| {
                    cpu.$method(
                        Runs {
                            shape,
                            first: 0,
                            weights,
                            gradient,
                            state,
                            update: &scalars.update,
                            skip_zeros: false,
                        },
                        scalars,
                    )
                })
            })
        }
    };
}

impl<R: Real, W, G> Kernels<W, G> for Cpu<'_, R>
where
    W: CpuWeights<Unit: Stored<R>> + ?Sized,
    G: CpuGradient<Element: Element<Real = R>> + ?Sized,
{
    #[inline]
    fn check_weights(&self, shape: Shape, weights: &W) -> Result<(), Error> {
        weights.check(shape)
    }

    #[inline(always)]
    fn prepare(&mut self, plan: &Plan, _: &W, gradient: &G) -> Result<(), Error> {
        if plan.is_packed && size_of::<R>() != 4 {
            return Err(Error::Unsupported { option: "8-bit state" });
        }
        let form = gradient.with_gradient(|gradient| {
            gradient.check_weight_type(Some(TypeId::of::<W::Unit>())).map(|()| gradient.form())
        })?;
        self.scratch(self.processor.planned_scratch_len(plan, form)).map(drop)
    }

    kernel!(elementwise(Job<'_, R>) => step_elementwise);
    kernel!(adafactor(AdafactorScalars) => step_adafactor);
    kernel!(muon(MuonScalars) => step_muon);
}

#[cfg(feature = "alloc")]
impl<R: Real> crate::backend::Storage for Cpu<'_, R> {
    type Owned = alloc::vec::Vec<R>;

    fn zeros(&mut self, len: usize) -> Result<Self::Owned, Error> {
        super::scratch::zeros(len)
    }

    fn buffer_from(&mut self, bytes: &[u8]) -> Result<Self::Owned, Error> {
        let mut buffer = self.zeros(bytes.len() / size_of::<R>())?;
        let target: &mut [u8] = bytemuck::cast_slice_mut(&mut buffer);
        Error::check_length("buffer's bytes", target.len(), bytes.len())?;
        target.copy_from_slice(bytes);
        if cfg!(target_endian = "big") {
            target.chunks_exact_mut(size_of::<R>()).for_each(<[u8]>::reverse);
        }
        Ok(buffer)
    }

    fn read(&mut self, buffers: &[&[R]], sink: &mut dyn FnMut(&[u8])) -> Result<(), Error> {
        for buffer in buffers {
            if cfg!(target_endian = "little") {
                sink(bytemuck::cast_slice(buffer));
                continue;
            }
            for mut value in buffer.iter().copied() {
                bytemuck::bytes_of_mut(&mut value).reverse();
                sink(bytemuck::bytes_of(&value));
            }
        }
        Ok(())
    }
}
