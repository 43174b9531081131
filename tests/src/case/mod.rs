//! The replay format: one JSON object for each trajectory. `docs/conformance.md` describes it.

mod config;

use anyhow::Result;
pub use config::*;
use optim_core::{Axes, Shape, Step};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Case {
    #[serde(serialize_with = "Config::serialize_given")]
    pub optimizer: Config,
    /// In place of the type that the runner was started with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dtype: Option<Dtype>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rounding: Option<RoundingKind>,
    pub shape: Vec<usize>,
    pub weights: Vec<f64>,
    pub steps: Vec<CaseStep>,
    #[serde(skip_serializing)]
    pub expected: Option<Vec<f64>>,
    /// The writer's own data. `halfway` is PyTorch's state, in some of the shipped vectors.
    #[serde(skip_serializing, alias = "halfway")]
    pub note: Option<IgnoredAny>,
}

/// The type of the weights. Beside 16-bit weights, the state and the arithmetic are f32.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum Dtype {
    F64,
    F32,
    Bf16,
    F16,
    /// No runner lists it, as it holds no vector and few values exactly.
    #[serde(skip_deserializing)]
    Q8,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum RoundingKind {
    Nearest,
    Stochastic,
}

impl Case {
    pub fn new(optimizer: Config, shape: &[usize], weights: Vec<f64>, steps: Vec<CaseStep>) -> Self {
        let shape = shape.into();
        Self { optimizer, dtype: None, rounding: None, shape, weights, steps, expected: None, note: None }
    }

    pub fn is_stochastic(&self) -> bool {
        self.rounding == Some(RoundingKind::Stochastic)
    }

    pub fn shape(&self) -> Result<Shape> {
        let axes = if self.optimizer.axes == Some(HigherAxes::Convolution) {
            Axes::Convolution
        } else {
            Axes::Stack
        };
        Ok(Shape::with_axes(&self.shape, axes)?)
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct CaseStep {
    pub lr: f64,
    pub gradient: Vec<f64>,
    #[serde(default = "one", skip_serializing_if = "is_one")]
    pub tokens: u64,
}

fn one() -> u64 {
    1
}

fn is_one(tokens: &u64) -> bool {
    *tokens == 1
}

impl CaseStep {
    pub fn step(&self) -> Result<Step> {
        Ok(Step::new(self.lr, self.tokens)?)
    }
}
