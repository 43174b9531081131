//! The innermost kernels: a tile of one group's sums in integer registers, on each processor's dot product.

#[cfg(target_arch = "aarch64")]
use core::arch::aarch64::*;
#[cfg(target_arch = "x86_64")]
use core::arch::x86_64::*;

use fearless_simd::prelude::*;
use fearless_simd::{Level, f32x16, i32x16, u32x16};

use super::super::MatrixMut;
use super::super::ahead::Ahead;
use super::group::{GROUP, Group, LANES, SIGNS};
use crate::simd::lanes::prefetch;
use crate::simd::split;

/// A dot product that this processor has.
#[derive(Clone, Copy, Debug)]
pub(in crate::matmul) enum Kernel {
    #[cfg(target_arch = "x86_64")]
    Avx512Vnni(fearless_simd::Avx512),
    #[cfg(target_arch = "x86_64")]
    AvxVnni(fearless_simd::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx2(fearless_simd::Avx2),
    #[cfg(target_arch = "aarch64")]
    Sdot(fearless_simd::Neon),
}

/// Like `fearless_simd::dispatch!`, but compiled only for the instruction sets that have a kernel.
macro_rules! with_simd {
    ($kernel:expr, $simd:ident => $body:expr) => {
        match $kernel {
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx512Vnni($simd) => $simd.vectorize(
                #[inline(always)]
                || $body,
            ),
            #[cfg(target_arch = "x86_64")]
            Kernel::AvxVnni($simd) | Kernel::Avx2($simd) => $simd.vectorize(
                #[inline(always)]
                || $body,
            ),
            #[cfg(target_arch = "aarch64")]
            Kernel::Sdot($simd) => $simd.vectorize(
                #[inline(always)]
                || $body,
            ),
        }
    };
}
pub(super) use with_simd;

impl Kernel {
    /// The fastest first.
    #[cfg(target_arch = "x86_64")]
    pub fn available(level: Level) -> impl Iterator<Item = Self> {
        // On a processor with AVX-512, asking for AVX2 stands for a processor with that alone.
        let has_vnni = std::is_x86_feature_detected!("avxvnni")
            && level.as_avx512().is_some() == Level::new().as_avx512().is_some();
        let vnni = level.as_avx2().filter(|_| has_vnni).map(Self::AvxVnni);
        [level.as_avx512().map(Self::Avx512Vnni), vnni, level.as_avx2().map(Self::Avx2)].into_iter().flatten()
    }

    #[cfg(target_arch = "aarch64")]
    pub fn available(level: Level) -> impl Iterator<Item = Self> {
        level
            .as_neon()
            .filter(|_| std::arch::is_aarch64_feature_detected!("dotprod"))
            .map(Self::Sdot)
            .into_iter()
    }

    /// Whether the right factor's levels need 128 added: VNNI takes one of its factors without a sign.
    pub(super) fn is_biased(self) -> bool {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512Vnni(_) | Self::AvxVnni(_) => true,
            _ => false,
        }
    }

    /// Folds the product's scale into the left factor's, and starts its sums at what undoes the right's bias.
    pub(super) fn prepare(self, left: &mut [Group], scale: f32) {
        with_simd!(self, simd => for group in left {
            (f32x16::load_array_ref(simd, &group.scales) * scale).store_array(&mut group.scales);
            if self.is_biased() {
                // Each half of a lane sums two of its levels, with 128 more for each.
                let mut halves = u32x16::splat(simd, 0);
                for quads in &group.quads {
                    let levels = u32x16::load_array_ref(simd, quads) ^ SIGNS;
                    halves += (levels & 0x00FF_00FF) + (levels >> 8 & 0x00FF_00FF);
                }
                let sums = ((halves & 0xFFFF) + (halves >> 16)).bitcast::<i32x16<_>>() - 128 * GROUP as i32;
                (sums * -128).store_array(&mut group.starts);
            }
        });
    }

    pub(super) fn multiply(self, tiles: Tiles<'_>, ahead: &mut Ahead, out: MatrixMut<'_, f32>) {
        // SAFETY: `available` has detected each kernel's instructions.
        unsafe {
            match self {
                #[cfg(target_arch = "x86_64")]
                Self::Avx512Vnni(simd) => on_avx512_vnni(simd, tiles, ahead, out),
                #[cfg(target_arch = "x86_64")]
                Self::AvxVnni(simd) => on_avx_vnni(simd, tiles, ahead, out),
                #[cfg(target_arch = "x86_64")]
                Self::Avx2(simd) => on_avx2(simd, tiles, ahead, out),
                #[cfg(target_arch = "aarch64")]
                Self::Sdot(simd) => on_sdot(simd, tiles, ahead, out),
            }
        }
    }
}

