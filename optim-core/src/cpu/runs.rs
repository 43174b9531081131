//! How a tensor is cut into tasks, and the driver for kernels that treat each element alone.

use core::ops::Range;

use super::gradient::{Reading, granule_rows, make_block, split};
use super::{Element, Gradient, GradientForm, Processor, Real};
use crate::Shape;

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
        Self::share(
            workers,
            &mut [(); 0],
            values.chunks_mut(len).enumerate(),
            |(index, part), _| fearless_simd::dispatch!(self.level, _ => work(index * len, part)),
        );
    }

    /// The scratch elements that all workers together need for reading a gradient.
    #[inline]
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

/// Takes `len` elements off the front of `rest`, or all of them if there are fewer.
#[inline]
pub(super) fn take<'a, T>(rest: &mut &'a mut [T], len: usize) -> &'a mut [T] {
    let whole = core::mem::take(rest);
    let front;
    (front, *rest) = whole.split_at_mut(len.min(whole.len()));
    front
}

/// `buffer[range]`, where an unused buffer stays empty.
#[inline]
fn part<T>(buffer: &mut [T], range: Range<usize>) -> &mut [T] {
    if buffer.is_empty() { buffer } else { &mut buffer[range] }
}

/// The same stretch of each of a kernel's tensors.
pub(super) struct Run<'a, W, G, R> {
    /// The index of the first element in the whole tensor.
    pub offset: usize,
    pub weights: &'a mut [W],
    pub gradient: &'a [G],
    pub state: [&'a mut [R]; 2],
}

/// A whole tensor, to be cut into [`Run`]s. Each buffer is as long as the tensor, or empty.
pub(super) struct Runs<'a, W, G, R> {
    pub shape: Shape,
    pub weights: &'a mut [W],
    pub gradient: Gradient<'a, G>,
    pub state: [&'a mut [R]; 2],
    /// Whether the kernel changes nothing where the gradient is zero.
    pub skip_zeros: bool,
}

impl<W: Element, G: Element, R: Real> Runs<'_, W, G, R> {
    /// `scratch` holds [`Processor::reading_len`] elements.
    #[inline]
    pub fn for_each(
        self,
        processor: Processor,
        scratch: &mut [R],
        kernel: &(dyn Fn(Run<'_, W, G, R>) + Sync),
    ) {
        let Self { shape, mut weights, gradient, state: [mut first, mut second], skip_zeros } = self;
        let form = gradient.form();
        let workers = processor.workers(shape, form);
        if let (1, Some(gradient)) = (workers, gradient.as_dense()) {
            return kernel(Run { offset: 0, weights, gradient, state: [first, second] });
        }
        let columns = shape.columns();
        let task_rows = match form {
            GradientForm::Dense => TASK.div_ceil(columns),
            GradientForm::Rows => (4 * TASK).div_ceil(columns),
            GradientForm::Blocks(_) | GradientForm::Factors(_) => form.block_rows(shape),
        };
        let tasks = split(0..shape.total_rows(), task_rows).map(|rows| {
            let len = rows.len() * columns;
            (rows, take(&mut weights, len), take(&mut first, len), take(&mut second, len))
        });
        Processor::share(workers, scratch, tasks, |(rows, weights, first, second), scratch| {
            if let Some(factors) = gradient.as_factors() {
                let offset = rows.start * columns;
                let gradient = make_block(
                    factors,
                    processor,
                    rows,
                    bytemuck::cast_slice(weights),
                    bytemuck::cast_slice_mut(scratch),
                );
                return kernel(Run { offset, weights, gradient, state: [first, second] });
            }
            gradient.visit(
                Reading { skip_zeros, ..Reading::of(processor, shape, rows.clone()) },
                scratch,
                &mut |row, gradient| {
                    let start = (row - rows.start) * columns;
                    let range = start..start + gradient.len();
                    let state = [part(first, range.clone()), part(second, range.clone())];
                    kernel(Run { offset: row * columns, weights: part(weights, range), gradient, state });
                },
            );
        });
    }
}
