//! Llama, which SmolLM is too, and Mistral, which adds a sliding window.

use anyhow::{Result, ensure};
use gpt_engine::model::{Biases, LayerSet, ModelConfig};
use serde_json::{Value, json};

use super::family::{Family, Gguf};
use super::gguf_keys::GgufKeys;
use super::json_keys::{JsonKeys, joined, layer_types};
use super::usual::{self, Defaults};

pub static LLAMA: Family = Family {
    naming: usual::naming("llama"),
    model_types: &["llama"],
    prefixes: usual::PREFIXES,
    is_beside_the_model: usual::is_rope_buffer,
    from_json: llama_from_json,
    to_json: llama_to_json,
    gguf: Gguf { read: Some(from_gguf), ..GGUF },
    version_1: None,
};

pub static MISTRAL: Family = Family {
    naming: usual::naming("mistral"),
    model_types: &["mistral", "ministral"],
    prefixes: usual::PREFIXES,
    is_beside_the_model: usual::is_rope_buffer,
    from_json: mistral_from_json,
    to_json: mistral_to_json,
    gguf: GGUF,
    version_1: None,
};

const GGUF: Gguf = Gguf { interleaves: true, ..Gguf::of("llama") };

static DEFAULTS: Defaults = Defaults {
    naming: &LLAMA.naming,
    design: usual::DESIGN,
    sizes: [4096, 32, 32, 11_008, 32_000, 2048],
    kv_heads: None,
    head_size: None,
};

fn llama_from_json(keys: JsonKeys<'_>) -> Result<ModelConfig> {
    let mut config = usual::from_json(keys, &DEFAULTS)?;
    let (attention, mlp) = (keys.flag("attention_bias")? == Some(true), keys.flag("mlp_bias")? == Some(true));
    config.design.biases = Biases { qkv: attention, out: attention, mlp };
    let local = keys.local_layers(config.layers)?.unwrap_or(LayerSet::EMPTY);
    ensure!(local == LayerSet::EMPTY, "`layer_types` has sliding layers, which Llama does not");
    Ok(config)
}

fn llama_to_json(config: &ModelConfig) -> Value {
    let Biases { qkv, mlp, .. } = config.design.biases;
    joined(
        usual::to_json(config, "LlamaForCausalLM", "llama", "hidden_act"),
        json!({ "attention_bias": qkv, "mlp_bias": mlp }),
    )
}

fn mistral_from_json(keys: JsonKeys<'_>) -> Result<ModelConfig> {
    let sizes = [4096, 32, 32, 14_336, 32_000, 1 << 17];
    let mut config =
        usual::from_json(keys, &Defaults { naming: &MISTRAL.naming, sizes, kv_heads: Some(8), ..DEFAULTS })?;
    let local = keys.local_layers(config.layers)?.unwrap_or(LayerSet::of(config.layers, |_| true));
    usual::set_window(&mut config, keys.size_unless_null("sliding_window", Some(4096))?, local);
    Ok(config)
}

fn mistral_to_json(config: &ModelConfig) -> Value {
    let window = json!({ "sliding_window": config.design.window });
    if [LayerSet::EMPTY, LayerSet::of(config.layers, |_| true)].contains(&config.design.local_layers) {
        return joined(usual::to_json(config, "MistralForCausalLM", "mistral", "hidden_act"), window);
    }
    // Only this class has a window in some layers and not in others.
    let keys = joined(usual::to_json(config, "MinistralForCausalLM", "ministral", "hidden_act"), window);
    joined(keys, json!({ "layer_types": layer_types(config) }))
}

/// llama.cpp stores both as one architecture.
fn from_gguf(keys: &GgufKeys<'_>) -> Result<ModelConfig> {
    let config = usual::from_gguf(keys, &DEFAULTS)?;
    Ok(if config.design.window.is_some() {
        ModelConfig { naming: &MISTRAL.naming, ..config }
    } else {
        config
    })
}
