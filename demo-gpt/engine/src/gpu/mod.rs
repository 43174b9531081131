//! The model's kernels in compute shaders. Token ids go up, and losses come down.

mod attention;
mod launch;
mod linear;
mod losses;
mod norms;
mod shaders;
mod store;
mod weights;

use std::ops::Range;

use anyhow::{Result, ensure};
use linear::Rows;
use losses::Losses;
use optim_wgpu::{CAN_WAIT, Dtype, Gpu, Matmul, Tensor, words};
pub use shaders::KERNELS;

use crate::device::{
    Attending, Direction, FILL_CHUNK, Kernels, Lookup, LossQueue, Sequences, Training, Updater,
};
use crate::model::{AttentionWindow, ModelConfig, WeightId, WeightSpec, WeightType};
use crate::workspace::{Normed, Span, WeightedNorm, Workspace};

/// Weights cross to or from the host this many elements at a time.
const BLOCK: usize = 64 * FILL_CHUNK;

pub struct GpuDevice {
    config: ModelConfig,
    specs: Vec<WeightSpec>,
    weight_type: WeightType,
    weights: Vec<Tensor>,
    updater: Updater<Gpu>,
    /// One for each buffer of the workspace.
    buffers: Vec<Tensor>,
    ropes: Tensor,
    /// For each [`Lookup`]. These and the targets have room for the largest batch.
    lookups: [Tensor; 2],
    targets: Tensor,
    /// How many of those are loaded, and the loss of each.
    target_count: usize,
    target_losses: Tensor,
    losses: Losses,
    /// Whether a batch has been recorded that no step has submitted.
    has_open_batch: bool,
}

fn slices(len: usize, most: usize) -> impl Iterator<Item = Range<usize>> {
    (0..len).step_by(most.max(1)).map(move |start| start..len.min(start + most.max(1)))
}

/// Keeps the queue short. In a browser, the caller does that by waiting now and then.
fn drain(gpu: &mut Gpu) -> Result<()> {
    Ok(if CAN_WAIT { gpu.wait() } else { gpu.submit() }?)
}

impl GpuDevice {
    pub fn new(
        mut gpu: Gpu,
        config: ModelConfig,
        weights: WeightType,
        training: Option<Training>,
    ) -> Result<Self> {
        attention::check(&config)?;
        ensure!(config.vocabulary <= 1 << 20, "on the GPU, --vocab can be at most 1048576");
        let specs = config.weights()?;
        let nothing = gpu.tensor(0, Dtype::U32)?;
        Ok(Self {
            config,
            weight_type: weights,
            weights: specs
                .iter()
                .map(|spec| weights::allocate(&mut gpu, spec, weights))
                .collect::<Result<_>>()?,
            buffers: Vec::new(),
            ropes: gpu.upload(&config.rope_table())?,
            lookups: [nothing.clone(), nothing.clone()],
            targets: nothing.clone(),
            target_count: 0,
            target_losses: nothing,
            losses: Losses::new(&mut gpu)?,
            has_open_batch: false,
            updater: Updater::new(gpu, &specs, training)?,
            specs,
        })
    }

    pub fn gpu(&mut self) -> &mut Gpu {
        &mut self.updater.backend
    }

    /// [`LossQueue::take_losses`] with `wait`, as a browser needs it.
    pub async fn take_losses_async(&mut self) -> Result<Vec<f64>> {
        self.losses.take_async(&mut self.updater.backend).await
    }

    pub async fn read_async(&mut self, span: Span) -> Result<Vec<f32>> {
        let values = self.rows(span).tensor;
        Ok(self.gpu().download_async(&values).await?)
    }
}

impl LossQueue for GpuDevice {
    fn close_loss(&mut self) -> Result<()> {
        self.losses.close(&mut self.updater.backend)
    }

    fn take_losses(&mut self, wait: bool) -> Result<Vec<f64>> {
        self.losses.take(&mut self.updater.backend, wait)
    }

    fn drop_loss(&mut self) {
        self.losses.drop_sum();
        self.has_open_batch = false;
    }
}

impl Kernels for GpuDevice {
    fn reserve(&mut self, workspace: &Workspace) -> Result<()> {
        self.buffers.clear();
        let (gpu, tokens) = (&mut self.updater.backend, workspace.stream.rows);
        drain(gpu)?;
        self.buffers = workspace
            .places
            .iter()
            .map(|place| gpu.tensor(place.len(), Dtype::F32))
            .collect::<Result<_, _>>()?;
        self.lookups = [gpu.tensor(tokens, Dtype::U32)?, gpu.tensor(tokens, Dtype::U32)?];
        self.targets = gpu.tensor(tokens, Dtype::U32)?;
        self.target_losses = gpu.tensor(tokens, Dtype::F32)?;
        Ok(())
    }

