//! The model's kernels in compute shaders. Token ids go up, losses come down, and a step is one submission.

mod linear;
mod losses;
mod shaders;

use std::ops::Range;

use anyhow::{Result, ensure};
use linear::{Linear, Rows};
use losses::Losses;
use optim_core::{Step, bf16};
use optim_wgpu::{Dtype, Gpu, Gradient, Kernel, Product, Tensor, Word, words};
pub use shaders::KERNELS;

use super::{
    Device, FILL_CHUNK, Fill, NORM_EPSILON, Sequences, Training, Updater, WeightGradient, rotation_table,
};
use crate::model::{ModelConfig, Normed, Span, WeightId, WeightSpec, Workspace};
use crate::settings::WeightType;

/// A gradient is made, and weights cross to or from the host, this many elements at a time.
const BLOCK: usize = 64 * FILL_CHUNK;
const ATTENTION_TILE: usize = 16;

pub struct GpuDevice {
    config: ModelConfig,
    specs: Vec<WeightSpec>,
    weights: Vec<Tensor>,
    updater: Updater<Gpu>,
    /// One for each buffer of the workspace.
    buffers: Vec<Tensor>,
    rotations: Tensor,
    /// The inputs and then the targets, each with room for the largest batch.
    tokens: [Tensor; 2],
    /// A number for each head of each token: the loss, or a term of attention's backward pass.
    by_head: Tensor,
    losses: Losses,
    /// Whether a batch has been recorded that no step has submitted.
    has_open_batch: bool,
}

fn slices(len: usize, most: usize) -> impl Iterator<Item = Range<usize>> {
    (0..len).step_by(most.max(1)).map(move |start| start..len.min(start + most.max(1)))
}

impl GpuDevice {
    pub fn new(
        mut gpu: Gpu,
        config: ModelConfig,
        weights: WeightType,
        training: Option<Training>,
    ) -> Result<Self> {
        ensure!(config.head_size <= 256, "on the GPU, --head-size can be at most 256");
        // Beyond these a shader would loop more often than Mesa's software driver allows.
        let attention_loops =
            config.context.div_ceil(ATTENTION_TILE) * (3 * config.head_size.div_ceil(ATTENTION_TILE) + 4);
        ensure!(
            attention_loops <= 60_000,
            "--context {} is too long for the GPU's attention at this head size",
            config.context
        );
        ensure!(config.vocabulary <= 1 << 20, "on the GPU, --vocab can be at most 1048576");
        let (specs, dtype) =
            (config.weights()?, if weights == WeightType::Bf16 { Dtype::Bf16 } else { Dtype::F32 });
        let nothing = gpu.tensor(0, Dtype::U32)?;
        Ok(Self {
            config,
            weights: specs
                .iter()
                .map(|spec| gpu.tensor(spec.shape.len(), dtype))
                .collect::<Result<_, _>>()?,
            buffers: Vec::new(),
            rotations: gpu.upload(&rotation_table(config.context, config.head_size))?,
            tokens: [nothing.clone(), nothing.clone()],
            by_head: nothing,
            losses: Losses::new(&mut gpu)?,
            has_open_batch: false,
            updater: Updater::new(gpu, &specs, training)?,
            specs,
        })
    }

    pub fn gpu(&mut self) -> &mut Gpu {
        &mut self.updater.backend
    }

    fn rows(&self, span: Span) -> Rows {
        Rows {
            tensor: self.buffers[span.buffer].slice(span.elements()),
            rows: span.rows,
            columns: span.columns,
        }
    }

    /// The rows of `spans`, in ranges that fit a binding and hold a multiple of `unit` rows.
    fn row_ranges(&mut self, spans: &[Span], unit: usize) -> impl Iterator<Item = Range<usize>> + use<> {
        let widest = spans.iter().map(|span| span.columns).max().unwrap_or(1);
        slices(spans[0].rows, (self.gpu().most_bound() / widest / unit).max(1) * unit)
    }

    fn slices_of(&self, spans: &[Span], rows: &Range<usize>) -> Vec<Tensor> {
        spans.iter().map(|span| self.rows(*span).slice(rows.clone())).collect()
    }

