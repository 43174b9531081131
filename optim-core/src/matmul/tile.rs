//! The innermost kernel: a tile of the product, summed in registers.

use core::hint::black_box;

use fearless_simd::prelude::*;

use super::{Matrix, MatrixMut};
use crate::simd::Real;
use crate::simd::element::Vector;
use crate::simd::lanes::{Lanes, prefetch, zero};

pub(super) const TILE_ROWS: usize = 6;
/// Without `std`, flash is worth more than the last few percent.
const UNROLL: usize = if cfg!(feature = "std") { 4 } else { 1 };

/// A left factor and a packed right one.
#[derive(Clone, Copy)]
pub(super) struct Block<'a, R> {
    pub left: Matrix<'a, R>,
    /// Panels of `LANES` columns, each `left.columns` deep.
    pub packed: &'a [R],
    pub scale: R,
    pub adds: bool,
    pub diagonal: Option<usize>,
}

/// Computes `block` into `out`, in tiles of `ROWS` rows and `PANELS` vectors.
#[inline(always)]
pub(super) fn cover<S: Simd, R: Real, const ROWS: usize, const PANELS: usize>(
    simd: S,
    block: Block<'_, R>,
    mut out: MatrixMut<'_, R>,
) {
    let mut row = 0;
    while row < out.rows {
        let left = out.rows - row;
        // Eight rows go as four and four, since a tile of two cannot hide the latency of its sums.
        row += if left >= ROWS && (left != 8 || ROWS < 4) {
            strip::<S, R, ROWS, PANELS>(simd, block, &mut out, row)
        } else if ROWS > 4 && left >= 4 {
            strip::<S, R, 4, PANELS>(simd, block, &mut out, row)
        } else if ROWS > 2 && left >= 2 {
            strip::<S, R, 2, PANELS>(simd, block, &mut out, row)
        } else {
            strip::<S, R, 1, PANELS>(simd, block, &mut out, row)
        };
    }
}

/// The tiles of `ROWS` rows from `row` on. Returns `ROWS`.
#[inline(always)]
fn strip<S: Simd, R: Real, const ROWS: usize, const PANELS: usize>(
    simd: S,
    block: Block<'_, R>,
    out: &mut MatrixMut<'_, R>,
    row: usize,
) -> usize {
    let columns = block.diagonal.map_or(out.columns, |diagonal| out.columns.min(row + ROWS + diagonal));
    let (left, panels) = (LeftRows::<R, ROWS>::new(block.left, row), columns.div_ceil(R::LANES));
    let mut panel = 0;
    while panel + PANELS <= panels {
        tile::<S, R, ROWS, PANELS>(simd, block, &left, out, row, panel);
        panel += PANELS;
    }
    if PANELS > 1 && panel < panels {
        tile::<S, R, ROWS, 1>(simd, block, &left, out, row, panel);
    }
    ROWS
}

/// `ROWS` whole rows of the left factor.
struct LeftRows<'a, R, const ROWS: usize> {
    /// Its rows or its columns are contiguous, as for any [`Matrix`].
    matrix: Matrix<'a, R>,
    starts: [*const R; ROWS],
}

impl<'a, R: Real, const ROWS: usize> LeftRows<'a, R, ROWS> {
    #[inline(always)]
    fn new(matrix: Matrix<'a, R>, first: usize) -> Self {
        assert!(first + ROWS <= matrix.rows);
        let starts = core::array::from_fn(|row| matrix.data[(first + row) * matrix.row_stride..].as_ptr());
        // Hidden from the compiler, which would otherwise derive each row from the last in one slow chain.
        Self { matrix, starts: black_box(starts) }
    }

