//! The route through host memory: each kernel finds the slices, and calls the CPU's.

use std::cell::Cell;

use candle_core::{CpuStorage, DType, Device, InplaceOp2, Layout, Storage, Tensor, Var};
use optim_core::backend::{
    self, AdafactorScalars, Backend, Gradients, Job, Kernels, MuonScalars, Operands, Outcome, Plan,
};
use optim_core::cpu::{AnyGradient, AnyWeights, Gradient, Real};
use optim_core::{Cpu, Shape};

use crate::failure::Failure;

type Result<T> = std::result::Result<T, Failure>;

fn unsupported<T>(dtype: DType) -> Result<T> {
    Err(candle_core::Error::UnsupportedDTypeForOp(dtype, "an optimizer step").into())
}

#[derive(Default)]
pub struct Host<R: Real> {
    cpu: Cpu<'static, R>,
}

/// `tensor` itself if it is contiguous on the CPU, and otherwise a copy that is.
fn on_host(tensor: &Tensor) -> Result<Tensor> {
    Ok(tensor.detach().to_device(&Device::Cpu)?.contiguous()?)
}

fn share_storage(a: &Tensor, b: &Tensor) -> bool {
    let address = |tensor: &Tensor| std::ptr::from_ref::<Storage>(&tensor.storage_and_layout().0);
    address(a) == address(b)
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
    type Real = R;
    type Buffer = [R];
    type Error = Failure;

    fn buffer_len(&self, buffer: &[R]) -> usize {
        buffer.len()
    }
}

impl<R: Real> backend::Storage for Host<R> {
    type Owned = Vec<R>;

    fn zeros(&mut self, len: usize) -> Result<Vec<R>> {
        Ok(self.cpu.zeros(len)?)
    }

    fn buffer_from(&mut self, bytes: &[u8]) -> Result<Vec<R>> {
        Ok(self.cpu.buffer_from(bytes)?)
    }

    fn read(&mut self, buffers: &[&[R]], sink: &mut dyn FnMut(&[u8])) -> Result<()> {
        Ok(self.cpu.read(buffers, sink)?)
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
        (variable, gradient, shape): (&Tensor, &Tensor, Shape),
        kernel: impl FnOnce(
            &mut Cpu<'static, R>,
            &mut AnyWeights<'_>,
            &AnyGradient<'_>,
        ) -> std::result::Result<Outcome, optim_core::Error>,
    ) -> Result<Outcome> {
        let is_in_place = variable.device().is_cpu() && variable.is_contiguous();
        // A gradient of another type is widened: narrowed, it could overflow or vanish after the guard has passed it.
        let gradient_type =
            if gradient.dtype() == variable.dtype() { gradient.dtype() } else { Self::STATE_TYPE };
        let (weights, mut gradient) = (on_host(variable)?, on_host(gradient)?.to_dtype(gradient_type)?);
        // One lock cannot be held for writing and for reading at once.
        if share_storage(&weights, &gradient) {
            gradient = gradient.force_contiguous()?;
        }
        let mut result = None;
        let visit = |weights: &mut CpuStorage, start: usize, gradient: &CpuStorage, gradient_start: usize| {
            let slices = weights_in(weights, start, shape).zip(gradient_in(gradient, gradient_start, shape));
            result = slices.map(|(mut weights, gradient)| kernel(&mut self.cpu, &mut weights, &gradient));
        };
        weights.inplace_op2(&gradient, &Visit(Cell::new(Some(visit))))?;
        let outcome = result.map_or_else(|| unsupported(variable.dtype()), |stepped| Ok(stepped?))?;
        if !is_in_place {
            Var::from_tensor(variable)?.set(&weights.to_device(variable.device())?)?;
        }
        Ok(outcome)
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
                let gradient = on_host(gradient)?;
                let (storage, layout) = gradient.storage_and_layout();
                let Storage::Cpu(storage) = &*storage else { return unsupported(gradient.dtype()) };
                match gradient_in(storage, layout.start_offset(), shape) {
                    Some(values) => Ok(self.cpu.gradient_norm(shape, &values)?),
                    None => unsupported(gradient.dtype()),
                }
            }
        }

        impl Kernels<Tensor, Tensor> for Host<$real> {
            fn check_weights(&self, shape: Shape, weights: &Tensor) -> Result<()> {
                Self::check("weights", shape, weights)
            }

            fn prepare(&mut self, plan: &Plan, _: &Tensor, _: &Tensor) -> Result<()> {
                // Only the gradient's form matters here, and it is always dense.
                let none: [$real; 0] = [];
                Ok(self.cpu.prepare(plan, &none, &none)?)
            }

            host!($real, elementwise(Job<'_, $real>));
            host!($real, adafactor(AdafactorScalars));
            host!($real, muon(MuonScalars));
        }
    };
    ($real:ty, $kernel:ident($scalars:ty)) => {
        fn $kernel(
            &mut self,
            weights: &mut Tensor,
            gradient: &Tensor,
            operands: Operands<'_, [$real]>,
            scalars: &$scalars,
        ) -> Result<Outcome> {
            self.step((weights, gradient, operands.shape), |cpu, weights, gradient| {
                cpu.$kernel(weights, gradient, operands, scalars)
            })
        }
    };
}

host!(f32);
host!(f64);
