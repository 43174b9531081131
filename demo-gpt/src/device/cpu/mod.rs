//! The model's kernels on the CPU, with f32 or bf16 weights and f32 activations.

mod arena;
mod attention;
mod gradients;
mod linear;
mod rowwise;
mod vector;

use anyhow::Result;
use arena::{Arena, zeros};
use attention::{Attention, Outputs};
use fearless_simd::{Level, dispatch};
pub use gradients::{Reducer, working_bytes};
use linear::Linear;
use optim_core::cpu::{Element, Matrix, MatrixMut, Processor, Product};
use optim_core::{Cpu, Step};
use rayon::prelude::*;

use super::{Device, FILL_CHUNK, Fill, Sequences, Training, Updater, WeightGradient, rotation_table};
use crate::model::{ModelConfig, Normed, Span, WeightId, WeightSpec, Workspace};

/// The elements that make a share of a row-by-row kernel worth a thread.
const ELEMENTS_PER_THREAD: usize = 2048;

pub struct CpuDevice<W> {
    config: ModelConfig,
    specs: Vec<WeightSpec>,
    weights: Vec<Vec<W>>,
    training: Option<Training>,
    updater: Updater<Cpu<'static>>,
    reducer: Option<Reducer>,
    /// One weight's whole gradient, where making it in blocks would not do.
    whole_gradient: Vec<f32>,
    arena: Arena,
    rotations: Vec<f32>,
    inputs: Vec<u32>,
    targets: Vec<u32>,
    row_losses: Vec<f32>,
    loss: f64,
    closed_losses: Vec<f64>,
}

impl<W: Element<Real = f32>> CpuDevice<W> {
    pub fn new(config: ModelConfig, training: Option<Training>, reducer: Option<Reducer>) -> Result<Self> {
        let specs = config.weights()?;
        Ok(Self {
            config,
            weights: specs.iter().map(|spec| zeros(spec.shape.len())).collect::<Result<_>>()?,
            updater: Updater::new(Cpu::new(), &specs, training)?,
            specs,
            training,
            reducer,
            whole_gradient: Vec::new(),
            arena: Arena::default(),
            rotations: rotation_table(config.context, config.head_size),
            inputs: Vec::new(),
            targets: Vec::new(),
            row_losses: Vec::new(),
            loss: 0.0,
            closed_losses: Vec::new(),
        })
    }
}

/// Runs `$body` for each `$row`, with each `$target` narrowed to that row. Threads take equal shares.
macro_rules! for_rows {
    ($span:expr, $simd:ident, $row:ident, [$first:ident $(, $other:ident)?] => $body:expr) => {{
        let rows = $span.rows;
        let threads = rayon::current_num_threads().min(rows * $span.columns / ELEMENTS_PER_THREAD).max(1);
        let share = rows.div_ceil(threads);
        let first_columns = $first.len() / rows;
        let shares = $first.par_chunks_mut(share * first_columns);
        $(let other_columns = $other.len() / rows; let shares = shares.zip($other.par_chunks_mut(share * other_columns));)?
        #[allow(unused_parens)]
        shares.enumerate().for_each(|(index, ($first $(, $other)?))| {
            dispatch!(Level::new(), $simd => {
                for (offset, $first) in $first.chunks_exact_mut(first_columns).enumerate() {
                    $(let $other = &mut $other[offset * other_columns..][..other_columns];)?
                    let $row = index * share + offset;
                    $body;
                }
            })
        });
    }};
}

#[inline(always)]
fn row_of(values: &[f32], span: Span, row: usize) -> &[f32] {
    &values[row * span.columns..][..span.columns]
}

fn matrix(values: &[f32], span: Span) -> Result<Matrix<'_, f32>> {
    Ok(Matrix::new(values, span.rows, span.columns)?)
}

fn matrix_mut(values: &mut [f32], span: Span) -> Result<MatrixMut<'_, f32>> {
    Ok(MatrixMut::new(values, span.rows, span.columns)?)
}