    /// The product with `PANELS` packed panels. Each layout has its own loop, so that most of an
    /// address is a constant.
    #[inline(always)]
    fn times<S: Simd, const PANELS: usize>(&self, simd: S, packed: &[R]) -> [[Vector<R, S>; PANELS]; ROWS] {
        let (depth, starts) = (self.matrix.columns, self.starts);
        assert_eq!(packed.len(), PANELS * depth * R::LANES);
        let mut sums = [[zero::<R, S>(simd); PANELS]; ROWS];
        macro_rules! sum_with {
            (|$row:ident, $inner:ident| $address:expr) => {
                for group in 0..depth / UNROLL {
                    for offset in 0..UNROLL {
                        sum_with!(group * UNROLL + offset, |$row, $inner| $address);
                    }
                }
                for inner in depth / UNROLL * UNROLL..depth {
                    sum_with!(inner, |$row, $inner| $address);
                }
            };
            ($index:expr, |$row:ident, $inner:ident| $address:expr) => {
                let ($inner, mut right) = ($index, [zero::<R, S>(simd); PANELS]);
                for (panel, right) in right.iter_mut().enumerate() {
                    let start = (panel * depth + $inner) * R::LANES;
                    // SAFETY: the index is below `depth`, so the assertion puts this vector inside `packed`.
                    *right = R::load(simd, unsafe { packed.get_unchecked(start..start + R::LANES) });
                }
                for ($row, sums) in sums.iter_mut().enumerate() {
                    let address: *const R = $address;
                    // SAFETY: `new` has checked the row, and the index is below the number of columns.
                    let factor = Vector::<R, S>::splat(simd, unsafe { *address });
                    // By reference, or a debug build copies the array for each row.
                    for (sum, right) in sums.iter_mut().zip(&right) {
                        *sum = factor.mul_add(*right, *sum);
                    }
                }
            };
        }
        if self.matrix.column_stride == 1 {
            sum_with!(|row, inner| starts[row].wrapping_add(inner));
        } else {
            sum_with!(|row, inner| starts[0].wrapping_add(inner * self.matrix.column_stride + row));
        }
        sums
    }
}

#[inline(always)]
fn tile<S: Simd, R: Real, const ROWS: usize, const PANELS: usize>(
    simd: S,
    block: Block<'_, R>,
    left: &LeftRows<'_, R, ROWS>,
    out: &mut MatrixMut<'_, R>,
    row: usize,
    panel: usize,
) {
    let Block { packed, scale, adds, .. } = block;
    // The tile's place in `out` will be wanted when the sums are done.
    for offset in 0..ROWS {
        prefetch(out.start.wrapping_add((row + offset) * out.stride + (panel + PANELS) * R::LANES - 1));
    }
    let panel_len = block.left.columns * R::LANES;
    let sums = left.times::<S, PANELS>(simd, &packed[panel * panel_len..][..PANELS * panel_len]);

    let start = panel * R::LANES;
    let width = (out.columns - start).min(PANELS * R::LANES);
    let mut target = out.block(row..row + ROWS, start..start + width);
    if width == PANELS * R::LANES {
        for (sums, target) in sums.into_iter().zip(target.rows_mut()) {
            for (panel, sum) in sums.into_iter().enumerate() {
                write::<S, R>(Lanes::new(simd, panel * R::LANES, R::LANES), sum * scale, target, adds);
            }
        }
    } else {
        // A copy, so that indexing it at run time does not drag the sums out of their registers.
        let edge = black_box(sums);
        for (sums, target) in edge.iter().zip(target.rows_mut()) {
            for (start, sum) in (0..width).step_by(R::LANES).zip(sums) {
                write::<S, R>(
                    Lanes::new(simd, start, R::LANES.min(width - start)),
                    *sum * scale,
                    target,
                    adds,
                );
            }
        }
    }
}

#[inline(always)]
fn write<S: Simd, R: Real>(lanes: Lanes<S>, value: Vector<R, S>, target: &mut [R], adds: bool) {
    lanes.store(if adds { lanes.load(target) + value } else { value }, target);
}

#[cfg(test)]
mod tests {
    use std::vec::Vec;

    use fearless_simd::{Level, dispatch};

    use super::*;

    /// The two-panel tile is AVX-512's, so most machines would never run it otherwise.
    #[test]
    fn every_tile_shape_gives_the_same_bits() {
        let values = |len: usize| (0..len).map(|i| (i * 37 % 101) as f32 / 7.0 - 5.0).collect::<Vec<_>>();
        for (rows, columns) in [(1, 1), (8, 16), (13, 32), (7, 45), (12, 64), (5, 70_usize)] {
            let (left, packed) = (values(rows * 9), values(columns.next_multiple_of(16) * 9));
            let block = Block {
                left: Matrix::whole(&left, 9),
                packed: &packed,
                scale: 0.5,
                adds: true,
                diagonal: None,
            };
            let (mut narrow, mut wide) = (values(rows * columns), values(rows * columns));
            dispatch!(Level::baseline(), simd => {
                cover::<_, f32, 2, 1>(simd, block, MatrixMut::whole(&mut narrow, columns));
                cover::<_, f32, 6, 2>(simd, block, MatrixMut::whole(&mut wide, columns));
            });
            assert_ne!(narrow, values(rows * columns));
            assert_eq!(narrow, wide);
        }
    }
}
