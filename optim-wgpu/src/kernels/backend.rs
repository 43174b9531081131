//! optim-core's tensor traits for [`Gpu`].

use optim_core::backend::{
    AdafactorScalars, Backend, Gradients, Job, Kernel, Kernels, MuonScalars, Operands, Outcome, Plan,
    Storage, ledger,
};
use optim_core::{Q8Block, Shape};

use super::words::quad_groups;
use super::{adafactor, muon, staging};
use crate::error::{Error, Result};
use crate::gradient::Cut;
use crate::shaders::ACCUMULATE;
use crate::{Dtype, Gpu, GpuGradient, StateBuffer, Tensor, words};

impl Backend for Gpu {
    type Real = f32;
    type Buffer = Tensor;
    type Error = Error;

    const LEDGER_LEN: usize = 2 * ledger::PAGE;

    /// A buffer of another type holds no state at all.
    fn buffer_len(&self, buffer: &Tensor) -> usize {
        if buffer.dtype == Dtype::F32 { buffer.len } else { 0 }
    }

    fn write_clip(&mut self, clip: &mut Tensor, squares: &[&Tensor], max_norm: f64) -> Result<()> {
        self.record_clip(clip, squares, max_norm)
    }

    fn read_joint_norm(&mut self, clip: &Tensor) -> Result<f64> {
        let [_, skips, .., scale, norm] = self.read_values::<f32>(clip)?[..] else {
            return Err(Error::DeviceLost);
        };
        Ok(if skips > 0.0 { f64::NAN } else { f64::from(norm) / f64::from(scale) })
    }

    /// The order of a caller's own encoders is the caller's.
    fn flush(&mut self) -> Result<()> {
        if self.is_callers_encoder { Ok(()) } else { self.submit() }
    }
}

impl<G: GpuGradient + ?Sized> Gradients<G> for Gpu {
    fn check_gradient(&self, shape: Shape, gradient: &G) -> Result<()> {
        gradient.as_gradient().check(shape)
    }

    fn gradient_norm(&mut self, shape: Shape, gradient: &G) -> Result<f64> {
        self.read_norm(shape, gradient.as_gradient())
    }

    fn sum_squares(&mut self, shape: Shape, gradient: &G, squares: &mut Tensor) -> Result<()> {
        self.write_gradient_squares(shape, gradient.as_gradient(), squares)
    }

    fn accumulate(
        &mut self,
        shape: Shape,
        sum: &mut Tensor,
        gradient: &G,
        scale: f64,
        overwrite: bool,
    ) -> Result<()> {
        let gradient = gradient.as_gradient();
        gradient.check(shape)?;
        optim_core::Error::check_length("sum of gradients", shape.len(), self.buffer_len(sum))?;
        if shape.is_empty() {
            return Ok(());
        }
        gradient.visit(self, shape, Cut::Anywhere, |gpu, run, gradient| {
            gpu.dispatch(
                &ACCUMULATE,
                &words![scale, overwrite],
                &[&sum.slice(run), gradient],
                quad_groups(gradient.len),
            )
        })
    }
}

impl<G: GpuGradient + ?Sized> Kernels<Tensor, G> for Gpu {
    fn check_weights(&self, shape: Shape, weights: &Tensor) -> Result<()> {
        weights.require(&[Dtype::F32, Dtype::Bf16, Dtype::Q8], "weights must be f32, bf16 or blocks")?;
        if !weights.offset().is_multiple_of(4) || !weights.start.is_multiple_of(weights.dtype.unit().0) {
            return Err(Error::Tensor("weights must start on a whole word, and with a whole block"));
        }
        if weights.dtype != Dtype::Q8 {
            return Ok(optim_core::Error::check_length("weights", shape.len(), weights.len)?);
        }
        if shape.is_vector() {
            return Err(Error::Tensor("the weights of a vector cannot be blocks"));
        }
        Ok(optim_core::Error::check_length(
            "weights with their padding",
            Q8Block::count(shape) * Q8Block::LEN,
            weights.len,
        )?)
    }

    fn prepare(&mut self, plan: &Plan, weights: &Tensor, gradient: &G) -> Result<()> {
        let is_adafactor = matches!(plan.kernel, Kernel::FactoredAdafactor | Kernel::FullAdafactor);
        staging::reserve(
            self,
            plan,
            weights,
            gradient.as_gradient(),
            if is_adafactor { Cut::InBands } else { Cut::Anywhere },
        )?;
        match plan.kernel {
            Kernel::Elementwise => Ok(()),
            Kernel::Muon => muon::reserve(self, muon::sizes(plan.shape)).map(drop),
            _ if is_adafactor => {
                adafactor::Workspace::new(self, plan.shape, plan.kernel == Kernel::FactoredAdafactor)
                    .map(drop)
            }
            _ => Err(optim_core::Error::Unsupported { option: "this kernel" }.into()),
        }
    }

    fn elementwise(
        &mut self,
        weights: &mut Tensor,
        gradient: &G,
        operands: Operands<'_, Tensor>,
        job: &Job<'_, f32>,
    ) -> Result<Outcome> {
        self.step_elementwise(weights, gradient.as_gradient(), operands, job).map(|()| Outcome::Stepped)
    }

    fn adafactor(
        &mut self,
        weights: &mut Tensor,
        gradient: &G,
        operands: Operands<'_, Tensor>,
        scalars: &AdafactorScalars,
    ) -> Result<Outcome> {
        if scalars.whole.is_some() {
            return Err(optim_core::Error::Unsupported { option: "Adafactor on a shard" }.into());
        }
        self.step_adafactor(weights, gradient.as_gradient(), operands, *scalars).map(|()| Outcome::Stepped)
    }

    fn muon(
        &mut self,
        weights: &mut Tensor,
        gradient: &G,
        operands: Operands<'_, Tensor>,
        scalars: &MuonScalars,
    ) -> Result<Outcome> {
        self.step_muon(weights, gradient.as_gradient(), operands, *scalars).map(|()| Outcome::Stepped)
    }
}

impl Storage for Gpu {
    type Owned = StateBuffer;

    fn zeros(&mut self, len: usize) -> Result<StateBuffer> {
        self.tensor(len, Dtype::F32).map(StateBuffer)
    }

    fn buffer_from(&mut self, bytes: &[u8]) -> Result<StateBuffer> {
        let buffer = self.zeros(bytes.len() / 4)?;
        self.write_bytes(&buffer, bytes).map(|()| buffer)
    }

    fn read(&mut self, buffers: &[&Tensor], sink: &mut dyn FnMut(&[u8])) -> Result<()> {
        self.read_bytes(buffers, sink)
    }
}