    fn dispatch(
        &mut self,
        kernel: &'static Kernel,
        parameters: &[Word],
        tensors: &[Tensor],
        groups: usize,
    ) -> Result<()> {
        Ok(self.gpu().dispatch(kernel, parameters, &tensors.iter().collect::<Vec<_>>(), groups)?)
    }

    /// A kernel whose workgroups each take a row.
    fn for_rows(&mut self, kernel: &'static Kernel, parameters: &[Word], spans: &[Span]) -> Result<()> {
        self.row_ranges(spans, 1)
            .try_for_each(|rows| self.dispatch(kernel, parameters, &self.slices_of(spans, &rows), rows.len()))
    }

    fn rotate(&mut self, kernel: &'static Kernel, spans: &[Span], sequences: Sequences) -> Result<()> {
        let ModelConfig { heads, head_size, .. } = self.config;
        self.row_ranges(spans, 1).try_for_each(|rows| {
            let parameters =
                words![heads, head_size, sequences.first_new + rows.start, sequences.length, NORM_EPSILON];
            let tensors = [self.slices_of(spans, &rows), vec![self.rotations.clone()]].concat();
            self.dispatch(kernel, &parameters, &tensors, rows.len() * 2 * heads)
        })
    }

    fn attention(&mut self, kernel: &'static Kernel, tensors: &[Tensor], sequences: Sequences) -> Result<()> {
        let (ModelConfig { heads, head_size, .. }, Sequences { count, length, first_new }) =
            (self.config, sequences);
        let parameters = words![heads, head_size, length, first_new, 1.0 / (head_size as f32).sqrt()];
        self.dispatch(
            kernel,
            &parameters,
            tensors,
            count * heads * (length - first_new).div_ceil(ATTENTION_TILE),
        )
    }

    fn gelu_either_way(&mut self, input: Span, output: Span, is_backward: bool) -> Result<()> {
        let tensors = [input, output].map(|span| self.rows(span).tensor);
        slices(tensors[0].len(), self.gpu().most_bound()).try_for_each(|run| {
            self.dispatch(
                &shaders::GELU,
                &words![is_backward],
                &tensors.each_ref().map(|tensor| tensor.slice(run.clone())),
                run.len().div_ceil(1024),
            )
        })
    }
}

impl Device for GpuDevice {
    fn reserve(&mut self, workspace: &Workspace) -> Result<()> {
        self.buffers.clear();
        let (gpu, tokens) = (&mut self.updater.backend, workspace.stream.rows);
        gpu.wait()?;
        self.buffers = workspace
            .places
            .iter()
            .map(|place| gpu.tensor(place.len(), Dtype::F32))
            .collect::<Result<_, _>>()?;
        self.tokens = [gpu.tensor(tokens, Dtype::U32)?, gpu.tensor(tokens, Dtype::U32)?];
        self.by_head = gpu.tensor(tokens * self.config.heads, Dtype::F32)?;
        Ok(())
    }

    fn fill_weights(&mut self, weight: WeightId, fill: &Fill<'_>) -> Result<()> {
        let (gpu, weights) = (&mut self.updater.backend, &self.weights[weight]);
        for run in slices(weights.len(), BLOCK) {
            let (mut values, target) = (vec![0.0; run.len()], weights.slice(run.clone()));
            values
                .chunks_mut(FILL_CHUNK)
                .zip(run.step_by(FILL_CHUNK))
                .try_for_each(|(values, offset)| fill(offset, values))?;
            match weights.dtype() {
                Dtype::Bf16 => {
                    gpu.write(&target, &values.into_iter().map(bf16::from_f32).collect::<Vec<_>>())?
                }
                _ => gpu.write(&target, &values)?,
            }
            // Or the whole model would sit in staging buffers until the first step.
            gpu.encoder();
            gpu.wait()?;
        }
        Ok(())
    }

