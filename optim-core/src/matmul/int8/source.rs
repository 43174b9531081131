//! The matrices that can be quantised, and the short ways for bf16 and Q8 weights, which never become f32 in memory.

use core::any::TypeId;
use core::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd::{f32x16, i16x32, u8x32, u8x64, u16x32, u32x16};
use half::{bf16, f16};

use super::super::ahead::Ahead;
use super::super::{Matrix, Q8Matrix};
use super::group::{GROUP, LANES, Quantized, magnitude, quad, scales};
use crate::simd::batch::{transposed, unrolled};
use crate::simd::element::sealed::Stored;
use crate::simd::q8_block::{BLOCK, SHIFT};
use crate::simd::{Element, Q8Block};

/// One group's values for each lane, on their way. It stays in the first-level cache, where rows that lie a power of two
/// apart would not.
#[repr(align(64))]
pub(in crate::matmul) struct Staging(pub(super) [[f32; LANES]; GROUP]);

/// A factor, as `[inner, outer]`.
pub(in crate::matmul) trait Source: Copy {
    fn part(self, inner: Range<usize>, outer: Range<usize>) -> Self;
    fn ahead(self) -> Ahead;
    /// The matrix with contiguous rows, and whether that is the transpose. The methods below are for that matrix.
    fn stored(self) -> (Self, bool);

    fn sizes(&self) -> [usize; 2];
    fn element(&self, row: usize, column: usize) -> f32;
    /// The rows, from this one on, in which [`vector`](Self::vector) can read `len` elements from this column on.
    fn whole_rows(&self, corner: [usize; 2], len: usize) -> usize;
    /// The column is a multiple of sixteen.
    ///
    /// # Safety
    ///
    /// [`whole_rows`](Self::whole_rows) must count these elements.
    unsafe fn vector<S: Simd>(&self, simd: S, row: usize, column: usize) -> f32x16<S>;

    /// The groups along sixteen rows, if there is a short way.
    fn along_rows<S: Simd>(&self, simd: S, corner: [usize; 2], ahead: &mut Ahead) -> Option<Quantized<S>>;

    /// The groups down twice sixteen columns, if there is a short way.
    fn down_columns<S: Simd>(
        &self,
        simd: S,
        corner: [usize; 2],
        staging: &mut Staging,
        ahead: &mut Ahead,
    ) -> Option<[Quantized<S>; 2]>;
}

/// The two bf16 in each lane.
#[inline(always)]
fn unpaired<S: Simd>(pairs: u32x16<S>) -> [f32x16<S>; 2] {
    [(pairs << 16).bitcast(), (pairs & 0xFFFF_0000).bitcast()]
}

/// The largest magnitude in each half of each lane.
#[inline(always)]
fn larger<S: Simd>(largest: u32x16<S>, pairs: u32x16<S>) -> u32x16<S> {
    largest.bitcast::<u16x32<S>>().max(pairs.bitcast::<u16x32<S>>() & 0x7FFF).bitcast()
}

impl<E: Element<Real = f32>> Matrix<'_, E> {
    /// Thirty-two bf16 from each of `ROWS` rows, if it has those.
    #[inline(always)]
    fn pairs<S: Simd, const ROWS: usize>(
        &self,
        simd: S,
        [row, column]: [usize; 2],
    ) -> Option<impl Fn(usize) -> u32x16<S>> {
        let is_whole = row + ROWS <= self.rows && column + 2 * LANES <= self.columns;
        (TypeId::of::<E>() == TypeId::of::<bf16>() && is_whole).then_some(
            #[inline(always)]
            move |offset: usize| {
                assert!(offset < ROWS);
                let start = (row + offset) * self.row_stride + column;
                // SAFETY: `data` holds every element of the matrix, and these lie inside it.
                let pairs = unsafe { self.data.get_unchecked(start..start + 2 * LANES) };
                u16x32::from_slice(simd, bytemuck::cast_slice(pairs)).bitcast()
            },
        )
    }
}