impl<W: Element<Real = f32>> Device for CpuDevice<W> {
    fn reserve(&mut self, workspace: &Workspace) -> Result<()> {
        self.arena.reserve(workspace)
    }

    fn fill_weights(&mut self, weight: WeightId, fill: &Fill<'_>) -> Result<()> {
        self.weights[weight].par_chunks_mut(FILL_CHUNK).enumerate().try_for_each_init(
            Vec::new,
            |values, (index, weights)| {
                values.resize(weights.len(), 0.0);
                fill(index * FILL_CHUNK, values)?;
                weights.iter_mut().zip(values).for_each(|(weight, value)| *weight = W::from_real(*value));
                Ok(())
            },
        )
    }

    fn read_weights(&mut self, weight: WeightId, sink: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        const { assert!(cfg!(target_endian = "little"), "checkpoints are little-endian") };
        sink(bytemuck::cast_slice(&self.weights[weight]))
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
        self.apply_gradient(weight, gradient)
    }

    fn end_step(&mut self) -> Result<()> {
        if let Some(reduce) = &mut self.reducer {
            self.updater.sums_mut().try_for_each(|sum| reduce(sum))?;
        }
        self.updater.end_step(&mut self.weights)
    }

    fn close_loss(&mut self) -> Result<()> {
        self.closed_losses.push(std::mem::take(&mut self.loss));
        Ok(())
    }

    fn take_losses(&mut self, _wait: bool) -> Result<Vec<f64>> {
        Ok(std::mem::take(&mut self.closed_losses))
    }

    fn load_tokens(&mut self, inputs: &[u32], targets: &[u32]) -> Result<()> {
        inputs.clone_into(&mut self.inputs);
        targets.clone_into(&mut self.targets);
        self.updater.begin_micro_batch(inputs.len())
    }

    fn read(&mut self, span: Span) -> Result<Vec<f32>> {
        let [values] = self.arena.get([span])?;
        Ok(values.to_vec())
    }

    fn copy(&mut self, source: Span, target: Span) -> Result<()> {
        let [source, target] = self.arena.get([source, target])?;
        target.copy_from_slice(source);
        Ok(())
    }

    fn embed(&mut self, weight: WeightId, output: Span) -> Result<()> {
        let [rows] = self.arena.get([output])?;
        for (row, &token) in rows.chunks_exact_mut(output.columns).zip(&self.inputs) {
            let embedding = &self.weights[weight][token as usize * output.columns..];
            row.iter_mut().zip(embedding).for_each(|(value, weight)| *value = weight.to_real());
        }
        Ok(())
    }

    fn rms_norm(&mut self, input: Span, output: Normed) -> Result<()> {
        let [x, y, scale] = self.arena.get([input, output.values, output.scales])?;
        for_rows!(input, simd, row, [y, scale] => rowwise::rms_norm(simd, row_of(x, input, row), y, &mut scale[0]));
        Ok(())
    }

    fn rms_norm_backward(&mut self, output: Normed, d_output: Span, d_input: Span, adds: bool) -> Result<()> {
        let [y, scales, dy, dx] = self.arena.get([output.values, output.scales, d_output, d_input])?;
        for_rows!(d_input, simd, row, [dx] => {
            rowwise::rms_norm_backward(simd, row_of(y, d_input, row), scales[row], row_of(dy, d_input, row), dx, adds)
        });
        Ok(())
    }

    fn linear(&mut self, input: Span, weight: WeightId, output: Span, adds: bool) -> Result<()> {
        let [x, y] = self.arena.get([input, output])?;
        let linear = Linear { spec: &self.specs[weight], weights: &self.weights[weight] };
        Ok(linear.forward(matrix(x, input)?, matrix_mut(y, output)?, adds)?)
    }

