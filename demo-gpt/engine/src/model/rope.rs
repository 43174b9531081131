//! RoPE: rotary position embeddings, which rotate element i of a head with element i + half.

use std::f64::consts::TAU;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rope {
    pub base: f64,
    pub scaling: RopeScaling,
}

/// What a pair's frequency is divided by, to stretch the context.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RopeScaling {
    /// Linear RoPE scaling: one divisor for all frequencies.
    Linear(f64),
    /// Llama 3's: `factor` for a pair that makes fewer than `slow` turns in `positions`, 1 for one that makes more than
    /// `fast`, and a blend between.
    #[serde(rename = "by_turns")]
    Llama3 { factor: f64, slow: f64, fast: f64, positions: f64 },
}

impl Rope {
    pub const fn plain(base: f64) -> Self {
        Self { base, scaling: RopeScaling::Linear(1.0) }
    }

    pub(super) fn is_in_range(&self) -> bool {
        let fits = |number: f64| (1e-6..1e12).contains(&number);
        fits(self.base)
            && match self.scaling {
                RopeScaling::Linear(factor) => fits(factor),
                RopeScaling::Llama3 { factor, slow, fast, positions } => {
                    [factor, slow, fast - slow, positions].into_iter().all(fits)
                }
            }
    }

    /// Each pair's angle for one position, before any scaling, and what that is divided by.
    pub fn pairs(self, head_size: usize) -> impl Iterator<Item = (f64, f64)> {
        let half = head_size / 2;
        (0..half).map(move |pair| {
            let frequency = self.base.powf(-(pair as f64) / half as f64);
            let divisor = match self.scaling {
                RopeScaling::Linear(factor) => factor,
                RopeScaling::Llama3 { factor, slow, fast, positions } => {
                    let kept = ((positions * frequency / TAU - slow) / (fast - slow)).clamp(0.0, 1.0);
                    1.0 / (kept + (1.0 - kept) / factor)
                }
            };
            (frequency, divisor)
        })
    }

    /// For each position: the cosines and then the sines of its angles.
    pub(super) fn append_table(self, head_size: usize, positions: usize, table: &mut Vec<f32>) {
        let frequencies: Vec<f64> =
            self.pairs(head_size).map(|(frequency, divisor)| frequency / divisor).collect();
        for position in 0..positions {
            let angles = frequencies.iter().map(|frequency| position as f64 * frequency);
            table.extend(angles.clone().map(f64::cos).chain(angles.map(f64::sin)).map(|value| value as f32));
        }
    }
}
