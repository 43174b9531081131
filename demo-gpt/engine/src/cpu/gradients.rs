//! Handing a weight's gradient to the optimizer in the cheapest form, and what that costs in memory.

use std::ops::Range;
use std::sync::OnceLock;

use anyhow::Result;
use optim_core::cpu::{Factors, Gradient, GradientForm};
use optim_core::{Adafactor, Error};
use rayon::prelude::*;

use super::linear::{OuterProduct, block_rows};
use super::lm_head::Head;
use super::profile::Phase;
use super::row_squares::RowSquares;
use super::weights::{Precision, Rows, with_units};
use super::{CpuDevice, attention, matrix};
use crate::device::{Lookup, StreamedLmHead, Training, WeightGradient};
use crate::model::{ModelConfig, Part, Role, WeightId, WeightSpec};
use crate::workspace::Span;

/// Turns one machine's gradient into the mean over all machines, in place.
pub type Reducer = Box<dyn FnMut(&mut [f32]) -> Result<()> + Send>;

/// Adafactor reads a gradient twice. Up to a size it is cheaper to keep it than to make it again.
fn is_made_whole(spec: &WeightSpec, training: &Training) -> bool {
    let most = if training.frugal { 1 << 22 } else { 1 << 25 };
    training.optimizer_of(spec).is_some_and(|optimizer| optimizer.config::<Adafactor>().is_some())
        && !training.accumulates
        && spec.shape.len() <= most
}

/// The optimizer's state, and all scratch memory beside the workspace, for a head that streams so many targets.
pub fn working_bytes(
    config: &ModelConfig,
    training: &Training,
    reduces: bool,
    streamed: Option<usize>,
) -> Result<[u64; 2]> {
    let (specs, threads) = (config.weights()?, rayon::current_num_threads());
    let is_sparse = |id: WeightId| {
        specs[id].part == Part::Positions || (specs[id].part == Part::Embedding && !config.design.is_tied)
    };
    let is_streamed =
        |id: WeightId| streamed.is_some() && specs[id].role == Role::Embedding && !is_sparse(id);
    let is_whole = |id: WeightId| {
        (reduces && !training.accumulates)
            || (!is_sparse(id) && !is_streamed(id) && is_made_whole(&specs[id], training))
    };
    let form = |id: WeightId| match id {
        _ if is_whole(id) || specs[id].shape.is_vector() => GradientForm::Dense,
        _ if is_sparse(id) => GradientForm::Rows,
        _ if is_streamed(id) => GradientForm::Factors(streamed.unwrap_or(0)),
        _ => GradientForm::Blocks(block_rows(&specs[id], threads)),
    };
    let tensors = specs
        .iter()
        .enumerate()
        .filter_map(|(id, spec)| Some((training.optimizer_of(spec)?, spec.shape, form(id))));
    let footprint = super::isa::processor().footprint::<f32>(tensors)?;
    let whole =
        (0..specs.len()).filter(|&id| is_whole(id)).map(|id| specs[id].shape.len()).max().unwrap_or(0);
    let own = whole + threads * attention::scratch_len(config.context) + config.rope_table_len();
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

/// Tells the compiler which weights the factors are made from.
fn like<'a, W>(_: &[W], factors: Factors<'a, f32, W>) -> Factors<'a, f32, W> {
    factors
}

type FillRows<'a> = dyn Fn(Range<usize>, &mut [f32]) -> Result<(), Error> + Sync + 'a;

impl CpuDevice {
    /// The LM head's gradient where only its likely tokens have any.
    fn apply_likely(&mut self, weight: WeightId, input: Span, token_rows: Option<Span>) -> Result<()> {
        let (count, width, spec) = (self.sampled.likely.len(), input.columns, &self.specs[weight]);
        let _timer =
            self.time(Phase::LmHeadStep, Precision::Bf16, count * width * input.rows, 8 * spec.shape.rows());
        let [values, rows] = self.arena.get([input, token_rows.unwrap_or(input.first(0))])?;
        let indices =
            [&self.sampled.likely, &self.lookups[Lookup::Tokens as usize][..rows.len() / width]].concat();
        let gradient = self.whole_gradient.at_least(indices.len() * width)?;
        self.sampled.weight_gradient(matrix(values, input)?, gradient)?;
        gradient[count * width..].copy_from_slice(rows);
        if self.updater.only_gathers() {
            return self.updater.gather(weight, &Gradient::rows(&indices, gradient));
        }
        let stored = &mut self.weights[weight];
        let mut squares = self.row_squares.take().unwrap_or_else(|| RowSquares::of(stored.rows(spec)));
        // A run that is diverging has no norm to tell.
        let gradient = match squares.norm() {
            norm if norm.is_finite() => Gradient::rows_with_weight_norm(&indices, gradient, norm),
            _ => Gradient::rows(&indices, gradient),
        };
        with_units!(&mut *stored, weights => self.updater.apply(weight, &mut weights[..], &gradient))?;
        squares.measure_again(stored.rows(spec), indices.into_iter());
        self.row_squares = Some(squares);
        Ok(())
    }