    fn linear_backward(&mut self, d_output: Span, weight: WeightId, d_input: Span) -> Result<()> {
        let [dy, dx] = self.arena.get([d_output, d_input])?;
        let linear = Linear { spec: &self.specs[weight], weights: &self.weights[weight] };
        Ok(linear.backward(matrix(dy, d_output)?, matrix_mut(dx, d_input)?)?)
    }

    fn outer_product(&mut self, left: Span, right: Span, output: Span, adds: bool) -> Result<()> {
        let [a, b, out] = self.arena.get([left, right, output])?;
        let product = Product::new(matrix(a, left)?.transposed(), matrix(b, right)?).added(adds);
        Ok(Processor::detect().multiply(product, matrix_mut(out, output)?)?)
    }

    fn norm_and_rotate(&mut self, qkv: Normed, sequences: Sequences) -> Result<()> {
        let [values, scales] = self.arena.get([qkv.values, qkv.scales])?;
        let angles = Angles { table: &self.rotations, head_size: self.config.head_size, sequences };
        for_rows!(qkv.values, simd, row, [values, scales] => rowwise::norm_and_rotate(simd, values, scales, angles.of(row)));
        Ok(())
    }

    fn norm_and_rotate_backward(&mut self, qkv: Normed, d_qkv: Span, sequences: Sequences) -> Result<()> {
        let [values, scales, gradient] = self.arena.get([qkv.values, qkv.scales, d_qkv])?;
        let angles = Angles { table: &self.rotations, head_size: self.config.head_size, sequences };
        for_rows!(d_qkv, simd, row, [gradient] => {
            rowwise::norm_and_rotate_backward(simd, row_of(values, d_qkv, row), row_of(scales, qkv.scales, row), gradient, angles.of(row))
        });
        Ok(())
    }

    fn attend(&mut self, qkv: Span, mixed: Span, log_sums: Span, sequences: Sequences) -> Result<()> {
        let [qkv, mixed, log_sums] = self.arena.get([qkv, mixed, log_sums])?;
        Attention { qkv, heads: self.config.heads, head_size: self.config.head_size, sequences }
            .forward(mixed, log_sums)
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
        let [qkv, mixed, log_sums, d_mixed, d_qkv] =
            self.arena.get([qkv, mixed, log_sums, d_mixed, d_qkv])?;
        let attention =
            Attention { qkv, heads: self.config.heads, head_size: self.config.head_size, sequences };
        attention.backward(Outputs { mixed, log_sums, d_mixed }, d_qkv)
    }

    fn gelu(&mut self, input: Span, output: Span) -> Result<()> {
        let [x, y] = self.arena.get([input, output])?;
        for_rows!(input, simd, row, [y] => rowwise::gelu(simd, row_of(x, input, row), y));
        Ok(())
    }

    fn gelu_backward(&mut self, input: Span, gradient: Span) -> Result<()> {
        let [x, gradient] = self.arena.get([input, gradient])?;
        for_rows!(input, simd, row, [gradient] => rowwise::gelu_backward(simd, row_of(x, input, row), gradient));
        Ok(())
    }

    fn cross_entropy(&mut self, logits: Span, first_target: usize, scale: f32) -> Result<()> {
        let [values] = self.arena.get([logits])?;
        self.row_losses.resize(logits.rows, 0.0);
        let (loss, targets) = (&mut self.row_losses[..], &self.targets[first_target..]);
        for_rows!(logits, simd, row, [values, loss] => loss[0] = rowwise::cross_entropy(simd, values, targets[row] as usize, scale));
        self.loss += self.row_losses.iter().map(|&loss| f64::from(loss)).sum::<f64>();
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Angles<'a> {
    table: &'a [f32],
    head_size: usize,
    sequences: Sequences,
}

impl<'a> Angles<'a> {
    #[inline(always)]
    fn of(self, row: usize) -> &'a [f32] {
        &self.table[(self.sequences.first_new + row) % self.sequences.length * self.head_size..]
            [..self.head_size]
    }
}
