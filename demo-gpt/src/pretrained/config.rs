//! Gemma 3's `config.json`, as transformers 4 and 5 write it.

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use crate::model::{Gemma, ModelConfig, Reach};

const ACTIVATION: &str = "gelu_pytorch_tanh";

fn layer_type(config: &ModelConfig, layer: usize) -> &'static str {
    match config.reach(layer) {
        Reach::Global => "full_attention",
        Reach::Local => "sliding_attention",
    }
}

/// A key that is left out has transformers' default, which the published files rely on.
pub fn from_json(json: &str) -> Result<ModelConfig> {
    let whole: Value = serde_json::from_str(json).context("it is not valid JSON")?;
    let text = match whole["model_type"].as_str().context("it has no `model_type`")? {
        "gemma3_text" => &whole,
        "gemma3" => &whole["text_config"],
        other => bail!("the architecture `{}` is not supported: only Gemma 3 is", other.escape_debug()),
    };
    let fixed = [
        ("hidden_activation", json!(ACTIVATION)),
        ("rms_norm_eps", json!(1e-6)),
        ("attention_bias", json!(false)),
        ("tie_word_embeddings", json!(true)),
        ("use_bidirectional_attention", json!(false)),
        ("attn_logit_softcapping", Value::Null),
        ("final_logit_softcapping", Value::Null),
    ];
    for (key, only) in fixed {
        for found in [&whole[key], &text[key]] {
            let is_near =
                found.as_f64().zip(only.as_f64()).is_some_and(|(found, only)| found as f32 == only as f32);
            ensure!(
                found.is_null() || *found == only || is_near,
                "`{key}` is {found}, and only {only} is supported"
            );
        }
    }
    ensure!(
        whole["quantization_config"].is_null(),
        "its weights are quantised: use a bf16 copy, or a GGUF file"
    );

    let size = |key: &str, default: usize| match &text[key] {
        Value::Null => Ok(default),
        found => found
            .as_u64()
            .map(|size| size as usize)
            .with_context(|| format!("`{key}` is {found}, not a size")),
    };
    let layers = size("num_hidden_layers", 26)?;
    let layer_types = text["layer_types"].as_array();
    let global_every = match layer_types {
        Some(types) => 1 + types.iter().position(|kind| kind == "full_attention").unwrap_or(types.len()),
        None => size("sliding_window_pattern", size("_sliding_window_pattern", 6)?)?,
    };
    let (global, local) =
        (&text["rope_parameters"]["full_attention"], &text["rope_parameters"]["sliding_attention"]);
    ensure!(rope_factor(local)? == 1.0, "scaled positions in the local layers are not supported");
    let positions = size("max_position_embeddings", 1 << 17)?.clamp(1, 1 << 20);
    let gemma = Gemma {
        kv_heads: size("num_key_value_heads", 4)?,
        mlp_width: size("intermediate_size", 9216)?,
        window: size("sliding_window", 4096)?,
        global_every,
        query_scalar: number([&text["query_pre_attn_scalar"]], 256.0)?,
        local_rope_base: number([&local["rope_theta"], &text["rope_local_base_freq"]], 1e4)?,
        global_rope_base: number([&global["rope_theta"], &text["rope_theta"]], 1e6)?,
        global_rope_factor: rope_factor(if text["rope_scaling"].is_null() {
            global
        } else {
            &text["rope_scaling"]
        })?,
        positions,
    };
    let config = ModelConfig {
        width: size("hidden_size", 2304)?,
        layers,
        heads: size("num_attention_heads", 8)?,
        head_size: size("head_dim", 256)?,
        context: positions,
        vocabulary: size("vocab_size", 262_208)?,
        gemma: Some(gemma),
        lora_rank: None,
    };
    config.check()?;
    let is_regular = |types: &Vec<Value>| {
        types.iter().map(Value::as_str).eq((0..layers).map(|layer| Some(layer_type(&config, layer))))
    };
    ensure!(
        layer_types.is_none_or(is_regular),
        "`layer_types` must list each layer, with the global ones evenly spaced"
    );
    Ok(config)
}

/// The first of `places` that is set.
fn number<const N: usize>(places: [&Value; N], default: f64) -> Result<f64> {
    let found = places.into_iter().find(|value| !value.is_null());
    found.map_or(Ok(default), |found| {
        found.as_f64().with_context(|| format!("{found} stands where a number should"))
    })
}

fn rope_factor(rope: &Value) -> Result<f64> {
    match rope["rope_type"].as_str().or(rope["type"].as_str()).unwrap_or("default") {
        "default" if number([&rope["factor"]], 1.0)? == 1.0 => Ok(1.0),
        "default" => bail!("a rope `factor` is given without the `rope_type` linear"),
        "linear" => number([&rope["factor"]], 1.0),
        other => bail!("the rope type `{}` is not supported", other.escape_debug()),
    }
}

/// In the keys of transformers 4, which 5 reads too.
pub fn to_json(config: &ModelConfig, gemma: Gemma, dtype: &str) -> Value {
    let scaling = json!({ "rope_type": "linear", "factor": gemma.global_rope_factor });
    json!({
        "architectures": ["Gemma3ForCausalLM"],
        "model_type": "gemma3_text",
        "torch_dtype": dtype,
        "vocab_size": config.vocabulary,
        "hidden_size": config.width,
        "intermediate_size": gemma.mlp_width,
        "num_hidden_layers": config.layers,
        "num_attention_heads": config.heads,
        "num_key_value_heads": gemma.kv_heads,
        "head_dim": config.head_size,
        "hidden_activation": ACTIVATION,
        "rms_norm_eps": 1e-6,
        "query_pre_attn_scalar": gemma.query_scalar as u64,
        "max_position_embeddings": gemma.positions,
        "sliding_window": gemma.window,
        "sliding_window_pattern": gemma.global_every,
        "layer_types": (0..config.layers).map(|layer| layer_type(config, layer)).collect::<Vec<_>>(),
        "rope_theta": gemma.global_rope_base,
        "rope_local_base_freq": gemma.local_rope_base,
        "rope_scaling": (gemma.global_rope_factor != 1.0).then_some(scaling),
        "tie_word_embeddings": true,
        "pad_token_id": 0,
        "eos_token_id": 1,
        "bos_token_id": 2,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_4b_config_that_leaves_most_to_defaults_has_the_published_size_and_survives_export() {
        let text = json!({
            "hidden_size": 2560, "intermediate_size": 10240, "num_hidden_layers": 34, "sliding_window": 1024,
            "rope_scaling": { "factor": 8.0, "rope_type": "linear" },
        });
        let config = from_json(&json!({ "model_type": "gemma3", "text_config": text }).to_string()).unwrap();
        let gemma = config.gemma.unwrap();
        assert_eq!((config.parameters(), gemma.global_rope_factor), (3_880_263_168, 8.0));
        assert_eq!(from_json(&to_json(&config, gemma, "bfloat16").to_string()).unwrap(), config);
    }
}
