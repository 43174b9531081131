//! One number with the methods of a vector, for targets that have no vector instructions. There sixteen lanes
//! would be sixteen copies of a kernel's code in flash.

use core::ops::{Add, AddAssign, Div, Mul, Sub};

use fearless_simd::prelude::*;

use crate::noise::Noise;
use crate::simd::element::{Element, MOST_LANES, Real, Vector, sealed::Arithmetic};
use crate::simd::stochastic;

#[derive(Clone, Copy)]
pub(crate) struct Values<R, S>(R, S);

/// The other side of an operation: a number, bare or not.
pub(crate) trait Operand<R> {
    fn number(self) -> R;
}

impl<R: Real> Operand<R> for R {
    fn number(self) -> R {
        self
    }
}

impl<R: Real, S> Operand<R> for Values<R, S> {
    fn number(self) -> R {
        self.0
    }
}

macro_rules! operators {
    ($($operator:ident::$method:ident),*) => {$(
        impl<R: Real, S, T: Operand<R>> $operator<T> for Values<R, S> {
            type Output = Self;

            fn $method(self, other: T) -> Self {
                Self(self.0.$method(other.number()), self.1)
            }
        }
    )*};
}
operators!(Add::add, Sub::sub, Mul::mul, Div::div);

impl<R: Real, S> AddAssign for Values<R, S> {
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl<R: Real, S: Simd> Values<R, S> {
    pub fn splat(simd: S, number: R) -> Self {
        Self(number, simd)
    }

    pub fn token(self) -> S {
        self.1
    }

    pub fn abs(self) -> Self {
        self.copysign(R::of(1.0))
    }

    pub fn copysign(self, sign: impl Operand<R>) -> Self {
        Self(self.0.with_sign_of(sign.number()), self.1)
    }

    pub fn sqrt(self) -> Self {
        Self(self.0.root(self.1), self.1)
    }

    pub fn min(self, other: impl Operand<R>) -> Self {
        let other = Self(other.number(), self.1);
        self.simd_lt(other).select(self, other)
    }

    pub fn max(self, other: Self) -> Self {
        self.simd_gt(other).select(self, other)
    }

    pub fn simd_lt(self, other: impl Operand<R>) -> Mask {
        Mask(self.0 < other.number())
    }

    pub fn simd_le(self, other: impl Operand<R>) -> Mask {
        Mask(self.0 <= other.number())
    }

    pub fn simd_gt(self, other: impl Operand<R>) -> Mask {
        Mask(self.0 > other.number())
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Mask(bool);

/// Names the result of a comparison as a vector does.
pub(crate) trait Compared {
    type Mask;
}

impl<R, S> Compared for Values<R, S> {
    type Mask = Mask;
}

impl Mask {
    pub fn select<T>(self, if_true: T, if_false: T) -> T {
        if self.0 { if_true } else { if_false }
    }

    pub fn all_true(self) -> bool {
        self.0
    }

    pub fn any_true(self) -> bool {
        self.0
    }
}

pub(crate) fn zero_below<R: Real, S: Simd>(value: Values<R, S>, magnitude: Values<R, S>, limit: R) -> Values<R, S> {
    magnitude.simd_lt(limit).select(Values(R::default(), value.1), value)
}

pub(crate) fn add_unbiased<R: Real, S: Simd>(total: Values<R, S>, change: Values<R, S>, noise: Noise, index: usize) -> Values<R, S> {
    if size_of::<R>() != 4 {
        return total + change;
    }
    let sum = stochastic::add_one_stochastically(bytemuck::cast(total.0), bytemuck::cast(change.0), noise.fraction(index));
    Values(bytemuck::cast(sum), total.1)
}

/// One element of a slice.
#[derive(Clone, Copy)]
pub(crate) struct Place<S> {
    pub simd: S,
    pub start: usize,
}

impl<S: Simd> Place<S> {
    pub fn new(simd: S, start: usize, _len: usize) -> Self {
        Self { simd, start }
    }

    /// Into the lane that the element has in a vector, so that sums have the same order everywhere.
    pub fn add_to<R: Real>(self, sums: &mut Vector<R, S>, value: Values<R, S>) {
        sums.as_mut_slice()[self.start % R::LANES] += value.0;
    }

    pub fn load<E: Element>(self, source: &[E]) -> Values<E::Real, S> {
        Values(source[self.start].to_real(), self.simd)
    }

    pub fn stream<E: Element>(self, source: &[E]) -> Values<E::Real, S> {
        self.load(source)
    }

    pub fn store<R: Real>(self, value: Values<R, S>, target: &mut [R]) {
        target[self.start] = value.0;
    }

    pub fn round<E: Element>(self, value: Values<E::Real, S>, target: &mut [E], noise: Option<Noise>, offset: usize) {
        target[self.start] = if size_of::<E>() == size_of::<E::Real>() {
            E::from_real(value.0)
        } else {
            let (mut rounded, wide) = ([E::default(); MOST_LANES], Vector::<E::Real, S>::splat(self.simd, value.0));
            E::store(wide, &mut rounded[..E::Real::LANES], noise, offset + self.start);
            rounded[0]
        };
    }
}
