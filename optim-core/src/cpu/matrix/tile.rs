//! The innermost kernel: a tile of the product, summed in registers.

use fearless_simd::prelude::*;

use super::MatrixMut;
use super::blocked::Block;
use crate::cpu::Real;
use crate::cpu::element::Wide;
use crate::cpu::lanes::{Lanes, zero};

pub(super) const TILE_ROWS: usize = 6;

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
    let panels = columns.div_ceil(R::LANES);
    let mut panel = 0;
    while panel + PANELS <= panels {
        tile::<S, R, ROWS, PANELS>(simd, block, out, row, panel);
        panel += PANELS;
    }
    if PANELS > 1 && panel < panels {
        tile::<S, R, ROWS, 1>(simd, block, out, row, panel);
    }
    ROWS
}

#[inline(always)]
fn tile<S: Simd, R: Real, const ROWS: usize, const PANELS: usize>(
    simd: S,
    block: Block<'_, R>,
    out: &mut MatrixMut<'_, R>,
    row: usize,
    panel: usize,
) {
    let Block { left, packed, scale, adds, .. } = block;
    let (depth, panel_len) = (left.columns, left.columns * R::LANES);
    assert!(row + ROWS <= left.rows.min(out.rows));
    let packed = &packed[panel * panel_len..][..PANELS * panel_len];
    let mut sums = [[zero::<R, S>(simd); PANELS]; ROWS];
    let (mut left_at, mut right_at) = (left.data[row * left.row_stride..].as_ptr(), packed.as_ptr());

    macro_rules! accumulate {
        () => {{
            let mut right = [zero::<R, S>(simd); PANELS];
            for (panel, right) in right.iter_mut().enumerate() {
                // SAFETY: this runs `depth` times, one vector further each time, so it stays inside its panel.
                *right = R::load(simd, unsafe { core::slice::from_raw_parts(right_at.add(panel * panel_len), R::LANES) });
            }
            for (row, sums) in sums.iter_mut().enumerate() {
                // SAFETY: the assertion puts the row inside `left`, and this runs once for each of its columns.
                let factor = Wide::<R, S>::splat(simd, unsafe { *left_at.add(row * left.row_stride) });
                for (sum, right) in sums.iter_mut().zip(right) {
                    *sum = factor.mul_add(right, *sum);
                }
            }
            left_at = left_at.wrapping_add(left.column_stride);
            right_at = right_at.wrapping_add(R::LANES);
        }};
    }
    for _ in 0..depth / 4 {
        accumulate!();
        accumulate!();
        accumulate!();
        accumulate!();
    }
    for _ in 0..depth % 4 {
        accumulate!();
    }

    let start = panel * R::LANES;
    let width = (out.columns - start).min(PANELS * R::LANES);
    let mut target = out.block(row..row + ROWS, start..start + width);
    if width == PANELS * R::LANES {
        for (sums, target) in sums.into_iter().zip(target.rows_mut()) {
            for (panel, sum) in sums.into_iter().enumerate() {
                write::<S, R>(
                    Lanes { simd, start: panel * R::LANES, len: R::LANES },
                    sum * scale,
                    target,
                    adds,
                );
            }
        }
    } else {
        // A copy, so that indexing it at run time does not drag the sums out of their registers.
        let edge = core::hint::black_box(sums);
        for (sums, target) in edge.iter().zip(target.rows_mut()) {
            for (start, sum) in (0..width).step_by(R::LANES).zip(sums) {
                write::<S, R>(
                    Lanes { simd, start, len: R::LANES.min(width - start) },
                    *sum * scale,
                    target,
                    adds,
                );
            }
        }
    }
}

#[inline(always)]
fn write<S: Simd, R: Real>(lanes: Lanes<S>, value: Wide<R, S>, target: &mut [R], adds: bool) {
    lanes.store(if adds { lanes.load(target) + value } else { value }, target);
}

#[cfg(test)]
mod tests {
    use std::vec::Vec;

    use fearless_simd::{Level, dispatch};

    use super::super::Matrix;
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