#[cfg(target_arch = "x86_64")]
fn on_avx512_vnni(simd: fearless_simd::Avx512, tiles: Tiles<'_>, ahead: &mut Ahead, out: MatrixMut<'_, f32>) {
    simd.vectorize(
        #[inline(always)]
        || {
            tiles.cover::<_, 8, 2>(
                simd,
                ahead,
                out,
                #[inline(always)]
                // SAFETY: the token stands for Ice Lake's AVX-512, which includes VNNI.
                |sums, left, right| unsafe {
                    _mm512_dpbusd_epi32(sums.into(), right.into(), left.into()).simd_into(simd)
                },
            )
        },
    );
}

/// Applies a dot product of 256 bits to both halves.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn by_halves<S: Simd>(
    operands: [i32x16<S>; 3],
    dot: impl Fn(__m256i, __m256i, __m256i) -> __m256i,
) -> i32x16<S> {
    let [sums, left, right] = operands;
    let (simd, sums, left, right) = (sums.token(), sums.split(), left.split(), right.split());
    let low: fearless_simd::i32x8<S> = dot(sums.0.into(), left.0.into(), right.0.into()).simd_into(simd);
    low.combine(dot(sums.1.into(), left.1.into(), right.1.into()))
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,bmi1,bmi2,cmpxchg16b,f16c,fma,fxsr,lzcnt,movbe,popcnt,xsave,avxvnni")]
fn on_avx_vnni(simd: fearless_simd::Avx2, tiles: Tiles<'_>, ahead: &mut Ahead, out: MatrixMut<'_, f32>) {
    tiles.cover::<_, 4, 1>(simd, ahead, out, |sums, left, right| {
        by_halves([sums, left, right], |sums, left, right| _mm256_dpbusd_avx_epi32(sums, right, left))
    });
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,bmi1,bmi2,cmpxchg16b,f16c,fma,fxsr,lzcnt,movbe,popcnt,xsave")]
fn on_avx2(simd: fearless_simd::Avx2, tiles: Tiles<'_>, ahead: &mut Ahead, out: MatrixMut<'_, f32>) {
    tiles.cover::<_, 4, 1>(simd, ahead, out, |sums, left, right| {
        by_halves([sums, left, right], |sums, left, right| {
            // With a bias the 16-bit sums of pairs would saturate. With the sign moved over, they stay below 2·127².
            let pairs = _mm256_maddubs_epi16(_mm256_abs_epi8(right), _mm256_sign_epi8(left, right));
            _mm256_add_epi32(sums, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)))
        })
    });
}

#[cfg(target_arch = "aarch64")]
#[target_feature(enable = "neon,dotprod")]
fn on_sdot(simd: fearless_simd::Neon, tiles: Tiles<'_>, ahead: &mut Ahead, out: MatrixMut<'_, f32>) {
    let sdot = |mut sums: int32x4_t, left: int32x4_t, right: int32x4_t| {
        // SAFETY: the instruction has been detected, and touches only these registers. Its intrinsic is not stable.
        unsafe {
            core::arch::asm!(
                "sdot {0:v}.4s, {1:v}.16b, {2:v}.16b", inout(vreg) sums, in(vreg) left, in(vreg) right,
                options(pure, nomem, nostack, preserves_flags),
            );
        }
        sums
    };
    tiles.cover::<_, 4, 1>(simd, ahead, out, |sums, left, right| {
        let (s, l, r): (int32x4x4_t, int32x4x4_t, int32x4x4_t) = (sums.into(), left.into(), right.into());
        int32x4x4_t(sdot(s.0, l.0, r.0), sdot(s.1, l.1, r.1), sdot(s.2, l.2, r.2), sdot(s.3, l.3, r.3))
            .simd_into(simd)
    });
}

/// A block of the left factor, and a strip of the right.
pub(super) struct Tiles<'a> {
    pub left: &'a [Group],
    pub right: &'a [Group],
    /// In elements.
    pub depth: usize,
    pub adds: bool,
}

/// `dot(sums, left, right)` adds the four products in each lane to its sum.
trait Dot<S: Simd>: Fn(i32x16<S>, i32x16<S>, i32x16<S>) -> i32x16<S> + Copy {}

impl<S: Simd, F: Fn(i32x16<S>, i32x16<S>, i32x16<S>) -> i32x16<S> + Copy> Dot<S> for F {}

#[inline(always)]
fn lanes<S: Simd>(simd: S, quads: &[u32; LANES]) -> i32x16<S> {
    i32x16::load_array_ref(simd, bytemuck::cast_ref(quads))
}

