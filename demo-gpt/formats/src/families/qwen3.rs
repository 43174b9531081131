//! Qwen 3, which has a norm on each head of q and k, and a head size of its own.

use anyhow::Result;
use gpt_engine::model::{Biases, Design, ModelConfig};
use serde_json::{Value, json};

use super::family::{Family, Gguf};
use super::json_keys::{JsonKeys, joined};
use super::usual::{self, Defaults};

pub static QWEN3: Family = Family {
    naming: usual::naming("qwen3"),
    model_types: &["qwen3"],
    prefixes: usual::PREFIXES,
    is_beside_the_model: usual::is_rope_buffer,
    from_json,
    to_json,
    gguf: Gguf { read: Some(|keys| usual::from_gguf(keys, &DEFAULTS)), ..Gguf::of("qwen3") },
    version_1: None,
};

static DEFAULTS: Defaults = Defaults {
    naming: &QWEN3.naming,
    design: Design { norms_heads: true, ..usual::DESIGN },
    sizes: [4096, 32, 32, 22_016, 151_936, 32_768],
    kv_heads: Some(32),
    head_size: Some(128),
};

fn from_json(keys: JsonKeys<'_>) -> Result<ModelConfig> {
    let (mut config, has_biases) =
        (usual::from_json(keys, &DEFAULTS)?, keys.flag("attention_bias")? == Some(true));
    config.design.biases = Biases { qkv: has_biases, out: has_biases, mlp: false };
    usual::read_optional_window(keys, &mut config)?;
    Ok(config)
}

fn to_json(config: &ModelConfig) -> Value {
    let keys = joined(
        usual::to_json(config, "Qwen3ForCausalLM", "qwen3", "hidden_act"),
        usual::optional_window_to_json(config),
    );
    joined(keys, json!({ "attention_bias": config.design.biases.qkv }))
}
