//! A model's sizes.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ModelConfig {
    pub width: usize,
    pub layers: usize,
    pub heads: usize,
    pub head_size: usize,
    pub context: usize,
    pub vocabulary: usize,
    /// Without this, the model is the paper's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gemma: Option<Gemma>,
    /// With this, every weight is frozen, and each hidden matrix has a trainable adapter of this rank.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lora_rank: Option<usize>,
}

/// The sizes that only Gemma 3 has.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Gemma {
    pub kv_heads: usize,
    pub mlp_width: usize,
    /// The positions that a query of a local layer sees, its own among them.
    pub window: usize,
    /// Of so many layers, the last is global.
    pub global_every: usize,
    /// Scores are divided by the root of this.
    pub query_scalar: f64,
    pub local_rope_base: f64,
    pub global_rope_base: f64,
    /// A global layer's positions are divided by this.
    pub global_rope_factor: f64,
    /// The context that the model was made for.
    pub positions: usize,
}

/// How far back a layer's attention looks. Each kind has its own rotation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Global,
    Local,
}

impl ModelConfig {
    /// The paper's model, with heads that fill its width.
    pub const fn paper(
        width: usize,
        layers: usize,
        head_size: usize,
        context: usize,
        vocabulary: usize,
    ) -> Self {
        Self {
            width,
            layers,
            heads: width / head_size,
            head_size,
            context,
            vocabulary,
            gemma: None,
            lora_rank: None,
        }
    }

    /// The limits keep every product of sizes far from overflow.
    pub fn check(&self) -> Result<()> {
        // Gemma's sizes come from its files, and not from flags.
        let named = |flag, key| if self.gemma.is_some() { key } else { flag };
        let mut sizes = vec![
            (named("--width", "the width"), self.width, 1 << 16),
            (named("--layers", "the number of layers"), self.layers, 1 << 10),
            (named("--heads", "the number of heads"), self.heads, 1 << 15),
            (named("--head-size", "the head size"), self.head_size, 1 << 12),
            ("--context", self.context, 1 << 20),
            (named("--vocab", "the vocabulary"), self.vocabulary, 1 << 24),
            ("--rank", self.lora_rank.unwrap_or(1), 1 << 10),
        ];
        if let Some(gemma) = self.gemma {
            sizes.extend([
                ("the number of key-value heads", gemma.kv_heads, self.heads),
                ("the MLP's width", gemma.mlp_width, 1 << 18),
                ("the sliding window", gemma.window, 1 << 30),
                ("the period of global layers", gemma.global_every, 1 << 11),
            ]);
        }
        for (name, size, most) in sizes {
            ensure!((1..=most).contains(&size), "{name} must be between 1 and {most}, but is {size}");
        }
        let (name, head_size) = (named("--head-size", "the head size"), self.head_size);
        ensure!(
            head_size % 2 == 0,
            "{name} must be even, as rotary embeddings turn pairs, but is {head_size}"
        );
        ensure!(self.attention_width() <= 1 << 16, "the heads times their size can be at most 65536");
        let Some(gemma) = self.gemma else { return Ok(()) };
        ensure!(
            self.heads.is_multiple_of(gemma.kv_heads),
            "{} heads cannot share {} key-value heads evenly",
            self.heads,
            gemma.kv_heads
        );
        let numbers =
            [gemma.query_scalar, gemma.local_rope_base, gemma.global_rope_base, gemma.global_rope_factor];
        ensure!(
            numbers.iter().all(|number| (1e-6..1e12).contains(number)),
            "the scale of the queries or of a rotation is out of range"
        );
        Ok(())
    }

    /// All heads side by side. It equals the width in every preset but GPT-3 13B.
    pub fn attention_width(&self) -> usize {
        self.heads * self.head_size
    }

    pub fn kv_heads(&self) -> usize {
        self.gemma.map_or(self.heads, |gemma| gemma.kv_heads)
    }

    /// The heads of q and of k, which come first in a row of qkv.
    pub fn rotated_heads(&self) -> usize {
        self.heads + self.kv_heads()
    }

    pub fn qkv_width(&self) -> usize {
        (self.heads + 2 * self.kv_heads()) * self.head_size
    }

    pub fn mlp_width(&self) -> usize {
        self.gemma.map_or(4 * self.width, |gemma| gemma.mlp_width)
    }

    pub fn score_scale(&self) -> f32 {
        1.0 / self.gemma.map_or(self.head_size as f32, |gemma| gemma.query_scalar as f32).sqrt()
    }

    pub fn reach(&self, layer: usize) -> Reach {
        if self.gemma.is_none_or(|gemma| (layer + 1).is_multiple_of(gemma.global_every)) {
            Reach::Global
        } else {
            Reach::Local
        }
    }

    /// The most positions that a query sees.
    pub fn window(&self, reach: Reach) -> usize {
        self.gemma.filter(|_| reach == Reach::Local).map_or(self.context, |gemma| gemma.window)
    }

    /// For each [`Reach`] that the model has and each position: the cosines and then the sines of its angles.
    pub fn rotation_table(&self) -> Vec<f32> {
        let rotations = self.gemma.map_or(vec![(10_000.0, 1.0)], |gemma| {
            vec![(gemma.global_rope_base, gemma.global_rope_factor), (gemma.local_rope_base, 1.0)]
        });
        let (half, mut table) = (self.head_size / 2, Vec::new());
        for (base, factor) in rotations {
            let frequencies: Vec<f64> =
                (0..half).map(|pair| base.powf(-(pair as f64) / half as f64) / factor).collect();
            for position in 0..self.context {
                let angles = frequencies.iter().map(|frequency| position as f64 * frequency);
                table.extend(
                    angles.clone().map(f64::cos).chain(angles.map(f64::sin)).map(|value| value as f32),
                );
            }
        }
        table
    }

    /// One reach's part of the rotation table.
    pub fn rotations_of(&self, reach: Reach) -> std::ops::Range<usize> {
        let len = self.context * self.head_size;
        reach as usize * len..(reach as usize + 1) * len
    }

    /// Without any adapters.
    pub fn parameters(&self) -> u64 {
        let [width, vocabulary, head_size, mlp_width] =
            [self.width, self.vocabulary, self.head_size, self.mlp_width()].map(|size| size as u64);
        let attention = width * (self.qkv_width() + self.attention_width()) as u64;
        let (outside, rest_of_block) = match self.gemma {
            None => (2 * vocabulary * width, 2 * width * mlp_width),
            Some(_) => ((vocabulary + 1) * width, 3 * width * mlp_width + 4 * width + 2 * head_size),
        };
        outside + self.layers as u64 * (attention + rest_of_block)
    }
}
