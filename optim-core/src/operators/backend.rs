//! The tensor traits for [`Composed`].

use alloc::vec::Vec;

use super::composed::Composed;
use super::graph::Graph;
use super::library::{Format, Operators};
use crate::backend::{
    AdafactorScalars, Backend, Gradients, Job, Kernels, MuonScalars, Operands, Outcome, Plan, Storage, ledger,
};
use crate::error::Error;
use crate::shape::Shape;
use crate::simd::Real;

impl<O: Operators, R: Real> Composed<O, R> {
    fn check(&self, name: &'static str, shape: Shape, tensor: &O::Tensor) -> Result<(), O::Error> {
        let (len, format) = self.operators.describe(tensor);
        if format.is_none_or(|format| (format == Format::F64) != (Self::FORMAT == Format::F64)) {
            return Err(Error::Unsupported {
                option: "this mixture of types for weights, gradient and state",
            }
            .into());
        }
        Ok(Error::check_length(name, shape.len(), len)?)
    }
}

impl<O: Operators, R: Real> Backend for Composed<O, R> {
    type Real = R;
    type Buffer = O::Tensor;
    type Error = O::Error;

    const LEDGER_LEN: usize = ledger::PAGE;

    fn buffer_len(&self, buffer: &O::Tensor) -> usize {
        self.operators.describe(buffer).0
    }

    fn write_clip(
        &mut self,
        clip: &mut O::Tensor,
        squares: &[&O::Tensor],
        max_norm: f64,
    ) -> Result<(), O::Error> {
        self.join_squares(clip, squares, max_norm)
    }

    fn read_joint_norm(&mut self, clip: &O::Tensor) -> Result<f64, O::Error> {
        self.norm_on_host(clip)
    }
}

impl<O: Operators, R: Real> Gradients<O::Tensor> for Composed<O, R> {
    fn check_gradient(&self, shape: Shape, gradient: &O::Tensor) -> Result<(), O::Error> {
        self.check("gradient", shape, gradient)
    }

    fn gradient_norm(&mut self, shape: Shape, gradient: &O::Tensor) -> Result<f64, O::Error> {
        self.norm(shape, gradient)
    }

    fn sum_squares(
        &mut self,
        shape: Shape,
        gradient: &O::Tensor,
        squares: &mut O::Tensor,
    ) -> Result<(), O::Error> {
        self.write_squares(shape, gradient, squares)
    }
}

impl<O: Operators, R: Real> Kernels<O::Tensor, O::Tensor> for Composed<O, R> {
    fn check_weights(&self, shape: Shape, weights: &O::Tensor) -> Result<(), O::Error> {
        self.check("weights", shape, weights)
    }

    fn prepare(&mut self, plan: &Plan, _: &O::Tensor, _: &O::Tensor) -> Result<(), O::Error> {
        if plan.is_packed { Err(Error::Unsupported { option: "8-bit state" }.into()) } else { Ok(()) }
    }

    fn elementwise(
        &mut self,
        weights: &mut O::Tensor,
        gradient: &O::Tensor,
        operands: Operands<'_, O::Tensor>,
        job: &Job<'_, R>,
    ) -> Result<Outcome, O::Error> {
        self.step(weights, gradient, operands, job.update, |inputs| inputs.elementwise(&job.formula()))
    }

    fn adafactor(
        &mut self,
        weights: &mut O::Tensor,
        gradient: &O::Tensor,
        operands: Operands<'_, O::Tensor>,
        scalars: &AdafactorScalars,
    ) -> Result<Outcome, O::Error> {
        let shape = operands.shape;
        self.step(weights, gradient, operands, &scalars.update, |inputs| inputs.adafactor(scalars, shape))
    }

    fn muon(
        &mut self,
        weights: &mut O::Tensor,
        gradient: &O::Tensor,
        operands: Operands<'_, O::Tensor>,
        scalars: &MuonScalars,
    ) -> Result<Outcome, O::Error> {
        self.step(weights, gradient, operands, &scalars.update, |inputs| inputs.muon(scalars))
    }
}

impl<O: Operators, R: Real> Storage for Composed<O, R> {
    type Owned = O::Tensor;

    fn zeros(&mut self, len: usize) -> Result<O::Tensor, O::Error> {
        let graph = Graph::on(self);
        let [zeros] = graph.finish([Some(graph.zeros(len))])?;
        zeros.ok_or(Error::Unreadable.into())
    }

    fn buffer_from(&mut self, bytes: &[u8]) -> Result<O::Tensor, O::Error> {
        let values: Vec<f64> = match Self::FORMAT {
            Format::F32 => bytes.as_chunks().0.iter().map(|&word| f32::from_le_bytes(word).into()).collect(),
            _ => bytes.as_chunks().0.iter().map(|&word| f64::from_le_bytes(word)).collect(),
        };
        self.upload(&values)
    }

    fn read(&mut self, buffers: &[&O::Tensor], sink: &mut dyn FnMut(&[u8])) -> Result<(), O::Error> {
        for buffer in buffers {
            for piece in self.download(buffer)?.chunks(1 << 16) {
                sink(&match Self::FORMAT {
                    Format::F32 => {
                        piece.iter().flat_map(|&value| (value as f32).to_le_bytes()).collect::<Vec<_>>()
                    }
                    _ => piece.iter().flat_map(|value| value.to_le_bytes()).collect(),
                });
            }
        }
        Ok(())
    }
}
