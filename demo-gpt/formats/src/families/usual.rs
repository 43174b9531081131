//! What most families since 2023 share: RMS norms, rotary positions, grouped queries and a gated MLP, under
//! the same keys and names.

use anyhow::{Result, ensure};
use gpt_engine::model::{
    Activation, Biases, Design, LayerSet, ModelConfig, Naming, Norm, NormWeights, Part, Projections, Rope,
    RopeScaling,
};
use serde_json::{Value, json};

use super::gguf_keys::GgufKeys;
use super::json_keys::{JsonKeys, decimal, rope_scaling};

pub const PARTS: &[(Part, &str)] = &[
    (Part::Embedding, "model.embed_tokens"),
    (Part::Head, "lm_head"),
    (Part::FinalNorm, "model.norm"),
    (Part::AttentionNorm, "model.layers.{}.input_layernorm"),
    (Part::Query, "model.layers.{}.self_attn.q_proj"),
    (Part::Key, "model.layers.{}.self_attn.k_proj"),
    (Part::Value, "model.layers.{}.self_attn.v_proj"),
    (Part::QueryNorm, "model.layers.{}.self_attn.q_norm"),
    (Part::KeyNorm, "model.layers.{}.self_attn.k_norm"),
    (Part::Out, "model.layers.{}.self_attn.o_proj"),
    (Part::MlpNorm, "model.layers.{}.post_attention_layernorm"),
    (Part::Gate, "model.layers.{}.mlp.gate_proj"),
    (Part::Up, "model.layers.{}.mlp.up_proj"),
    (Part::Down, "model.layers.{}.mlp.down_proj"),
];
pub const PREFIXES: &[&str] = &["model.", ""];

pub const fn naming(family: &'static str) -> Naming {
    Naming { family, parts: &[PARTS], suffixes: [".weight", ".bias"] }
}

/// Old files keep the rotation's frequencies, which transformers works out again.
pub fn is_rope_buffer(name: &str) -> bool {
    name.ends_with("rotary_emb.inv_freq")
}

pub const DESIGN: Design = Design {
    norm: Norm { is_layer_norm: false, norm_weights: NormWeights::Plain, epsilon: 1e-6 },
    norms_heads: false,
    projections: Projections::Separate,
    biases: Biases::NONE,
    activation: Activation::Silu,
    is_gated: true,
    ..Design::PAPER
};

/// transformers' defaults for a family.
pub struct Defaults {
    pub naming: &'static Naming,
    pub design: Design,
    /// The width, the layers, the heads, the MLP's width, the vocabulary and the positions.
    pub sizes: [usize; 6],
    pub kv_heads: Option<usize>,
    pub head_size: Option<usize>,
}

/// All but the rotation, the activation, the biases and the windows.
pub fn sizes_from_json(keys: JsonKeys<'_>, defaults: &Defaults) -> Result<ModelConfig> {
    let names = [
        "hidden_size",
        "num_hidden_layers",
        "num_attention_heads",
        "intermediate_size",
        "vocab_size",
        "max_position_embeddings",
    ];
    let mut sizes = defaults.sizes;
    for (size, name) in sizes.iter_mut().zip(names) {
        *size = keys.size(name)?.unwrap_or(*size);
    }
    let ([width, layers, heads, mlp_width, vocabulary, positions], design) = (sizes, defaults.design);
    let (positions, epsilon) = (positions.clamp(1, 1 << 20), keys.number("rms_norm_eps")?);
    let design = Design {
        kv_heads: Some(keys.size_unless_null("num_key_value_heads", defaults.kv_heads)?.unwrap_or(heads)),
        mlp_width: Some(mlp_width),
        positions: Some(positions),
        norm: Norm { epsilon: epsilon.map_or(design.norm.epsilon, |epsilon| epsilon as f32), ..design.norm },
        is_tied: keys.flag("tie_word_embeddings")?.unwrap_or(design.is_tied),
        ..design
    };
    let head_size = keys.size("head_dim")?.or(defaults.head_size).unwrap_or(width / heads.max(1));
    Ok(ModelConfig {
        width,
        layers,
        heads,
        head_size,
        context: positions,
        vocabulary,
        design,
        naming: defaults.naming,
        lora_rank: None,
    })
}

/// All but the biases and the windows.
pub fn from_json(keys: JsonKeys<'_>, defaults: &Defaults) -> Result<ModelConfig> {
    let mut config = sizes_from_json(keys, defaults)?;
    let rope = keys.within(if keys.is_set("rope_scaling") { "rope_scaling" } else { "rope_parameters" })?;
    let base = keys.number("rope_theta")?.or(keys.within("rope_parameters")?.number("rope_theta")?);
    let mut rotation = rope.rotation(base.unwrap_or(1e4), config.context)?;
    if let (RopeScaling::Llama3 { positions, .. }, Some(given)) =
        (&mut rotation.scaling, keys.number("original_max_position_embeddings")?)
    {
        *positions = given;
    }
    config.design.ropes = Some([rotation; 2]);
    config.design.activation = keys.activation("hidden_act", Activation::Silu)?;
    Ok(config)
}

