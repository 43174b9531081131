//! bf16 and f16 to and from f32, sixteen at a time, with both kinds of rounding.

use bytemuck::{cast_slice, cast_slice_mut};
use fearless_simd::prelude::*;
use fearless_simd::{f32x16, i32x16, u16x16, u32x16};
use half::{bf16, f16};

use super::element::{Element, sealed::Stored};
use super::stochastic;
use crate::noise::Noise;

const SIGN: u32 = 0x8000_0000;

impl Element for bf16 {
    type Real = f32;

    #[inline(always)]
    fn to_real(self) -> f32 {
        f32::from_bits(u32::from(self.to_bits()) << 16)
    }

    #[inline]
    fn from_real(value: f32) -> Self {
        Self::from_f32(value)
    }
}

impl Stored<f32> for bf16 {
    const LARGEST_STORED: f32 = Self::MAX.to_f32_const();

    #[inline(always)]
    fn load<S: Simd>(simd: S, source: &[Self]) -> f32x16<S> {
        (widen(simd, cast_slice(source)) << 16).bitcast()
    }

    #[inline(always)]
    fn store<S: Simd>(value: f32x16<S>, target: &mut [Self], noise: Option<Noise>, index: usize) {
        let simd = value.token();
        let bits: u32x16<S> = value.bitcast();
        let nudge = match noise {
            Some(noise) => stochastic::words(simd, noise, index) >> 16,
            None => ((bits >> 16) & 1) + 0x7FFF,
        };
        // A carry out of a NaN's payload would reach the sign and leave a zero.
        let all_ones_if_nan = value.is_nan().to_vector().cast_unsigned();
        narrow(((bits + nudge) | all_ones_if_nan) >> 16, cast_slice_mut(target));
    }
}

/// What turns an f16 exponent into an f32 one, in place.
const F16_REBIAS: u32 = (127 - 15) << 23;
const F16_LEAST_NORMAL: f32 = 1.0 / 16384.0;
const F16_INFINITY: u32 = 0x7C00;

impl Element for f16 {
    type Real = f32;

    #[inline(always)]
    fn to_real(self) -> f32 {
        self.to_f32_const()
    }

    #[inline]
    fn from_real(value: f32) -> Self {
        Self::from_f32(value)
    }
}

impl Stored<f32> for f16 {
    const LARGEST_STORED: f32 = Self::MAX.to_f32_const();

    #[inline(always)]
    fn load<S: Simd>(simd: S, source: &[Self]) -> f32x16<S> {
        let bits = widen(simd, cast_slice(source));
        let magnitude = bits & 0x7FFF;
        let normal = (magnitude << 13) + F16_REBIAS;
        let subnormal = f32x16::float_from(magnitude.bitcast::<i32x16<S>>()) * (F16_LEAST_NORMAL / 1024.0);
        let finite = magnitude.simd_lt(0x0400).select(subnormal.bitcast(), normal);
        let any = magnitude.simd_lt(F16_INFINITY).select(finite, normal + F16_REBIAS);
        (any | ((bits << 16) & SIGN)).bitcast()
    }

    #[inline(always)]
    fn store<S: Simd>(value: f32x16<S>, target: &mut [Self], noise: Option<Noise>, index: usize) {
        let simd = value.token();
        let magnitude = value.abs().min(65536.0);
        // Both ranges become an f16 bit pattern with 13 bits of fraction behind it.
        let normal = magnitude.bitcast::<u32x16<S>>() - F16_REBIAS;
        let fixed_point = magnitude * (1024.0 * 8192.0 / F16_LEAST_NORMAL);
        let is_subnormal = magnitude.simd_lt(F16_LEAST_NORMAL);
        let rounded = match noise {
            Some(noise) => {
                let subnormal = fixed_point.round_ties_even().to_int::<i32x16<S>>().bitcast();
                (is_subnormal.select(subnormal, normal) + (stochastic::words(simd, noise, index) >> 19)) >> 13
            }
            None => {
                let subnormal = (fixed_point / 8192.0).round_ties_even().to_int::<i32x16<S>>().bitcast();
                is_subnormal.select(subnormal, (normal + ((normal >> 13) & 1) + 0x0FFF) >> 13)
            }
        };
        let signed = rounded | ((value.bitcast::<u32x16<S>>() & SIGN) >> 16);
        narrow(value.is_nan().select(u32x16::splat(simd, 0x7E00), signed), cast_slice_mut(target));
    }
}

#[inline(always)]
fn widen<S: Simd>(simd: S, source: &[u16]) -> u32x16<S> {
    let (low, high) = u16x16::from_slice(simd, source).widen();
    low.combine(high)
}

/// Every lane must fit 16 bits.
#[inline(always)]
fn narrow<S: Simd>(value: u32x16<S>, target: &mut [u16]) {
    let (low, high) = value.split();
    low.relaxed_narrow(high).store_slice(target);
}
