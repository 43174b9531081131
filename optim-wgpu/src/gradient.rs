//! The three forms of a gradient, and how each is read as dense runs that fit a binding.

use std::ops::Range;

use optim_core::{Q8Block, Shape};

use crate::error::{Error, Result};
use crate::shaders::SCATTER;
use crate::slots::Slot;
use crate::tensor::slices;
use crate::{Dtype, Gpu, Groups, Tensor, words};

/// The elements of a sparse gradient that are spread out at a time, or of blocks that are widened.
const SPREAD: usize = 1 << 22;
/// A sparse gradient that is read twice is spread out whole, and so only once, up to this size.
const SPREAD_WHOLE: usize = 1 << 25;
/// The entries of one scatter dispatch. Each thread looks at all of them.
const SCATTERED: usize = 1024;

/// How a kernel needs a tensor cut into runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cut {
    Anywhere,
    /// For two readings.
    InBands,
    /// No more than is worth a copy in scratch memory.
    InFewBands,
}

type Fill<'a> = dyn Fn(&mut Gpu, Range<usize>, &Tensor) -> Result<()> + 'a;

/// A gradient that need not exist whole. Every form gives the same bits as the dense one.
#[derive(Clone, Copy)]
pub struct Gradient<'a>(Source<'a>);

#[derive(Clone, Copy)]
enum Source<'a> {
    Dense(&'a Tensor),
    Rows { indices: &'a Tensor, values: &'a Tensor },
    Blocks { rows: usize, fill: &'a Fill<'a> },
}

/// Something that the GPU backend can read as a [`Gradient`].
pub trait GpuGradient {
    /// The gradient, in whichever form it has.
    fn as_gradient(&self) -> Gradient<'_>;
}

impl GpuGradient for Tensor {
    fn as_gradient(&self) -> Gradient<'_> {
        Gradient::dense(self)
    }
}

impl GpuGradient for Gradient<'_> {
    fn as_gradient(&self) -> Gradient<'_> {
        *self
    }
}

/// Sums are taken within bands of this many rows, which no run splits. It is a multiple of four, so
/// that every run starts on a whole quad.
pub(crate) fn band_rows(gpu: &Gpu, shape: Shape) -> usize {
    let (usual, padded) =
        (64 * 16_usize.div_ceil(shape.columns()), shape.columns().next_multiple_of(Q8Block::LEN));
    // Very long rows go in lower bands, which fit a binding.
    [usual, 16].into_iter().find(|rows| rows * padded <= gpu.most_bound()).unwrap_or(4)
}

impl<'a> Gradient<'a> {
    /// Every element, row-major. A plain [`Tensor`] does as well.
    pub fn dense(values: &'a Tensor) -> Self {
        Self(Source::Dense(values))
    }

    /// Zero except in a few rows: row `k` of `values` belongs to row `indices[k]` of the tensor.
    ///
    /// Indices are `u32`, in any order, and repeats are summed. The host never sees them, so one that
    /// lies outside the tensor is an error at the next [wait](Gpu::wait).
    pub fn rows(indices: &'a Tensor, values: &'a Tensor) -> Self {
        Self(Source::Rows { indices, values })
    }

    /// Made on demand: `fill(gpu, rows, block)` records commands that write those rows into `block`, as f32.
    ///
    /// `block_rows` is rounded up to a multiple of 64 or more, and down to what fits a binding.
    /// Adafactor asks twice for each block but the last, and a norm once more.
    pub fn blocks(block_rows: usize, fill: &'a Fill<'a>) -> Self {
        Self(Source::Blocks { rows: block_rows, fill })
    }

    pub(crate) fn check(&self, shape: Shape) -> Result<()> {
        let (expected, values) = match self.0 {
            Source::Dense(values) => (shape.len(), values),
            Source::Rows { indices, values } => {
                indices.require(&[Dtype::U32], "a sparse gradient's indices must be u32")?;
                (indices.len.saturating_mul(shape.columns()), values)
            }
            Source::Blocks { .. } => return Ok(()),
        };
        values.require(&[Dtype::F32, Dtype::Bf16], "a gradient must be f32 or bf16")?;
        Ok(optim_core::Error::check_length("gradient", expected, values.len)?)
    }

    /// The most elements in one run of a shape that is not empty.
    pub(crate) fn run_len(&self, gpu: &Gpu, shape: Shape, cut: Cut) -> Result<usize> {
        let (band, columns) = (band_rows(gpu, shape), shape.columns());
        let wanted = match self.0 {
            Source::Dense(_) if cut == Cut::Anywhere => return Ok(gpu.most_bound()),
            Source::Dense(_) => shape.total_rows(),
            Source::Rows { .. } if cut == Cut::InBands && shape.len() <= SPREAD_WHOLE => shape.total_rows(),
            Source::Rows { .. } => SPREAD / columns,
            Source::Blocks { rows, .. } => rows,
        };
        let wanted = if cut == Cut::InFewBands { wanted.min(SPREAD / columns) } else { wanted };
        let rows = wanted.clamp(1, shape.total_rows()).next_multiple_of(band).min(shape.total_rows());
        // Blocks are bound with their rows' padding.
        let bound = if cut == Cut::InFewBands { columns.next_multiple_of(Q8Block::LEN) } else { columns };
        if rows * bound <= gpu.most_bound() {
            return Ok(rows * columns);
        }
        Error::check_size("the elements in a band of rows", band * bound, gpu.most_bound())?;
        Ok(gpu.most_bound() / (band * bound) * (band * columns))
    }

