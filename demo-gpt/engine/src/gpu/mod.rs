//! The model's kernels in compute shaders. Token ids go up, and losses come down.

mod attention;
mod launch;
mod linear;
mod losses;
mod norms;
mod shaders;
mod weights;

use std::ops::Range;

use anyhow::{Result, ensure};
use linear::{Linear, Rows};
use losses::Losses;
use optim_core::Step;
use optim_core::model::AnyTensor;
use optim_wgpu::{CAN_WAIT, Dtype, Gpu, Gradient, Matmul, Tensor, words};
pub use shaders::KERNELS;

use crate::device::{
    Attending, Device, FILL_CHUNK, Fill, FillBlocks, Lookup, Sequences, Training, Turn, Updater,
    WeightGradient,
};
use crate::model::{ModelConfig, Reach, WeightId, WeightSpec, WeightType};
use crate::workspace::{Gained, Normed, Span, Workspace};

/// Weights cross to or from the host this many elements at a time.
const BLOCK: usize = 64 * FILL_CHUNK;
/// A gradient is made this many at a time.
const GRADIENT_BLOCK: usize = 1 << 24;

pub struct GpuDevice {
    config: ModelConfig,
    specs: Vec<WeightSpec>,
    weight_type: WeightType,
    weights: Vec<Tensor>,
    updater: Updater<Gpu>,
    /// One for each buffer of the workspace.
    buffers: Vec<Tensor>,
    rotations: Tensor,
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
            rotations: gpu.upload(&config.rotation_table())?,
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

    /// [`Device::take_losses`] with `wait`, as a browser needs it.
    pub async fn take_losses_async(&mut self) -> Result<Vec<f64>> {
        self.losses.take_async(&mut self.updater.backend).await
    }

    pub async fn read_async(&mut self, span: Span) -> Result<Vec<f32>> {
        let values = self.rows(span).tensor;
        Ok(self.gpu().download_async(&values).await?)
    }
}

impl Device for GpuDevice {
    fn weight_type(&self) -> WeightType {
        self.weight_type
    }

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

    fn fill_weights(&mut self, weight: WeightId, fill: &Fill<'_>) -> Result<()> {
        weights::fill(&mut self.updater.backend, &self.specs[weight], &self.weights[weight], fill)
    }

    fn fill_blocks(&mut self, weight: WeightId, fill: &FillBlocks<'_>) -> Result<()> {
        weights::fill_blocks(&mut self.updater.backend, &self.specs[weight], &self.weights[weight], fill)
    }

    fn read_weights(&mut self, weight: WeightId, sink: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        weights::read(&mut self.updater.backend, &self.weights[weight], sink)
    }

    fn save_optimizer(&mut self) -> Result<Vec<u8>> {
        self.updater.save()
    }

    fn load_optimizer(&mut self, saved: &[u8]) -> Result<()> {
        self.updater.load(saved)
    }

