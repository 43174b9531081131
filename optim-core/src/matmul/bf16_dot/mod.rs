//! One thread's share of a product on AVX-512's bf16 dot product, which does twice the multiply-adds.
//!
//! The instruction takes two neighbours along the inner dimension in each 32-bit lane, so both factors
//! are rounded and packed as such pairs. The blocking is otherwise that of `blocked.rs`.

mod pairs;

use core::any::TypeId;
use core::arch::x86_64::*;
use core::mem::{MaybeUninit, transmute};

use fearless_simd::Level;
use pairs::{Source, first_lanes};

use super::ahead::Ahead;
use super::{Matmul, Matrix, MatrixMut};
use crate::bf16;
use crate::simd::Element;
use crate::simd::element::sealed::Arithmetic;
use crate::simd::split;

const LANES: usize = 16;
/// The most pairs of the inner dimension in one block.
const MOST_PAIRS: usize = 256;
const TILE_ROWS: usize = 6;
/// A panel of the right factor is this many vectors wide, and so is a whole tile.
const PANEL: usize = 4;
const RIGHT_VECTORS: usize = 3072;
/// The rows of the left factor that are packed together: whole tiles and whole vectors.
const LEFT_ROWS: usize = 48;

pub(super) fn is_supported(level: Level) -> bool {
    level.as_avx512().is_some() && std::is_x86_feature_detected!("avx512bf16")
}

/// Hands `out` back if the processor or the element type rules this path out.
pub(super) fn multiply<'o, E: Element>(
    level: Level,
    product: Matmul<'_, E>,
    out: MatrixMut<'o, E::Real>,
) -> Option<MatrixMut<'o, E::Real>> {
    let is = |kind: TypeId| TypeId::of::<E>() == kind;
    if !is_supported(level) || !(is(TypeId::of::<f32>()) || is(TypeId::of::<bf16>())) || product.work() == 0 {
        return Some(out);
    }
    let (left, scale) = (product.left.cast(), product.scale.get() as f32);
    let out = out.cast();
    // SAFETY: the instructions have been detected.
    unsafe {
        if is(TypeId::of::<f32>()) {
            in_blocks::<f32>(left, product.right.cast(), scale, product.adds, product.diagonal, out);
        } else {
            in_blocks::<bf16>(left, product.right.cast(), scale, product.adds, product.diagonal, out);
        }
    }
    None
}

#[target_feature(enable = "avx512f,avx512bw,avx512bf16")]
#[inline(never)]
fn in_blocks<T: Source>(
    left: Matrix<'_, f32>,
    right: Matrix<'_, T>,
    scale: f32,
    adds: bool,
    diagonal: Option<usize>,
    mut out: MatrixMut<'_, f32>,
) {
    // The columns that the rows before `end` need.
    let needed = |end: usize| diagonal.map_or(usize::MAX, |diagonal| end + diagonal);
    let mut out = out.block(0..usize::MAX, 0..needed(out.rows));
    let right = right.block(0..usize::MAX, 0..out.columns);
    let mut right_room = [const { MaybeUninit::uninit() }; RIGHT_VECTORS];
    let mut left_room = [const { MaybeUninit::uninit() }; LEFT_ROWS * MOST_PAIRS / LANES];
    // As in `blocked.rs`, the depth depends on the inner dimension alone.
    let depth = left.columns.div_ceil(left.columns.div_ceil(2 * MOST_PAIRS)).next_multiple_of(2 * LANES);
    let most_width = RIGHT_VECTORS / (depth / 2) / PANEL * PANEL * LANES;
    let width = out.columns.div_ceil(out.columns.div_ceil(most_width)).next_multiple_of(PANEL * LANES);
    let (down, across) = (left.columns.div_ceil(depth), out.columns.div_ceil(width));
    // The longer side goes outermost, so that what is visited again is still in cache.
    let block_at = |index: usize| {
        let (i, j) =
            if down > across { (index / across, index % across) } else { (index % down, index / down) };
        (i * depth..(i + 1) * depth, j * width..(j + 1) * width)
    };
    for index in 0..down * across {
        let ((inner, columns), next) = (block_at(index), block_at(index + 1));
        let block = right.block(inner.clone(), columns.clone());
        let (pair_count, adds) = (block.rows.div_ceil(2), adds || inner.start > 0);
        // A tile's step fetches one line of the four that it meets, so few rows leave most to the packing.
        let mut ahead = Ahead::of(right.block(next.0, next.1));
        let meanwhile =
            if out.rows <= 2 * TILE_ROWS { core::mem::take(&mut ahead) } else { Ahead::default() };
        let panels = pairs::panels::<T, PANEL>(block, &mut right_room, meanwhile);
        for rows in split(0..out.rows, LEFT_ROWS).filter(|rows| columns.start < needed(rows.end)) {
            let factor = left.block(rows.clone(), inner.clone());
            let (packed, steps) = if factor.column_stride == 1 {
                (pairs::rows(factor, &mut left_room), [pair_count.next_multiple_of(LANES), 1])
            } else {
                (
                    pairs::panels::<f32, { LEFT_ROWS / LANES }>(
                        factor.transposed(),
                        &mut left_room,
                        Ahead::default(),
                    ),
                    [1, LEFT_ROWS],
                )
            };
            // SAFETY: a vector is sixteen lanes of 32 bits, and more strictly aligned than they are.
            let packed: &[u32] =
                unsafe { core::slice::from_raw_parts(packed.as_ptr().cast(), packed.len() * LANES) };
            for tile_rows in split(rows.clone(), TILE_ROWS) {
                // Rows past the edge repeat the last one. Their sums are never written.
                let starts = core::array::from_fn(|row| {
                    &packed[((tile_rows.start + row).min(rows.end - 1) - rows.start) * steps[0]..]
                });
                let end = needed(tile_rows.end);
                let starts_of_panels = (columns.start..columns.end.min(end)).step_by(PANEL * LANES);
                for (start, panel) in starts_of_panels.zip(panels.chunks_exact(PANEL * pair_count)) {
                    let target = out.block(tile_rows.clone(), start..end.min(start + PANEL * LANES));
                    let tile = Tile { rows: starts, step: steps[1], panel, scale, adds };
                    match (target.rows, target.columns > 2 * LANES) {
                        (..=2, true) => tile.write::<2, PANEL>(&mut ahead, target),
                        (3..=4, true) => tile.write::<4, PANEL>(&mut ahead, target),
                        (_, true) => tile.write::<TILE_ROWS, PANEL>(&mut ahead, target),
                        (_, false) => tile.write::<TILE_ROWS, 2>(&mut ahead, target),
                    }
                }
            }
        }
    }
}

