//! One batch on its way through the model, and the layers that a block is made of.

use std::ops::Range;

use anyhow::{Context, Result};

use super::Decoder;
use crate::device::{BatchedKvCache, Device, Direction, LowMemoryKernels, Sequences, WeightGradient};
use crate::model::{Part, WeightId};
use crate::workspace::{Normed, Span, WeightedNorm, Workspace};

pub(super) struct Pass<'a> {
    pub model: &'a Decoder,
    pub device: &'a mut dyn Device,
    pub work: &'a Workspace,
    pub sequences: Sequences,
    /// While a block runs that has one.
    pub saved: Option<SavedActivations>,
}

/// The outputs of a block's linear maps, in the order in which it runs them.
#[derive(Clone, Copy)]
pub(super) struct SavedActivations {
    pub span: Span,
    pub place: usize,
    /// Forward records, and back replays.
    pub direction: Direction,
}

impl Pass<'_> {
    /// The rows of the workspace that this pass computes.
    pub fn rows(&self) -> Range<usize> {
        self.sequences.first_new..self.sequences.count * self.sequences.length
    }

    pub fn own<const N: usize>(&self, spans: [Span; N]) -> [Span; N] {
        spans.map(|span| span.rows(self.rows()))
    }

    /// `None` if the model's design has no such weight.
    pub fn find(&self, layer: usize, part: Part) -> Option<WeightId> {
        self.model.ids[layer][part as usize]
    }

    pub fn weight(&self, layer: usize, part: Part) -> Result<WeightId> {
        self.find(layer, part).with_context(|| format!("the model has no {part:?}"))
    }

    pub fn low_memory(&mut self) -> Result<&mut dyn LowMemoryKernels> {
        self.device.low_memory().context("the device has no kernels for this workspace")
    }

    pub fn kv_cache(&mut self) -> Result<&mut dyn BatchedKvCache> {
        self.device.batched_kv_cache().context("the device has no KV cache for several texts")
    }

    pub fn linear(&mut self, input: Span, weight: WeightId, output: Span, adds: bool) -> Result<()> {
        let Some(saved @ SavedActivations { span, place, direction }) = self.saved else {
            return self.compute_linear(input, weight, output, adds);
        };
        if direction == Direction::Forward {
            self.compute_linear(input, weight, output, adds)?;
        }
        self.saved = Some(SavedActivations {
            place: place + output.rows * self.model.specs[weight].outputs.len(),
            ..saved
        });
        self.low_memory()?.save_activations(output, weight, span, place, direction)
    }

    fn compute_linear(&mut self, input: Span, weight: WeightId, output: Span, adds: bool) -> Result<()> {
        self.device.linear(input, weight, output, adds)?;
        self.bias(weight, output)?;
        let Some([first, second]) = self.model.specs[weight].adapter else { return Ok(()) };
        let [low] = self.own([self.work.low_rank[0]]);
        self.device.linear(input, first, low, false)?;
        self.device.linear(low, second, output, true)
    }

    /// A map and its activation. Where nothing stands between them, a device may do both at once.
    pub fn linear_and_activate(
        &mut self,
        input: Span,
        weight: WeightId,
        hidden: Span,
        output: Span,
    ) -> Result<()> {
        let spec = &self.model.specs[weight];
        if self.saved.is_none() && spec.bias.is_none() && spec.adapter.is_none() {
            return self.device.linear_and_activate(input, weight, hidden, output);
        }
        self.linear(input, weight, hidden, false)?;
        self.device.activate(hidden, output)
    }

    /// [`linear_backward`](Self::linear_backward), and on through the activation of `hidden` that made `input`.
    pub fn activate_and_linear_backward(
        &mut self,
        [hidden, input]: [Span; 2],
        weight: WeightId,
        d_output: Span,
        d_hidden: Span,
    ) -> Result<()> {
        if self.model.specs[weight].adapter.is_some() {
            self.linear_backward(input, weight, d_output, d_hidden, false)?;
            return self.device.activate_backward(hidden, d_hidden);
        }
        self.device.activate_and_linear_backward(d_output, weight, hidden, d_hidden)?;
        self.bias_backward(weight, d_output)?;
        self.device.apply(weight, WeightGradient::Matmul { input, d_output })
    }

    /// The input's gradient comes first, as it needs the weights that a step then overwrites.
    pub fn linear_backward(
        &mut self,
        input: Span,
        weight: WeightId,
        d_output: Span,
        d_input: Span,
        adds: bool,
    ) -> Result<()> {
        self.device.linear_backward(d_output, weight, d_input, adds)?;
        self.bias_backward(weight, d_output)?;
        let Some([first, second]) = self.model.specs[weight].adapter else {
            return self.device.apply(weight, WeightGradient::Matmul { input, d_output });
        };
        let [low, d_low] = self.own(self.work.low_rank);
        self.device.linear(input, first, low, false)?;
        self.linear_backward(low, second, d_output, d_low, false)?;
        self.linear_backward(input, first, d_low, d_input, true)
    }

    /// Adds the bias that goes with `weight`, if there is one.
    fn bias(&mut self, weight: WeightId, output: Span) -> Result<()> {
        self.model.specs[weight].bias.map_or(Ok(()), |bias| self.device.add_bias(bias, output))
    }

    fn bias_backward(&mut self, weight: WeightId, d_output: Span) -> Result<()> {
        self.model.specs[weight].bias.map_or(Ok(()), |bias| self.step_vector(None, bias, d_output))
    }

    /// The gradient of a norm weight, which multiplied `input`, or of a bias.
    fn step_vector(&mut self, input: Option<Span>, weight: WeightId, d_output: Span) -> Result<()> {
        let spec = &self.model.specs[weight];
        if spec.is_frozen {
            return Ok(());
        }
        let gradient = self.work.d_vector.first(spec.shape.len());
        self.device.vector_gradient(input, weight, d_output, gradient)?;
        self.device.apply(weight, WeightGradient::Dense(gradient))
    }

    pub fn norm(
        &mut self,
        input: Span,
        target: WeightedNorm,
        norm_weight: Option<WeightId>,
        adds: bool,
    ) -> Result<()> {
        let Some(norm_weight) = norm_weight else { return self.device.norm(input, target.normed) };
        self.device.weighted_norm(input, target, &[norm_weight], adds)?;
        self.bias(norm_weight, target.output)
    }

    /// Where the gradient of a norm's output has to be, for [`norm_backward`](Self::norm_backward).
    pub fn d_weighted(&self, rows: usize) -> Span {
        let work = self.work;
        if self.model.config.design.has_norm_weights() { work.branch } else { work.d_normed }.first(rows)
    }

    pub fn norm_backward(
        &mut self,
        normed: Normed,
        norm_weight: Option<WeightId>,
        d_output: Span,
        d_input: Span,
        adds: bool,
    ) -> Result<()> {
        let d_normed = self.work.d_normed.first(d_output.rows);
        let Some(norm_weight) = norm_weight else {
            return self.device.norm_backward(normed, d_normed, d_input, adds);
        };
        self.device.weighted_norm_backward(normed, &[norm_weight], [d_output, d_normed, d_input], adds)?;
        self.step_norm_weight(normed, norm_weight, d_output)
    }

    /// With any bias that follows it.
    pub fn step_norm_weight(&mut self, normed: Normed, norm_weight: WeightId, d_output: Span) -> Result<()> {
        self.bias_backward(norm_weight, d_output)?;
        self.step_vector(Some(normed.values), norm_weight, d_output)
    }
}
