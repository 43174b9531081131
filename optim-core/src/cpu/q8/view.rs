//! Blocks as a kernel reads them, where it only needs their values.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f32x16};

use crate::cpu::norm::Norm;
use crate::cpu::view::{View, squares_by_lanes};
use crate::simd::Q8Block;
use crate::simd::element::MOST_LANES;
use crate::simd::lanes::prefetch;
use crate::simd::q8_block::BLOCK;
use crate::simd::values::{HAS_VECTORS, Place, Values};

/// A stretch of weights, which may run over several rows.
#[derive(Clone, Copy)]
pub(in crate::cpu) struct Q8View<'a> {
    /// From the start of the row in which the stretch starts.
    blocks: &'a [Q8Block],
    columns: usize,
    column: usize,
    len: usize,
}

impl<'a> Q8View<'a> {
    pub fn of(blocks: &'a [Q8Block], columns: usize) -> Self {
        Self { blocks, columns, column: 0, len: blocks.len() / columns.div_ceil(BLOCK) * columns }
    }

    /// For lanes that do not fill the half of a block.
    #[cold]
    #[inline(never)]
    fn gather(self, start: usize) -> [f32; MOST_LANES] {
        let mut values = [0.0; MOST_LANES];
        for (value, index) in
            values.iter_mut().zip(start..self.len).take(if HAS_VECTORS { MOST_LANES } else { 1 })
        {
            let (row, column) = ((self.column + index) / self.columns, (self.column + index) % self.columns);
            let block = &self.blocks[row * self.columns.div_ceil(BLOCK) + column / BLOCK];
            *value = f32::from(block.levels[column % BLOCK]) * block.wide_scale();
        }
        values
    }
}

impl<'a> View<'a, f32> for Q8View<'a> {
    #[inline]
    fn len(self) -> usize {
        self.len
    }

    #[inline]
    fn part(self, start: usize, most: usize) -> Self {
        let (rows, column) = ((self.column + start) / self.columns, (self.column + start) % self.columns);
        let blocks = &self.blocks[rows * self.columns.div_ceil(BLOCK)..];
        Self { blocks, column, len: most.min(self.len - start), ..self }
    }

    #[inline(always)]
    fn load<S: Simd>(self, lanes: Place<S>) -> Values<f32, S> {
        let (place, mut values) = (self.column + lanes.start, [0.0; MOST_LANES]);
        let is_unpadded = self.columns.is_multiple_of(BLOCK) || place + MOST_LANES <= self.columns;
        if HAS_VECTORS
            && is_unpadded
            && place.is_multiple_of(MOST_LANES)
            && lanes.start + MOST_LANES <= self.len
        {
            let block = &self.blocks[place / BLOCK];
            let (scale, levels) = (block.wide_scale(), &block.levels[place & MOST_LANES..][..MOST_LANES]);
            values.iter_mut().zip(levels).for_each(|(value, level)| *value = f32::from(*level) * scale);
        } else {
            values = self.gather(lanes.start);
        }
        Place::new(lanes.simd, 0, MOST_LANES).load(&values)
    }

    #[inline(always)]
    fn stream<S: Simd>(self, lanes: Place<S>) -> Values<f32, S> {
        self.load(lanes)
    }

    #[inline(always)]
    fn prefetch(self, start: usize, _: usize) {
        prefetch(self.blocks.as_ptr().wrapping_add((self.column + start) / BLOCK));
    }

    #[inline(always)]
    fn squares<S: Simd, const ROWS: usize>(self, simd: S, len: usize) -> [f32; ROWS] {
        if !HAS_VECTORS || ![self.columns, self.column, len].iter().all(|size| size.is_multiple_of(BLOCK)) {
            return squares_by_lanes(self, simd, len);
        }
        let (count, mut sums, mut totals) = (len / BLOCK, [f32x16::splat(simd, 0.0); ROWS], [0.0; ROWS]);
        let blocks = &self.blocks[self.column / BLOCK..][..ROWS * count];
        for place in 0..count {
            for (row, sum) in sums.iter_mut().enumerate() {
                let [low, high] = blocks[row * count + place].vectors(simd);
                *sum = *sum + low * low + high * high;
            }
        }
        for (total, sum) in totals.iter_mut().zip(sums) {
            *total = sum.reduce_sum();
        }
        totals
    }

    fn add_rows_to(self, norm: &mut Norm, level: Level) {
        let blocks = &self.blocks[..self.len / self.columns * self.columns.div_ceil(BLOCK)];
        norm.add_squares(dispatch!(level, _ => sum_of_squares(blocks)));
    }

    fn rows_as_bytes(self, columns: usize) -> (&'a [u8], usize) {
        (bytemuck::cast_slice(self.blocks), columns.div_ceil(BLOCK) * size_of::<Q8Block>())
    }
}

#[inline(always)]
fn sum_of_squares(blocks: &[Q8Block]) -> f64 {
    let mut sum = 0.0;
    for block in blocks {
        let (scale, mut squares) = (f64::from(block.wide_scale()), 0);
        block.levels.iter().for_each(|&level| squares += i32::from(level) * i32::from(level));
        sum += f64::from(squares) * scale * scale;
    }
    sum
}
