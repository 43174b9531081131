//! A norm and its weights in one dispatch, in either direction.

use anyhow::Result;
use optim_wgpu::{Kernel, words};

use super::{GpuDevice, shaders};
use crate::model::WeightId;
use crate::workspace::{Normed, Span};

impl GpuDevice {
    /// `ends` are what the kernel reads and what it writes, of which one is `weighted`, on the norm weights' side.
    fn for_stretches(
        &mut self,
        kernel: &'static Kernel,
        (normed, norm_weights): (Normed, &[WeightId]),
        ends: [Option<Span>; 2],
        weighted: Span,
        adds: bool,
    ) -> Result<()> {
        let (norm, in_row) = (self.config.design.norm, normed.scales.columns);
        let columns = normed.values.columns / in_row;
        let first_later =
            norm_weights.get(1).map_or(in_row, |&later| self.specs[later].outputs.start / columns);
        let parameters = words![
            columns,
            norm.epsilon,
            norm.is_layer_norm,
            adds,
            in_row,
            first_later,
            weighted.columns,
            norm.norm_weights.offset()
        ];
        let nothing = self.ropes.slice(0..0);
        let norm_weights = [0, 1].map(|place| {
            norm_weights.get(place).map_or(&nothing, |&norm_weight| &self.weights[norm_weight]).clone()
        });
        self.row_ranges(&[normed.values, weighted], 1).try_for_each(|rows| {
            let spans = [Some(normed.values), Some(normed.scales), ends[0], ends[1]];
            let parts =
                spans.map(|span| span.map_or(nothing.clone(), |span| self.rows(span).slice(rows.clone())));
            self.dispatch(kernel, &parameters, &[&parts[..], &norm_weights].concat(), rows.len() * in_row)
        })
    }

    /// Without norm weights, there is no `output`.
    pub(super) fn record_norm(
        &mut self,
        input: Span,
        normed: Normed,
        norm_weights: &[WeightId],
        output: Option<Span>,
        adds: bool,
    ) -> Result<()> {
        self.for_stretches(
            &shaders::NORM,
            (normed, norm_weights),
            [Some(input), output],
            output.unwrap_or(input),
            adds,
        )
    }

    pub(super) fn record_norm_backward(
        &mut self,
        normed: Normed,
        norm_weights: &[WeightId],
        [d_output, d_input]: [Span; 2],
        adds: bool,
    ) -> Result<()> {
        self.for_stretches(
            &shaders::NORM_BACKWARD,
            (normed, norm_weights),
            [Some(d_output), Some(d_input)],
            d_output,
            adds,
        )
    }
}
