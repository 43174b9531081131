//! The number types, and how each moves between memory and a vector.

use core::fmt::Debug;

use fearless_simd::prelude::*;
use fearless_simd::{f32x16, f64x8};

use crate::noise::Noise;

/// A type that weights and gradients can have: `f64`, `f32`, [`bf16`](crate::bf16) or [`f16`](crate::f16).
pub trait Element:
    sealed::Stored<<Self as Element>::Real> + Copy + Default + Debug + Send + Sync + 'static
{
    /// The type of the state and of the arithmetic: `f64` for `f64`, and `f32` for the others.
    type Real: Real;

    /// The exact value.
    fn to_real(self) -> Self::Real;

    /// The nearest value, ties to even.
    fn from_real(value: Self::Real) -> Self;
}

/// A type that optimizer state can have: `f32` or `f64`.
pub trait Real: Element<Real = Self> + sealed::Arithmetic {}

impl Real for f32 {}
impl Real for f64 {}

/// The vector that kernels compute in: 64 bytes on every instruction set, so that sums over lanes
/// have one order everywhere.
pub(crate) type Vector<R, S> = <R as sealed::Arithmetic>::Vector<S>;

/// 128 bits: the widest vector that every instruction set shuffles cheaply.
pub(crate) type Short<R, S> = <Vector<R, S> as SimdBase<S>>::Block;

/// The most lanes that a [`Vector`] has.
pub(crate) const MOST_LANES: usize = 16;

pub(crate) mod sealed {
    use super::*;

    pub trait Stored<R: Arithmetic>: bytemuck::Pod {
        /// The largest finite value.
        const LARGEST_STORED: R;

        /// Widens exactly `R::LANES` elements.
        fn load<S: Simd>(simd: S, source: &[Self]) -> Vector<R, S>;

        /// Rounds into exactly `R::LANES` elements, of which the first is the tensor's `index`th.
        fn store<S: Simd>(value: Vector<R, S>, target: &mut [Self], noise: Option<Noise>, index: usize);
    }

    pub trait Arithmetic: SimdFloatElement + bytemuck::Pod {
        type Vector<S: Simd>: SimdFloat<S, Element = Self>;

        const LANES: usize;
        const LEAST_NORMAL: Self;
        const GREATEST: Self;
        /// The largest value whose square is finite.
        const GREATEST_ROOT: Self;
        /// A power of two that brings the square of any very large or very small value into range.
        const RESCALE: f64;

        fn of(value: f64) -> Self;
        fn get(self) -> f64;
        fn with_sign_of(self, sign: Self) -> Self;
        /// The next value up, or down.
        fn neighbour(self, is_above: bool) -> Self;
        /// A square root for use inside a kernel. `libm`'s is legacy SSE, which stalls when it follows AVX.
        fn root<S: Simd>(self, simd: S) -> Self;
        /// `value`, but zero wherever `magnitude < limit`.
        fn zero_below<S: Simd>(
            value: Self::Vector<S>,
            magnitude: Self::Vector<S>,
            limit: Self,
        ) -> Self::Vector<S>;
        /// `total + change`, right on average however small the change. The first lane is element `index`.
        fn add_unbiased<S: Simd>(
            total: Self::Vector<S>,
            change: Self::Vector<S>,
            noise: Noise,
            index: usize,
        ) -> Self::Vector<S>;
    }
}

macro_rules! real {
    ($real:ident, $wide:ident, $rescale:expr, $add_unbiased:expr) => {
        impl Element for $real {
            type Real = Self;

            #[inline(always)]
            fn to_real(self) -> Self {
                self
            }

            #[inline(always)]
            fn from_real(value: Self) -> Self {
                value
            }
        }

        impl sealed::Stored<$real> for $real {
            const LARGEST_STORED: Self = Self::MAX;

            #[inline(always)]
            fn load<S: Simd>(simd: S, source: &[Self]) -> $wide<S> {
                $wide::from_slice(simd, source)
            }

            #[inline(always)]
            fn store<S: Simd>(value: $wide<S>, target: &mut [Self], _: Option<Noise>, _: usize) {
                value.store_slice(target);
            }
        }

        impl sealed::Arithmetic for $real {
            type Vector<S: Simd> = $wide<S>;

            const LANES: usize = 64 / size_of::<Self>();
            const LEAST_NORMAL: Self = Self::MIN_POSITIVE;
            const GREATEST: Self = Self::MAX;
            const GREATEST_ROOT: Self =
                (f64::from_bits((1023 + Self::MAX_EXP as u64 / 2) << 52) as Self).next_down();
            const RESCALE: f64 = f64::from_bits((1023 + $rescale) << 52);

            #[inline(always)]
            fn of(value: f64) -> Self {
                value as Self
            }

            #[inline(always)]
            fn get(self) -> f64 {
                self.into()
            }

            #[inline(always)]
            fn with_sign_of(self, sign: Self) -> Self {
                self.copysign(sign)
            }

            #[inline(always)]
            fn neighbour(self, is_above: bool) -> Self {
                if is_above { self.next_up() } else { self.next_down() }
            }

            #[inline(always)]
            fn root<S: Simd>(self, simd: S) -> Self {
                Short::<Self, S>::splat(simd, self).sqrt()[0]
            }

            // By masking bits, for which x86 needs one instruction where `select` takes two.
            #[inline(always)]
            fn zero_below<S: Simd>(value: $wide<S>, magnitude: $wide<S>, limit: Self) -> $wide<S> {
                (!magnitude.simd_lt(limit).to_vector() & value.to_bits().cast_signed()).bitcast()
            }

            #[inline(always)]
            fn add_unbiased<S: Simd>(
                total: $wide<S>,
                change: $wide<S>,
                noise: Noise,
                index: usize,
            ) -> $wide<S> {
                $add_unbiased(total, change, noise, index)
            }
        }
    };
}

real!(f32, f32x16, 90, super::stochastic::add_stochastically);
real!(f64, f64x8, 600, add_to_nearest);

/// An f64 average would take 10¹⁴ steps to stall.
#[inline(always)]
fn add_to_nearest<S: Simd>(total: f64x8<S>, change: f64x8<S>, _: Noise, _: usize) -> f64x8<S> {
    total + change
}