    fn read_weights(&mut self, weight: WeightId, sink: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let (gpu, weights) = (&mut self.updater.backend, &self.weights[weight]);
        slices(weights.len(), BLOCK).try_for_each(|run| match weights.dtype() {
            Dtype::Bf16 => sink(bytemuck::cast_slice(&gpu.download::<bf16>(&weights.slice(run))?)),
            _ => sink(bytemuck::cast_slice(&gpu.download::<f32>(&weights.slice(run))?)),
        })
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
        match gradient {
            WeightGradient::Dense(span) => {
                let values = self.rows(span).tensor;
                self.updater.apply(weight, &mut self.weights[weight], &values)
            }
            WeightGradient::TokenRows(span) => {
                let (indices, values) = (self.tokens[0].slice(0..span.rows), self.rows(span).tensor);
                self.updater.apply(weight, &mut self.weights[weight], &Gradient::rows(&indices, &values))
            }
            WeightGradient::Product { input, d_output } => {
                let (input, d_output, spec) = (self.rows(input), self.rows(d_output), &self.specs[weight]);
                let fill = |gpu: &mut Gpu, rows, block: &Tensor| {
                    Linear { spec }.fill_gradient(gpu, &input, &d_output, rows, block)
                };
                self.updater.apply(
                    weight,
                    &mut self.weights[weight],
                    &Gradient::blocks(BLOCK / spec.shape.columns(), &fill),
                )
            }
        }
    }

    fn end_step(&mut self) -> Result<()> {
        self.updater.end_step(&mut self.weights)?;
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
        Ok(self.gpu().skipped_steps()?)
    }

    fn load_tokens(&mut self, inputs: &[u32], targets: &[u32]) -> Result<()> {
        let gpu = &mut self.updater.backend;
        if std::mem::replace(&mut self.has_open_batch, true) {
            // Validation closes no loss for thousands of batches, so nothing else would bound the queue.
            gpu.wait()?;
        }
        self.tokens
            .iter()
            .zip([inputs, targets])
            .try_for_each(|(tensor, ids)| gpu.write(&tensor.slice(0..ids.len()), ids))?;
        self.updater.begin_micro_batch(inputs.len())
    }

    fn read(&mut self, span: Span) -> Result<Vec<f32>> {
        let values = self.rows(span).tensor;
        Ok(self.gpu().download(&values)?)
    }

    fn copy(&mut self, source: Span, target: Span) -> Result<()> {
        let [source, target] = [source, target].map(|span| self.rows(span).tensor);
        self.gpu().encoder().copy_buffer_to_buffer(
            source.buffer(),
            source.offset(),
            target.buffer(),
            target.offset(),
            4 * source.len() as u64,
        );
        Ok(())
    }

    fn embed(&mut self, weight: WeightId, output: Span) -> Result<()> {
        let table = Rows {
            tensor: self.weights[weight].clone(),
            rows: self.config.vocabulary,
            columns: output.columns,
        };
        for part in slices(table.rows, self.gpu().most_bound() / table.columns) {
            for rows in self.row_ranges(&[output], 1) {
                let tensors = [
                    table.slice(part.clone()),
                    self.tokens[0].slice(rows.clone()),
                    self.rows(output).slice(rows),
                ];
                self.dispatch(
                    &shaders::EMBED,
                    &words![table.columns, part.start],
                    &tensors,
                    tensors[2].len().div_ceil(256),
                )?;
            }
        }
        Ok(())
    }

    fn rms_norm(&mut self, input: Span, output: Normed) -> Result<()> {
        self.for_rows(
            &shaders::RMS_NORM,
            &words![input.columns, NORM_EPSILON],
            &[input, output.values, output.scales],
        )
    }

    fn rms_norm_backward(&mut self, output: Normed, d_output: Span, d_input: Span, adds: bool) -> Result<()> {
        self.for_rows(
            &shaders::RMS_NORM_BACKWARD,
            &words![d_input.columns, adds],
            &[output.values, output.scales, d_output, d_input],
        )
    }

    fn linear(&mut self, input: Span, weight: WeightId, output: Span, adds: bool) -> Result<()> {
        let (input, output) = (self.rows(input), self.rows(output));
        Ok(Linear { spec: &self.specs[weight] }.forward(
            &mut self.updater.backend,
            &self.weights[weight],
            &input,
            &output,
            adds,
        )?)
    }