    fn load_tokens(&mut self, inputs: &[u32], targets: &[u32], sequences: Sequences) -> Result<()> {
        let gpu = &mut self.updater.backend;
        if std::mem::replace(&mut self.has_open_batch, true) {
            // Validation closes no loss for thousands of batches, so nothing else would bound the queue.
            drain(gpu)?;
        }
        let positions: Vec<u32> =
            sequences.positions().filter(|_| self.config.design.ropes.is_none()).collect();
        self.lookups
            .iter()
            .chain([&self.targets])
            .zip([inputs, &positions, targets])
            .try_for_each(|(tensor, ids)| gpu.write(&tensor.slice(0..ids.len()), ids))?;
        self.target_count = targets.len();
        self.updater.begin_micro_batch(targets.len())
    }

    fn read(&mut self, span: Span) -> Result<Vec<f32>> {
        let values = self.rows(span).tensor;
        Ok(self.gpu().download(&values)?)
    }

    fn copy(&mut self, source: Span, target: Span) -> Result<()> {
        let [source, target] = [source, target].map(|span| self.rows(span).tensor);
        Ok(self.gpu().copy(&source, &target)?)
    }

    fn clear(&mut self, span: Span) -> Result<()> {
        let values = self.rows(span).tensor;
        self.gpu().clear(&values);
        Ok(())
    }

    fn scale(&mut self, span: Span, factor: f32) -> Result<()> {
        self.for_rows(&shaders::SCALE, &words![span.columns, factor], &[span])
    }

    fn embed(&mut self, weight: WeightId, lookup: Lookup, output: Span) -> Result<()> {
        let table = Rows {
            tensor: self.weights[weight].clone(),
            rows: self.specs[weight].shape.rows(),
            columns: weights::row_len(&self.specs[weight], &self.weights[weight]),
        };
        for part in slices(table.rows, self.gpu().most_bound() / table.columns) {
            for rows in self.row_ranges(&[output], 1) {
                let tensors = [
                    table.slice(part.clone()),
                    self.lookups[lookup as usize].slice(rows.clone()),
                    self.rows(output).slice(rows),
                ];
                self.dispatch(
                    &shaders::EMBED,
                    &words![output.columns, table.columns, part.start, lookup == Lookup::Positions],
                    &tensors,
                    tensors[2].len().div_ceil(256),
                )?;
            }
        }
        Ok(())
    }

    fn norm(&mut self, input: Span, output: Normed) -> Result<()> {
        self.record_norm(input, output, &[], None, false)
    }

    fn norm_backward(&mut self, output: Normed, d_output: Span, d_input: Span, adds: bool) -> Result<()> {
        self.record_norm_backward(output, &[], [d_output, d_input], adds)
    }

    fn weighted_norm(
        &mut self,
        input: Span,
        target: WeightedNorm,
        norm_weights: &[WeightId],
        adds: bool,
    ) -> Result<()> {
        self.record_norm(input, target.normed, norm_weights, Some(target.output), adds)
    }

    fn weighted_norm_backward(
        &mut self,
        normed: Normed,
        norm_weights: &[WeightId],
        [d_output, _, d_input]: [Span; 3],
        adds: bool,
    ) -> Result<()> {
        self.record_norm_backward(normed, norm_weights, [d_output, d_input], adds)
    }

    fn norm_weight(&mut self, input: Span, weight: WeightId, output: Span, adds: bool) -> Result<()> {
        let columns = &self.specs[weight].outputs;
        let offset = self.config.design.norm.norm_weights.offset();
        let parameters = words![input.columns, output.columns, columns.start, columns.len(), adds, offset];
        self.row_ranges(&[input, output], 1).try_for_each(|rows| {
            let tensors =
                [self.slices_of(&[input, output], &rows), vec![self.weights[weight].clone()]].concat();
            self.dispatch(&shaders::NORM_WEIGHT, &parameters, &tensors, rows.len())
        })
    }

    fn add_bias(&mut self, weight: WeightId, output: Span) -> Result<()> {
        let parameters = words![output.columns, self.specs[weight].outputs.start];
        self.row_ranges(&[output], 1).try_for_each(|rows| {
            let tensors = [self.rows(output).slice(rows.clone()), self.weights[weight].clone()];
            self.dispatch(&shaders::BIAS, &parameters, &tensors, rows.len())
        })
    }

