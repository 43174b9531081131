//! Handing a weight's gradient to the optimizer in the cheapest form, and what that costs in memory.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::OnceLock;

use anyhow::Result;
use fearless_simd::{Level, dispatch};
use optim_core::cpu::{Element, Gradient, GradientForm, Matrix, Processor};
use optim_core::{Error, Optimizer, bf16};
use rayon::prelude::*;

use super::arena::grow;
use super::linear::{OuterProduct, block_rows};
use super::weights::with_tensor;
use super::{CpuDevice, attention, matrix};
use crate::device::{Device, Lookup, Training, WeightGradient};
use crate::model::{ModelConfig, Part, WeightId, WeightSpec};

/// Turns one machine's gradient into the mean over all machines, in place.
pub type Reducer = Box<dyn FnMut(&mut [f32]) -> Result<()> + Send>;

thread_local! {
    /// Some columns of shrunk logits, as f32 again.
    static WIDENED: RefCell<Vec<f32>> = const { RefCell::new(Vec::new()) };
}

/// Adafactor reads a gradient twice. Up to a size it is cheaper to keep it than to make it again.
fn is_made_whole(spec: &WeightSpec, training: &Training) -> bool {
    let most = if training.frugal { 1 << 22 } else { 1 << 25 };
    matches!(training.optimizer_of(spec), Some(Optimizer::Adafactor(_)))
        && !training.accumulates
        && spec.shape.len() <= most
}

/// The optimizer's state, and all scratch memory beside the workspace.
pub fn working_bytes(config: &ModelConfig, training: &Training, reduces: bool) -> Result<[u64; 2]> {
    let (specs, threads) = (config.weights()?, rayon::current_num_threads());
    let is_sparse = |id: WeightId| {
        specs[id].part == Part::Positions || (specs[id].part == Part::Embedding && !config.design.is_tied)
    };
    let is_whole = |id: WeightId| {
        (reduces && !training.accumulates) || (!is_sparse(id) && is_made_whole(&specs[id], training))
    };
    let form = |id: WeightId| match id {
        _ if is_whole(id) || specs[id].shape.is_vector() => GradientForm::Dense,
        _ if is_sparse(id) => GradientForm::Rows,
        _ => GradientForm::Blocks(block_rows(&specs[id], threads)),
    };
    let tensors = specs
        .iter()
        .enumerate()
        .filter_map(|(id, spec)| Some((training.optimizer_of(spec)?, spec.shape, form(id))));
    let footprint = Processor::detect().footprint::<f32>(tensors)?;
    let whole =
        (0..specs.len()).filter(|&id| is_whole(id)).map(|id| specs[id].shape.len()).max().unwrap_or(0);
    let own = whole + threads * attention::scratch_len(config.context) + config.rotation_table_len();
    Ok([footprint.state_bytes, footprint.scratch_bytes + 4 * own as u64])
}

/// Adds each token's row to `block`, which holds these `rows` of an embedding's gradient.
fn add_token_rows(tokens: &[u32], token_rows: &[f32], rows: Range<usize>, block: &mut [f32]) {
    let columns = token_rows.len() / tokens.len();
    for (row, &token) in token_rows.chunks_exact(columns).zip(tokens) {
        if rows.contains(&(token as usize)) {
            let sums = &mut block[(token as usize - rows.start) * columns..];
            sums.iter_mut().zip(row).for_each(|(sum, value)| *sum += value);
        }
    }
}

/// As [`OuterProduct::fill`], for an output embedding whose logits' gradient has been shrunk.
fn fill_from_shrunk(
    product: &OuterProduct<'_>,
    d_logits: &[bf16],
    rows: Range<usize>,
    block: &mut [f32],
) -> Result<(), Error> {
    let (targets, vocabulary) = (product.input.rows(), product.spec.shape.rows());
    WIDENED.with_borrow_mut(|widened| {
        widened.resize(targets * rows.len(), 0.0);
        dispatch!(Level::new(), _ => {
            for (target, source) in widened.chunks_exact_mut(rows.len()).zip(d_logits.chunks(vocabulary)) {
                target.iter_mut().zip(&source[rows.clone()]).for_each(|(target, source)| *target = source.to_real());
            }
        });
        OuterProduct { d_output: Matrix::new(widened, targets, rows.len())?, ..*product }.fill(0..rows.len(), block)
    })
}

