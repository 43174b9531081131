//! The model's kernels on the CPU, with weights of any type and f32 activations.

mod arena;
mod attention;
mod gradients;
mod isa;
mod kv_cache;
mod linear;
mod lm_head;
mod low_memory;
pub mod profile;
mod row_squares;
mod rowwise;
mod sampled_softmax;
mod store;
mod token_sample;
mod vector;
mod weights;

use anyhow::Result;
use arena::{Aligned, Arena};
use attention::{Attention, Outputs};
use fearless_simd::dispatch;
pub use gradients::{Reducer, working_bytes};
pub use isa::force_instruction_set;
use linear::Linear;
use optim_core::Cpu;
use optim_core::matmul::{Matrix, MatrixMut};
use profile::Phase;
use rayon::prelude::*;
use rowwise::SigmoidActivation;
use weights::{Precision, Stored};

use crate::device::{
    Attending, BatchedKvCache, Direction, Kernels, KvCacheSlot, Lookup, LossQueue, LowMemoryKernels,
    Sequences, Training, Updater,
};
use crate::model::{AttentionWindow, ModelConfig, Role, WeightId, WeightSpec, WeightType};
use crate::workspace::{Normed, Purpose, Span, Workspace};

/// The elements that make a share of a row-by-row kernel worth a thread.
const ELEMENTS_PER_THREAD: usize = 2048;

pub struct CpuDevice {
    config: ModelConfig,
    specs: Vec<WeightSpec>,
    weight_type: WeightType,
    weights: Vec<Stored>,
    purpose: Purpose,
    training: Option<Training>,
    updater: Updater<Cpu<'static>>,
    reducer: Option<Reducer>,
    /// One weight's whole gradient, where making it in blocks would not do.
    whole_gradient: Aligned<f32>,
    arena: Arena,
    ropes: Vec<f32>,
    /// For each [`Lookup`].
    lookups: [Vec<u32>; 2],
    targets: Vec<u32>,
    cache_slots: Vec<KvCacheSlot>,
    /// Of the head that was streamed last.
    scored: Vec<lm_head::Scored>,
    sampled: sampled_softmax::SampledSoftmax,
    /// Of the LM head's weights, for as long as only steps of a few rows have changed them.
    row_squares: Option<row_squares::RowSquares>,
    row_losses: Vec<f32>,
    loss: f64,
    closed_losses: Vec<f64>,
}

impl CpuDevice {
    pub fn new(
        config: ModelConfig,
        weight_type: WeightType,
        training: Option<Training>,
        reducer: Option<Reducer>,
    ) -> Result<Self> {
        let specs = config.weights()?;
        Ok(Self {
            config,
            weight_type,
            weights: specs.iter().map(|spec| Stored::new(spec, weight_type)).collect::<Result<_>>()?,
            purpose: Purpose::Training,
            updater: Updater::new(Cpu::new().on(isa::processor()), &specs, training)?,
            specs,
            training,
            reducer,
            whole_gradient: Aligned::default(),
            arena: Arena::default(),
            ropes: config.rope_table(),
            lookups: Default::default(),
            targets: Vec::new(),
            cache_slots: Vec::new(),
            scored: Vec::new(),
            sampled: Default::default(),
            row_squares: None,
            row_losses: Vec::new(),
            loss: 0.0,
            closed_losses: Vec::new(),
        })
    }

    /// Evaluation is never in int8. Generating is bound by memory, and would win nothing even from bf16.
    fn narrowest(&self) -> Precision {
        match self.training {
            _ if !self.packing().is_narrow || self.purpose == Purpose::Generating => Precision::F32,
            Some(training) if training.approximates && self.updater.is_in_step() => Precision::Int8,
            _ => Precision::Bf16,
        }
    }

    /// Scores need more digits than int8 has.
    fn attention_precision(&self) -> Precision {
        if self.narrowest() == Precision::Int8 { Precision::Bf16 } else { Precision::F32 }
    }

