//! How a tensor is cut into tasks, and the driver for kernels that treat each element alone.

use core::ops::Range;

use super::gradient::{Gradient, GradientForm, Reading, granule_rows, make_block};
use super::q8::Staging;
use super::stored::Stored;
use super::view::View;
use crate::elementwise::kernel::Run;
use crate::shape::Shape;
use crate::simd::{Element, Processor, Real, share, split, take};
use crate::state_type::StateType;
use crate::update::{MOST_SLOTS, Update};

/// Below this many elements, waking a second thread costs more than it saves.
const LEAST_SHARED: usize = 128 * 1024;
/// The elements in one task, where the order of tasks does not matter.
const TASK: usize = 64 * 1024;
/// The most bands that a sum over a tensor is cut into, unless it is a deeper stack.
pub(super) const MOST_BANDS: usize = 32;
/// Fewer rows than this make a poor matrix product, when a band's gradient is made on demand.
const LEAST_BAND_ROWS: usize = 96;

impl Processor {
    /// The threads worth using on a tensor that is not empty.
    #[inline]
    pub(super) fn workers(self, shape: Shape, form: GradientForm) -> usize {
        // Making a block is far more work than stepping it, so two blocks are enough to share.
        let several_blocks = matches!(form, GradientForm::Blocks(_) | GradientForm::Factors(_))
            && form.block_rows(shape) < shape.total_rows();
        if shape.len() >= LEAST_SHARED || several_blocks { self.threads() } else { 1 }
    }

    /// Calls `work(offset, part)` on parts that cover `values`, each in the processor's instruction set.
    pub(super) fn for_parts<R: Real>(self, values: &mut [R], work: impl Fn(usize, &mut [R]) + Sync) {
        let workers = if values.len() >= LEAST_SHARED { self.threads() } else { 1 };
        let len = values.len().div_ceil(workers).max(1);
        share(
            workers,
            &mut [(); 0],
            values.chunks_mut(len).enumerate(),
            |(index, part), _| fearless_simd::dispatch!(self.level, _ => work(index * len, part)),
        );
    }

    /// The scratch elements that all workers together need for reading a gradient.
    #[inline(always)]
    pub(super) fn reading_len(self, shape: Shape, form: GradientForm) -> usize {
        if form == GradientForm::Dense {
            0
        } else {
            form.block_len(shape).saturating_mul(self.workers(shape, form))
        }
    }
}

/// The rows in each band, when `rows` of `shape` are cut into at most `most` bands.
///
/// A sum is taken within each band and then across them. Bands depend on the shape alone, so the
/// threads do not change the order of any addition.
pub(super) fn band_rows(shape: Shape, rows: usize, most: usize) -> usize {
    let bands = (rows / LEAST_BAND_ROWS).min(rows * shape.columns() / (TASK / 2)).clamp(1, most.max(1));
    // An even count keeps two threads level.
    let bands = if bands > 1 { bands & !1 } else { 1 };
    rows.div_ceil(bands).next_multiple_of(granule_rows(shape))
}

/// `buffer[range]`, where an unused buffer stays empty.
#[inline]
fn part<T>(buffer: &mut [T], range: Range<usize>) -> &mut [T] {
    if buffer.is_empty() { buffer } else { &mut buffer[range] }
}

/// The elements of a state buffer that one row takes.
#[inline]
pub(super) fn state_row_len(update: &Update, columns: usize) -> usize {
    if update.packed().is_some() { StateType::packed_row_len(columns) } else { columns }
}

pub(super) type Kernel<'a, W, G, R> = dyn Fn(Run<'_, W, G, R>) + Sync + 'a;

/// A whole tensor, or one matrix of it, to be cut into [`Run`]s. Each buffer has all of its rows, or is empty.
pub(super) struct Runs<'a, W, G, R> {
    pub shape: Shape,
    /// The index of the first element in the whole tensor.
    pub first: usize,
    pub weights: &'a mut [W],
    pub gradient: Gradient<'a, G>,
    pub state: [&'a mut [R]; MOST_SLOTS],
    pub update: &'a Update,
    /// Whether the kernel changes nothing where the gradient is zero.
    pub skip_zeros: bool,
}

