//! Rounding a factor to bf16, and packing it with two neighbours of the inner dimension in each lane.

use core::arch::x86_64::*;
use core::mem::{MaybeUninit, transmute};

use super::super::Matrix;
use super::super::ahead::Ahead;
use super::super::pack::assume_written;
use super::LANES;
use crate::bf16;

/// The mask of the first `count` of 32 lanes.
#[inline(always)]
pub(super) fn first_lanes(count: usize) -> u32 {
    ((1_u64 << count.min(32)) - 1) as u32
}

pub(super) trait Source: Copy {
    const IS_BF16: bool;
}

impl Source for f32 {
    const IS_BF16: bool = false;
}

impl Source for bf16 {
    const IS_BF16: bool = true;
}

/// 32 elements of `row` from `column` on, as bf16, with zeros past the edges. Rows are contiguous.
#[target_feature(enable = "avx512f,avx512bw,avx512bf16")]
#[inline]
fn load<T: Source>(block: &Matrix<'_, T>, row: usize, column: usize) -> __m512i {
    let is_whole = row < block.rows && column + 2 * LANES <= block.columns;
    let inside = if is_whole {
        u32::MAX
    } else {
        first_lanes(if row < block.rows { block.columns.saturating_sub(column) } else { 0 })
    };
    let start = block.data.as_ptr().wrapping_add(row.wrapping_mul(block.row_stride).wrapping_add(column));
    // SAFETY: `data` holds every element of the block, and the mask reads no other. Any 64 bytes are
    // a valid value of both vector types.
    unsafe {
        if T::IS_BF16 && is_whole {
            return _mm512_loadu_si512(start.cast());
        } else if T::IS_BF16 {
            return _mm512_maskz_loadu_epi16(inside, start.cast());
        }
        let low = _mm512_maskz_loadu_ps(inside as u16, start.cast());
        let high = _mm512_maskz_loadu_ps((inside >> LANES) as u16, start.wrapping_add(LANES).cast());
        transmute::<__m512bh, __m512i>(_mm512_cvtne2ps_pbh(high, low))
    }
}

/// The rows of a row-major block, each padded to whole vectors.
#[target_feature(enable = "avx512f,avx512bw,avx512bf16")]
pub(super) fn rows<'a>(block: Matrix<'_, f32>, room: &'a mut [MaybeUninit<__m512i>]) -> &'a [__m512i] {
    assert_eq!(block.column_stride, 1);
    let vectors = block.columns.div_ceil(2 * LANES);
    let room = &mut room[..block.rows * vectors];
    for (row, targets) in room.chunks_exact_mut(vectors).enumerate() {
        for (index, target) in targets.iter_mut().enumerate() {
            target.write(load(&block, row, 2 * LANES * index));
        }
    }
    // SAFETY: the loops have written every vector.
    unsafe { assume_written(room) }
}

/// Panels of `VECTORS` vectors, padded with zeros, in which a row holds two rows of `block`.
#[target_feature(enable = "avx512f,avx512bw,avx512bf16")]
pub(super) fn panels<'a, T: Source, const VECTORS: usize>(
    block: Matrix<'_, T>,
    room: &'a mut [MaybeUninit<__m512i>],
    mut ahead: Ahead,
) -> &'a [__m512i] {
    let (pairs, vectors) = (block.rows.div_ceil(2), block.columns.div_ceil(VECTORS * LANES) * VECTORS);
    let room = &mut room[..pairs * vectors];
    let place = |pair: usize, vector: usize| (vector / VECTORS * pairs + pair) * VECTORS + vector % VECTORS;
    if block.column_stride == 1 {
        // SAFETY: any 64 bytes are a valid vector.
        let [low, high] = unsafe { transmute::<[u16; 64], [__m512i; 2]>(const { interleaving() }) };
        for pair in 0..pairs {
            for vector in (0..vectors).step_by(2) {
                let even = load(&block, 2 * pair, vector * LANES);
                let odd = load(&block, 2 * pair + 1, vector * LANES);
                ahead.fetch();
                ahead.fetch();
                room[place(pair, vector)].write(_mm512_permutex2var_epi16(even, low, odd));
                if vector + 1 < vectors {
                    room[place(pair, vector + 1)].write(_mm512_permutex2var_epi16(even, high, odd));
                }
            }
        }
    } else {
        let columns = block.transposed();
        for vector in 0..vectors {
            for first in (0..pairs).step_by(LANES) {
                let mut square = [_mm512_setzero_si512(); LANES];
                for (lane, column) in square.iter_mut().enumerate() {
                    *column = load(&columns, vector * LANES + lane, 2 * first);
                    ahead.fetch();
                }
                for (pair, row) in (first..pairs).zip(transposed(square)) {
                    room[place(pair, vector)].write(row);
                }
            }
        }
    }
    // SAFETY: both branches write every vector of every pair.
    unsafe { assume_written(room) }
}

/// The indices that take elements from two vectors in turn.
const fn interleaving() -> [u16; 64] {
    let (mut indices, mut lane) = ([0; 64], 0);
    while lane < 64 {
        indices[lane] = (lane / 2 + lane % 2 * 32) as u16;
        lane += 1;
    }
    indices
}

/// Four perfect shuffles transpose a square of sixteen 32-bit lanes.
#[target_feature(enable = "avx512f")]
#[inline]
fn transposed(mut square: [__m512i; LANES]) -> [__m512i; LANES] {
    let low = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
    let high = _mm512_add_epi32(low, _mm512_set1_epi32(8));
    for _ in 0..4 {
        let before = square;
        for row in 0..LANES / 2 {
            square[2 * row] = _mm512_permutex2var_epi32(before[row], low, before[row + LANES / 2]);
            square[2 * row + 1] = _mm512_permutex2var_epi32(before[row], high, before[row + LANES / 2]);
        }
    }
    square
}
