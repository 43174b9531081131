//! An optimizer and its hyperparameters, as the command line and the page choose them and a run stores them.

use anyhow::{Context, Result, ensure};
use optim_core::{
    Adafactor, Adam, Beta, EmaDecay, HalfLife, Layout, Lion, MomentumForm, Muon, Optimizer, Sgd, StateType,
};
use serde::{Deserialize, Serialize};

use super::Training;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[serde(rename_all = "snake_case")]
pub enum OptimizerKind {
    Sgd,
    Adam,
    Adafactor,
    /// Muon for the hidden matrices, and Adam for the embeddings
    Muon,
    Lion,
    /// Adam with the largest second moment so far
    Amsgrad,
}

impl OptimizerKind {
    pub fn usual_first_moment(self) -> EmaDecaySetting {
        EmaDecaySetting::Beta(match self {
            Self::Sgd | Self::Adafactor => 0.0,
            Self::Adam | Self::Amsgrad | Self::Lion => 0.9,
            Self::Muon => 0.95,
        })
    }

    /// Whether the second moment is Adam's.
    pub fn uses_adam(self) -> bool {
        matches!(self, Self::Adam | Self::Amsgrad | Self::Muon)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[serde(rename_all = "snake_case")]
pub enum StateKind {
    #[default]
    F32,
    /// One byte for each moment of a matrix, rounded stochastically
    Q8,
}

impl StateKind {
    fn is_full_precision(&self) -> bool {
        *self == Self::F32
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EmaDecaySetting {
    Beta(f64),
    HalfLife(f64),
}

impl EmaDecaySetting {
    pub fn decay(self) -> Result<EmaDecay> {
        Ok(match self {
            Self::Beta(beta) => Beta::new(beta)?.into(),
            Self::HalfLife(tokens) => HalfLife::new(tokens)?.into(),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct OptimizerSettings {
    pub kind: OptimizerKind,
    pub lr: f64,
    /// Under Muon this is Muon's momentum, and the embeddings' Adam keeps β₁ = 0.9.
    pub first_moment: EmaDecaySetting,
    pub second_moment: EmaDecaySetting,
    /// The embeddings' optimizer, peak learning rate and second moment, where they are not the same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub embedding_kind: Option<OptimizerKind>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub embedding_lr: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub embedding_half_life: Option<f64>,
    pub decay_power: Option<f64>,
    pub weight_decay: f64,
    #[serde(default, skip_serializing_if = "StateKind::is_full_precision")]
    pub state: StateKind,
}

impl OptimizerSettings {
    pub fn training(&self) -> Result<Training> {
        let ([hidden, embeddings], factor) =
            (self.build()?, self.embedding_lr.map_or(1.0, |lr| lr / self.lr));
        ensure!((0.0..1e30).contains(&factor), "--embedding-lr must be 0 or more, beside a --lr above 0");
        Ok(Training { embedding_lr_factor: factor, ..Training::new(hidden, embeddings) })
    }

    /// The optimizers of the hidden matrices and of the embeddings.
    pub fn build(&self) -> Result<[Optimizer; 2]> {
        if self.embedding_kind.is_some() || self.embedding_half_life.is_some() {
            let hidden = Self { embedding_kind: None, embedding_half_life: None, ..*self };
            let embeddings = Self {
                kind: self.embedding_kind.unwrap_or(self.kind),
                first_moment: self
                    .embedding_kind
                    .map_or(self.first_moment, OptimizerKind::usual_first_moment),
                second_moment: self.embedding_half_life.map_or(self.second_moment, EmaDecaySetting::HalfLife),
                ..hidden
            };
            return Ok([hidden.build()?[0], embeddings.build().context("--embedding-t2")?[1]]);
        }
        let first = self.first_moment.decay().context("--beta1 or --t1")?;
        let second = self.second_moment.decay().context("--beta2 or --t2")?;
        let adafactor = Adafactor::new(second);
        let optimizers: [Optimizer; 2] = match self.kind {
            OptimizerKind::Sgd => [Sgd::new().with_momentum(first, MomentumForm::Average).into(); 2],
            OptimizerKind::Adam => [Adam::new(first, second).into(); 2],
            OptimizerKind::Amsgrad => [Adam::new(first, second).with_amsgrad(true).into(); 2],
            OptimizerKind::Lion => [Lion::new(first, second).into(); 2],
            OptimizerKind::Adafactor => {
                [self.decay_power.map_or(Ok(adafactor), |power| adafactor.with_power_decay(power))?.into(); 2]
            }
            OptimizerKind::Muon => [
                Muon::new(Layout::InOut).with_momentum(first).into(),
                Adam::new(Beta::new(0.9)?, second).into(),
            ],
        };
        let state_type =
            if self.state.is_full_precision() { StateType::FullPrecision } else { StateType::Q8 };
        let [hidden, embeddings] = optimizers
            .map(|optimizer| optimizer.with_state_type(state_type).with_weight_decay(self.weight_decay));
        Ok([hidden?, embeddings?])
    }
}