impl<E: Element<Real = f32>> Source for Matrix<'_, E> {
    fn part(self, inner: Range<usize>, outer: Range<usize>) -> Self {
        self.block(inner, outer)
    }

    fn ahead(self) -> Ahead {
        Ahead::of(self)
    }

    fn stored(self) -> (Self, bool) {
        if self.column_stride == 1 { (self, false) } else { (self.transposed(), true) }
    }

    #[inline(always)]
    fn sizes(&self) -> [usize; 2] {
        [self.rows, self.columns]
    }

    #[inline(always)]
    fn element(&self, row: usize, column: usize) -> f32 {
        self.data[row * self.row_stride + column].to_real()
    }

    #[inline(always)]
    fn whole_rows(&self, [row, column]: [usize; 2], len: usize) -> usize {
        if column + len <= self.columns { self.rows - row } else { 0 }
    }

    #[inline(always)]
    unsafe fn vector<S: Simd>(&self, simd: S, row: usize, column: usize) -> f32x16<S> {
        let start = row * self.row_stride + column;
        // SAFETY: `data` holds every element of the matrix, and the caller has put these inside it.
        E::load(simd, unsafe { self.data.get_unchecked(start..start + LANES) })
    }

    #[inline(always)]
    fn along_rows<S: Simd>(
        &self,
        simd: S,
        [row, column]: [usize; 2],
        ahead: &mut Ahead,
    ) -> Option<Quantized<S>> {
        let halves = [
            self.pairs::<S, LANES>(simd, [row, column])?,
            self.pairs::<S, LANES>(simd, [row, column + GROUP / 2])?,
        ];
        let zero = u32x16::splat(simd, 0);
        let (mut pairs, mut largest, mut quads) = ([[zero; LANES]; 2], [zero; 2], [zero; GROUP / 4]);
        unrolled!(half in [0, 1] => {
            unrolled!(lane < 16 => pairs[half][lane] = halves[half](lane));
            ahead.fetch_several::<8>();
            pairs[half] = transposed(pairs[half]);
            unrolled!(pair < 16 => largest[pair % 2] = larger(largest[pair % 2], pairs[half][pair]));
        });
        let [even, odd] = unpaired(larger(largest[0], largest[1]));
        let [scales, inverses] = scales(magnitude(even).max(magnitude(odd)));
        unrolled!(index < 16 => {
            let ([a, b], [c, d]) = (unpaired(pairs[index / 8][2 * index % 16]), unpaired(pairs[index / 8][2 * index % 16 + 1]));
            quads[index] = quad([a, b, c, d], inverses);
        });
        Some(Quantized { quads, scales })
    }

    #[inline(always)]
    fn down_columns<S: Simd>(
        &self,
        simd: S,
        corner: [usize; 2],
        Staging(staging): &mut Staging,
        ahead: &mut Ahead,
    ) -> Option<[Quantized<S>; 2]> {
        let (pairs, zero) = (self.pairs::<S, GROUP>(simd, corner)?, u32x16::splat(simd, 0));
        let (mut largest, mut low, mut high) = ([zero; 2], [zero; GROUP / 4], [zero; GROUP / 4]);
        for first in (0..GROUP).step_by(8) {
            unrolled!(offset < 8 => {
                let pairs = pairs(first + offset);
                pairs.bitcast::<f32x16<S>>().store_array(&mut staging[first + offset]);
                largest[offset % 2] = larger(largest[offset % 2], pairs);
            });
            ahead.fetch_several::<4>();
        }
        let [even, odd] = unpaired(larger(largest[0], largest[1]));
        let ([even_scales, even_inverses], [odd_scales, odd_inverses]) =
            (scales(magnitude(even)), scales(magnitude(odd)));
        for index in 0..GROUP / 4 {
            let (mut even, mut odd) = ([even; 4], [odd; 4]);
            unrolled!(offset in [0, 1, 2, 3] => {
                [even[offset], odd[offset]] = unpaired(f32x16::load_array_ref(simd, &staging[4 * index + offset]).bitcast())
            });
            (low[index], high[index]) = quad(even, even_inverses).interleave(quad(odd, odd_inverses));
        }
        let scales = even_scales.interleave(odd_scales);
        Some([Quantized { quads: low, scales: scales.0 }, Quantized { quads: high, scales: scales.1 }])
    }
}

impl Q8Matrix<'_> {
    #[inline(always)]
    fn place(&self, row: usize, column: usize) -> usize {
        (self.first[0] + row) * self.blocks_in_row + (self.first[1] + column) / BLOCK
    }
}