type FillRows<'a> = dyn Fn(Range<usize>, &mut [f32]) -> Result<(), Error> + Sync + 'a;

impl<W: Element<Real = f32>> CpuDevice<W> {
    pub(super) fn apply_gradient(&mut self, id: WeightId, gradient: WeightGradient) -> Result<()> {
        let (spec, allows_bf16, is_shrunk) = (&self.specs[id], self.allows_bf16(id), self.shrinks_logits());
        let (len, columns, tokens) =
            (spec.shape.len(), spec.shape.columns(), &self.lookups[Lookup::Tokens as usize]);
        // Summed gradients cross the network once, at the end of the step.
        let mut reducer =
            self.reducer.as_mut().filter(|_| !self.training.is_some_and(|training| training.accumulates));
        let is_reduced = reducer.is_some();
        let mut reduce = |whole: &mut [f32]| reducer.as_mut().map_or(Ok(()), |reduce| reduce(whole));
        let mut step = |gradient: Gradient<'_, f32>| with_tensor!(self.weights, id, weights => self.updater.apply(id, weights, &gradient));

        let fill: &FillRows<'_> = match gradient {
            WeightGradient::Dense(span) => {
                let [whole] = self.arena.get([span])?;
                return reduce(whole).and_then(|()| step(Gradient::dense(whole)));
            }
            WeightGradient::Rows(lookup, span) => {
                let tokens = &self.lookups[lookup as usize];
                let [token_rows] = self.arena.get([span])?.map(|values| &*values);
                if !is_reduced {
                    return step(Gradient::rows(tokens, token_rows));
                }
                &move |rows, block| {
                    block.fill(0.0);
                    add_token_rows(tokens, token_rows, rows, block);
                    Ok(())
                }
            }
            WeightGradient::Product { input, d_output } => {
                let [x, dy] = self.arena.get([input, d_output])?;
                let d_output = matrix(dy, d_output)?.block(0..input.rows, spec.outputs.clone());
                let product = OuterProduct { spec, input: matrix(x, input)?, d_output, allows_bf16 };
                &move |rows, block| product.fill(rows, block)
            }
            WeightGradient::Tied { input, d_logits, token_rows } => {
                let [x, dy, token_rows] =
                    self.arena.get([input, d_logits, token_rows])?.map(|values| &*values);
                let d_output = matrix(dy, d_logits)?.block(0..input.rows, spec.outputs.clone());
                let product = OuterProduct { spec, input: matrix(x, input)?, d_output, allows_bf16 };
                &move |rows, block| {
                    if is_shrunk {
                        fill_from_shrunk(&product, bytemuck::cast_slice(dy), rows.clone(), block)?;
                    } else {
                        product.fill(rows.clone(), block)?;
                    }
                    add_token_rows(tokens, token_rows, rows, block);
                    Ok(())
                }
            }
        };

        let rows = block_rows(spec, rayon::current_num_threads());
        if !is_reduced && !self.training.is_some_and(|training| is_made_whole(spec, &training)) {
            let failure = OnceLock::new();
            let fill = |rows: Range<usize>, block: &mut [f32]| {
                fill(rows, block).unwrap_or_else(|error| _ = failure.set(error))
            };
            step(Gradient::blocks(rows, &fill))?;
            return failure.into_inner().map_or(Ok(()), |error| Err(error.into()));
        }
        grow(&mut self.whole_gradient, len)?;
        let whole = &mut self.whole_gradient[..len];
        let blocks = whole.par_chunks_mut(rows * columns).enumerate();
        blocks
            .try_for_each(|(index, block)| fill(index * rows..index * rows + block.len() / columns, block))?;
        reduce(whole).and_then(|()| step(Gradient::dense(whole)))
    }
}