    /// Checks that the gradient can be read, and returns the scratch memory that it will be read through.
    pub(crate) fn reserve(&self, gpu: &mut Gpu, shape: Shape, cut: Cut) -> Result<Tensor> {
        let len = self.run_len(gpu, shape, cut)?;
        gpu.scratch(Slot::Block, if matches!(self.0, Source::Dense(_)) { 0 } else { len })
    }

    /// Calls `visit(gpu, elements, values)` on runs that cover the tensor in order.
    pub(crate) fn visit(&self, gpu: &mut Gpu, shape: Shape, cut: Cut, visit: impl Visit) -> Result<()> {
        self.visit_runs(gpu, (shape, cut), false, &mut (0..shape.len()), visit)
    }

    /// Visits the `remaining` elements to write their weights, and narrows that range as it goes. If a whole visit has
    /// just been made, the gradient `has_last` run still at hand, which so comes first.
    pub(crate) fn visit_to_write(
        &self,
        gpu: &mut Gpu,
        (shape, cut): (Shape, Cut),
        has_last: bool,
        remaining: &mut Range<usize>,
        visit: impl Visit,
    ) -> Result<()> {
        self.visit_runs(gpu, (shape, cut), has_last, remaining, visit).map_err(|cause| {
            match remaining.len() < shape.len() {
                true => Error::Interrupted { remaining: remaining.clone(), cause: cause.into() },
                false => cause,
            }
        })
    }

    fn visit_runs(
        &self,
        gpu: &mut Gpu,
        (shape, cut): (Shape, Cut),
        has_last: bool,
        remaining: &mut Range<usize>,
        mut visit: impl Visit,
    ) -> Result<()> {
        let (scratch, columns) = (self.reserve(gpu, shape, cut)?, shape.columns());
        let mut runs: Vec<_> = slices(shape.len(), self.run_len(gpu, shape, cut)?).collect();
        let has_last = has_last && remaining.end == shape.len();
        runs.rotate_right(has_last.into());
        for (place, run) in runs.into_iter().enumerate() {
            let own = run.start.max(remaining.start)..run.end.min(remaining.end);
            if own.is_empty() {
                continue;
            }
            let (mut block, rows) = (scratch.slice(0..run.len()), run.start / columns..run.end / columns);
            gpu.gradient_rows = shape.total_rows();
            let filled = match self.0 {
                Source::Dense(values) => {
                    block = values.slice(run.clone());
                    Ok(())
                }
                _ if has_last && place == 0 => Ok(()),
                Source::Blocks { fill, .. } => fill(gpu, rows, &block),
                Source::Rows { indices, values } => {
                    gpu.clear(&block);
                    gpu.add_rows(&block, rows, indices, values)
                }
            };
            gpu.gradient_rows = usize::MAX;
            filled?;
            visit(gpu, own.clone(), &block.slice(own.start - run.start..own.end - run.start))?;
            *remaining = if own.start == remaining.start {
                own.end..remaining.end
            } else {
                remaining.start..own.start
            };
        }
        Ok(())
    }
}

pub(crate) trait Visit: FnMut(&mut Gpu, Range<usize>, &Tensor) -> Result<()> {}

impl<F: FnMut(&mut Gpu, Range<usize>, &Tensor) -> Result<()>> Visit for F {}

impl Gpu {
    /// Records adding the [sparse gradient](Gradient::rows) of `indices` and `values` to `block`, which is
    /// f32 and holds these `rows` of the tensor.
    ///
    /// Inside [`Gradient::blocks`], this joins a tied embedding's two gradients.
    pub fn add_rows(
        &mut self,
        block: &Tensor,
        rows: Range<usize>,
        indices: &Tensor,
        values: &Tensor,
    ) -> Result<()> {
        let Some(columns @ 1..) = block.len.checked_div(rows.len()) else { return Ok(()) };
        block.require(&[Dtype::F32], "a block of a gradient must be f32")?;
        optim_core::Error::check_length("block", rows.len() * columns, block.len)?;
        Gradient::rows(indices, values).check(Shape::matrix(rows.len(), columns)?)?;
        let status = self.status()?;
        slices(indices.len, (self.most_bound() / columns).clamp(1, SCATTERED)).try_for_each(|entries| {
            let values = values.slice(entries.start * columns..entries.end * columns);
            let tensors = [block, &indices.slice(entries), &values, &status];
            let groups = Groups {
                count: values.len.div_ceil(256),
                multiply_adds: values.len as u64 * tensors[1].len as u64,
            };
            self.dispatch(&SCATTER, &words![columns, rows.start, self.gradient_rows], &tensors, groups)
        })
    }
}
