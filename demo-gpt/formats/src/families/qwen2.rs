//! Qwen 2 and 2.5, which have biases on q, k and v.

use anyhow::Result;
use gpt_engine::model::{Biases, Design, ModelConfig};
use serde_json::Value;

use super::family::{Family, Gguf};
use super::json_keys::{JsonKeys, joined};
use super::usual::{self, Defaults};

pub static QWEN2: Family = Family {
    naming: usual::naming("qwen2"),
    model_types: &["qwen2"],
    prefixes: usual::PREFIXES,
    is_beside_the_model: usual::is_rope_buffer,
    from_json,
    to_json,
    gguf: Gguf { read: Some(|keys| usual::from_gguf(keys, &DEFAULTS)), ..Gguf::of("qwen2") },
    version_1: None,
};

static DEFAULTS: Defaults = Defaults {
    naming: &QWEN2.naming,
    design: Design { biases: Biases { qkv: true, ..Biases::NONE }, ..usual::DESIGN },
    sizes: [4096, 32, 32, 22_016, 151_936, 32_768],
    kv_heads: Some(32),
    head_size: None,
};

fn from_json(keys: JsonKeys<'_>) -> Result<ModelConfig> {
    let mut config = usual::from_json(keys, &DEFAULTS)?;
    usual::read_optional_window(keys, &mut config)?;
    Ok(config)
}

fn to_json(config: &ModelConfig) -> Value {
    joined(
        usual::to_json(config, "Qwen2ForCausalLM", "qwen2", "hidden_act"),
        usual::optional_window_to_json(config),
    )
}
