//! Clipping by the norm of all gradients together.

use burn::module::{Module, ModuleVisitor, Param, ParamId};
use burn::optim::GradientsParams;
use burn::tensor::{DType, Tensor};

use crate::Error;

/// Scales all of `module`'s gradients down together if their joint norm exceeds `max_norm`, and returns
/// that norm. It uses burn's own operators, so gradients stay on their device.
///
/// A norm that is not finite is an error, and the gradients are then unchanged.
pub fn clip_by_global_norm<M: Module>(
    module: &M,
    gradients: &mut GradientsParams,
    max_norm: f64,
) -> Result<f64, Error> {
    if max_norm.is_nan() || max_norm <= 0.0 {
        return Err(Error::Unsupported(format!("clipping to a norm of {max_norm}")));
    }
    let mut visitor = Visitor { gradients, seen: Vec::new(), norm: 0.0, scale: None };
    module.visit(&mut visitor);
    let norm = visitor.norm;
    if !norm.is_finite() {
        return Err(optim_core::Error::NonFiniteGradient.into());
    }
    if norm > max_norm {
        module.visit(&mut Visitor { seen: Vec::new(), scale: Some(max_norm / norm), ..visitor });
    }
    Ok(norm)
}

/// Gathers the norm, or with `scale` applies that.
struct Visitor<'a> {
    gradients: &'a mut GradientsParams,
    /// A tied weight is visited once for each of its uses, and has one gradient.
    seen: Vec<ParamId>,
    norm: f64,
    scale: Option<f64>,
}

impl ModuleVisitor for Visitor<'_> {
    fn visit_float<const D: usize>(&mut self, parameter: &Param<Tensor<D>>) {
        let Some(gradient) =
            self.gradients.get::<D>(parameter.id).filter(|_| !self.seen.contains(&parameter.id))
        else {
            return;
        };
        self.seen.push(parameter.id);
        match self.scale {
            Some(scale) => {
                // The scale may be too small for the gradient's own type, and even for f32.
                let (dtype, root) = (gradient.dtype(), scale.sqrt());
                let scaled =
                    if scale < 1e-30 { widened(gradient) * root * root } else { widened(gradient) * scale };
                self.gradients.register(parameter.id, scaled.cast(dtype));
            }
            None => self.norm = self.norm.hypot(norm(gradient)),
        }
    }
}

fn widened<const D: usize>(gradient: Tensor<D>) -> Tensor<D> {
    if gradient.dtype() == DType::F64 { gradient } else { gradient.cast(DType::F32) }
}

/// Divides by the largest element first, so that no square overflows.
fn norm<const D: usize>(gradient: Tensor<D>) -> f64 {
    if gradient.shape().num_elements() == 0 {
        return 0.0;
    }
    let gradient = widened(gradient);
    let largest = gradient.clone().abs().max().into_scalar::<f64>().max(1e-30);
    largest * (gradient / largest).square().sum().into_scalar::<f64>().sqrt()
}
