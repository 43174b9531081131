//! Clipping by the norm of all gradients together.

use burn::module::{Module, ModuleVisitor, Param, ParamId};
use burn::optim::GradientsParams;
use burn::tensor::{DType, Tensor};
use optim_core::Shape;
use optim_core::backend::{Backend, Gradients, Storage};
use optim_core::cpu::Real;
use optim_core::operators::Composed;

use crate::error::Error;
use crate::operators::{BurnOperators, flat};

/// Scales all of `module`'s gradients down together if their joint norm exceeds `max_norm`, and returns
/// that norm. Gradients stay on their device, which is waited for once.
///
/// A norm that is not finite is an error, and the gradients are then unchanged.
pub fn clip_by_global_norm<M: Module>(
    module: &M,
    gradients: &mut GradientsParams,
    max_norm: f64,
) -> Result<f64, Error> {
    clip(module, gradients, max_norm, true).map(Option::unwrap_or_default)
}

/// [`clip_by_global_norm`] with no wait for the device, and so with no norm to return or to refuse. A gradient that
/// is not finite stays so.
pub fn clip_without_waiting<M: Module>(
    module: &M,
    gradients: &mut GradientsParams,
    max_norm: f64,
) -> Result<(), Error> {
    clip(module, gradients, max_norm, false).map(drop)
}

struct Gathered {
    id: ParamId,
    shape: Shape,
    values: Tensor<3>,
}

fn clip<M: Module>(
    module: &M,
    gradients: &mut GradientsParams,
    max_norm: f64,
    waits: bool,
) -> Result<Option<f64>, Error> {
    if max_norm.is_nan() || max_norm <= 0.0 {
        return Err(Error::Unsupported(format!("clipping to a norm of {max_norm}")));
    }
    let mut gather = Gather { gradients, found: Vec::new() };
    module.visit(&mut gather);
    let mut found = gather.found;
    let norm = match found.iter().any(|gradient| gradient.values.dtype() == DType::F64) {
        false => clip_in::<f32>(&mut found, max_norm, waits)?,
        true => clip_in::<f64>(&mut found, max_norm, waits)?,
    };
    module.visit(&mut Scatter { gradients, clipped: found });
    Ok(norm)
}

/// Leaves in `found` the gradients that may have changed.
fn clip_in<R: Real>(
    found: &mut Vec<Gathered>,
    max_norm: f64,
    waits: bool,
) -> Result<Option<f64>, optim_core::Error> {
    let Some(first) = found.first() else { return Ok(None) };
    let mut backend = Composed::<_, R>::new(BurnOperators(first.values.device()));
    let (mut clip, mut squares) = (backend.zeros(8)?, vec![backend.zeros(4)?; found.len()]);
    for (gradient, squares) in found.iter().zip(&mut squares) {
        backend.sum_squares(gradient.shape, &gradient.values, squares)?;
    }
    backend.write_clip(&mut clip, &squares.iter().collect::<Vec<_>>(), max_norm)?;
    let norm = waits.then(|| backend.read_joint_norm(&clip)).transpose()?;
    match norm {
        Some(norm) if !norm.is_finite() => return Err(optim_core::Error::NonFiniteGradient),
        Some(norm) if norm <= max_norm => found.clear(),
        _ => {}
    }
    found
        .iter_mut()
        .try_for_each(|gradient| backend.apply_clip(&clip, gradient.shape, &mut gradient.values))?;
    Ok(norm)
}

struct Gather<'a> {
    gradients: &'a GradientsParams,
    found: Vec<Gathered>,
}

impl ModuleVisitor for Gather<'_> {
    fn visit_float<const D: usize>(&mut self, parameter: &Param<Tensor<D>>) {
        // A tied weight is visited once for each of its uses, and has one gradient.
        if !self.found.iter().any(|gradient| gradient.id == parameter.id)
            && let Some(gradient) = self.gradients.get::<D>(parameter.id)
            && let Ok(shape) = Shape::new(&gradient.dims())
            && !shape.is_empty()
        {
            self.found.push(Gathered { id: parameter.id, shape, values: flat(gradient) });
        }
    }
}

struct Scatter<'a> {
    gradients: &'a mut GradientsParams,
    clipped: Vec<Gathered>,
}

impl ModuleVisitor for Scatter<'_> {
    fn visit_float<const D: usize>(&mut self, parameter: &Param<Tensor<D>>) {
        if let Some(new) = self.clipped.extract_if(.., |gradient| gradient.id == parameter.id).next()
            && let Some(old) = self.gradients.get::<D>(parameter.id)
        {
            self.gradients.register(parameter.id, new.values.reshape(old.dims()).to_device(&old.device()));
        }
    }
}
