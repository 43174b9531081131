//! The CPU's store of weights.

use anyhow::Result;
use optim_core::model::AnyTensor;

use super::CpuDevice;
use super::profile::Phase;
use super::weights::{Precision, with_units};
use crate::device::{Fill, FillBlocks, OptimizerState, WeightGradient, WeightStore};
use crate::model::{WeightId, WeightType};

impl WeightStore for CpuDevice {
    fn weight_type(&self) -> WeightType {
        self.weight_type
    }

    fn fill_weights(&mut self, weight: WeightId, fill: &Fill<'_>) -> Result<()> {
        self.row_squares = None;
        self.weights[weight].fill(&self.specs[weight], fill)
    }

    fn fill_blocks(&mut self, weight: WeightId, fill: &FillBlocks<'_>) -> Result<()> {
        self.row_squares = None;
        self.weights[weight].fill_blocks(&self.specs[weight], fill)
    }

    fn read_weights(&mut self, weight: WeightId, sink: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        const { assert!(cfg!(target_endian = "little"), "checkpoints are little-endian") };
        with_units!(&self.weights[weight], units => sink(bytemuck::cast_slice(units)))
    }

    fn optimizer(&mut self) -> &mut dyn OptimizerState {
        &mut self.updater
    }

    fn apply(&mut self, weight: WeightId, gradient: WeightGradient) -> Result<()> {
        self.apply_gradient(weight, gradient)
    }

    fn end_step(&mut self) -> Result<()> {
        let _timer = self.time(Phase::WeightGradients, Precision::F32, 0, 0);
        if let Some(reduce) = &mut self.reducer {
            self.updater.sums_mut().try_for_each(|sum| reduce(sum))?;
        }
        self.updater.end_step(
            &mut self.weights,
            |id, stored, sum| with_units!(stored, units => AnyTensor::new(id, &mut units[..], sum)),
        )
    }
}