    fn linear_backward(&mut self, d_output: Span, weight: WeightId, d_input: Span) -> Result<()> {
        let (d_output, d_input) = (self.rows(d_output), self.rows(d_input));
        Ok(Linear { spec: &self.specs[weight] }.backward(
            &mut self.updater.backend,
            &self.weights[weight],
            &d_output,
            &d_input,
        )?)
    }

    fn outer_product(&mut self, left: Span, right: Span, output: Span, adds: bool) -> Result<()> {
        let [left, right, output] = [left, right, output].map(|span| self.rows(span).matrix());
        Ok(self.gpu().multiply(&Product::new(left?.transposed(), right?).added(adds), &output?)?)
    }

    fn norm_and_rotate(&mut self, qkv: Normed, sequences: Sequences) -> Result<()> {
        self.rotate(&shaders::NORM_AND_ROTATE, &[qkv.values, qkv.scales], sequences)
    }

    fn norm_and_rotate_backward(&mut self, qkv: Normed, d_qkv: Span, sequences: Sequences) -> Result<()> {
        self.rotate(&shaders::NORM_AND_ROTATE_BACKWARD, &[qkv.values, qkv.scales, d_qkv], sequences)
    }

    fn attend(&mut self, qkv: Span, mixed: Span, log_sums: Span, sequences: Sequences) -> Result<()> {
        // Outputs have fewer rows only when there is one sequence, and a slice stops at its tensor's end.
        self.row_ranges(&[qkv], sequences.length).try_for_each(|rows| {
            self.attention(
                &shaders::ATTEND,
                &self.slices_of(&[qkv, mixed, log_sums], &rows),
                Sequences { count: rows.len() / sequences.length, ..sequences },
            )
        })
    }

    fn attend_backward(
        &mut self,
        qkv: Span,
        mixed: Span,
        log_sums: Span,
        d_mixed: Span,
        d_qkv: Span,
        sequences: Sequences,
    ) -> Result<()> {
        for rows in self.row_ranges(&[qkv], sequences.length) {
            let expected = self.by_head.slice(0..rows.len() * self.config.heads);
            let tensors = [self.slices_of(&[mixed, d_mixed], &rows), vec![expected.clone()]].concat();
            self.dispatch(
                &shaders::ATTENTION_EXPECTED,
                &words![self.config.head_size],
                &tensors,
                expected.len().div_ceil(256),
            )?;
            let tensors = [
                self.slices_of(&[qkv, log_sums, d_mixed], &rows),
                vec![expected],
                self.slices_of(&[d_qkv], &rows),
            ]
            .concat();
            for kernel in [&shaders::ATTEND_BACKWARD_QUERIES, &shaders::ATTEND_BACKWARD_KEYS] {
                self.attention(
                    kernel,
                    &tensors,
                    Sequences { count: rows.len() / sequences.length, ..sequences },
                )?;
            }
        }
        Ok(())
    }

    fn gelu(&mut self, input: Span, output: Span) -> Result<()> {
        self.gelu_either_way(input, output, false)
    }

    fn gelu_backward(&mut self, input: Span, gradient: Span) -> Result<()> {
        self.gelu_either_way(input, gradient, true)
    }

    fn cross_entropy(&mut self, logits: Span, first_target: usize, scale: f32) -> Result<()> {
        let (targets, losses) =
            (self.tokens[1].slice(first_target..usize::MAX), self.by_head.slice(0..logits.rows));
        for rows in self.row_ranges(&[logits], 1) {
            let tensors = [
                self.rows(logits).slice(rows.clone()),
                targets.slice(rows.clone()),
                losses.slice(rows.clone()),
            ];
            self.dispatch(&shaders::CROSS_ENTROPY, &words![logits.columns, scale], &tensors, rows.len())?;
        }
        self.dispatch(&shaders::ADD_LOSSES, &[], &[losses, self.losses.total.clone()], 1)
    }
}
