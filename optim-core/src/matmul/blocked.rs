//! One thread's share of a product, in blocks that fit the caches.
//!
//! A block of the right factor is packed, and widened, into the second-level cache. A few rows of the
//! left factor at a time then stay in the first-level cache while they meet all of that block.

use core::mem::MaybeUninit;

use fearless_simd::{Level, Simd, dispatch};

use super::tile::{self, Block, TILE_ROWS};
use super::{Matmul, MatrixMut, pack};
use crate::simd::element::sealed::Arithmetic;
use crate::simd::split;
use crate::simd::{Element, Real};

/// The most of the inner dimension in one block. Without `std` the stack may be tiny.
const MOST_DEPTH: usize = if cfg!(feature = "std") { 384 } else { 16 };
/// Cache lines in the packed block of a small and of a large product.
const SMALL_BLOCK: usize = 2 * MOST_DEPTH;
#[cfg(feature = "std")]
const LARGE_BLOCK: usize = 3072;
/// The rows of a column-major left factor that are packed together: whole tiles and whole cache lines.
const LEFT_ROWS: usize = if cfg!(feature = "std") { 48 } else { TILE_ROWS };

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Line([u8; 64]);

/// Uninitialised, aligned room on the stack.
struct Room<const LINES: usize>([MaybeUninit<Line>; LINES]);

impl<const LINES: usize> Room<LINES> {
    #[inline(always)]
    fn new() -> Self {
        Self([const { MaybeUninit::uninit() }; LINES])
    }

    #[inline(always)]
    fn elements<R: Real>(&mut self) -> &mut [MaybeUninit<R>] {
        // SAFETY: a line holds exactly `LANES` elements and is aligned for them, and they stay `MaybeUninit`.
        unsafe { core::slice::from_raw_parts_mut(self.0.as_mut_ptr().cast(), LINES * R::LANES) }
    }
}

pub(super) fn multiply<E: Element>(level: Level, product: Matmul<'_, E>, mut out: MatrixMut<'_, E::Real>) {
    if out.rows == 0 || out.columns == 0 {
        return;
    }
    if product.left.columns == 0 {
        if !product.adds {
            out.rows_mut().for_each(|row| row.fill(E::Real::default()));
        }
        return;
    }
    // Reserving stack costs a probe for each page, which a small product would notice.
    #[cfg(feature = "std")]
    if product.left.columns.min(MOST_DEPTH) * out.columns.div_ceil(E::Real::LANES) > SMALL_BLOCK {
        return with_room::<E, LARGE_BLOCK>(level, product, out);
    }
    with_room::<E, SMALL_BLOCK>(level, product, out);
}

#[inline(never)]
fn with_room<E: Element, const LINES: usize>(
    level: Level,
    product: Matmul<'_, E>,
    out: MatrixMut<'_, E::Real>,
) {
    in_blocks(level, product, out, Room::<LINES>::new().elements());
}

#[inline(never)]
fn in_blocks<E: Element>(
    level: Level,
    product: Matmul<'_, E>,
    mut out: MatrixMut<'_, E::Real>,
    room: &mut [MaybeUninit<E::Real>],
) {
    let Matmul { left, right, scale, adds, diagonal, .. } = product;
    let lanes = E::Real::LANES;
    let needed_columns = diagonal.map_or(out.columns, |diagonal| out.columns.min(out.rows + diagonal));
    // Even blocks, whose depth depends on the inner dimension alone: that fixes the order of every sum.
    let depth = left.columns.div_ceil(left.columns.div_ceil(MOST_DEPTH));
    let most_width = room.len() / depth / (2 * lanes) * (2 * lanes);
    let width = needed_columns.div_ceil(needed_columns.div_ceil(most_width)).next_multiple_of(2 * lanes);
    for inner in split(0..left.columns, depth) {
        for columns in split(0..needed_columns, width) {
            let packed = pack::panels(level, right.block(inner.clone(), columns.clone()), room);
            let first_row = diagonal.map_or(0, |diagonal| columns.start.saturating_sub(diagonal));
            let block = Block {
                left: left.block(first_row..left.rows, inner.clone()),
                packed,
                scale,
                adds: adds || inner.start > 0,
                diagonal: diagonal.map(|diagonal| diagonal + first_row - columns.start),
            };
            block.multiply(level, out.block(first_row..left.rows, columns));
        }
    }
}

impl<R: Real> Block<'_, R> {
    fn multiply(self, level: Level, out: MatrixMut<'_, R>) {
        // Walking down far-apart columns would touch a new cache line, often in the same set, at each step.
        let is_scattered = self.left.column_stride > 1 && self.left.columns * self.left.column_stride > 8192;
        if is_scattered && cfg!(feature = "std") {
            self.multiply_gathered(level, out);
        } else {
            self.multiply_in_place(level, out);
        }
    }

    #[inline(never)]
    fn multiply_gathered(self, level: Level, mut out: MatrixMut<'_, R>) {
        let mut room = Room::<{ LEFT_ROWS * MOST_DEPTH / 16 }>::new();
        for rows in split(0..out.rows, LEFT_ROWS * R::LANES / 16) {
            let left = pack::gather(level, self.left.block(rows.clone(), 0..usize::MAX), room.elements());
            let diagonal = self.diagonal.map(|diagonal| diagonal + rows.start);
            Block { left, diagonal, ..self }.multiply_in_place(level, out.block(rows, 0..usize::MAX));
        }
    }

    #[inline(never)]
    fn multiply_in_place(self, level: Level, out: MatrixMut<'_, R>) {
        dispatch!(level, simd => self.multiply_with(simd, out));
    }

    /// Picks the tile whose sums fill the registers.
    #[inline(always)]
    fn multiply_with<S: Simd>(self, simd: S, out: MatrixMut<'_, R>) {
        if const { size_of::<S::f32s>() == 64 } {
            tile::cover::<S, R, TILE_ROWS, 2>(simd, self, out);
        } else if const { size_of::<S::f32s>() == 32 || cfg!(target_arch = "aarch64") } {
            tile::cover::<S, R, TILE_ROWS, 1>(simd, self, out);
        } else {
            tile::cover::<S, R, 2, 1>(simd, self, out);
        }
    }
}