    fn begin_step(&mut self, step: Step) -> Result<()> {
        self.updater.begin_step(step)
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

    fn finish_measuring(&mut self) -> Result<bool> {
        let has_measured = self.updater.finish_measuring()?;
        if has_measured {
            self.losses.drop_sum();
            self.has_open_batch = false;
        }
        Ok(has_measured)
    }

    fn end_step(&mut self) -> Result<()> {
        self.updater.end_step(&mut self.weights, |id, weights, sum| AnyTensor::new(id, weights, sum))?;
        self.has_open_batch = false;
        Ok(self.gpu().submit()?)
    }

    fn close_loss(&mut self) -> Result<()> {
        self.losses.close(&mut self.updater.backend)
    }

    fn take_losses(&mut self, wait: bool) -> Result<Vec<f64>> {
        self.losses.take(&mut self.updater.backend, wait)
    }

    fn skipped_steps(&mut self) -> Result<u64> {
        self.updater.skipped_steps()
    }

    fn load_tokens(&mut self, inputs: &[u32], targets: &[u32], sequences: Sequences) -> Result<()> {
        let gpu = &mut self.updater.backend;
        if std::mem::replace(&mut self.has_open_batch, true) {
            // Validation closes no loss for thousands of batches, so nothing else would bound the queue.
            drain(gpu)?;
        }
        let positions: Vec<u32> =
            sequences.positions().filter(|_| self.config.design.rotations.is_none()).collect();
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

    fn norm_and_gain(&mut self, input: Span, target: Gained, gains: &[WeightId], adds: bool) -> Result<()> {
        self.record_norm(input, target.normed, gains, Some(target.output), adds)
    }

    fn norm_and_gain_backward(
        &mut self,
        normed: Normed,
        gains: &[WeightId],
        [d_output, _, d_input]: [Span; 3],
        adds: bool,
    ) -> Result<()> {
        self.record_norm_backward(normed, gains, [d_output, d_input], adds)
    }

    fn gain(&mut self, input: Span, weight: WeightId, output: Span, adds: bool) -> Result<()> {
        let columns = &self.specs[weight].outputs;
        let offset = self.config.design.norm.gains.offset();
        let parameters = words![input.columns, output.columns, columns.start, columns.len(), adds, offset];
        self.row_ranges(&[input, output], 1).try_for_each(|rows| {
            let tensors =
                [self.slices_of(&[input, output], &rows), vec![self.weights[weight].clone()]].concat();
            self.dispatch(&shaders::GAIN, &parameters, &tensors, rows.len())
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
            Some(input) => (&shaders::GAIN_GRADIENT, vec![input, d_output]),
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
        self.record_linear((weight, Turn::Forward), [input, output], adds, None)
    }

    fn linear_backward(&mut self, d_output: Span, weight: WeightId, d_input: Span, adds: bool) -> Result<()> {
        self.record_linear((weight, Turn::Back), [d_output, d_input], adds, None)
    }

    fn linear_and_activate(
        &mut self,
        input: Span,
        weight: WeightId,
        hidden: Span,
        output: Span,
    ) -> Result<()> {
        self.record_linear((weight, Turn::Forward), [input, hidden], false, Some(output))
    }

    fn activate_and_linear_backward(
        &mut self,
        d_output: Span,
        weight: WeightId,
        hidden: Span,
        d_hidden: Span,
    ) -> Result<()> {
        self.record_linear((weight, Turn::Back), [d_output, d_hidden], false, Some(hidden))
    }

    fn outer_product(&mut self, left: Span, right: Span, output: Span, adds: bool) -> Result<()> {
        let [left, right, output] = [left, right, output].map(|span| self.rows(span).matrix());
        Ok(self.gpu().matmul(&Matmul::new(left?.transposed(), right?).added(adds), &output?)?)
    }

    fn norm_and_rotate(&mut self, qkv: Normed, sequences: Sequences) -> Result<()> {
        self.for_heads(&shaders::NORM_AND_ROTATE, &[qkv.values, qkv.scales], sequences, Reach::Global, 1.0)
    }

    fn norm_and_rotate_backward(&mut self, qkv: Normed, d_qkv: Span, sequences: Sequences) -> Result<()> {
        self.for_heads(
            &shaders::NORM_AND_ROTATE_BACKWARD,
            &[qkv.values, qkv.scales, d_qkv],
            sequences,
            Reach::Global,
            -1.0,
        )
    }

    fn rotate(&mut self, qkv: Span, sequences: Sequences, reach: Reach, turn: Turn) -> Result<()> {
        self.for_heads(&shaders::ROTATE, &[qkv], sequences, reach, turn as i32 as f32)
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

    fn gate(&mut self, input: Span, output: Span) -> Result<()> {
        self.gate_either_way(input, output, false)
    }

    fn gate_backward(&mut self, input: Span, d_output: Span) -> Result<()> {
        self.gate_either_way(input, d_output, true)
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
