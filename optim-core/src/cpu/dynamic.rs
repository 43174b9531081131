//! Tensors whose element type is known only at run time, as in a framework or another language.

use super::tensors::for_each_kernel;
use super::{Cpu, Gradient, Q8Block};
use crate::backend::{self, Gradients, Operands, Weights};
use crate::{Error, Optimizer, Shape, bf16, f16};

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

macro_rules! kernel {
    ($kernel_trait:ident :: $kernel:ident ($scalars:ident) => $method:ident, $real:ty, [$($weights:ident + $gradient:ident),*]) => {
        impl backend::$kernel_trait<AnyWeights<'_>, AnyGradient<'_>> for Cpu<'_, $real> {
            #[inline(never)]
            fn $kernel(
                &mut self,
                Operands { shape, weights, gradient, state }: Operands<'_, AnyWeights<'_>, AnyGradient<'_>, [$real]>,
                scalars: &backend::$scalars,
            ) -> Result<(), Error> {
                match (weights, gradient) {
                    $((AnyWeights::$weights(weights), AnyGradient::$gradient(gradient)) => {
                        self.$kernel(Operands { shape, weights: &mut **weights, gradient, state }, scalars)
                    })*
                    _ => Err(MISMATCH),
                }
            }
        }
    };
}

macro_rules! dynamic {
    ($real:ty, $weights:tt, $gradients:tt, $pairs:tt) => {
        impl Weights<AnyWeights<'_>> for Cpu<'_, $real> {
            fn check_weights(&self, shape: Shape, weights: &AnyWeights<'_>) -> Result<(), Error> {
                typed!(AnyWeights, weights, $weights => self.check_weights(shape, &**weights))
            }
        }

        impl Gradients<AnyGradient<'_>> for Cpu<'_, $real> {
            fn check_gradient(&self, shape: Shape, gradient: &AnyGradient<'_>) -> Result<(), Error> {
                typed!(AnyGradient, gradient, $gradients => self.check_gradient(shape, gradient))
            }

            #[inline(never)]
            fn gradient_norm(&mut self, shape: Shape, gradient: &AnyGradient<'_>) -> Result<f64, Error> {
                typed!(AnyGradient, gradient, $gradients => self.gradient_norm(shape, gradient))
            }

            fn prepare(&mut self, optimizer: &Optimizer, shape: Shape, gradient: &AnyGradient<'_>) -> Result<(), Error> {
                typed!(AnyGradient, gradient, $gradients => self.prepare(optimizer, shape, gradient))
            }
        }

        for_each_kernel!(kernel, $real, $pairs);
    };
}

dynamic!(f64, [F64], [F64], [F64 + F64]);
dynamic!(
    f32,
    [F32, Bf16, F16, Q8],
    [F32, Bf16, F16],
    [F32 + F32, Bf16 + F32, Bf16 + Bf16, F16 + F32, F16 + F16, Q8 + F32]
);
