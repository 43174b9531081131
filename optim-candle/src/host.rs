//! The route through host memory: each kernel finds the slices, and calls the CPU's.

use std::cell::Cell;

use candle_core::{CpuStorage, DType, Device, InplaceOp2, Layout, Storage, Tensor, Var};
use optim_core::backend::{
    self, Allocate, Backend, Capability, Gradients, Operands, Precision, Transfer, Weights,
};
use optim_core::cpu::{AnyGradient, AnyWeights, Gradient, Real};
use optim_core::{Cpu, Optimizer, Shape};

use crate::Failure;

type Result<T> = std::result::Result<T, Failure>;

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
    type Error = Failure;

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

fn weights_in(storage: &mut CpuStorage, start: usize, shape: Shape) -> Option<AnyWeights<'_>> {
    let range = start..start + shape.len();
    Some(match storage {
        CpuStorage::F64(values) => values.get_mut(range)?.into(),
        CpuStorage::F32(values) => values.get_mut(range)?.into(),
        CpuStorage::BF16(values) => values.get_mut(range)?.into(),
        CpuStorage::F16(values) => values.get_mut(range)?.into(),
        _ => return None,
    })
}

fn gradient_in(storage: &CpuStorage, start: usize, shape: Shape) -> Option<AnyGradient<'_>> {
    let range = start..start + shape.len();
    Some(match storage {
        CpuStorage::F64(values) => Gradient::dense(values.get(range)?).into(),
        CpuStorage::F32(values) => Gradient::dense(values.get(range)?).into(),
        CpuStorage::BF16(values) => Gradient::dense(values.get(range)?).into(),
        CpuStorage::F16(values) => Gradient::dense(values.get(range)?).into(),
        _ => return None,
    })
}

impl<R: Real> Host<R> {
    const STATE_TYPE: DType = if size_of::<R>() == 4 { DType::F32 } else { DType::F64 };

    fn check(name: &'static str, shape: Shape, tensor: &Tensor) -> Result<()> {
        match (Self::STATE_TYPE, tensor.dtype()) {
            (DType::F32, DType::F32 | DType::BF16 | DType::F16) | (DType::F64, DType::F64) => {
                Ok(optim_core::Error::check_length(name, shape.len(), tensor.elem_count())?)
            }
            (_, other) => unsupported(other),
        }
    }

    fn step(
        &mut self,
        Operands { shape, weights: variable, gradient, state }: Operands<'_, Tensor, Tensor, [R]>,
        kernel: impl FnOnce(
            &mut Cpu<'static, R>,
            Operands<'_, AnyWeights<'_>, AnyGradient<'_>, [R]>,
        ) -> std::result::Result<(), optim_core::Error>,
    ) -> Result<()> {
        let is_in_place = variable.device().is_cpu() && variable.is_contiguous() && !self.always_copies;
        // A gradient of another type is widened: narrowed, it could overflow or vanish after the guard has passed it.
        let gradient_type =
            if gradient.dtype() == variable.dtype() { gradient.dtype() } else { Self::STATE_TYPE };
        let (weights, gradient) = (self.on_host(variable)?, self.on_host(gradient)?.to_dtype(gradient_type)?);
        let mut result = None;
        let visit = |weights: &mut CpuStorage, start: usize, gradient: &CpuStorage, gradient_start: usize| {
            let slices = weights_in(weights, start, shape).zip(gradient_in(gradient, gradient_start, shape));
            result = slices.map(|(mut weights, gradient)| {
                let [first, second] = state;
                kernel(
                    &mut self.cpu,
                    Operands { shape, weights: &mut weights, gradient: &gradient, state: [first, second] },
                )
            });
        };
        weights.inplace_op2(&gradient, &Visit(Cell::new(Some(visit))))?;
        result.map_or_else(|| unsupported(variable.dtype()), |stepped| Ok(stepped?))?;
        if !is_in_place {
            Var::from_tensor(variable)?.set(&weights.to_device(variable.device())?)?;
        }
        Ok(())
    }
}

impl<R: Real> Weights<Tensor> for Host<R> {
    fn check_weights(&self, shape: Shape, weights: &Tensor) -> Result<()> {
        Self::check("weights", shape, weights)
    }
}

/// Implements the traits that the CPU has for each type of state, and not for all at once.
macro_rules! host {
    ($real:ty) => {
        impl Gradients<Tensor> for Host<$real> {
            fn check_gradient(&self, shape: Shape, gradient: &Tensor) -> Result<()> {
                Self::check("gradient", shape, gradient)
            }

            fn gradient_norm(&mut self, shape: Shape, gradient: &Tensor) -> Result<f64> {
                let gradient = self.on_host(gradient)?;
                let (storage, layout) = gradient.storage_and_layout();
                let Storage::Cpu(storage) = &*storage else { return unsupported(gradient.dtype()) };
                match gradient_in(storage, layout.start_offset(), shape) {
                    Some(values) => Ok(self.cpu.gradient_norm(shape, &values)?),
                    None => unsupported(gradient.dtype()),
                }
            }

            fn prepare(&mut self, optimizer: &Optimizer, shape: Shape, _: &Tensor) -> Result<()> {
                // Only the gradient's form matters here, and it is always dense.
                Ok(self.cpu.prepare(optimizer, shape, &[0.0 as $real; 0])?)
            }
        }

        host!($real, SgdKernel::sgd(SgdScalars));
        host!($real, AdamKernel::adam(AdamScalars));
        host!($real, AdafactorKernel::adafactor(AdafactorScalars));
        host!($real, MuonKernel::muon(MuonScalars));
    };
    ($real:ty, $kernel_trait:ident :: $kernel:ident ($scalars:ident)) => {
        impl backend::$kernel_trait<Tensor, Tensor> for Host<$real> {
            fn $kernel(
                &mut self,
                operands: Operands<'_, Tensor, Tensor, [$real]>,
                scalars: &backend::$scalars,
            ) -> Result<()> {
                self.step(operands, |cpu, operands| backend::$kernel_trait::$kernel(cpu, operands, scalars))
            }
        }
    };
}

host!(f32);
host!(f64);