impl Tiles<'_> {
    /// In tiles of up to `ROWS` rows and `PANELS` vectors.
    #[inline(always)]
    fn cover<S: Simd, const ROWS: usize, const PANELS: usize>(
        self,
        simd: S,
        ahead: &mut Ahead,
        mut out: MatrixMut<'_, f32>,
        dot: impl Fn(i32x16<S>, i32x16<S>, i32x16<S>) -> i32x16<S> + Copy,
    ) {
        for rows in split(0..out.rows, ROWS) {
            for columns in split(0..out.columns, PANELS * LANES) {
                let right = &self.right[columns.start / LANES * self.depth.div_ceil(GROUP)..];
                let (first, target) = (rows.start, out.block(rows.clone(), columns));
                if ROWS > 4 && target.rows > 4 && target.columns > (PANELS - 1) * LANES {
                    self.tile::<S, ROWS, PANELS>(simd, dot, first, right, ahead, target);
                } else if target.rows <= 4 && target.columns > (PANELS - 1) * LANES {
                    self.tile::<S, 4, PANELS>(simd, dot, first, right, ahead, target);
                } else if PANELS > 1 {
                    self.tile::<S, ROWS, 1>(simd, dot, first, right, ahead, target);
                }
            }
        }
    }

    /// For the rows from `first` on, and the panels at the front of `right`.
    #[inline(always)]
    fn tile<S: Simd, const ROWS: usize, const PANELS: usize>(
        &self,
        simd: S,
        dot: impl Dot<S>,
        first: usize,
        right: &[Group],
        ahead: &mut Ahead,
        mut target: MatrixMut<'_, f32>,
    ) {
        let (groups, mut cursor) = (self.depth.div_ceil(GROUP), *ahead);
        let (left, first) = (&self.left[first / LANES * groups..][..groups], first % LANES);
        assert!(first + ROWS <= LANES && right.len() >= PANELS * groups);
        for row in ROWS..2 * ROWS {
            (0..PANELS)
                .for_each(|panel| prefetch(target.start.wrapping_add(row * target.stride + panel * LANES)));
        }
        // The registers hold the integer sums, so the totals stay in memory: in place, if the tile is whole.
        let (mut edge, is_whole) = (None, (target.rows, target.columns) == (ROWS, PANELS * LANES));
        let (mut totals, mut stride) = (target.start, target.stride);
        if !is_whole {
            let edge = edge.insert([[[0.0; LANES]; PANELS]; ROWS]);
            for (edge, row) in edge.iter_mut().zip(target.rows_mut()).filter(|_| self.adds) {
                edge.as_flattened_mut()[..row.len()].copy_from_slice(row);
            }
            (totals, stride) = (edge.as_mut_ptr().cast(), PANELS * LANES);
        }
        for (index, left) in left.iter().enumerate() {
            let right: [&Group; PANELS] = core::array::from_fn(|panel| &right[panel * groups + index]);
            let mut sums = [[i32x16::splat(simd, 0); PANELS]; ROWS];
            for (row, sums) in sums.iter_mut().enumerate() {
                *sums = [i32x16::splat(simd, left.starts[first + row]); PANELS];
            }
            for quad in 0..(self.depth - index * GROUP).min(GROUP).div_ceil(4) {
                cursor.fetch();
                let mut vectors = [i32x16::splat(simd, 0); PANELS];
                for (vector, right) in vectors.iter_mut().zip(right) {
                    *vector = lanes(simd, &right.quads[quad]);
                }
                for (row, sums) in sums.iter_mut().enumerate() {
                    let factor = i32x16::splat(simd, left.quads[quad][first + row] as i32);
                    for (sum, vector) in sums.iter_mut().zip(&vectors) {
                        *sum = dot(*sum, factor, *vector);
                    }
                }
            }
            let adds = self.adds || index > 0;
            for (row, sums) in sums.into_iter().enumerate() {
                for (panel, sum) in sums.into_iter().enumerate() {
                    // SAFETY: `totals` is a whole tile that nothing else refers to, with rows `stride` apart.
                    let total = unsafe { &mut *totals.add(row * stride + panel * LANES).cast() };
                    let old =
                        if adds { f32x16::load_array_ref(simd, total) } else { f32x16::splat(simd, 0.0) };
                    let scale = f32x16::load_array_ref(simd, &right[panel].scales) * left.scales[first + row];
                    f32x16::float_from(sum).mul_add(scale, old).store_array(total);
                }
            }
        }
        *ahead = cursor;
        for (edge, row) in edge.iter().flatten().zip(target.rows_mut()) {
            row.copy_from_slice(&edge.as_flattened()[..row.len()]);
        }
    }
}
