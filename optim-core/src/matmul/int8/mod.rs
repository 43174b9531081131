//! One thread's share of a matmul on 8-bit integer dot products.
//!
//! Both factors are quantised as they are packed, in groups of 64 along the inner dimension, so that an outlier costs
//! only its own group's precision. A group's sum is exact, and the groups are added in order, in f32. So every kernel
//! gives the same bits.

mod group;
mod quantize;
mod source;
mod tile;

use core::any::TypeId;
use core::mem::MaybeUninit;

use fearless_simd::Level;
use group::{GROUP, Group, LANES};
use source::{Source, Staging};
pub(super) use tile::Kernel;
use tile::Tiles;

use super::ahead::Ahead;
use super::{Matmul, Matrix, MatrixMut, Q8Matrix};
use crate::bf16;
use crate::simd::element::sealed::Arithmetic;
use crate::simd::{Element, split};

/// The groups in a packed block of the left factor, which stays in the second-level cache.
const LEFT_GROUPS: usize = 200;
/// And in a strip of the right, which stays in the first.
const RIGHT_GROUPS: usize = 20;
/// The columns of the right factor that are fetched ahead together, unless a strip has more.
const FETCHED_COLUMNS: usize = 192;

/// Hands `out` back if the processor or the element type rules this path out.
pub(super) fn multiply<'o, E: Element>(
    level: Level,
    product: Matmul<'_, E>,
    out: MatrixMut<'o, E::Real>,
) -> Option<MatrixMut<'o, E::Real>> {
    let [is_f32, is_bf16] = [TypeId::of::<f32>(), TypeId::of::<bf16>()].map(|kind| kind == TypeId::of::<E>());
    let Some(kernel) = Kernel::available(level).next().filter(|_| (is_f32 || is_bf16) && product.work() > 0)
    else {
        return Some(out);
    };
    let (left, scale, adds) = (product.left.cast(), product.scale.get() as f32, product.adds);
    if is_f32 {
        Int8Matmul { left, right: Right::F32(product.right.cast()), scale, adds }.compute(kernel, out.cast());
    } else {
        Int8Matmul { left, right: Right::Bf16(product.right.cast()), scale, adds }
            .compute(kernel, out.cast());
    }
    None
}

#[derive(Clone, Copy)]
pub(super) enum Right<'a> {
    F32(Matrix<'a, f32>),
    Bf16(Matrix<'a, bf16>),
    Q8(Q8Matrix<'a>),
}

/// It is not generic, so that its many loops are compiled once, here.
#[derive(Clone, Copy)]
pub(super) struct Int8Matmul<'a> {
    pub left: Matrix<'a, f32>,
    pub right: Right<'a>,
    pub scale: f32,
    pub adds: bool,
}

impl Int8Matmul<'_> {
    /// No size is zero.
    #[inline(never)]
    pub fn compute(self, kernel: Kernel, out: MatrixMut<'_, f32>) {
        match self.right {
            Right::F32(right) => self.in_blocks(kernel, right, out),
            Right::Bf16(right) => self.in_blocks(kernel, right, out),
            Right::Q8(right) => self.in_blocks(kernel, right, out),
        }
    }

    #[inline(never)]
    fn in_blocks(self, kernel: Kernel, right: impl Source, mut out: MatrixMut<'_, f32>) {
        let Self { left, scale, adds, .. } = self;
        let mut left_room = [const { MaybeUninit::<Group>::uninit() }; LEFT_GROUPS];
        let mut right_room = [const { MaybeUninit::<Group>::uninit() }; RIGHT_GROUPS];
        let mut staging = Staging([[0.0; LANES]; GROUP]);
        let even = |len: usize, most: usize| len.div_ceil(len.div_ceil(most));
        // Either way the right factor is then read in long runs of its stored rows.
        let depth = even(left.columns.div_ceil(GROUP), if right.stored().1 { RIGHT_GROUPS / 2 } else { 5 });
        let (height, width) =
            (even(out.rows.div_ceil(LANES), LEFT_GROUPS / depth), RIGHT_GROUPS / depth / 2 * 2 * LANES);
        let fetched = if right.stored().1 { width } else { FETCHED_COLUMNS.next_multiple_of(width) };
        let mut first = right.part(0..depth * GROUP, 0..fetched).ahead();
        while first.has_more() {
            first.fetch();
        }
        for rows in split(0..out.rows, height * LANES) {
            for inner in split(0..left.columns, depth * GROUP) {
                let (block, mut ahead) = (left.block(rows.clone(), inner.clone()), Ahead::default());
                let left = quantize::pack(
                    (kernel, false),
                    block.transposed(),
                    &mut staging,
                    &mut left_room,
                    &mut ahead,
                );
                kernel.prepare(left, scale);
                for columns in split(0..out.columns, width) {
                    if columns.start.is_multiple_of(fetched) {
                        let next = columns.start + fetched;
                        let (row, column) =
                            if next < out.columns { (inner.start, next) } else { (inner.end, 0) };
                        ahead = right.part(row..row + depth * GROUP, column..column + fetched).ahead();
                    }
                    let strip = right.part(inner.clone(), columns.clone());
                    let right = quantize::pack(
                        (kernel, kernel.is_biased()),
                        strip,
                        &mut staging,
                        &mut right_room,
                        &mut ahead,
                    );
                    let tiles = Tiles { left, right, depth: inner.len(), adds: adds || inner.start > 0 };
                    kernel.multiply(tiles, &mut ahead, out.block(rows.clone(), columns));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::vec::Vec;

    use super::*;

    /// A processor with AVX-512 never chooses AVX-VNNI, so nothing else would run that there.
    #[test]
    fn every_kernel_gives_the_same_bits() {
        let values: Vec<f32> = (0..70 * 45).map(|index| (index * 37 % 101) as f32 / 7.0 - 5.0).collect();
        let (left, right) = (Matrix::whole(&values[..11 * 70], 70), Right::F32(Matrix::whole(&values, 45)));
        let products = Kernel::available(Level::new()).map(|kernel| {
            let mut out = [0.0; 11 * 45];
            Int8Matmul { left, right, scale: 1.0, adds: false }
                .compute(kernel, MatrixMut::whole(&mut out, 45));
            out
        });
        let products: Vec<_> = products.collect();
        assert!(products.iter().all(|product| *product == products[0] && product[0] != 0.0));
    }
}