impl<W: Stored<R>, G: Element, R: Real> Runs<'_, W, G, R> {
    /// Hands `kernel` the whole tensor if nothing needs cutting or widening, and returns whether it did.
    #[inline(always)]
    pub fn run_if_whole(&mut self, processor: Processor, kernel: impl Fn(Run<'_, W::Staged, G, R>)) -> bool {
        let is_whole = W::WEIGHTS == 1
            && self.update.packed().is_none()
            && (self.shape.len() < LEAST_SHARED || processor.threads() <= 1);
        let Some(gradient) = self.gradient.as_dense().filter(|_| is_whole) else { return false };
        let (weights, [a, b, c, d]) = (bytemuck::cast_slice_mut(self.weights), &mut self.state);
        kernel(Run { offset: self.first, weights, gradient, state: [a, b, c, d] });
        true
    }

    /// `scratch` holds [`Processor::reading_len`] elements.
    #[inline]
    pub fn for_each(self, processor: Processor, scratch: &mut [R], kernel: &Kernel<'_, W::Staged, G, R>) {
        let Self { shape, first, mut weights, gradient, mut state, update, skip_zeros } = self;
        let (form, columns) = (gradient.form(), shape.columns());
        let staging = Staging { level: processor.level, columns, first, update };
        let kernel = |run: Run<'_, W, G, R>| widened(run, staging, kernel);
        let workers = processor.workers(shape, form);
        if let (1, Some(gradient)) = (workers, gradient.as_dense()) {
            return kernel(Run { offset: 0, weights, gradient, state });
        }
        let task_rows = match form {
            GradientForm::Dense => TASK.div_ceil(columns),
            GradientForm::Rows => (4 * TASK).div_ceil(columns),
            GradientForm::Blocks(_) | GradientForm::Factors(_) => form.block_rows(shape),
        };
        let (units, words) = (W::units(columns), state_row_len(update, columns));
        let tasks = split(0..shape.total_rows(), task_rows).map(|rows| {
            let count = rows.len();
            (
                rows,
                take(&mut weights, count * units),
                state.each_mut().map(|buffer| take(buffer, count * words)),
            )
        });
        share(workers, scratch, tasks, |(rows, weights, mut state), scratch| {
            if let Some(factors) = gradient.as_factors() {
                let (offset, (bytes, _)) =
                    (rows.start * columns, W::view(weights, columns).rows_as_bytes(columns));
                let gradient = make_block(factors, processor, rows, bytes, bytemuck::cast_slice_mut(scratch));
                return kernel(Run { offset, weights, gradient, state });
            }
            let reading = Reading { skip_zeros, ..Reading::of(processor, shape, rows.clone()) };
            gradient.visit(reading, scratch, &mut |row, gradient| {
                let (start, count) = (row - rows.start, gradient.len() / columns);
                let own = |len: usize| start * len..(start + count) * len;
                let state = state.each_mut().map(|buffer| part(buffer, own(words)));
                kernel(Run { offset: row * columns, weights: part(weights, own(units)), gradient, state });
            });
        });
    }
}

/// Gives `kernel` these whole rows, or pieces of them if the weights or the state have to be widened.
#[inline]
fn widened<W: Stored<R>, G: Element, R: Real>(
    run: Run<'_, W, G, R>,
    staging: Staging<'_>,
    kernel: &Kernel<'_, W::Staged, G, R>,
) {
    let Run { offset, weights, gradient, mut state } = run;
    let (is_packed, words) = (staging.update.packed().is_some(), StateType::BLOCK_WORDS);
    W::stage(weights, staging, offset, gradient.len(), |piece, weights| {
        let (offset, gradient, state) = match piece {
            None => (offset, gradient, state.each_mut().map(|buffer| &mut **buffer)),
            Some([elements, blocks]) => {
                let own = if is_packed { blocks.start * words..blocks.end * words } else { elements.clone() };
                (
                    offset + elements.start,
                    &gradient[elements],
                    state.each_mut().map(|buffer| part(buffer, own.clone())),
                )
            }
        };
        if !is_packed {
            return kernel(Run { offset: staging.first + offset, weights, gradient, state });
        }
        let [first, second, ..] = state;
        staging.with_wide_state(offset, gradient.len(), [first, second], &mut |elements, [first, second]| {
            let (offset, state) =
                (staging.first + offset + elements.start, [first, second, &mut [], &mut []]);
            kernel(Run {
                offset,
                weights: &mut weights[elements.clone()],
                gradient: &gradient[elements],
                state,
            })
        });
    });
}
