//! Handing a weight's gradient to the optimizer in the cheapest form, and what that costs in memory.

use std::ops::Range;
use std::sync::OnceLock;

use anyhow::Result;
use optim_core::Optimizer;
use optim_core::cpu::{Element, Gradient, GradientForm, Processor};
use rayon::prelude::*;

use super::arena::grow;
use super::linear::{OuterProduct, block_rows};
use super::{CpuDevice, attention, matrix};
use crate::device::{Training, WeightGradient};
use crate::model::{EMBED_IN, ModelConfig, WeightId, WeightSpec};

/// Turns one machine's gradient into the mean over all machines, in place.
pub type Reducer = Box<dyn FnMut(&mut [f32]) -> Result<()> + Send>;

/// Adafactor reads a gradient twice. Up to a size it is cheaper to keep it than to make it again.
fn is_made_whole(spec: &WeightSpec, training: &Training) -> bool {
    let most = if training.frugal { 1 << 22 } else { 1 << 25 };
    matches!(training.optimizer_of(spec), Optimizer::Adafactor(_))
        && !training.sums_gradients()
        && spec.shape.len() <= most
}

/// The optimizer's state, and all scratch memory beside the workspace.
pub fn working_bytes(config: &ModelConfig, training: &Training, reduces: bool) -> Result<[u64; 2]> {
    let (specs, threads) = (config.weights()?, rayon::current_num_threads());
    let is_whole = |id: WeightId| {
        (reduces && !training.sums_gradients()) || (id != EMBED_IN && is_made_whole(&specs[id], training))
    };
    let form = |id: WeightId| match id {
        _ if is_whole(id) => GradientForm::Dense,
        EMBED_IN => GradientForm::Rows,
        _ => GradientForm::Blocks(block_rows(&specs[id], threads)),
    };
    let tensors =
        specs.iter().enumerate().map(|(id, spec)| (training.optimizer_of(spec), spec.shape, form(id)));
    let footprint = Processor::detect().footprint::<f32>(tensors)?;
    let whole =
        (0..specs.len()).filter(|&id| is_whole(id)).map(|id| specs[id].shape.len()).max().unwrap_or(0);
    let own = whole + threads * attention::scratch_len(config.context) + config.context * config.head_size;
    Ok([footprint.state_bytes, footprint.scratch_bytes + 4 * own as u64])
}

impl<W: Element<Real = f32>> CpuDevice<W> {
    pub(super) fn apply_gradient(&mut self, id: WeightId, gradient: WeightGradient) -> Result<()> {
        let (spec, weights) = (&self.specs[id], &mut self.weights[id]);
        let (len, columns) = (spec.shape.len(), spec.shape.columns());
        // Summed gradients cross the network once, at the end of the step.
        let reducer = self
            .reducer
            .as_mut()
            .filter(|_| !self.training.is_some_and(|training| training.sums_gradients()));
        let whole = match gradient {
            WeightGradient::Dense(span) => self.arena.get([span]).map(|[values]| values)?,
            WeightGradient::TokenRows(span) => {
                let [rows] = self.arena.get([span])?;
                if reducer.is_none() {
                    return self.updater.apply(id, weights, &Gradient::rows(&self.inputs, rows));
                }
                grow(&mut self.whole_gradient, len)?;
                let whole = &mut self.whole_gradient[..len];
                whole.fill(0.0);
                for (row, &token) in rows.chunks_exact(columns).zip(&self.inputs) {
                    whole[token as usize * columns..]
                        .iter_mut()
                        .zip(row)
                        .for_each(|(sum, value)| *sum += value);
                }
                whole
            }
            WeightGradient::Product { input, d_output } => {
                let [x, dy] = self.arena.get([input, d_output])?;
                let product =
                    OuterProduct { spec, input: matrix(x, input)?, d_output: matrix(dy, d_output)? };
                let rows = block_rows(spec, rayon::current_num_threads());
                if reducer.is_none() && !self.training.is_some_and(|training| is_made_whole(spec, &training))
                {
                    let failure = OnceLock::new();
                    let fill = |rows: Range<usize>, block: &mut [f32]| {
                        product.fill(rows, block).unwrap_or_else(|error| _ = failure.set(error));
                    };
                    self.updater.apply(id, weights, &Gradient::blocks(rows, &fill))?;
                    return failure.into_inner().map_or(Ok(()), |error| Err(error.into()));
                }
                grow(&mut self.whole_gradient, len)?;
                let whole = &mut self.whole_gradient[..len];
                let fill = |(index, block): (usize, &mut [f32])| {
                    product.fill(index * rows..index * rows + block.len() / columns, block)
                };
                whole.par_chunks_mut(rows * columns).enumerate().try_for_each(fill)?;
                whole
            }
        };
        if let Some(reduce) = reducer {
            reduce(whole)?;
        }
        self.updater.apply(id, weights, &Gradient::dense(whole))
    }
}
