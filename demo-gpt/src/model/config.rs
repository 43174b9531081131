//! A model's sizes, and the weights that follow from them.

use anyhow::{Result, ensure};
use optim_core::Shape;
use optim_core::model::Parameter;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ModelConfig {
    pub width: usize,
    pub layers: usize,
    pub heads: usize,
    pub head_size: usize,
    pub context: usize,
    pub vocabulary: usize,
}

/// A weight's place in [`ModelConfig::weights`].
pub type WeightId = usize;

pub const EMBED_IN: WeightId = 0;
pub const EMBED_OUT: WeightId = 1;

#[derive(Clone, Copy)]
pub struct BlockWeights {
    pub qkv: WeightId,
    pub out: WeightId,
    pub up: WeightId,
    pub down: WeightId,
}

impl BlockWeights {
    pub fn of(layer: usize) -> Self {
        let qkv = 2 + 4 * layer;
        Self { qkv, out: qkv + 1, up: qkv + 2, down: qkv + 3 }
    }
}

/// How a weight's elements stand to the linear map that it is used as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    /// `[inputs, outputs]`. A stack is read as one tall matrix.
    InOut,
    /// `[outputs, inputs]`: one row for each token.
    OutIn,
    /// `[heads, inputs, outputs of a head]`: the matrices stand side by side.
    Heads,
}

#[derive(Clone, Debug)]
pub struct WeightSpec {
    pub name: String,
    pub axes: Vec<usize>,
    pub shape: Shape,
    pub storage: Storage,
    pub initial_variance: f64,
}

impl WeightSpec {
    pub fn is_embedding(&self) -> bool {
        self.storage == Storage::OutIn
    }

    pub fn parameter(&self) -> Parameter {
        if self.is_embedding() {
            Parameter::embedding(&self.name, self.shape)
        } else {
            Parameter::new(&self.name, self.shape)
        }
    }
}

impl ModelConfig {
    /// The limits keep every product of sizes far from overflow.
    pub fn check(&self) -> Result<()> {
        let sizes = [
            ("--width", self.width, 1 << 16),
            ("--layers", self.layers, 1 << 10),
            ("--heads", self.heads, 1 << 15),
            ("--head-size", self.head_size, 1 << 12),
            ("--context", self.context, 1 << 20),
            ("--vocab", self.vocabulary, 1 << 24),
        ];
        for (flag, size, most) in sizes {
            ensure!((1..=most).contains(&size), "{flag} must be between 1 and {most}, but is {size}");
        }
        let head_size = self.head_size;
        ensure!(
            head_size % 2 == 0,
            "--head-size must be even, as rotary embeddings turn pairs, but is {head_size}"
        );
        ensure!(self.attention_width() <= 1 << 16, "--heads times --head-size can be at most 65536");
        Ok(())
    }

    /// All heads side by side. It equals the width in every preset but GPT-3 13B.
    pub fn attention_width(&self) -> usize {
        self.heads * self.head_size
    }

    pub fn parameters(&self) -> u64 {
        let width = self.width as u64;
        2 * self.vocabulary as u64 * width
            + self.layers as u64 * width * (8 * width + 4 * self.attention_width() as u64)
    }

    pub fn weights(&self) -> Result<Vec<WeightSpec>> {
        let Self { width, heads, head_size, vocabulary, .. } = *self;
        let spec = |name: String, axes: &[usize], storage, fans: usize| {
            Ok(WeightSpec {
                name,
                axes: axes.into(),
                shape: Shape::new(axes)?,
                storage,
                initial_variance: 2.0 / fans as f64,
            })
        };
        let embeddings = ["embed_in", "embed_out"]
            .map(|name| spec(name.into(), &[vocabulary, width], Storage::OutIn, 2 * width));
        let blocks = (0..self.layers).flat_map(|layer| {
            [
                spec(
                    format!("{layer}.qkv"),
                    &[3 * heads, width, head_size],
                    Storage::Heads,
                    3 * heads * (width + head_size),
                ),
                spec(
                    format!("{layer}.out"),
                    &[heads, head_size, width],
                    Storage::InOut,
                    heads * (width + head_size),
                ),
                spec(format!("{layer}.up"), &[width, 4 * width], Storage::InOut, 5 * width),
                spec(format!("{layer}.down"), &[4 * width, width], Storage::InOut, 5 * width),
            ]
        });
        embeddings.into_iter().chain(blocks).collect()
    }
}
