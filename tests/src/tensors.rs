//! Runs a trial on a backend that this crate does not know.

use std::fmt::Display;

use anyhow::{Result, anyhow};
use optim_core::Shape;
use optim_core::backend::{Kernels, Storage};

use crate::stepping;
use crate::trial::{Delivery, Dtype, Feature, Lacking, Outcome, Runner, Trial};

/// How to make your backend and its tensors, for `check_backend`. Values are flat and row-major.
///
/// A rule or an option that the backend's [`Kernels::prepare`] refuses is skipped.
pub trait Tensors: Sync {
    type Backend: Storage<Error: Display> + Kernels<Self::Weights, Self::Gradient>;
    type Weights;
    type Gradient;

    /// The types of weights that the backend has. f32 or f64 is among them.
    const DTYPES: &'static [Dtype];
    const FEATURES: &'static [Feature] = &[Feature::Threads];

    /// A new backend. Where `threads` is given, it is to use so many, and rayon's pool has that size.
    fn backend(&self, threads: Option<usize>) -> Self::Backend;

    fn weights(
        &self,
        backend: &mut Self::Backend,
        shape: Shape,
        values: &[f64],
        dtype: Dtype,
    ) -> Self::Weights;

    /// A gradient with these values. With [`Feature::GradientForms`], it has your nearest form to `delivery`, for
    /// which [`Delivery::sparse`] gives the rows.
    fn gradient(
        &self,
        backend: &mut Self::Backend,
        shape: Shape,
        values: &[f64],
        dtype: Dtype,
        delivery: Delivery,
    ) -> Self::Gradient;

    fn values(&self, backend: &mut Self::Backend, weights: &Self::Weights) -> Vec<f64>;
}

impl<T: Tensors> Runner for T {
    fn dtypes(&self) -> &'static [Dtype] {
        T::DTYPES
    }

    fn features(&self) -> &'static [Feature] {
        T::FEATURES
    }

    fn run(&self, trial: Trial<'_>) -> Result<Outcome> {
        let (mut backend, shape) = (self.backend(trial.threads), trial.optimizer_and_shape()?.1);
        let mut weights = self.weights(&mut backend, shape, &trial.case.weights, trial.dtype);
        let dtype = if trial.narrow_gradient || trial.dtype == Dtype::F64 { trial.dtype } else { Dtype::F32 };
        let explain = |error| anyhow!("{error}");
        let outcome =
            stepping::run(&mut backend, trial, explain, |backend, optimizer, state, given, step| {
                let fits = given.gradient.len() == shape.len();
                let own = if fits { shape } else { Shape::vector(given.gradient.len())? };
                let gradient = self.gradient(backend, own, &given.gradient, dtype, trial.delivery);
                if fits && !shape.is_empty() && state.steps() == 0 {
                    let prepared = backend.prepare(&optimizer.plan(shape)?, &weights, &gradient);
                    prepared.map_err(|error| Lacking(error.to_string()))?;
                }
                optimizer.step(backend, state, &mut weights, &gradient, step).map_err(explain)
            })?;
        Ok(Outcome { weights: self.values(&mut backend, &weights), ..outcome })
    }
}
