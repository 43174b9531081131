//! Gemma 3: a norm before and after each branch and on each head of q and k, gains of one plus the weight, and
//! a sliding window with its own rotation in most layers.

use anyhow::{Result, ensure};
use gpt_engine::model::{
    Activation, AttentionWindow, Biases, Design, LayerSet, ModelConfig, Naming, Norm, NormWeights, Part,
    Rope, RopeScaling,
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::family::{Family, Gguf, Piece, Version1};
use super::gguf_keys::GgufKeys;
use super::json_keys::{JsonKeys, LAYER_TYPES, joined, layer_types};
use super::usual::{self, Defaults};

pub static GEMMA: Family = Family {
    naming: Naming { parts: &[NORMS, usual::PARTS], ..usual::naming("gemma3") },
    model_types: &["gemma3_text", "gemma3"],
    // The last three are those of a model that also sees.
    prefixes: &["model.", "", "language_model.model.", "model.language_model.", "language_model."],
    is_beside_the_model: |name| {
        ["vision_tower.", "multi_modal_projector."].iter().any(|part| name.contains(part))
            || ["v.", "mm."].iter().any(|start| name.starts_with(start))
    },
    from_json,
    to_json,
    gguf: Gguf {
        read: Some(from_gguf),
        activation: Activation::Gelu,
        query_scalar,
        has_windows: true,
        adds_space: false,
        mend_pieces,
        ..Gguf::of("gemma3")
    },
    version_1: Some(Version1 {
        key: "gemma",
        read: from_version_1,
        write: to_version_1,
        marks: ["<bos>", "<eos>"],
    }),
};

const NORMS: &[(Part, &str)] = &[
    (Part::AttendedNorm, "model.layers.{}.post_attention_layernorm"),
    (Part::MlpNorm, "model.layers.{}.pre_feedforward_layernorm"),
    (Part::MlpOutputNorm, "model.layers.{}.post_feedforward_layernorm"),
];

static DEFAULTS: Defaults = Defaults {
    naming: &GEMMA.naming,
    design: Design {
        norm: Norm { norm_weights: NormWeights::OnePlus, ..usual::DESIGN.norm },
        norms_branches: true,
        norms_heads: true,
        activation: Activation::Gelu,
        scales_embeddings: true,
        is_tied: true,
        ..usual::DESIGN
    },
    sizes: [2304, 26, 8, 9216, 262_208, 1 << 17],
    kv_heads: Some(4),
    head_size: Some(256),
};

/// GGUF leaves some things out, which the published models are then known for by their depth.
const LAYERS_OF_1B: usize = 26;
const LAYERS_OF_27B: usize = 62;
const LAYERS_FROM_4B: [usize; 3] = [34, 48, LAYERS_OF_27B];

fn all_but_every(period: usize, layers: usize) -> LayerSet {
    LayerSet::of(layers, |layer| !(layer + 1).is_multiple_of(period))
}

fn period(config: &ModelConfig) -> usize {
    1 + (0..config.layers)
        .find(|&layer| config.attention_window(layer) == AttentionWindow::Global)
        .unwrap_or(config.layers)
}

fn from_json(whole: JsonKeys<'_>) -> Result<ModelConfig> {
    let sees = whole.text("model_type")? == Some("gemma3");
    let keys = if sees { whole.within("text_config")? } else { whole };
    if sees {
        keys.refuse_the_unusual()?;
        keys.note("the model also sees, and only its text model is taken");
    }
    for keys in [whole, keys] {
        keys.only("use_bidirectional_attention", json!(false))?;
        keys.only("attn_logit_softcapping", Value::Null)?;
        keys.only("final_logit_softcapping", Value::Null)?;
    }
    let mut config = usual::sizes_from_json(keys, &DEFAULTS)?;
    let by_reach = keys.within("rope_parameters")?;
    ensure!(!by_reach.is_set("rope_type"), "`rope_parameters` must be given for each layer type");
    let [global, local] = [by_reach.within(LAYER_TYPES[0])?, by_reach.within(LAYER_TYPES[1])?];
    let mut global = global.rotation(keys.number("rope_theta")?.unwrap_or(1e6), config.context)?;
    if keys.is_set("rope_scaling") {
        global = keys.within("rope_scaling")?.rotation(global.base, config.context)?;
    }
    let local = local.rotation(keys.number("rope_local_base_freq")?.unwrap_or(1e4), config.context)?;
    let is_linear =
        matches!([global.scaling, local.scaling], [RopeScaling::Linear(_), RopeScaling::Linear(1.0)]);
    ensure!(is_linear, "the only `rope_type` that is supported here is linear, in the global layers");

    let period = keys.size("sliding_window_pattern")?.or(keys.size("_sliding_window_pattern")?).unwrap_or(6);
    ensure!(period > 0, "`sliding_window_pattern` is 0");
    let has_biases = keys.flag("attention_bias")? == Some(true);
    config.design = Design {
        query_scalar: Some(keys.number("query_pre_attn_scalar")?.unwrap_or(256.0)),
        biases: Biases { qkv: has_biases, out: has_biases, mlp: false },
        activation: keys.activation("hidden_activation", Activation::Gelu)?,
        ropes: Some([global, local]),
        local_layers: keys.local_layers(config.layers)?.unwrap_or(all_but_every(period, config.layers)),
        window: Some(keys.size("sliding_window")?.unwrap_or(4096)),
        is_tied: whole.flag("tie_word_embeddings")?.unwrap_or(config.design.is_tied),
        ..config.design
    };
    Ok(config)
}

fn to_json(config: &ModelConfig) -> Value {
    let (design, scalar) = (&config.design, config.query_scalar());
    let own = json!({
        "attention_bias": design.biases.qkv,
        "query_pre_attn_scalar": if scalar.fract() == 0.0 { json!(scalar as u64) } else { json!(scalar) },
        "sliding_window": design.window,
        "sliding_window_pattern": period(config),
        "layer_types": layer_types(config),
        "rope_local_base_freq": design.ropes.map(|[_, local]| local.base),
    });
    joined(usual::to_json(config, "Gemma3ForCausalLM", "gemma3_text", "hidden_activation"), own)
}

fn query_scalar(config: &ModelConfig) -> usize {
    if config.layers == LAYERS_OF_27B { config.width / config.heads } else { config.head_size }
}

/// As llama.cpp writes it, or Ollama, whose program corrects its own older files as it loads them.
fn from_gguf(keys: &GgufKeys<'_>) -> Result<ModelConfig> {
    let mut config = usual::sizes_from_gguf(keys, &DEFAULTS)?;
    config.check()?;
    let may_be_stale = keys.has("rope.global.freq_base") || config.layers == LAYERS_OF_1B;
    for (key, of_gemma_2) in [("final_logit_softcapping", 30.0), ("attn_logit_softcapping", 50.0)] {
        if may_be_stale && keys.number(key)? == Some(of_gemma_2) {
            keys.note(&format!("`{key}` is left over from Gemma 2, and is ignored, as Ollama ignores it"));
        } else {
            keys.only(key, 0.0)?;
        }
    }
    let base = keys.number("rope.freq_base")?.or(keys.number("rope.global.freq_base")?).unwrap_or(1e6);
    let local_base =
        keys.number("rope.freq_base_swa")?.or(keys.number("rope.local.freq_base")?).unwrap_or(1e4);
    let scaling = keys.scaling(base, config.head_size)?.unwrap_or_else(|| {
        let is_scaled = LAYERS_FROM_4B.contains(&config.layers);
        if is_scaled {
            keys.note(
                "the file gives no rope scaling, so it gets the factor 8 of Gemma 3 4B to 27B, as in Ollama",
            );
        }
        RopeScaling::Linear(if is_scaled { 8.0 } else { 1.0 })
    });
    let (window, local_layers) =
        (keys.size("attention.sliding_window")?, keys.local_layers(config.layers, 6)?);
    let window = window.filter(|&window| window > 0);
    config.design = Design {
        query_scalar: Some(query_scalar(&config) as f64),
        ropes: Some([Rope { base, scaling }, Rope::plain(local_base)]),
        local_layers: window.map_or(LayerSet::EMPTY, |_| local_layers),
        window: window.or(Some(config.context)),
        ..config.design
    };
    Ok(config)
}

/// Ollama marks given tokens, such as `<td>`, as learnt. They stand before the bytes, or where the scores of
/// the learnt ones have stopped falling.
fn mend_pieces(kinds: &mut [Piece], scores: &[f64]) {
    let first_byte = kinds.iter().position(|kind| *kind == Piece::Byte).unwrap_or(0);
    let (mut least, last_fall) =
        (f64::INFINITY, scores.windows(2).rposition(|two| two[1] < two[0]).unwrap_or(0));
    for (id, kind) in kinds.iter_mut().enumerate().filter(|(_, kind)| **kind == Piece::Learnt) {
        let score = scores.get(id).copied().filter(|_| id >= first_byte).unwrap_or(least);
        if id < first_byte || (score > least && (score == 0.0 || id > last_fall)) {
            *kind = Piece::Given;
        }
        least = least.min(score);
    }
}

#[derive(Deserialize)]
struct Stored {
    kv_heads: usize,
    mlp_width: usize,
    window: usize,
    global_every: usize,
    query_scalar: f64,
    local_rope_base: f64,
    global_rope_base: f64,
    global_rope_factor: f64,
    positions: usize,
}

fn from_version_1(value: &Value, sizes: ModelConfig) -> Result<ModelConfig> {
    let stored = Stored::deserialize(value)?;
    let global =
        Rope { base: stored.global_rope_base, scaling: RopeScaling::Linear(stored.global_rope_factor) };
    let design = Design {
        kv_heads: Some(stored.kv_heads),
        mlp_width: Some(stored.mlp_width),
        query_scalar: Some(stored.query_scalar),
        positions: Some(stored.positions),
        ropes: Some([global, Rope::plain(stored.local_rope_base)]),
        local_layers: all_but_every(stored.global_every, sizes.layers),
        window: Some(stored.window),
        ..DEFAULTS.design
    };
    Ok(ModelConfig { design, naming: &GEMMA.naming, ..sizes })
}

fn to_version_1(config: &ModelConfig) -> Value {
    let [global, local] = config.design.ropes.unwrap_or([Rope::plain(1.0); 2]);
    json!({
        "kv_heads": config.kv_heads(),
        "mlp_width": config.mlp_width(),
        "window": config.design.window,
        "global_every": period(config),
        "query_scalar": config.query_scalar(),
        "local_rope_base": local.base,
        "global_rope_base": global.base,
        "global_rope_factor": if let RopeScaling::Linear(factor) = global.scaling { factor } else { 1.0 },
        "positions": config.positions(),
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
        let read = |json: Value| from_json(JsonKeys::new(&json, &Default::default())).unwrap();
        let config = read(json!({ "model_type": "gemma3", "text_config": text }));
        assert_eq!(
            (config.parameters(), config.design.ropes.unwrap()[0].scaling),
            (3_880_263_168, RopeScaling::Linear(8.0))
        );
        assert_eq!(read(to_json(&config)), config);
    }

    #[test]
    fn given_tokens_that_ollama_calls_learnt_are_found_by_their_place() {
        use Piece::*;
        for given in [0.0, -2.0] {
            let mut kinds = [Control, Learnt, Byte, Learnt, Learnt, Learnt, Learnt, Learnt];
            mend_pieces(&mut kinds, &[0.0, given, 0.0, -0.0, -1.0, -9.0, given, given]);
            assert_eq!(kinds, [Control, Given, Byte, Learnt, Learnt, Learnt, Given, Given]);
        }
    }
}
