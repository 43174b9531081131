//! optim-core's tensor traits for candle's tensors: each kernel finds the slices, and calls the CPU's.

use std::cell::Cell;
use std::fmt;

use candle_core::{CpuStorage, DType, Device, InplaceOp2, Layout, Storage, Tensor, Var};
use optim_core::backend::{
    self, Allocate, Backend, Capability, Gradients, Operands, Precision, Transfer, Weights,
};
use optim_core::cpu::Real;
use optim_core::{Cpu, Optimizer, Shape};

#[derive(Debug)]
pub enum HostError {
    Core(optim_core::Error),
    Candle(candle_core::Error),
}

type Result<T> = std::result::Result<T, HostError>;

impl From<optim_core::Error> for HostError {
    fn from(error: optim_core::Error) -> Self {
        Self::Core(error)
    }
}

impl From<candle_core::Error> for HostError {
    fn from(error: candle_core::Error) -> Self {
        Self::Candle(error)
    }
}

impl fmt::Display for HostError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Core(error) => error.fmt(f),
            Self::Candle(error) => error.fmt(f),
        }
    }
}

fn unsupported<T>(dtype: DType) -> Result<T> {
    Err(candle_core::Error::UnsupportedDTypeForOp(dtype, "an optimizer step").into())
}

pub struct Host<R: 'static> {
    cpu: Cpu<'static, R>,
    always_copies: bool,
}

impl<R: Real> Host<R> {
    pub fn new(always_copies: bool) -> Self {
        Self { cpu: Cpu::new(), always_copies }
    }

    /// `tensor` itself if it is contiguous on the CPU, and otherwise a copy that is.
    fn on_host(&self, tensor: &Tensor) -> Result<Tensor> {
        let tensor = tensor.detach().to_device(&Device::Cpu)?;
        Ok(if self.always_copies { tensor.force_contiguous()? } else { tensor.contiguous()? })
    }
}

/// Runs a closure on two tensors' storage, with the first locked for writing.
struct Visit<F>(Cell<Option<F>>);

impl<F: FnOnce(&mut CpuStorage, usize, &CpuStorage, usize)> InplaceOp2 for Visit<F> {
    fn name(&self) -> &'static str {
        "optimizer step"
    }

    fn cpu_fwd(
        &self,
        weights: &mut CpuStorage,
        at: &Layout,
        gradient: &CpuStorage,
        gradient_at: &Layout,
    ) -> candle_core::Result<()> {
        self.0
            .take()
            .into_iter()
            .for_each(|visit| visit(weights, at.start_offset(), gradient, gradient_at.start_offset()));
        Ok(())
    }
}

impl<R: Real> Backend for Host<R> {
    type Buffer = [R];
    type Error = HostError;

    const LARGEST_NUMBER: f64 = Cpu::<R>::LARGEST_NUMBER;

    fn has_capability(&self, capability: Capability) -> bool {
        self.cpu.has_capability(capability)
    }

    fn buffer_len(&self, buffer: &[R]) -> usize {
        buffer.len()
    }
}

impl<R: Real> Allocate for Host<R> {
    type Owned = Vec<R>;

    fn zeros(&mut self, len: usize) -> Result<Vec<R>> {
        Ok(self.cpu.zeros(len)?)
    }
}

impl<R: Real> Transfer for Host<R> {
    const PRECISION: Precision = Cpu::<R>::PRECISION;

    fn read(&mut self, buffer: &[R], bytes: &mut [u8]) -> Result<()> {
        Ok(self.cpu.read(buffer, bytes)?)
    }

    fn buffer_from(&mut self, bytes: &[u8]) -> Result<Vec<R>> {
        Ok(self.cpu.buffer_from(bytes)?)
    }
}