    fn apply_streamed(
        &mut self,
        StreamedLmHead { input, weight, layout }: StreamedLmHead,
        token_rows: Option<Span>,
    ) -> Result<()> {
        if !self.sampled.likely.is_empty() {
            return self.apply_likely(weight, input, token_rows);
        }
        let packing = self.packing();
        let _timer = self.time_step(Phase::LmHeadStep, weight, input.rows);
        self.row_squares = None;
        let [values, kept, rows] = self
            .arena
            .get([input, layout.shares, token_rows.unwrap_or(input.first(0))])?
            .map(|values| &*values);
        let (head, failure) =
            (Head { input: values, targets: &self.targets, layout, packing }, OnceLock::new());
        let fill = |tokens: Range<usize>, weights: Rows<'_>, block: &mut [f32]| {
            let filled = head.d_logits(&self.scored, kept, self.config.vocabulary, (tokens, weights), block);
            filled.unwrap_or_else(|error| _ = failure.set(error))
        };
        let (indices, right) =
            (&self.lookups[Lookup::Tokens as usize][..rows.len() / input.columns], matrix(values, input)?);
        let (stored, in_bf16) = (&mut self.weights[weight], packing.is_narrow);
        if self.updater.only_gathers() {
            let weights = stored.rows(&self.specs[weight]);
            let fill =
                |tokens: Range<usize>, block: &mut [f32]| fill(tokens.clone(), weights.part(tokens), block);
            let factors = Factors::made(&fill, right).plus_rows(indices, rows).allowing_bf16(in_bf16);
            self.updater.gather(weight, &Gradient::factors(&factors))?;
        } else {
            with_units!(stored, weights => {
                let fill = |tokens: Range<usize>, units: &[_], block: &mut [f32]| {
                    fill(tokens, Rows { units: units.into(), columns: input.columns }, block)
                };
                let factors = like(weights, Factors::made_from_weights(&fill, right));
                let factors = factors.plus_rows(indices, rows).allowing_bf16(in_bf16);
                self.updater.apply(weight, &mut weights[..], &Gradient::factors(&factors))?
            });
        }
        failure.into_inner().map_or(Ok(()), |error| Err(error.into()))
    }

    pub(super) fn apply_gradient(&mut self, id: WeightId, gradient: WeightGradient) -> Result<()> {
        let depth = match gradient {
            WeightGradient::Streamed(head, token_rows) => return self.apply_streamed(head, token_rows),
            WeightGradient::Matmul { input, .. } | WeightGradient::Tied { input, .. } => input.rows,
            WeightGradient::Rows(..) | WeightGradient::Dense(_) => 0,
        };
        let (spec, precision) = (&self.specs[id], self.precision(id));
        let _timer = self.time_step(Phase::WeightGradients, id, depth);
        let (len, columns, tokens) =
            (spec.shape.len(), spec.shape.columns(), &self.lookups[Lookup::Tokens as usize]);
        // Summed gradients cross the network once, at the end of the step.
        let mut reducer =
            self.reducer.as_mut().filter(|_| !self.training.is_some_and(|training| training.accumulates));
        let is_reduced = reducer.is_some();
        let mut reduce = |whole: &mut [f32]| reducer.as_mut().map_or(Ok(()), |reduce| reduce(whole));
        let mut step = |gradient: Gradient<'_, f32>| with_units!(&mut self.weights[id], weights => self.updater.apply(id, &mut weights[..], &gradient));

        let fill: &FillRows<'_> = match gradient {
            WeightGradient::Streamed(..) => return Ok(()),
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
            WeightGradient::Matmul { input, d_output } => {
                let [x, dy] = self.arena.get([input, d_output])?;
                let d_output = matrix(dy, d_output)?.block(0..input.rows, spec.outputs.clone());
                let product = OuterProduct { spec, input: matrix(x, input)?, d_output, precision };
                &move |rows, block| product.fill(rows, block)
            }
            WeightGradient::Tied { input, d_logits, token_rows } => {
                let [x, dy, token_rows] =
                    self.arena.get([input, d_logits, token_rows])?.map(|values| &*values);
                let d_output = matrix(dy, d_logits)?.block(0..input.rows, spec.outputs.clone());
                let product = OuterProduct { spec, input: matrix(x, input)?, d_output, precision };
                &move |rows, block| {
                    product.fill(rows.clone(), block)?;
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
        let whole = self.whole_gradient.at_least(len)?;
        let blocks = whole.par_chunks_mut(rows * columns).enumerate();
        blocks
            .try_for_each(|(index, block)| fill(index * rows..index * rows + block.len() / columns, block))?;
        reduce(whole).and_then(|()| step(Gradient::dense(whole)))
    }
}