    fn vector_gradient(
        &mut self,
        input: Option<Span>,
        weight: WeightId,
        d_output: Span,
        gradient: Span,
    ) -> Result<()> {
        let columns = self.specs[weight].outputs.clone();
        let (kernel, spans) = match input {
            Some(input) => (&shaders::NORM_WEIGHT_GRADIENT, vec![input, d_output]),
            None => (&shaders::BIAS_GRADIENT, vec![d_output]),
        };
        self.row_ranges(&spans, 1).try_for_each(|rows| {
            let parameters =
                words![spans[0].columns, d_output.columns, columns.start, columns.len(), rows.start > 0, 0.0];
            let tensors = [self.slices_of(&spans, &rows), vec![self.rows(gradient).tensor]].concat();
            self.dispatch(kernel, &parameters, &tensors, gradient.rows.div_ceil(4))
        })
    }

    fn linear(&mut self, input: Span, weight: WeightId, output: Span, adds: bool) -> Result<()> {
        self.record_linear((weight, Direction::Forward), [input, output], adds, None)
    }

    fn linear_backward(&mut self, d_output: Span, weight: WeightId, d_input: Span, adds: bool) -> Result<()> {
        self.record_linear((weight, Direction::Backward), [d_output, d_input], adds, None)
    }

    fn linear_and_activate(
        &mut self,
        input: Span,
        weight: WeightId,
        hidden: Span,
        output: Span,
    ) -> Result<()> {
        self.record_linear((weight, Direction::Forward), [input, hidden], false, Some(output))
    }

    fn activate_and_linear_backward(
        &mut self,
        d_output: Span,
        weight: WeightId,
        hidden: Span,
        d_hidden: Span,
    ) -> Result<()> {
        self.record_linear((weight, Direction::Backward), [d_output, d_hidden], false, Some(hidden))
    }

    fn transposed_matmul(&mut self, left: Span, right: Span, output: Span, adds: bool) -> Result<()> {
        let [left, right, output] = [left, right, output].map(|span| self.rows(span).matrix());
        Ok(self.gpu().matmul(&Matmul::new(left?.transposed(), right?).added(adds), &output?)?)
    }

    fn qk_norm_and_rope(&mut self, qkv: Normed, sequences: Sequences) -> Result<()> {
        self.for_heads(
            &shaders::QK_NORM_AND_ROPE,
            &[qkv.values, qkv.scales],
            sequences,
            AttentionWindow::Global,
            1.0,
        )
    }

    fn qk_norm_and_rope_backward(&mut self, qkv: Normed, d_qkv: Span, sequences: Sequences) -> Result<()> {
        self.for_heads(
            &shaders::QK_NORM_AND_ROPE_BACKWARD,
            &[qkv.values, qkv.scales, d_qkv],
            sequences,
            AttentionWindow::Global,
            -1.0,
        )
    }

    fn rope(
        &mut self,
        qkv: Span,
        sequences: Sequences,
        attention_window: AttentionWindow,
        direction: Direction,
    ) -> Result<()> {
        self.for_heads(&shaders::ROPE, &[qkv], sequences, attention_window, direction as i32 as f32)
    }

    fn attend(&mut self, attending: Attending) -> Result<()> {
        self.record_attention(attending)
    }

    fn attend_backward(&mut self, attending: Attending, d_mixed: Span, d_qkv: Span) -> Result<()> {
        self.record_attention_backward(attending, d_mixed, d_qkv)
    }

    fn activate(&mut self, input: Span, output: Span) -> Result<()> {
        self.activate_either_way(input, output, false)
    }

    fn activate_backward(&mut self, input: Span, gradient: Span) -> Result<()> {
        self.activate_either_way(input, gradient, true)
    }

    fn glu(&mut self, input: Span, output: Span) -> Result<()> {
        self.glu_either_way(input, output, false)
    }

    fn glu_backward(&mut self, input: Span, d_output: Span) -> Result<()> {
        self.glu_either_way(input, d_output, true)
    }

    fn cross_entropy(&mut self, logits: Span, first_target: usize, scale: f32) -> Result<()> {
        let [targets, losses] =
            [&self.targets, &self.target_losses].map(|all| all.slice(first_target..usize::MAX));
        for rows in self.row_ranges(&[logits], 1) {
            let tensors = [
                self.rows(logits).slice(rows.clone()),
                targets.slice(rows.clone()),
                losses.slice(rows.clone()),
            ];
            self.dispatch(&shaders::CROSS_ENTROPY, &words![logits.columns, scale], &tensors, rows.len())?;
        }
        if first_target + logits.rows < self.target_count {
            return Ok(());
        }
        self.losses.add(&mut self.updater.backend, &self.target_losses.slice(0..self.target_count))
    }
}
