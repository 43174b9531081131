//! What a family's file has to say.

use anyhow::Result;
use gpt_engine::model::{Activation, ModelConfig, Naming, Part};
use serde_json::Value;

use super::gguf_keys::GgufKeys;
use super::json_keys::JsonKeys;

pub struct Family {
    /// transformers' names.
    pub naming: Naming,
    /// The values of `model_type`.
    pub model_types: &'static [&'static str],
    /// What stands before the names in the files that people have. The first is that of `naming`.
    pub prefixes: &'static [&'static str],
    /// Whether a tensor is no weight of the text model, and so may be passed over.
    pub is_beside_the_model: fn(&str) -> bool,
    pub from_json: fn(JsonKeys<'_>) -> Result<ModelConfig>,
    /// In the keys of transformers 4, which 5 reads too.
    pub to_json: fn(&ModelConfig) -> Value,
    pub gguf: Gguf,
    /// For a family that version 1 of a run's settings could hold.
    pub version_1: Option<Version1>,
}

pub struct Gguf {
    pub architecture: &'static str,
    pub read: Option<fn(&GgufKeys<'_>) -> Result<ModelConfig>>,
    /// What llama.cpp takes for granted in this architecture.
    pub activation: Activation,
    pub query_scalar: fn(&ModelConfig) -> usize,
    pub has_windows: bool,
    /// Whether each head of q and k has the two elements that turn together side by side.
    pub interleaves: bool,
    /// Whether SentencePiece puts a space before a text, where the file does not say.
    pub adds_space: bool,
    /// Corrects the kinds of a SentencePiece vocabulary's tokens, given their scores.
    pub mend_pieces: fn(&mut [Piece], &[f64]),
}

impl Gguf {
    pub(super) const fn of(architecture: &'static str) -> Self {
        Self {
            architecture,
            read: None,
            activation: Activation::Silu,
            query_scalar: |config| config.head_size,
            has_windows: false,
            interleaves: false,
            adds_space: true,
            mend_pieces: |_, _| {},
        }
    }
}

/// GGUF's kinds of token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Piece {
    Learnt = 1,
    Unknown,
    Control,
    /// Found in a text as it is, before any merge.
    Given,
    Unused,
    Byte,
}

pub struct Version1 {
    /// Where the design stood in the settings' `model`.
    pub key: &'static str,
    pub read: fn(&Value, ModelConfig) -> Result<ModelConfig>,
    pub write: fn(&ModelConfig) -> Value,
    /// The tokens before and after an example in the paper's template, which stays the family's default for pairs.
    pub marks: [&'static str; 2],
}

/// llama.cpp's names, which all families share.
pub static GGUF_NAMING: Naming = Naming {
    family: "gguf",
    parts: &[&[
        (Part::Embedding, "token_embd"),
        (Part::Positions, "position_embd"),
        (Part::Head, "output"),
        (Part::FinalNorm, "output_norm"),
        (Part::AttentionNorm, "blk.{}.attn_norm"),
        (Part::Qkv, "blk.{}.attn_qkv"),
        (Part::Query, "blk.{}.attn_q"),
        (Part::Key, "blk.{}.attn_k"),
        (Part::Value, "blk.{}.attn_v"),
        (Part::QueryNorm, "blk.{}.attn_q_norm"),
        (Part::KeyNorm, "blk.{}.attn_k_norm"),
        (Part::Out, "blk.{}.attn_output"),
        (Part::AttendedNorm, "blk.{}.post_attention_norm"),
        (Part::MlpNorm, "blk.{}.ffn_norm"),
        (Part::Gate, "blk.{}.ffn_gate"),
        (Part::Up, "blk.{}.ffn_up"),
        (Part::Down, "blk.{}.ffn_down"),
        (Part::MlpOutputNorm, "blk.{}.post_ffw_norm"),
    ]],
    suffixes: [".weight", ".bias"],
};
