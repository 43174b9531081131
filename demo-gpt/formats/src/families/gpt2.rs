//! GPT-2: layer norms, biases, learned positions, and matrices that are stored `[inputs, outputs]`.

use anyhow::{Result, ensure};
use gpt_engine::model::{
    Activation, Biases, Design, ModelConfig, Naming, Norm, NormWeights, Part, Projections,
};
use serde_json::{Value, json};

use super::family::{Family, Gguf};
use super::json_keys::{JsonKeys, decimal};

pub static GPT2: Family = Family {
    naming: Naming { family: "gpt2", parts: &[PARTS], suffixes: [".weight", ".bias"] },
    model_types: &["gpt2"],
    prefixes: &["transformer.", ""],
    // Old files keep the causal mask.
    is_beside_the_model: |name| name.ends_with(".attn.bias") || name.ends_with(".attn.masked_bias"),
    from_json,
    to_json,
    gguf: Gguf { activation: Activation::Gelu, ..Gguf::of("gpt2") },
    version_1: None,
};

const PARTS: &[(Part, &str)] = &[
    (Part::Embedding, "transformer.wte"),
    (Part::Positions, "transformer.wpe"),
    (Part::Head, "lm_head"),
    (Part::FinalNorm, "transformer.ln_f"),
    (Part::AttentionNorm, "transformer.h.{}.ln_1"),
    (Part::Qkv, "transformer.h.{}.attn.c_attn"),
    (Part::Out, "transformer.h.{}.attn.c_proj"),
    (Part::MlpNorm, "transformer.h.{}.ln_2"),
    (Part::Up, "transformer.h.{}.mlp.c_fc"),
    (Part::Down, "transformer.h.{}.mlp.c_proj"),
];

fn from_json(keys: JsonKeys<'_>) -> Result<ModelConfig> {
    keys.only("scale_attn_by_inverse_layer_idx", json!(false))?;
    // The other families' key wins, as in transformers.
    let size = |usual, own, default| anyhow::Ok(keys.size(usual)?.or(keys.size(own)?).unwrap_or(default));
    let (width, heads) = (size("hidden_size", "n_embd", 768)?, size("num_attention_heads", "n_head", 12)?);
    ensure!(
        heads > 0 && width.is_multiple_of(heads),
        "`n_embd` {width} is not a multiple of `n_head` {heads}"
    );
    let positions = size("max_position_embeddings", "n_positions", 1024)?;
    let epsilon = keys.number("layer_norm_epsilon")?.unwrap_or(1e-5) as f32;
    let design = Design {
        mlp_width: keys.size("n_inner")?,
        query_scalar: (keys.flag("scale_attn_weights")? == Some(false)).then_some(1.0),
        positions: Some(positions),
        norm: Norm { is_layer_norm: true, norm_weights: NormWeights::Plain, epsilon },
        norms_heads: false,
        projections: Projections::Joined,
        biases: Biases { qkv: true, out: true, mlp: true },
        activation: keys.activation("activation_function", Activation::Gelu)?,
        ropes: None,
        is_tied: keys.flag("tie_word_embeddings")?.unwrap_or(true),
        ..Design::PAPER
    };
    Ok(ModelConfig {
        width,
        layers: size("num_hidden_layers", "n_layer", 12)?,
        heads,
        head_size: width / heads,
        context: positions,
        vocabulary: keys.size("vocab_size")?.unwrap_or(50_257),
        design,
        naming: &GPT2.naming,
        lora_rank: None,
    })
}

fn to_json(config: &ModelConfig) -> Value {
    let design = &config.design;
    json!({
        "architectures": ["GPT2LMHeadModel"],
        "model_type": "gpt2",
        "vocab_size": config.vocabulary,
        "n_embd": config.width,
        "n_inner": design.mlp_width,
        "n_layer": config.layers,
        "n_head": config.heads,
        "n_positions": config.positions(),
        "n_ctx": config.positions(),
        "activation_function": if design.activation == Activation::Gelu { "gelu_new" } else { "silu" },
        "layer_norm_epsilon": decimal(design.norm.epsilon),
        "scale_attn_weights": design.query_scalar.is_none(),
        "tie_word_embeddings": design.is_tied,
    })
}
