//! A case's `optimizer`.

use anyhow::{Context, Result, bail};
use optim_core::{
    Adafactor, Adam, Beta, DecayForm, EmaDecay, HalfLife, Layout, Lion, MomentumForm, Muon, MuonScale,
    Optimizer, Sgd, StateType,
};
use serde::{Deserialize, Serialize, Serializer};
use serde_json::{Map, Value, json};

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Sgd,
    Adam,
    Adafactor,
    Muon,
    Lion,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum Form {
    Sum,
    Average,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum MatrixLayout {
    InOut,
    OutIn,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum WeightDecay {
    Decoupled,
    Coupled,
    Cautious,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum Scale {
    Aspect,
    MatchRms,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum HigherAxes {
    Stack,
    Convolution,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum StateKind {
    Wide,
    Q8,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub kind: Kind,
    pub weight_decay: Option<f64>,
    pub momentum: Option<f64>,
    pub momentum_form: Option<Form>,
    pub nesterov: Option<bool>,
    pub beta1: Option<f64>,
    pub beta2: Option<f64>,
    pub t1: Option<f64>,
    pub t2: Option<f64>,
    pub epsilon: Option<f64>,
    pub amsgrad: Option<bool>,
    pub decay_power: Option<f64>,
    pub min_dim_to_factor: Option<usize>,
    pub update_clipping: Option<bool>,
    pub clipping_threshold: Option<f64>,
    pub weight_scaling: Option<bool>,
    pub layout: Option<MatrixLayout>,
    pub decay_form: Option<WeightDecay>,
    pub scale: Option<Scale>,
    pub ns_steps: Option<usize>,
    pub ns_coefficients: Option<[f64; 3]>,
    pub allow_bf16: Option<bool>,
    pub axes: Option<HigherAxes>,
    pub state: Option<StateKind>,
}

impl Config {
    /// The keys that are given, apart from `kind`.
    pub fn options(&self) -> Map<String, Value> {
        let Value::Object(mut options) = json!(self) else { unreachable!("a struct is an object") };
        options.retain(|key, value| key != "kind" && !value.is_null());
        options
    }

    /// This config with the keys of the object `changes`, where null removes one.
    pub fn with(&self, changes: Value) -> Result<Self> {
        let mut config = json!(self);
        changes.as_object().into_iter().flatten().for_each(|(key, value)| config[key] = value.clone());
        Ok(serde_json::from_value(config)?)
    }

    pub(super) fn serialize_given<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_map([("kind".into(), json!(self.kind))].into_iter().chain(self.options()))
    }

    pub fn build(&self) -> Result<Optimizer> {
        self.refuse_stray_keys()?;
        let nesterov = self.nesterov.unwrap_or(false);
        let momentum = || decay("momentum", self.momentum, "t1", self.t1);
        let second_moment = decay("beta2", self.beta2, "t2", self.t2)?;
        let both = |kind: &str| {
            let first = decay("beta1", self.beta1, "t1", self.t1)?
                .with_context(|| format!("{kind} needs `beta1` or `t1`"))?;
            anyhow::Ok((first, second_moment.with_context(|| format!("{kind} needs `beta2` or `t2`"))?))
        };
        let optimizer: Optimizer = match self.kind {
            Kind::Sgd => {
                let form = if self.momentum_form == Some(Form::Average) {
                    MomentumForm::Average
                } else {
                    MomentumForm::Sum
                };
                Sgd::new()
                    .with_momentum(momentum()?.unwrap_or(Beta::ZERO.into()), form)
                    .with_nesterov(nesterov)
                    .into()
            }
            Kind::Lion => both("lion").map(|(first, second)| Lion::new(first, second))?.into(),
            Kind::Adam => {
                let (first, second) = both("adam")?;
                let adam = Adam::new(first, second).with_amsgrad(self.amsgrad.unwrap_or(false));
                self.epsilon.map_or(Ok(adam), |epsilon| adam.with_epsilon(epsilon))?.into()
            }
            Kind::Adafactor => {
                let adafactor = match (second_moment, self.decay_power) {
                    (Some(decay), None) => Adafactor::new(decay),
                    (None, Some(power)) => Adafactor::default().with_power_decay(power)?,
                    _ => bail!("adafactor needs exactly one of `beta2`, `t2` and `decay_power`"),
                };
                let adafactor =
                    self.min_dim_to_factor.map_or(adafactor, |side| adafactor.with_min_dim_to_factor(side));
                let adafactor = adafactor.with_update_clipping(self.update_clipping.unwrap_or(true));
                let adafactor = adafactor.with_clipping_threshold(self.clipping_threshold.unwrap_or(1.0))?;
                adafactor.with_weight_scaling(self.weight_scaling.unwrap_or(true)).into()
            }
            Kind::Muon => {
                let muon = Muon::new(
                    match self.layout.context("muon needs `layout`: \"in_out\" or \"out_in\"")? {
                        MatrixLayout::InOut => Layout::InOut,
                        MatrixLayout::OutIn => Layout::OutIn,
                    },
                );
                let scale =
                    if self.scale == Some(Scale::MatchRms) { MuonScale::MatchRms } else { MuonScale::Aspect };
                let muon = muon.with_scale(scale).allowing_bf16(self.allow_bf16.unwrap_or(false));
                let muon = self.ns_steps.map_or(Ok(muon), |steps| muon.with_newton_schulz_steps(steps))?;
                let muon = self.ns_coefficients.map_or(Ok(muon), |given| muon.with_coefficients(given))?;
                momentum()?.map_or(muon, |decay| muon.with_momentum(decay)).with_nesterov(nesterov).into()
            }
        };
        let decay_form = match self.decay_form {
            None | Some(WeightDecay::Decoupled) => DecayForm::Decoupled,
            Some(WeightDecay::Coupled) => DecayForm::Coupled,
            Some(WeightDecay::Cautious) => DecayForm::Cautious,
        };
        let optimizer = optimizer.with_state_type(if self.state == Some(StateKind::Q8) {
            StateType::Q8
        } else {
            StateType::FullPrecision
        });
        Ok(optimizer.with_weight_decay(self.weight_decay.unwrap_or(0.0))?.with_decay_form(decay_form))
    }

    /// A key that was ignored in silence would make a wrong implementation look right, or a right one wrong.
    fn refuse_stray_keys(&self) -> Result<()> {
        use Kind::{Adafactor, Adam, Lion, Muon, Sgd};
        let keys: [(&str, bool, &[Kind]); 20] = [
            ("state", self.state.is_some(), &[Sgd, Adam, Muon, Lion]),
            ("momentum", self.momentum.is_some(), &[Sgd, Muon]),
            ("momentum_form", self.momentum_form.is_some(), &[Sgd]),
            ("nesterov", self.nesterov.is_some(), &[Sgd, Muon]),
            ("beta1", self.beta1.is_some(), &[Adam, Lion]),
            ("beta2", self.beta2.is_some(), &[Adam, Adafactor, Lion]),
            ("t1", self.t1.is_some(), &[Sgd, Adam, Muon, Lion]),
            ("t2", self.t2.is_some(), &[Adam, Adafactor, Lion]),
            ("epsilon", self.epsilon.is_some(), &[Adam]),
            ("decay_power", self.decay_power.is_some(), &[Adafactor]),
            ("min_dim_to_factor", self.min_dim_to_factor.is_some(), &[Adafactor]),
            ("update_clipping", self.update_clipping.is_some(), &[Adafactor]),
            ("weight_scaling", self.weight_scaling.is_some(), &[Adafactor]),
            ("amsgrad", self.amsgrad.is_some(), &[Adam]),
            ("clipping_threshold", self.clipping_threshold.is_some(), &[Adafactor]),
            ("ns_steps", self.ns_steps.is_some(), &[Muon]),
            ("ns_coefficients", self.ns_coefficients.is_some(), &[Muon]),
            ("layout", self.layout.is_some(), &[Muon]),
            ("scale", self.scale.is_some(), &[Muon]),
            ("allow_bf16", self.allow_bf16.is_some(), &[Muon]),
        ];
        match keys.iter().find(|(_, given, kinds)| *given && !kinds.contains(&self.kind)) {
            Some((key, ..)) => bail!("{:?} has no setting `{key}`", self.kind),
            None => Ok(()),
        }
    }
}

fn decay(
    rate_key: &str,
    rate: Option<f64>,
    half_life_key: &str,
    half_life: Option<f64>,
) -> Result<Option<EmaDecay>> {
    Ok(match (rate, half_life) {
        (Some(_), Some(_)) => bail!("give `{rate_key}` or `{half_life_key}`, not both"),
        (Some(rate), None) => Some(Beta::new(rate).with_context(|| format!("`{rate_key}`"))?.into()),
        (None, Some(tokens)) => {
            Some(HalfLife::new(tokens).with_context(|| format!("`{half_life_key}`"))?.into())
        }
        (None, None) => None,
    })
}