    /// Of this weight's matmuls.
    fn precision(&self, weight: WeightId) -> Precision {
        if self.specs[weight].role == Role::Adapter { Precision::F32 } else { self.narrowest() }
    }

    /// Noise in a gradient averages out, but a model adapts to noise in its forward pass, and its held-out loss shows
    /// that. So only weights that have eight bits anyway go forward in int8.
    fn forward_precision(&self, weight: WeightId) -> Precision {
        match self.precision(weight) {
            Precision::Int8 if self.weight_type != WeightType::Q8 => Precision::Bf16,
            own => own,
        }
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
            dispatch!(isa::level(), $simd => {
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

impl LossQueue for CpuDevice {
    fn close_loss(&mut self) -> Result<()> {
        self.closed_losses.push(std::mem::take(&mut self.loss));
        Ok(())
    }

    fn take_losses(&mut self, _wait: bool) -> Result<Vec<f64>> {
        Ok(std::mem::take(&mut self.closed_losses))
    }

    fn drop_loss(&mut self) {
        self.loss = 0.0;
    }
}

impl Kernels for CpuDevice {
    fn reserve(&mut self, workspace: &Workspace) -> Result<()> {
        self.purpose = workspace.purpose;
        self.arena.reserve(workspace)
    }

    fn load_tokens(&mut self, inputs: &[u32], targets: &[u32], sequences: Sequences) -> Result<()> {
        inputs.clone_into(&mut self.lookups[Lookup::Tokens as usize]);
        self.lookups[Lookup::Positions as usize].splice(.., sequences.positions());
        targets.clone_into(&mut self.targets);
        self.updater.begin_micro_batch(targets.len())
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

    fn clear(&mut self, span: Span) -> Result<()> {
        self.arena.get([span]).map(|[values]| values.fill(0.0))
    }

    fn scale(&mut self, span: Span, factor: f32) -> Result<()> {
        self.arena.get([span]).map(|[values]| values.iter_mut().for_each(|value| *value *= factor))
    }

    fn embed(&mut self, weight: WeightId, lookup: Lookup, output: Span) -> Result<()> {
        let ([rows], adds) = (self.arena.get([output])?, lookup == Lookup::Positions);
        for (row, &token) in rows.chunks_exact_mut(output.columns).zip(&self.lookups[lookup as usize]) {
            let table = self.weights[weight].rows(&self.specs[weight]);
            table.zip_row(token as usize, row, |value, weight| {
                *value = if adds { *value } else { 0.0 } + weight
            });
        }
        Ok(())
    }

    fn norm(&mut self, input: Span, output: Normed) -> Result<()> {
        let [x, y, scale] = self.arena.get([input, output.values, output.scales])?;
        let norm = self.config.design.norm;
        for_rows!(input, simd, row, [y, scale] => rowwise::norm(simd, norm, row_of(x, input, row), y, &mut scale[0]));
        Ok(())
    }

    fn norm_backward(&mut self, output: Normed, d_output: Span, d_input: Span, adds: bool) -> Result<()> {
        let [y, scales, dy, dx] = self.arena.get([output.values, output.scales, d_output, d_input])?;
        let norm = self.config.design.norm;
        for_rows!(d_input, simd, row, [dx] => {
            rowwise::norm_backward(simd, norm, row_of(y, d_input, row), scales[row], row_of(dy, d_input, row), dx, adds)
        });
        Ok(())
    }

    fn norm_weight(&mut self, input: Span, weight: WeightId, output: Span, adds: bool) -> Result<()> {
        let [x, y] = self.arena.get([input, output])?;
        let (norm_weights, columns) =
            (&self.weights[weight].rows(&self.specs[weight]).widened(), &self.specs[weight].outputs);
        let offset = self.config.design.norm.norm_weights.offset();
        for_rows!(output, _simd, row, [y] => rowwise::norm_weight(&row_of(x, input, row)[columns.clone()], offset, norm_weights, &mut y[columns.clone()], adds));
        Ok(())
    }

    fn add_bias(&mut self, weight: WeightId, output: Span) -> Result<()> {
        let ([y], biases, first) = (
            self.arena.get([output])?,
            &self.weights[weight].rows(&self.specs[weight]).widened(),
            self.specs[weight].outputs.start,
        );
        for_rows!(output, _simd, _row, [y] => y[first..].iter_mut().zip(biases).for_each(|(y, bias)| *y += bias));
        Ok(())
    }

    fn vector_gradient(
        &mut self,
        input: Option<Span>,
        weight: WeightId,
        d_output: Span,
        gradient: Span,
    ) -> Result<()> {
        // A bias has no input, and borrows none of the gradient's rows in its place.
        let [x, dy, sums] = self.arena.get([input.unwrap_or(gradient.first(0)), d_output, gradient])?;
        let columns = &self.specs[weight].outputs;
        sums.fill(0.0);
        dispatch!(isa::level(), _ => {
            for row in 0..d_output.rows {
                let dy = &row_of(dy, d_output, row)[columns.clone()];
                match input {
                    Some(input) => rowwise::add_norm_weight_gradient(&row_of(x, input, row)[columns.clone()], dy, sums),
                    None => sums.iter_mut().zip(dy).for_each(|(sum, dy)| *sum += dy),
                }
            }
        });
        Ok(())
    }

    fn linear(&mut self, input: Span, weight: WeightId, output: Span, adds: bool) -> Result<()> {
        let (spec, precision) = (&self.specs[weight], self.forward_precision(weight));
        let _timer = self.time_matmul(Phase::Forward, precision, weight, input.rows);
        let [x, y] = self.arena.get([input, output])?;
        let linear = Linear { spec, weights: self.weights[weight].rows(spec), precision };
        if self.purpose == Purpose::Generating && linear.forward_one_row(x, y, adds) {
            return Ok(());
        }
        Ok(linear.forward(matrix(x, input)?, matrix_mut(y, output)?, adds)?)
    }

    fn linear_backward(&mut self, d_output: Span, weight: WeightId, d_input: Span, adds: bool) -> Result<()> {
        let (spec, precision) = (&self.specs[weight], self.precision(weight));
        let _timer = self.time_matmul(Phase::Backward, precision, weight, d_output.rows);
        let [dy, dx] = self.arena.get([d_output, d_input])?;
        let (dy, dx) = (matrix(dy, d_output)?, matrix_mut(dx, d_input)?);
        Ok(Linear { spec, weights: self.weights[weight].rows(spec), precision }.backward(dy, dx, adds)?)
    }

    fn transposed_matmul(&mut self, left: Span, right: Span, output: Span, adds: bool) -> Result<()> {
        let precision = self.narrowest();
        let _timer =
            self.time(Phase::WeightGradients, precision, left.rows * output.rows * output.columns, 0);
        let [a, b, out] = self.arena.get([left, right, output])?;
        let product = precision.matmul::<f32>(matrix(a, left)?.transposed(), matrix(b, right)?).added(adds);
        Ok(isa::processor().matmul(product, matrix_mut(out, output)?)?)
    }

    fn qk_norm_and_rope(&mut self, qkv: Normed, _: Sequences) -> Result<()> {
        let [values, scales] = self.arena.get([qkv.values, qkv.scales])?;
        let angles = Angles {
            table: &self.ropes,
            head_size: self.config.head_size,
            positions: &self.lookups[Lookup::Positions as usize],
        };
        let epsilon = self.config.design.norm.epsilon;
        for_rows!(qkv.values, simd, row, [values, scales] => rowwise::qk_norm_and_rope(simd, epsilon, values, scales, angles.of(row)));
        Ok(())
    }

    fn qk_norm_and_rope_backward(&mut self, qkv: Normed, d_qkv: Span, _: Sequences) -> Result<()> {
        let [values, scales, gradient] = self.arena.get([qkv.values, qkv.scales, d_qkv])?;
        let angles = Angles {
            table: &self.ropes,
            head_size: self.config.head_size,
            positions: &self.lookups[Lookup::Positions as usize],
        };
        for_rows!(d_qkv, simd, row, [gradient] => {
            rowwise::qk_norm_and_rope_backward(simd, row_of(values, d_qkv, row), row_of(scales, qkv.scales, row), gradient, angles.of(row))
        });
        Ok(())
    }

    fn rope(
        &mut self,
        qkv: Span,
        _: Sequences,
        attention_window: AttentionWindow,
        direction: Direction,
    ) -> Result<()> {
        let ([values], head_size) = (self.arena.get([qkv])?, self.config.head_size);
        let angles = Angles {
            table: &self.ropes[self.config.rope_range(attention_window)],
            head_size,
            positions: &self.lookups[Lookup::Positions as usize],
        };
        let (heads, direction) = (self.config.rope_heads(), direction as i32 as f32);
        for_rows!(qkv, _simd, row, [values] => {
            for head in values.chunks_exact_mut(head_size).take(heads) {
                rowwise::rope(head, angles.of(row), direction, 1.0);
            }
        });
        Ok(())
    }

    fn attend(&mut self, attending: Attending) -> Result<()> {
        let (_timer, precision) = (self.time_attention(attending, 2), self.attention_precision());
        let [qkv, mixed, log_sums] = self.arena.get([attending.qkv, attending.mixed, attending.log_sums])?;
        Attention::new(qkv, &self.config, attending).within(precision).forward(mixed, log_sums)
    }

    fn attend_backward(&mut self, attending: Attending, d_mixed: Span, d_qkv: Span) -> Result<()> {
        let (_timer, precision) = (self.time_attention(attending, 5), self.attention_precision());
        let [qkv, mixed, log_sums, d_mixed, d_qkv] =
            self.arena.get([attending.qkv, attending.mixed, attending.log_sums, d_mixed, d_qkv])?;
        Attention::new(qkv, &self.config, attending)
            .within(precision)
            .backward(Outputs { mixed, log_sums, d_mixed }, d_qkv)
    }

    fn activate(&mut self, input: Span, output: Span) -> Result<()> {
        let [x, y] = self.arena.get([input, output])?;
        let activation = SigmoidActivation(self.config.design.activation.coefficients());
        for_rows!(input, simd, row, [y] => rowwise::activate(simd, activation, row_of(x, input, row), y));
        Ok(())
    }

    fn activate_backward(&mut self, input: Span, gradient: Span) -> Result<()> {
        let [x, gradient] = self.arena.get([input, gradient])?;
        let activation = SigmoidActivation(self.config.design.activation.coefficients());
        for_rows!(input, simd, row, [gradient] => rowwise::activate_backward(simd, activation, row_of(x, input, row), gradient));
        Ok(())
    }

    fn glu(&mut self, input: Span, output: Span) -> Result<()> {
        let [x, y] = self.arena.get([input, output])?;
        let activation = SigmoidActivation(self.config.design.activation.coefficients());
        for_rows!(input, simd, row, [y] => rowwise::glu(simd, activation, row_of(x, input, row), y));
        Ok(())
    }

    fn glu_backward(&mut self, input: Span, d_output: Span) -> Result<()> {
        let [x, dy] = self.arena.get([input, d_output])?;
        let activation = SigmoidActivation(self.config.design.activation.coefficients());
        for_rows!(input, simd, row, [x] => rowwise::glu_backward(simd, activation, x, row_of(dy, d_output, row)));
        Ok(())
    }

    fn low_memory(&mut self) -> Option<&mut dyn LowMemoryKernels> {
        Some(self)
    }

    fn batched_kv_cache(&mut self) -> Option<&mut dyn BatchedKvCache> {
        Some(self)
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
    positions: &'a [u32],
}

impl<'a> Angles<'a> {
    #[inline(always)]
    fn of(self, row: usize) -> &'a [f32] {
        &self.table[self.positions[row] as usize * self.head_size..][..self.head_size]
    }
}
