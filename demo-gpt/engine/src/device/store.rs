//! A device's weights: their way in and out, and the gradients that step them.

use anyhow::Result;

use super::filling::{Fill, FillBlocks};
use super::kernels::{Lookup, StreamedLmHead};
use super::updater::OptimizerState;
use crate::model::{WeightId, WeightType};
use crate::workspace::Span;

/// A weight's gradient, in whichever form takes the least memory.
#[derive(Clone, Copy)]
pub enum WeightGradient {
    /// A linear layer's gradient `d_outputᵀ · input`, as its two factors.
    Matmul {
        input: Span,
        d_output: Span,
    },
    /// Row i belongs to the row that input i looked up.
    Rows(Lookup, Span),
    /// The sum of both, for an embedding that makes the logits too. `d_logits` starts with a row for each
    /// row of `input`.
    Tied {
        input: Span,
        d_logits: Span,
        token_rows: Span,
    },
    /// The gradient of the LM head whose loss was taken last, and if it is tied, of the input tokens' rows.
    Streamed(StreamedLmHead, Option<Span>),
    Dense(Span),
}

pub trait WeightStore {
    fn weight_type(&self) -> WeightType;
    fn fill_weights(&mut self, weight: WeightId, fill: &Fill<'_>) -> Result<()>;
    /// For a weight that is stored in blocks, and comes in them.
    fn fill_blocks(&mut self, weight: WeightId, fill: &FillBlocks<'_>) -> Result<()>;
    /// Passes on the weights' little-endian bytes, in as many pieces as suits the device.
    fn read_weights(&mut self, weight: WeightId, sink: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>;

    fn optimizer(&mut self) -> &mut dyn OptimizerState;
    /// Steps the weight now, measures its gradient, or adds that to its sum over micro-batches.
    fn apply(&mut self, weight: WeightId, gradient: WeightGradient) -> Result<()>;
    /// Steps the weights whose gradients were accumulated, and closes the step.
    fn end_step(&mut self) -> Result<()>;
}
