//! From spans to dispatches, in parts that fit a binding.

use std::ops::Range;

use anyhow::Result;
use optim_wgpu::{Kernel, Tensor, Word, words};

use super::linear::{Linear, Rows};
use super::{GpuDevice, shaders, slices};
use crate::device::{Direction, Sequences};
use crate::model::{AttentionWindow, WeightId};
use crate::workspace::Span;

impl GpuDevice {
    pub(super) fn rows(&self, span: Span) -> Rows {
        Rows {
            tensor: self.buffers[span.buffer].slice(span.elements()),
            rows: span.rows,
            columns: span.columns,
        }
    }

    /// The rows of `spans`, in ranges that fit a binding and hold a multiple of `unit` rows.
    pub(super) fn row_ranges(
        &mut self,
        spans: &[Span],
        unit: usize,
    ) -> impl Iterator<Item = Range<usize>> + use<> {
        let widest = spans.iter().map(|span| span.columns).max().unwrap_or(1);
        slices(spans[0].rows, (self.gpu().most_bound() / widest / unit).max(1) * unit)
    }

    pub(super) fn slices_of(&self, spans: &[Span], rows: &Range<usize>) -> Vec<Tensor> {
        spans.iter().map(|span| self.rows(*span).slice(rows.clone())).collect()
    }

    pub(super) fn dispatch(
        &mut self,
        kernel: &'static Kernel,
        parameters: &[Word],
        tensors: &[Tensor],
        groups: usize,
    ) -> Result<()> {
        Ok(self.gpu().dispatch(kernel, parameters, &tensors.iter().collect::<Vec<_>>(), groups)?)
    }

    /// A kernel whose workgroups each take a row.
    pub(super) fn for_rows(
        &mut self,
        kernel: &'static Kernel,
        parameters: &[Word],
        spans: &[Span],
    ) -> Result<()> {
        self.row_ranges(spans, 1)
            .try_for_each(|rows| self.dispatch(kernel, parameters, &self.slices_of(spans, &rows), rows.len()))
    }

    /// A kernel whose workgroups each take a head of q or k.
    pub(super) fn for_heads(
        &mut self,
        kernel: &'static Kernel,
        spans: &[Span],
        sequences: Sequences,
        attention_window: AttentionWindow,
        direction: f32,
    ) -> Result<()> {
        let (heads, head_size) = (self.config.rope_heads(), self.config.head_size);
        let ropes = self.ropes.slice(self.config.rope_range(attention_window));
        self.row_ranges(spans, 1).try_for_each(|rows| {
            let first_position = sequences.first_new + rows.start;
            let parameters = words![
                heads,
                head_size,
                spans[0].columns,
                first_position,
                sequences.length,
                self.config.design.norm.epsilon,
                direction
            ];
            let tensors = [self.slices_of(spans, &rows), vec![ropes.clone()]].concat();
            self.dispatch(kernel, &parameters, &tensors, rows.len() * heads)
        })
    }

    /// A linear map in either direction. With `activation`, the activation's output forward and its input
    /// backward, that runs in the same dispatch.
    pub(super) fn record_linear(
        &mut self,
        (weight, direction): (WeightId, Direction),
        ends: [Span; 2],
        adds: bool,
        activation: Option<Span>,
    ) -> Result<()> {
        let (linear, [from, to]) = (Linear { spec: &self.specs[weight] }, ends.map(|span| self.rows(span)));
        let (mut product, out) = match direction {
            Direction::Forward => linear.forward(&self.weights[weight], &from, &to)?,
            Direction::Backward => linear.backward(&self.weights[weight], &from, &to)?,
        };
        if let Some(span) = activation {
            let [linear, cubic] = self.config.design.activation.coefficients();
            let parameters = [linear, cubic, f32::from(direction == Direction::Backward), 0.0];
            product = product.finished_by(&shaders::MATMUL_ACTIVATED, &self.rows(span).tensor, parameters);
        }
        Ok(self.gpu().matmul(&product.added(adds), &out)?)
    }

    pub(super) fn glu_either_way(&mut self, input: Span, output: Span, is_backward: bool) -> Result<()> {
        let [linear, cubic] = self.config.design.activation.coefficients();
        self.for_rows(&shaders::GLU, &words![output.columns, is_backward, linear, cubic], &[input, output])
    }

    pub(super) fn activate_either_way(&mut self, input: Span, output: Span, is_backward: bool) -> Result<()> {
        let [linear, cubic] = self.config.design.activation.coefficients();
        let tensors = [input, output].map(|span| self.rows(span).tensor);
        slices(tensors[0].len(), self.gpu().most_bound()).try_for_each(|run| {
            self.dispatch(
                &shaders::ACTIVATE,
                &words![is_backward, linear, cubic],
                &tensors.each_ref().map(|tensor| tensor.slice(run.clone())),
                run.len().div_ceil(1024),
            )
        })
    }
}
