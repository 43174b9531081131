//! Packing any factor, by way of f32. `source.rs` has shorter ways for weights.

use core::mem::MaybeUninit;

use fearless_simd::prelude::*;
use fearless_simd::{f32x16, i32x16, u32x16};

use super::super::ahead::Ahead;
use super::group::{GROUP, Group, LANES, Quantized, SIGNS, magnitude, quad, scales};
use super::source::{Source, Staging};
use super::tile::{Kernel, with_simd};
use crate::simd::batch::{largest_of_each, signed_bytes, transposed, unrolled};
use crate::simd::q8_block::SHIFT;

/// Panels of sixteen lanes, one after another, each with all its groups. The levels have 128 added if `is_biased`.
#[inline(never)]
pub(super) fn pack<'a>(
    (kernel, is_biased): (Kernel, bool),
    block: impl Source,
    staging: &mut Staging,
    room: &'a mut [MaybeUninit<Group>],
    ahead: &mut Ahead,
) -> &'a mut [Group] {
    let (stored, is_transposed) = block.stored();
    let ([rows, columns], flip) = (stored.sizes(), if is_biased { 0 } else { SIGNS });
    let [inner, outer] = if is_transposed { [columns, rows] } else { [rows, columns] };
    let (depth, panels) = (inner.div_ceil(GROUP), outer.div_ceil(LANES));
    let (room, mut cursor) = (&mut room[..depth * panels], *ahead);
    if is_transposed {
        with_simd!(kernel, simd => for (panel, groups) in room.chunks_exact_mut(depth).enumerate() {
            for (group, target) in groups.iter_mut().enumerate() {
                let corner = [panel * LANES, group * GROUP];
                match stored.along_rows(simd, corner, &mut cursor) {
                    Some(quantized) => quantized.write(target, flip),
                    None => along_rows(simd, &stored, corner, staging).write(target, flip),
                }
            }
        });
    } else {
        with_simd!(kernel, simd => for group in 0..depth {
            for first in (0..panels).step_by(2) {
                let place = first * depth + group;
                if let Some([one, other]) = stored.down_columns(simd, [group * GROUP, first * LANES], staging, &mut cursor) {
                    one.write(&mut room[place], flip);
                    if let Some(target) = room.get_mut(place + depth) {
                        other.write(target, flip);
                    }
                    continue;
                }
                for panel in first..panels.min(first + 2) {
                    let quantized = down_columns(simd, &stored, [group * GROUP, panel * LANES], staging, &mut cursor);
                    quantized.write(&mut room[panel * depth + group], flip);
                }
            }
        });
    }
    *ahead = cursor;
    // SAFETY: both branches write every group of every panel, and the layouts are the same.
    unsafe { core::slice::from_raw_parts_mut(room.as_mut_ptr().cast(), room.len()) }
}

/// Fills `values` from a row and a column on, with zeros past the edges.
#[cold]
#[inline(never)]
fn stage_edge(stored: &impl Source, [row, column]: [usize; 2], values: &mut [f32]) {
    let [rows, columns] = stored.sizes();
    values.fill(0.0);
    if row < rows {
        values
            .iter_mut()
            .zip(column..columns)
            .for_each(|(value, column)| *value = stored.element(row, column));
    }
}

/// For groups that lie along stored rows.
#[inline(always)]
fn along_rows<S: Simd>(
    simd: S,
    stored: &impl Source,
    [row, column]: [usize; 2],
    Staging(staging): &mut Staging,
) -> Quantized<S> {
    let (whole, staging) = (stored.whole_rows([row, column], GROUP), staging.as_chunks_mut::<4>().0);
    let mut square = [u32x16::splat(simd, 0); LANES];
    for (lane, (staging, largest)) in staging.iter_mut().zip(&mut square).enumerate() {
        if lane >= whole {
            stage_edge(stored, [row + lane, column], staging.as_flattened_mut());
        }
        unrolled!(part in [0, 1, 2, 3] => {
            let values = match lane < whole {
                // SAFETY: this is one of the whole rows.
                true => unsafe { stored.vector(simd, row + lane, column + part * LANES) },
                false => f32x16::load_array_ref(simd, &staging[part]),
            };
            values.store_array(&mut staging[part]);
            *largest = largest.max(magnitude(values));
        });
    }
    let [scales, inverses] = scales(largest_of_each(square));
    for ((staging, inverse), quads) in staging.iter().zip(inverses.to_array()).zip(&mut square) {
        let mut levels = [i32x16::splat(simd, 0); 4];
        unrolled!(part in [0, 1, 2, 3] => {
            let values = f32x16::load_array_ref(simd, &staging[part]);
            levels[part] = values.mul_add(inverse, SHIFT).bitcast::<i32x16<S>>() - SHIFT.to_bits() as i32;
        });
        *quads = signed_bytes(levels).bitcast::<u32x16<S>>() ^ SIGNS;
    }
    Quantized { quads: transposed(square), scales }
}

/// For groups that lie down stored columns.
#[inline(always)]
fn down_columns<S: Simd>(
    simd: S,
    stored: &impl Source,
    [row, column]: [usize; 2],
    Staging(staging): &mut Staging,
    ahead: &mut Ahead,
) -> Quantized<S> {
    let (whole, rows) = (stored.whole_rows([row, column], LANES), GROUP.min(stored.sizes()[0] - row));
    let (staging, mut largest) =
        (&mut staging.as_chunks_mut::<4>().0[..rows.div_ceil(4)], [u32x16::splat(simd, 0); 2]);
    for (first, staging) in (0..).step_by(4).zip(staging.iter_mut()) {
        unrolled!(offset in [0, 1, 2, 3] => {
            let values = if first + offset < whole {
                // SAFETY: this is one of the whole rows.
                unsafe { stored.vector(simd, row + first + offset, column) }
            } else {
                stage_edge(stored, [row + first + offset, column], &mut staging[offset]);
                f32x16::load_array_ref(simd, &staging[offset])
            };
            values.store_array(&mut staging[offset]);
            largest[offset % 2] = largest[offset % 2].max(magnitude(values));
        });
        ahead.fetch();
    }
    let ([scales, inverses], mut quads) =
        (scales(largest[0].max(largest[1])), [u32x16::splat(simd, SIGNS); GROUP / 4]);
    for (staging, quads) in staging.iter().zip(&mut quads) {
        let mut values = [scales; 4];
        unrolled!(offset in [0, 1, 2, 3] => values[offset] = f32x16::load_array_ref(simd, &staging[offset]));
        *quads = quad(values, inverses);
    }
    Quantized { quads, scales }
}
