//! optim-core's configs.

use optim_core::backend::MOST_SLOTS;
use optim_core::{
    Adafactor, Adam, Beta, DecayForm, HalfLife, Layout, Lion, MomentumForm, Muon, MuonScale, Optimizer,
    Recipe, Sgd, StateType,
};
use pyo3::prelude::*;

use crate::failure::Result;
use crate::shape::Shape;

#[pyclass(frozen)]
pub struct Decay(optim_core::EmaDecay);

#[pymethods]
impl Decay {
    #[staticmethod]
    fn rate(beta: f64) -> Result<Self> {
        Ok(Self(Beta::new(beta)?.into()))
    }

    #[staticmethod]
    fn half_life(tokens: f64) -> Result<Self> {
        Ok(Self(HalfLife::new(tokens)?.into()))
    }
}

#[pyclass(frozen)]
pub struct Rule(pub Optimizer);

#[pymethods]
impl Rule {
    #[staticmethod]
    fn sgd(momentum: &Decay, nesterov: bool) -> Self {
        Self(Sgd::new().with_momentum(momentum.0, MomentumForm::Sum).with_nesterov(nesterov).into())
    }

    #[staticmethod]
    fn adam(first: &Decay, second: &Decay, epsilon: f64, amsgrad: bool) -> Result<Self> {
        Ok(Self(Adam::new(first.0, second.0).with_epsilon(epsilon)?.with_amsgrad(amsgrad).into()))
    }

    #[staticmethod]
    fn lion(first: &Decay, second: &Decay) -> Self {
        Self(Lion::new(first.0, second.0).into())
    }

    /// `power` counts only without `second`.
    #[staticmethod]
    fn adafactor(
        second: Option<&Decay>,
        power: f64,
        min_dim_to_factor: usize,
        scales_by_weights: bool,
        clipping_threshold: f64,
    ) -> Result<Self> {
        let adafactor = match second {
            Some(second) => Adafactor::new(second.0),
            None => Adafactor::default().with_power_decay(power)?,
        };
        Ok(Self(
            adafactor
                .with_clipping_threshold(clipping_threshold)?
                .with_min_dim_to_factor(min_dim_to_factor)
                .with_weight_scaling(scales_by_weights)
                .into(),
        ))
    }

    #[staticmethod]
    fn muon(
        momentum: &Decay,
        nesterov: bool,
        matches_rms: bool,
        steps: usize,
        coefficients: [f64; 3],
    ) -> Result<Self> {
        let scale = if matches_rms { MuonScale::MatchRms } else { MuonScale::Aspect };
        Ok(Self(
            Muon::new(Layout::OutIn)
                .with_momentum(momentum.0)
                .with_nesterov(nesterov)
                .with_scale(scale)
                .with_newton_schulz_steps(steps)?
                .with_coefficients(coefficients)?
                .into(),
        ))
    }

    fn with_weight_decay(&self, weight_decay: f64, form: &str) -> Result<Self> {
        let form = match form {
            "coupled" => DecayForm::Coupled,
            "cautious" => DecayForm::Cautious,
            _ => DecayForm::Decoupled,
        };
        Ok(Self(self.0.with_weight_decay(weight_decay)?.with_decay_form(form)))
    }

    fn with_weight_decay_times(&self, factor: f64) -> Result<Self> {
        Ok(Self(self.0.with_weight_decay(self.0.weight_decay() * factor)?))
    }

    fn with_packed_state(&self) -> Self {
        Self(self.0.with_state_type(StateType::Q8))
    }

    /// Makes Adafactor factor every matrix, or none.
    fn with_factoring(&self, factors: bool) -> Self {
        let least = if factors { 0 } else { usize::MAX };
        Self(self.0.config().map_or(self.0, |rule: Adafactor| rule.with_min_dim_to_factor(least).into()))
    }

    fn for_shard_of(&self, whole: &Shape) -> Result<Self> {
        Ok(Self(self.0.for_shard_of(whole.0)?))
    }

    fn buffer_lens(&self, shape: &Shape) -> Result<[usize; MOST_SLOTS]> {
        Ok(self.0.plan(shape.0)?.buffer_lens)
    }

    fn packs_state(&self, shape: &Shape) -> Result<bool> {
        Ok(self.0.plan(shape.0)?.is_packed)
    }

    /// The two moments' rates in a step of `tokens`, where they have one.
    fn betas(&self, tokens: u64) -> Result<[Option<f64>; 2]> {
        let recipe = Recipe::new(self.0, 0.0, 1, tokens)?;
        Ok([recipe.beta1(), recipe.beta2()].map(|beta| beta.map(Beta::get)))
    }

    /// The rule, the factor on the learning rate, and the weight decay at another batch size.
    fn rescaled(&self, batch_size: u64, new_batch_size: u64) -> Result<(Self, f64, f64)> {
        let recipe = Recipe::new(self.0, 1.0, batch_size, 1)?.rescale(new_batch_size)?;
        Ok((Self(recipe.optimizer()), recipe.learning_rate(), recipe.optimizer().weight_decay()))
    }
}
