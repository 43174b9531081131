//! The backend's traits, apart from its kernels.

use alloc::vec::Vec;

use super::graph::Graph;
use super::{Composed, Format, Operators};
use crate::backend::{Allocate, Backend, Capability, Clipping, Gradients, Precision, Transfer, Weights};
use crate::cpu::Real;
use crate::{Error, Shape};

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
    /// An empty buffer is `None`, since not every device has tensors without elements.
    type Buffer = Option<O::Tensor>;
    type Error = O::Error;

    const CLIPS_ON_DEVICE: bool = true;
    const LARGEST_NUMBER: f64 = crate::Cpu::<R>::LARGEST_NUMBER;

    fn has_capability(&self, capability: Capability) -> bool {
        matches!(capability, Capability::CoupledDecay | Capability::CautiousDecay)
    }

    fn buffer_len(&self, buffer: &Self::Buffer) -> usize {
        buffer.as_ref().map_or(0, |tensor| self.operators.describe(tensor).0)
    }

    fn clip(&mut self, phase: Clipping) -> Result<(), O::Error> {
        self.gate = None;
        match phase {
            Clipping::Measure => self.joint = None,
            Clipping::Apply(limit) => self.gate = self.gate_for(limit)?,
            Clipping::Done => {}
        }
        Ok(())
    }
}

impl<O: Operators, R: Real> Weights<O::Tensor> for Composed<O, R> {
    fn check_weights(&self, shape: Shape, weights: &O::Tensor) -> Result<(), O::Error> {
        self.check("weights", shape, weights)
    }
}

impl<O: Operators, R: Real> Gradients<O::Tensor> for Composed<O, R> {
    fn check_gradient(&self, shape: Shape, gradient: &O::Tensor) -> Result<(), O::Error> {
        self.check("gradient", shape, gradient)
    }

    fn gradient_norm(&mut self, shape: Shape, gradient: &O::Tensor) -> Result<f64, O::Error> {
        self.norm(shape, gradient)
    }

    fn add_to_joint_norm(&mut self, shape: Shape, gradient: &O::Tensor) -> Result<(), O::Error> {
        self.joined(shape, gradient).map(|joint| self.joint = joint)
    }
}

impl<O: Operators, R: Real> Allocate for Composed<O, R> {
    type Owned = Option<O::Tensor>;

    fn zeros(&mut self, len: usize) -> Result<Self::Owned, O::Error> {
        let graph = Graph::on(self);
        graph.finish([(len > 0).then(|| graph.zeros(len))]).map(|[zeros]| zeros)
    }
}

impl<O: Operators, R: Real> Transfer for Composed<O, R> {
    const PRECISION: Precision = R::PRECISION;

    fn read(&mut self, buffer: &Self::Buffer, bytes: &mut [u8]) -> Result<(), O::Error> {
        let values = buffer.as_ref().map_or(Ok(Vec::new()), |tensor| self.download(tensor))?;
        Error::check_length("buffer's bytes", values.len() * size_of::<R>(), bytes.len())?;
        for (target, value) in bytes.chunks_exact_mut(size_of::<R>()).zip(values) {
            match R::PRECISION {
                Precision::F32 => target.copy_from_slice(&(value as f32).to_le_bytes()),
                Precision::F64 => target.copy_from_slice(&value.to_le_bytes()),
            }
        }
        Ok(())
    }

    fn buffer_from(&mut self, bytes: &[u8]) -> Result<Self::Owned, O::Error> {
        let values: Vec<f64> = match R::PRECISION {
            Precision::F32 => {
                bytes.as_chunks().0.iter().map(|&word| f32::from_le_bytes(word).into()).collect()
            }
            Precision::F64 => bytes.as_chunks().0.iter().map(|&word| f64::from_le_bytes(word)).collect(),
        };
        (!values.is_empty()).then(|| self.upload(&values)).transpose()
    }
}
