//! Copies that put a factor into the order in which the tiles read it.

use core::mem::MaybeUninit;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use super::Matrix;
use crate::simd::element::{Short, sealed::Arithmetic};
use crate::simd::lanes::Lanes;
use crate::simd::{Element, Real};

/// Widens `block` into panels of `LANES` columns, each row-major, with the last padded by zeros.
#[inline(never)]
pub(super) fn panels<'a, E: Element>(
    level: Level,
    block: Matrix<'_, E>,
    room: &'a mut [MaybeUninit<E::Real>],
) -> &'a [E::Real] {
    let room = &mut room[..block.rows * block.columns.next_multiple_of(E::Real::LANES)];
    if block.column_stride == 1 {
        dispatch!(level, simd => from_rows(simd, block, room));
    } else {
        dispatch!(level, simd => from_columns(simd, block, room));
    }
    // SAFETY: both functions write every element of every panel, the padding too.
    unsafe { assume_written(room) }
}

#[inline(always)]
fn from_rows<S: Simd, E: Element>(simd: S, block: Matrix<'_, E>, room: &mut [MaybeUninit<E::Real>]) {
    let lanes = E::Real::LANES;
    // A few rows at a time: enough to write whole runs of each panel, and few enough to be prefetched.
    for first in (0..block.rows).step_by(8) {
        let rows = first..block.rows.min(first + 8);
        for (start, panel) in (0..block.columns).step_by(lanes).zip(room.chunks_exact_mut(block.rows * lanes))
        {
            let targets = rows.clone().zip(panel[first * lanes..].chunks_exact_mut(lanes));
            if start + lanes <= block.columns {
                for (row, target) in targets {
                    write(
                        E::load(simd, &block.data[row * block.row_stride + start..][..lanes]).as_slice(),
                        target,
                    );
                }
            } else {
                let tail = Lanes::new(simd, start, block.columns - start);
                for (row, target) in targets {
                    write(tail.load(&block.data[row * block.row_stride..]).as_slice(), target);
                }
            }
        }
    }
}

#[inline(always)]
fn from_columns<S: Simd, E: Element>(simd: S, block: Matrix<'_, E>, room: &mut [MaybeUninit<E::Real>]) {
    let (lanes, side) = (E::Real::LANES, Short::<E::Real, S>::LEN);
    for (index, panel) in room.chunks_exact_mut(block.rows * lanes).enumerate() {
        for lane in (0..lanes).step_by(side) {
            let first = index * lanes + lane;
            let mut row = 0;
            if first + side <= block.columns {
                let source = &block.data[first * block.column_stride..];
                while row + side <= block.rows {
                    let square = transposed_square(simd, &source[row..], block.column_stride);
                    let target = &mut panel[row * lanes + lane..][..(side - 1) * lanes + side];
                    for (offset, vector) in square[..side].iter().enumerate() {
                        write(vector.as_slice(), &mut target[offset * lanes..][..side]);
                    }
                    row += side;
                }
            }
            for row in row..block.rows {
                for (column, target) in (first..).zip(&mut panel[row * lanes + lane..][..side]) {
                    let inside = column < block.columns;
                    target.write(if inside {
                        block.data[column * block.column_stride + row].to_real()
                    } else {
                        E::Real::default()
                    });
                }
            }
        }
    }
}

/// The transpose of the square at the front of `source`, whose side is one short vector: 4 or 2.
#[inline(always)]
fn transposed_square<S: Simd, E: Element>(simd: S, source: &[E], stride: usize) -> [Short<E::Real, S>; 4] {
    let side = Short::<E::Real, S>::LEN;
    let (a, b) = (load_short(simd, source), load_short(simd, &source[stride..]));
    if side == 2 {
        let (first, second) = a.interleave(b);
        return [first, second, first, second];
    }
    let (c, d) = (load_short(simd, &source[2 * stride..]), load_short(simd, &source[3 * stride..]));
    let ((ac_low, ac_high), (bd_low, bd_high)) = (a.interleave(c), b.interleave(d));
    let ((first, second), (third, fourth)) = (ac_low.interleave(bd_low), ac_high.interleave(bd_high));
    [first, second, third, fourth]
}

#[inline(always)]
fn load_short<S: Simd, E: Element>(simd: S, source: &[E]) -> Short<E::Real, S> {
    let source = &source[..Short::<E::Real, S>::LEN];
    Short::<E::Real, S>::from_fn(
        simd,
        #[inline(always)]
        |lane| source[lane].to_real(),
    )
}

/// Copies a column-major block so that its columns lie end to end.
#[inline(never)]
pub(super) fn gather<'a, R: Real>(
    level: Level,
    block: Matrix<'_, R>,
    room: &'a mut [MaybeUninit<R>],
) -> Matrix<'a, R> {
    assert_eq!(block.row_stride, 1);
    let room = &mut room[..block.rows * block.columns];
    dispatch!(level, _ => {
        for (source, target) in block.data.chunks(block.column_stride).zip(room.chunks_exact_mut(block.rows)) {
            // A fixed length is copied inline, where any other would call `memcpy`.
            if block.rows == 3 * R::LANES {
                write(&source[..3 * R::LANES], target);
            } else {
                write(&source[..block.rows], target);
            }
        }
    });
    // SAFETY: `block.data` holds all of the block's columns, so the loop has written each one.
    Matrix::whole(unsafe { assume_written(room) }, block.rows).transposed()
}

/// Copies the lower half of a square matrix onto the upper.
pub(super) fn mirror_lower_half<R: Real>(level: Level, matrix: &mut [R], side: usize) {
    dispatch!(level, simd => mirror(simd, matrix, side));
}

#[inline(always)]
fn mirror<S: Simd, R: Real>(simd: S, matrix: &mut [R], side: usize) {
    let short = Short::<R, S>::LEN;
    let whole = side / short * short;
    for row in (0..whole).step_by(short) {
        for column in (row + short..whole).step_by(short) {
            let square = transposed_square(simd, &matrix[column * side + row..], side);
            for (offset, vector) in square[..short].iter().enumerate() {
                vector.store_slice(&mut matrix[(row + offset) * side + column..][..short]);
            }
        }
    }
    // What is left: the squares on the diagonal, and the last few columns.
    for row in 0..side {
        let square_end = (row / short * short + short).min(side);
        for column in (row + 1..square_end).chain(whole.max(square_end)..side) {
            matrix[row * side + column] = matrix[column * side + row];
        }
    }
}

#[inline(always)]
fn write<R: Copy>(source: &[R], target: &mut [MaybeUninit<R>]) {
    assert_eq!(source.len(), target.len());
    // SAFETY: the lengths are equal, the layouts are the same, and a `&mut` overlaps nothing.
    unsafe { core::ptr::copy_nonoverlapping(source.as_ptr(), target.as_mut_ptr().cast(), source.len()) }
}

/// # Safety
///
/// Every element of `room` must have been written.
pub(super) unsafe fn assume_written<R>(room: &[MaybeUninit<R>]) -> &[R] {
    // SAFETY: the layouts are the same, and the caller vouches for the contents.
    unsafe { core::slice::from_raw_parts(room.as_ptr().cast(), room.len()) }
}
