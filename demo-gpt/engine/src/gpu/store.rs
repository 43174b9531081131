//! The GPU's store of weights.

use std::ops::Range;

use anyhow::Result;
use optim_core::model::AnyTensor;
use optim_wgpu::{Gpu, Gradient, Tensor};

use super::linear::Linear;
use super::{GpuDevice, weights};
use crate::device::{Fill, FillBlocks, Lookup, OptimizerState, WeightGradient, WeightStore};
use crate::model::{WeightId, WeightType};
use crate::workspace::Span;

/// A gradient is made this many elements at a time.
const GRADIENT_BLOCK: usize = 1 << 24;

impl WeightStore for GpuDevice {
    fn weight_type(&self) -> WeightType {
        self.weight_type
    }

    fn fill_weights(&mut self, weight: WeightId, fill: &Fill<'_>) -> Result<()> {
        weights::fill(&mut self.updater.backend, &self.specs[weight], &self.weights[weight], fill)
    }

    fn fill_blocks(&mut self, weight: WeightId, fill: &FillBlocks<'_>) -> Result<()> {
        weights::fill_blocks(&mut self.updater.backend, &self.specs[weight], &self.weights[weight], fill)
    }

    fn read_weights(&mut self, weight: WeightId, sink: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        weights::read(&mut self.updater.backend, &self.weights[weight], sink)
    }

    fn optimizer(&mut self) -> &mut dyn OptimizerState {
        &mut self.updater
    }

    fn apply(&mut self, weight: WeightId, gradient: WeightGradient) -> Result<()> {
        let sparse = |lookup: Lookup, span: Span| {
            (self.lookups[lookup as usize].slice(0..span.rows), self.rows(span).tensor)
        };
        let (input, d_output, token_rows) = match gradient {
            WeightGradient::Dense(span) => {
                let values = self.rows(span).tensor;
                return self.updater.apply(weight, &mut self.weights[weight], &values);
            }
            WeightGradient::Rows(lookup, span) => {
                let (indices, values) = sparse(lookup, span);
                return self.updater.apply(
                    weight,
                    &mut self.weights[weight],
                    &Gradient::rows(&indices, &values),
                );
            }
            WeightGradient::Streamed(..) => anyhow::bail!("the GPU does not stream its logits"),
            WeightGradient::Matmul { input, d_output } => (input, d_output, None),
            WeightGradient::Tied { input, d_logits, token_rows } => {
                (input, d_logits.first(input.rows), Some(sparse(Lookup::Tokens, token_rows)))
            }
        };
        let (input, d_output, spec) = (self.rows(input), self.rows(d_output), &self.specs[weight]);
        let fill = |gpu: &mut Gpu, rows: Range<usize>, block: &Tensor| {
            Linear { spec }.fill_gradient(gpu, &input, &d_output, rows.clone(), block)?;
            token_rows.as_ref().map_or(Ok(()), |(indices, values)| gpu.add_rows(block, rows, indices, values))
        };
        self.updater.apply(
            weight,
            &mut self.weights[weight],
            &Gradient::blocks(GRADIENT_BLOCK / spec.shape.columns(), &fill),
        )
    }

    fn end_step(&mut self) -> Result<()> {
        self.updater.end_step(&mut self.weights, |id, weights, sum| AnyTensor::new(id, weights, sum))?;
        self.has_open_batch = false;
        Ok(self.gpu().submit()?)
    }
}
