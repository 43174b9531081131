//! The choices in which decoders differ.

use serde::{Deserialize, Serialize};

use super::rope::Rope;

pub const MOST_LAYERS: usize = 1 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Design {
    /// As many as the heads, unless given.
    pub kv_heads: Option<usize>,
    /// Four times the width, unless given.
    pub mlp_width: Option<usize>,
    /// Scores are divided by the root of this, or else of the head size.
    pub query_scalar: Option<f64>,
    /// The context that the model was made for, if it came with one.
    pub positions: Option<usize>,
    pub norm: Norm,
    /// Whether each branch's output has a norm too, before it joins the stream.
    pub norms_branches: bool,
    /// QK-norm: whether each head of q and k has a norm.
    pub norms_heads: bool,
    pub projections: Projections,
    pub biases: Biases,
    pub activation: Activation,
    /// SwiGLU or GeGLU: whether the activation multiplies a second projection.
    pub is_gated: bool,
    /// One for each [`AttentionWindow`]. Without them, each position has a learned embedding.
    #[serde(rename = "rotations")]
    pub ropes: Option<[Rope; 2]>,
    pub local_layers: LayerSet,
    /// The positions that a query of a local layer sees, its own among them.
    pub window: Option<usize>,
    /// Whether embeddings are multiplied by the root of the width.
    pub scales_embeddings: bool,
    /// Whether the input embedding makes the logits too.
    pub is_tied: bool,
}

impl Design {
    pub const PAPER: Self = Self {
        kv_heads: None,
        mlp_width: None,
        query_scalar: None,
        positions: None,
        norm: Norm { is_layer_norm: false, norm_weights: NormWeights::None, epsilon: 1e-6 },
        norms_branches: false,
        norms_heads: true,
        projections: Projections::ByHead,
        biases: Biases::NONE,
        activation: Activation::Gelu,
        is_gated: false,
        ropes: Some([Rope::plain(10_000.0); 2]),
        local_layers: LayerSet::EMPTY,
        window: None,
        scales_embeddings: false,
        is_tied: false,
    };

    pub fn has_norm_weights(&self) -> bool {
        self.norm.norm_weights != NormWeights::None
    }

    /// Whether q and k wait in a buffer of their own for a norm with a weight.
    pub fn has_qk_norm_weights(&self) -> bool {
        self.norms_heads && self.has_norm_weights()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Norm {
    /// LayerNorm takes off the mean first, and adds a bias last. RMSNorm does neither.
    #[serde(rename = "centres")]
    pub is_layer_norm: bool,
    #[serde(rename = "gains")]
    pub norm_weights: NormWeights,
    pub epsilon: f32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NormWeights {
    None,
    Plain,
    OnePlus,
}

impl NormWeights {
    /// What is added to a stored norm weight.
    pub fn offset(self) -> f32 {
        f32::from(self == Self::OnePlus)
    }
}

/// How the hidden matrices are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Projections {
    /// `[inputs, outputs]`, and in attention a stack with a matrix for each head.
    ByHead,
    /// `[inputs, outputs]`, with q, k and v side by side in one.
    Joined,
    /// `[outputs, inputs]`, with one each for q, k and v.
    Separate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Biases {
    pub qkv: bool,
    pub out: bool,
    pub mlp: bool,
}

impl Biases {
    pub const NONE: Self = Self { qkv: false, out: false, mlp: false };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Activation {
    /// The form with tanh.
    Gelu,
    Silu,
}

impl Activation {
    /// Both are `x·σ(linear·x + cubic·x³)`.
    pub fn coefficients(self) -> [f32; 2] {
        match self {
            Self::Gelu => [1.595_769, 1.595_769 * 0.044_715],
            Self::Silu => [1.0, 0.0],
        }
    }
}

/// How far back a layer's attention looks. Each kind has its own RoPE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AttentionWindow {
    Global,
    Local,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<usize>", into = "Vec<usize>")]
pub struct LayerSet([u64; MOST_LAYERS / 64]);

impl LayerSet {
    pub const EMPTY: Self = Self([0; MOST_LAYERS / 64]);

    pub fn of(layers: usize, holds: impl Fn(usize) -> bool) -> Self {
        (0..layers.min(MOST_LAYERS)).filter(|&layer| holds(layer)).collect::<Vec<_>>().into()
    }

    pub fn contains(&self, layer: usize) -> bool {
        self.0.get(layer / 64).is_some_and(|word| word >> (layer % 64) & 1 == 1)
    }
}

impl From<Vec<usize>> for LayerSet {
    fn from(layers: Vec<usize>) -> Self {
        let mut set = Self::EMPTY;
        layers
            .iter()
            .filter(|&&layer| layer < MOST_LAYERS)
            .for_each(|layer| set.0[layer / 64] |= 1 << (layer % 64));
        set
    }
}

impl From<LayerSet> for Vec<usize> {
    fn from(set: LayerSet) -> Self {
        (0..MOST_LAYERS).filter(|&layer| set.contains(layer)).collect()
    }
}
