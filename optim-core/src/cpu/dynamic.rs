//! Tensors whose element type is known only at run time, as in a framework or another language.

use half::{bf16, f16};

use super::gradient::Gradient;
use super::scratch::Cpu;
use crate::backend::{AdafactorScalars, Gradients, Job, Kernels, MuonScalars, Operands, Outcome, Plan};
use crate::error::Error;
use crate::shape::Shape;
use crate::simd::Q8Block;

/// Weights of any type. f64 goes with `Cpu<f64>`, and the others with `Cpu<f32>`.
#[derive(Debug)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each is named for its type")]
pub enum AnyWeights<'a> {
    F64(&'a mut [f64]),
    F32(&'a mut [f32]),
    Bf16(&'a mut [bf16]),
    F16(&'a mut [f16]),
    Q8(&'a mut [Q8Block]),
}

/// The gradient of [`AnyWeights`], in their own type or in that of their state.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each is named for its type")]
pub enum AnyGradient<'a> {
    F64(Gradient<'a, f64>),
    F32(Gradient<'a, f32>),
    Bf16(Gradient<'a, bf16>),
    F16(Gradient<'a, f16>),
}

macro_rules! conversions {
    ($($variant:ident($element:ty)),*) => {$(
        impl<'a> From<&'a mut [$element]> for AnyWeights<'a> {
            fn from(weights: &'a mut [$element]) -> Self {
                Self::$variant(weights)
            }
        }

        impl<'a> From<Gradient<'a, $element>> for AnyGradient<'a> {
            fn from(gradient: Gradient<'a, $element>) -> Self {
                Self::$variant(gradient)
            }
        }
    )*};
}
conversions!(F64(f64), F32(f32), Bf16(bf16), F16(f16));

const MISMATCH: Error =
    Error::Unsupported { option: "this mixture of types for weights, gradient and state" };

/// Evaluates `$body` for whichever of the listed variants `$tensor` is.
macro_rules! typed {
    ($kind:ident, $tensor:ident, [$($variant:ident),*] => $body:expr) => {
        match $tensor {
            $($kind::$variant($tensor) => $body,)*
            _ => Err(MISMATCH),
        }
    };
}

/// Evaluates `$body` for whichever of the listed pairs the weights and the gradient are.
macro_rules! paired {
    ($weights:ident, $gradient:ident, [$($of_weights:ident + $of_gradient:ident),*] => $body:expr) => {
        match ($weights, $gradient) {
            $((AnyWeights::$of_weights($weights), AnyGradient::$of_gradient($gradient)) => $body,)*
            _ => Err(MISMATCH),
        }
    };
}

macro_rules! kernel {
    ($kernel:ident($scalars:ty), $real:ty, $pairs:tt) => {
        #[inline(never)]
        fn $kernel(
            &mut self,
            weights: &mut AnyWeights<'_>,
            gradient: &AnyGradient<'_>,
            operands: Operands<'_, [$real]>,
            scalars: &$scalars,
        ) -> Result<Outcome, Error> {
            paired!(weights, gradient, $pairs => self.$kernel(&mut **weights, gradient, operands, scalars))
        }
    };
}

macro_rules! dynamic {
    ($real:ty, $weights:tt, $gradients:tt, $pairs:tt) => {
        impl Gradients<AnyGradient<'_>> for Cpu<'_, $real> {
            fn check_gradient(&self, shape: Shape, gradient: &AnyGradient<'_>) -> Result<(), Error> {
                typed!(AnyGradient, gradient, $gradients => self.check_gradient(shape, gradient))
            }

            #[inline(never)]
            fn gradient_norm(&mut self, shape: Shape, gradient: &AnyGradient<'_>) -> Result<f64, Error> {
                typed!(AnyGradient, gradient, $gradients => self.gradient_norm(shape, gradient))
            }

            fn accumulate(&mut self, shape: Shape, sum: &mut [$real], gradient: &AnyGradient<'_>, scale: f64, overwrite: bool) -> Result<(), Error> {
                typed!(AnyGradient, gradient, $gradients => self.accumulate(shape, sum, gradient, scale, overwrite))
            }
        }

        impl Kernels<AnyWeights<'_>, AnyGradient<'_>> for Cpu<'_, $real> {
            fn check_weights(&self, shape: Shape, weights: &AnyWeights<'_>) -> Result<(), Error> {
                typed!(AnyWeights, weights, $weights => super::tensors::CpuWeights::check(&**weights, shape))
            }

            fn prepare(&mut self, plan: &Plan, weights: &AnyWeights<'_>, gradient: &AnyGradient<'_>) -> Result<(), Error> {
                paired!(weights, gradient, $pairs => self.prepare(plan, &**weights, gradient))
            }

            kernel!(elementwise(Job<'_, $real>), $real, $pairs);
            kernel!(adafactor(AdafactorScalars), $real, $pairs);
            kernel!(muon(MuonScalars), $real, $pairs);
        }
    };
}

dynamic!(f64, [F64], [F64], [F64 + F64]);
dynamic!(
    f32,
    [F32, Bf16, F16, Q8],
    [F32, Bf16, F16],
    [F32 + F32, Bf16 + F32, Bf16 + Bf16, F16 + F32, F16 + F16, Q8 + F32]
);