impl Source for Q8Matrix<'_> {
    fn part(self, inner: Range<usize>, outer: Range<usize>) -> Self {
        self.block(inner, outer)
    }

    fn ahead(self) -> Ahead {
        let ([row, column], [rows, columns]) = (self.first, self.sizes);
        let blocks = column / BLOCK..(column + columns).div_ceil(BLOCK);
        Ahead::of(Matrix::whole(self.blocks, self.blocks_in_row).block(row..row + rows, blocks))
    }

    fn stored(self) -> (Self, bool) {
        (self, self.is_transposed)
    }

    #[inline(always)]
    fn sizes(&self) -> [usize; 2] {
        self.sizes
    }

    #[inline(always)]
    fn element(&self, row: usize, column: usize) -> f32 {
        let block = &self.blocks[self.place(row, column)];
        f32::from(block.levels[(self.first[1] + column) % BLOCK]) * block.wide_scale()
    }

    #[inline(always)]
    fn whole_rows(&self, [row, column]: [usize; 2], len: usize) -> usize {
        if column + len <= self.sizes[1] && self.first[1].is_multiple_of(BLOCK) {
            self.sizes[0] - row
        } else {
            0
        }
    }

    #[inline(always)]
    unsafe fn vector<S: Simd>(&self, simd: S, row: usize, column: usize) -> f32x16<S> {
        // SAFETY: `blocks` holds every block of the matrix, and the caller has put this one inside it.
        let block = unsafe { self.blocks.get_unchecked(self.place(row, column)) };
        block.half(simd, column / LANES % 2) * block.wide_scale()
    }

    /// Of a group's two blocks, the one with the larger scale keeps its levels, and the other's shrink to that scale.
    #[inline(always)]
    fn along_rows<S: Simd>(
        &self,
        simd: S,
        [row, column]: [usize; 2],
        ahead: &mut Ahead,
    ) -> Option<Quantized<S>> {
        let last = self.whole_rows([row, column], GROUP).checked_sub(1)?;
        let (mut square, mut own_scales) = ([u32x16::splat(simd, 0); LANES], [[f16::ZERO; LANES]; 2]);
        unrolled!(lane < 16 => {
            // Lanes past the edge repeat the last row. Their sums are never written.
            let [one, other]: &[Q8Block; 2] = self.blocks[self.place(row + last.min(lane), column)..].first_chunk()?;
            let low = u8x32::from_slice(simd, bytemuck::cast_slice(&one.levels));
            let both: u8x64<S> = low.combine(u8x32::from_slice(simd, bytemuck::cast_slice(&other.levels)));
            (square[lane], own_scales[0][lane], own_scales[1][lane]) = (both.bitcast(), one.scale, other.scale);
        });
        ahead.fetch_several::<8>();
        let (mut quads, own_scales) =
            (transposed(square), [f16::load(simd, &own_scales[0]), f16::load(simd, &own_scales[1])]);
        let scales: f32x16<S> = magnitude(own_scales[0]).max(magnitude(own_scales[1])).bitcast();
        unrolled!(half in [0, 1] => {
            let ratios: i16x32<S> = ratios(own_scales[half], scales).bitcast();
            unrolled!(index < 8 => {
                let levels: i16x32<S> = quads[8 * half + index].bitcast();
                quads[8 * half + index] = rounded_pairs((levels << 8 >> 8) * ratios, (levels >> 8) * ratios).bitcast();
            });
        });
        Some(Quantized { quads, scales })
    }

    /// All 32 columns take the largest scale among the group's rows, as they share one within each row already.
    #[inline(always)]
    fn down_columns<S: Simd>(
        &self,
        simd: S,
        [row, column]: [usize; 2],
        _: &mut Staging,
        ahead: &mut Ahead,
    ) -> Option<[Quantized<S>; 2]> {
        let last = self.whole_rows([row, column], 1).checked_sub(1)?;
        // Rows past the edge repeat the last one, and meet zeros.
        let blocks = &self.blocks[self.place(row, column)..];
        let block = |offset: usize| &blocks[last.min(offset) * self.blocks_in_row];
        let (mut own_scales, zero) = ([[f16::ZERO; LANES]; 4], u32x16::splat(simd, 0));
        own_scales
            .as_flattened_mut()
            .iter_mut()
            .enumerate()
            .for_each(|(offset, scale)| *scale = block(offset).scale);
        let (mut wide, mut largest, mut all_ratios) = ([f32x16::splat(simd, 0.0); 4], zero, [[0; LANES]; 4]);
        for (wide, own_scales) in wide.iter_mut().zip(&own_scales) {
            *wide = f16::load(simd, own_scales);
            largest = largest.max(magnitude(*wide));
        }
        let scales: f32x16<S> = u32x16::splat(simd, largest.reduce_max()).bitcast();
        for (wide, own) in wide.into_iter().zip(&mut all_ratios) {
            ratios(wide, scales).store_array(own);
        }
        let (mut low, mut high) = ([zero; GROUP / 4], [zero; GROUP / 4]);
        for (index, ratios) in all_ratios.as_flattened().as_chunks::<4>().0.iter().enumerate() {
            let mut shrunk = [zero.bitcast::<i16x32<S>>(); 4];
            unrolled!(offset in [0, 1, 2, 3] => {
                let levels = &block(4 * index + offset).levels;
                let levels = i16x32::from_fn(simd, #[inline(always)] |lane| levels[lane].into());
                shrunk[offset] = levels * u32x16::splat(simd, ratios[offset]).bitcast::<i16x32<S>>();
            });
            let quads = rounded_pairs(shrunk[0], shrunk[1]).interleave(rounded_pairs(shrunk[2], shrunk[3]));
            (low[index], high[index]) = (quads.0.bitcast(), quads.1.bitcast());
            ahead.fetch_several::<2>();
        }
        Some([Quantized { quads: low, scales }, Quantized { quads: high, scales }])
    }
}

/// `scales / largest` in 256ths, in both halves of each lane.
#[inline(always)]
fn ratios<S: Simd>(scales: f32x16<S>, largest: f32x16<S>) -> u32x16<S> {
    let ratios = (scales / largest.max(f32::MIN_POSITIVE)).mul_add(256.0, SHIFT).bitcast::<u32x16<S>>();
    ratios << 16 | ratios & 0xFFFF
}

/// Two levels in 256ths, rounded to the bytes of one lane, with 128 added to each.
#[inline(always)]
fn rounded_pairs<S: Simd>(first: i16x32<S>, second: i16x32<S>) -> u16x32<S> {
    (first.bitcast::<u16x32<S>>() + 0x8080) >> 8 | (second.bitcast::<u16x32<S>>() + 0x8080) & 0xFF00
}