/// Implements the traits for state of type `$real`, which serves the listed element types. The first is its own.
macro_rules! host {
    ($real:ty: $own:ident $(, $narrow:ident)*) => {
        impl Weights<Var> for Host<$real> {
            fn check_weights(&self, shape: Shape, weights: &Var) -> Result<()> {
                if !matches!(weights.dtype(), DType::$own $(| DType::$narrow)*) {
                    return unsupported(weights.dtype());
                }
                Ok(optim_core::Error::check_length("weights", shape.len(), weights.elem_count())?)
            }
        }

        impl Gradients<Tensor> for Host<$real> {
            fn check_gradient(&self, shape: Shape, gradient: &Tensor) -> Result<()> {
                if !matches!(gradient.dtype(), DType::$own $(| DType::$narrow)*) {
                    return unsupported(gradient.dtype());
                }
                Ok(optim_core::Error::check_length("gradient", shape.len(), gradient.elem_count())?)
            }

            fn gradient_norm(&mut self, shape: Shape, gradient: &Tensor) -> Result<f64> {
                let gradient = self.on_host(gradient)?;
                let (storage, layout) = gradient.storage_and_layout();
                let range = layout.start_offset()..layout.start_offset() + shape.len();
                match &*storage {
                    Storage::Cpu(CpuStorage::$own(values)) => Ok(self.cpu.gradient_norm(shape, &values[range])?),
                    $(Storage::Cpu(CpuStorage::$narrow(values)) => Ok(self.cpu.gradient_norm(shape, &values[range])?),)*
                    _ => unsupported(gradient.dtype()),
                }
            }

            fn prepare(&mut self, optimizer: &Optimizer, shape: Shape, _: &Tensor) -> Result<()> {
                // Only the gradient's form matters here, and it is always dense.
                Ok(self.cpu.prepare(optimizer, shape, &[0.0 as $real; 0])?)
            }
        }

        host!(@kernel $real, SgdKernel::sgd(SgdScalars), $own $(, $narrow)*);
        host!(@kernel $real, AdamKernel::adam(AdamScalars), $own $(, $narrow)*);
        host!(@kernel $real, AdafactorKernel::adafactor(AdafactorScalars), $own $(, $narrow)*);
        host!(@kernel $real, MuonKernel::muon(MuonScalars), $own $(, $narrow)*);
    };
    (@kernel $real:ty, $kernel_trait:ident :: $kernel:ident ($scalars:ident), $own:ident $(, $narrow:ident)*) => {
        impl backend::$kernel_trait<Var, Tensor> for Host<$real> {
            fn $kernel(&mut self, operands: Operands<'_, Var, Tensor, [$real]>, scalars: &backend::$scalars) -> Result<()> {
                let Operands { shape, weights: variable, gradient, state } = operands;
                let is_in_place = variable.device().is_cpu() && variable.is_contiguous() && !self.always_copies;
                // A gradient of another type is widened: narrowed, it could overflow or vanish after the guard has passed it.
                let gradient_type = if gradient.dtype() == variable.dtype() { gradient.dtype() } else { DType::$own };
                let (weights, gradient) = (self.on_host(variable)?, self.on_host(gradient)?.to_dtype(gradient_type)?);
                let mut result = None;
                let visit = |weights: &mut CpuStorage, start: usize, gradient: &CpuStorage, gradient_start: usize| {
                    macro_rules! step {
                        ($weights:ident, $gradient:ident) => {{
                            let (weights, gradient) = (&mut $weights[start..][..shape.len()], &$gradient[gradient_start..][..shape.len()]);
                            Some(backend::$kernel_trait::$kernel(&mut self.cpu, Operands { shape, weights, gradient, state }, scalars))
                        }};
                    }
                    result = match (weights, gradient) {
                        (CpuStorage::$own(weights), CpuStorage::$own(gradient)) => step!(weights, gradient),
                        $((CpuStorage::$narrow(weights), CpuStorage::$own(gradient)) => step!(weights, gradient),
                        (CpuStorage::$narrow(weights), CpuStorage::$narrow(gradient)) => step!(weights, gradient),)*
                        _ => None,
                    };
                };
                weights.inplace_op2(&gradient, &Visit(Cell::new(Some(visit))))?;
                result.map_or_else(|| unsupported(variable.dtype()), |stepped| Ok(stepped?))?;
                if !is_in_place {
                    variable.set(&weights.to_device(variable.device())?)?;
                }
                Ok(())
            }
        }
    };
}

host!(f32: F32, BF16, F16);
host!(f64: F64);