/// Makes these layers local. A model with none keeps no window.
pub fn set_window(config: &mut ModelConfig, window: Option<usize>, layers: LayerSet) {
    let window = window.filter(|_| layers != LayerSet::EMPTY);
    (config.design.window, config.design.local_layers) = (window, window.map_or(LayerSet::EMPTY, |_| layers));
}

/// For families that switch their window on, from some layer up.
pub fn read_optional_window(keys: JsonKeys<'_>, config: &mut ModelConfig) -> Result<()> {
    let is_used = keys.flag("use_sliding_window")?.unwrap_or(false);
    let (window, listed) = (
        keys.size_unless_null("sliding_window", Some(4096))?.filter(|_| is_used),
        keys.local_layers(config.layers)?,
    );
    ensure!(
        window.is_some() || listed.is_none_or(|listed| listed == LayerSet::EMPTY),
        "`layer_types` has sliding layers, but `use_sliding_window` and `sliding_window` give them no window"
    );
    let first = keys.size("max_window_layers")?.unwrap_or(28);
    set_window(config, window, listed.unwrap_or(LayerSet::of(config.layers, |layer| layer >= first)));
    Ok(())
}

pub fn optional_window_to_json(config: &ModelConfig) -> Value {
    let first = (0..config.layers).find(|&layer| config.design.local_layers.contains(layer));
    json!({
        "use_sliding_window": config.design.window.is_some(),
        "sliding_window": config.design.window,
        "max_window_layers": first.unwrap_or(config.layers),
        "layer_types": super::json_keys::layer_types(config),
    })
}

/// What [`from_json`] reads, with the activation under `activation_key`.
pub fn to_json(config: &ModelConfig, class: &str, model_type: &str, activation_key: &str) -> Value {
    let (design, rotation) = (&config.design, config.design.ropes.map(|[global, _]| global));
    json!({
        "architectures": [class],
        "model_type": model_type,
        "vocab_size": config.vocabulary,
        "hidden_size": config.width,
        "intermediate_size": config.mlp_width(),
        "num_hidden_layers": config.layers,
        "num_attention_heads": config.heads,
        "num_key_value_heads": config.kv_heads(),
        "head_dim": config.head_size,
        activation_key: if design.activation == Activation::Silu { "silu" } else { "gelu_pytorch_tanh" },
        "rms_norm_eps": decimal(design.norm.epsilon),
        "max_position_embeddings": config.positions(),
        "rope_theta": rotation.map(|rotation| rotation.base),
        "rope_scaling": rotation.map(|rotation| rope_scaling(rotation.scaling)),
        "tie_word_embeddings": design.is_tied,
    })
}

/// All but the rotation and the windows. The file's tensors decide the biases and the tie.
pub fn sizes_from_gguf(keys: &GgufKeys<'_>, defaults: &Defaults) -> Result<ModelConfig> {
    let (width, heads) = (keys.needed("embedding_length")?, keys.needed("attention.head_count")?);
    let head_size = keys.size("attention.key_length")?.unwrap_or(width / heads.max(1));
    keys.only("attention.value_length", head_size as f64)?;
    let (positions, design) = (keys.needed("context_length")?.clamp(1, 1 << 20), defaults.design);
    let epsilon = keys.number("attention.layer_norm_rms_epsilon")?;
    let design = Design {
        kv_heads: Some(keys.size("attention.head_count_kv")?.unwrap_or(heads)),
        mlp_width: Some(keys.needed("feed_forward_length")?),
        positions: Some(positions),
        norm: Norm { epsilon: epsilon.map_or(design.norm.epsilon, |epsilon| epsilon as f32), ..design.norm },
        is_tied: true,
        ..design
    };
    let (layers, vocabulary) = (keys.needed("block_count")?, keys.vocabulary);
    Ok(ModelConfig {
        width,
        layers,
        heads,
        head_size,
        context: positions,
        vocabulary,
        design,
        naming: defaults.naming,
        lora_rank: None,
    })
}

/// A window holds for every layer, unless the file has a pattern.
pub fn from_gguf(keys: &GgufKeys<'_>, defaults: &Defaults) -> Result<ModelConfig> {
    let mut config = sizes_from_gguf(keys, defaults)?;
    config.check()?;
    let base = keys.number("rope.freq_base")?.unwrap_or(1e4);
    let scaling = keys.scaling(base, config.head_size)?.unwrap_or(RopeScaling::Linear(1.0));
    config.design.ropes = Some([Rope { base, scaling }; 2]);
    let (window, layers) = (keys.size("attention.sliding_window")?, keys.local_layers(config.layers, 0)?);
    set_window(&mut config, window.filter(|&window| window > 0), layers);
    Ok(config)
}