/// A tile's rows of pairs, each `step` apart, and its panel.
struct Tile<'a> {
    rows: [&'a [u32]; TILE_ROWS],
    step: usize,
    panel: &'a [__m512i],
    scale: f32,
    adds: bool,
}

impl Tile<'_> {
    /// Of the first `ROWS` rows, and the first `VECTORS` of each row of the panel.
    #[target_feature(enable = "avx512f,avx512bw,avx512bf16")]
    #[inline]
    fn write<const ROWS: usize, const VECTORS: usize>(
        &self,
        ahead: &mut Ahead,
        mut target: MatrixMut<'_, f32>,
    ) {
        let (panel, step, mut cursor) = (self.panel.as_chunks::<PANEL>().0, self.step, *ahead);
        assert!(self.rows.iter().all(|row| row.len() > (panel.len() - 1) * step));
        // The target will be wanted when the sums are done.
        for row in 0..ROWS {
            (0..VECTORS).for_each(|vector| {
                _mm_prefetch::<_MM_HINT_T0>(
                    target.start.wrapping_add(row * target.stride + vector * LANES).cast(),
                )
            });
        }
        let mut sums = [[_mm512_setzero_ps(); VECTORS]; ROWS];
        for (pair, right) in panel.iter().enumerate() {
            cursor.fetch();
            for (row, sums) in self.rows.iter().zip(&mut sums) {
                // SAFETY: the assertion has put the last pair inside each row.
                let left = _mm512_set1_epi32(unsafe { *row.get_unchecked(pair * step) } as i32);
                for (sum, &right) in sums.iter_mut().zip(right) {
                    // SAFETY: any 64 bytes are a valid value of both types.
                    let [left, right] = unsafe { transmute::<[__m512i; 2], [__m512bh; 2]>([left, right]) };
                    *sum = _mm512_dpbf16_ps(*sum, left, right);
                }
            }
        }
        *ahead = cursor;

        let scale = _mm512_set1_ps(self.scale);
        if (target.rows, target.columns) == (ROWS, VECTORS * LANES) {
            for (row, sums) in sums.into_iter().enumerate() {
                for (vector, sum) in sums.into_iter().enumerate() {
                    // SAFETY: the target has this row, and the whole vector in it.
                    unsafe {
                        let place = target.start.add(row * target.stride + vector * LANES);
                        let old = if self.adds { _mm512_loadu_ps(place) } else { _mm512_setzero_ps() };
                        _mm512_storeu_ps(place, _mm512_add_ps(old, _mm512_mul_ps(sum, scale)));
                    }
                }
            }
            return;
        }
        // A copy, or the sums would live in memory for the sake of these loops.
        let edge = sums;
        for (sums, row) in edge.iter().zip(target.rows_mut()) {
            for (&sum, place) in sums.iter().zip(row.chunks_mut(LANES)) {
                let inside = first_lanes(place.len()) as u16;
                // SAFETY: the mask keeps both accesses within `place`.
                unsafe {
                    let old = _mm512_maskz_loadu_ps(if self.adds { inside } else { 0 }, place.as_ptr());
                    _mm512_mask_storeu_ps(
                        place.as_mut_ptr(),
                        inside,
                        _mm512_add_ps(old, _mm512_mul_ps(sum, scale)),
                    );
                }
            }
        }
    }
}
