//! Gemma 3 as llama.cpp stores it.

use std::io::{Read, Seek};

use anyhow::{Context, Result, ensure};

use crate::model::{Gemma, ModelConfig};
use crate::tensors::gguf::Keys;
use crate::tensors::{Tensor, TensorFile};

/// The parts of transformers' names, and what llama.cpp has in their place.
const RENAMED: [(&str, &str); 16] = [
    ("model.embed_tokens", "token_embd"),
    ("model.norm", "output_norm"),
    ("model.layers", "blk"),
    ("input_layernorm", "attn_norm"),
    ("self_attn.q_proj", "attn_q"),
    ("self_attn.k_proj", "attn_k"),
    ("self_attn.v_proj", "attn_v"),
    ("self_attn.o_proj", "attn_output"),
    ("self_attn.q_norm", "attn_q_norm"),
    ("self_attn.k_norm", "attn_k_norm"),
    ("post_attention_layernorm", "post_attention_norm"),
    ("pre_feedforward_layernorm", "ffn_norm"),
    ("mlp.gate_proj", "ffn_gate"),
    ("mlp.up_proj", "ffn_up"),
    ("mlp.down_proj", "ffn_down"),
    ("post_feedforward_layernorm", "post_ffw_norm"),
];
/// GGUF does not record the queries' scale, and the 27B model, known by its depth, has its own.
const LAYERS_OF_27B: usize = 62;

/// The model's sizes, and each of its weights.
pub fn describe<R: Read + Seek>(file: &TensorFile<R>, keys: &Keys) -> Result<(ModelConfig, Vec<Tensor>)> {
    ensure!(
        keys.number("split.count").unwrap_or(1.0) <= 1.0,
        "it is one part of a split GGUF: join the parts with `llama-gguf-split --merge`"
    );
    let architecture = keys.text("general.architecture").context("it names no architecture")?;
    ensure!(
        architecture == "gemma3",
        "the architecture `{}` is not supported: only Gemma 3 is",
        architecture.escape_debug()
    );
    ensure!(
        file.axes("output.weight").is_none(),
        "it has an output embedding of its own, and only a tied one is supported"
    );

    let number = |key: &str| keys.number(&format!("gemma3.{key}"));
    let size = |key: &str| {
        number(key).map(|size| size as usize).with_context(|| format!("it has no key `gemma3.{key}`"))
    };
    let epsilon = number("attention.layer_norm_rms_epsilon").map_or(1e-6, |epsilon| epsilon as f32);
    ensure!(
        epsilon == crate::device::NORM_EPSILON,
        "its norms have ε = {epsilon:e}, and only 1e-6 is supported"
    );
    ensure!(number("final_logit_softcapping").unwrap_or(0.0) == 0.0, "capped logits are not supported");
    let scaling = keys.text("gemma3.rope.scaling.type").unwrap_or("none");
    ensure!(
        matches!(scaling, "none" | "linear"),
        "the rope type `{}` is not supported",
        scaling.escape_debug()
    );

    let (width, layers) = (size("embedding_length")?, size("block_count")?);
    let (heads, head_size) = (size("attention.head_count")?, size("attention.key_length")?);
    let positions = size("context_length")?.clamp(1, 1 << 20);
    let gemma = Gemma {
        kv_heads: size("attention.head_count_kv")?,
        mlp_width: size("feed_forward_length")?,
        window: size("attention.sliding_window")?,
        global_every: size("attention.sliding_window_pattern").unwrap_or(6),
        query_scalar: if layers == LAYERS_OF_27B { width as f64 / heads as f64 } else { head_size as f64 },
        local_rope_base: number("rope.freq_base_swa").unwrap_or(1e4),
        global_rope_base: number("rope.freq_base").unwrap_or(1e6),
        global_rope_factor: number("rope.scaling.factor").unwrap_or(1.0),
        positions,
    };
    let vocabulary = *file
        .axes("token_embd.weight")
        .and_then(<[_]>::first)
        .context("it has no tensor `token_embd.weight`")?;
    let config = ModelConfig {
        width,
        layers,
        heads,
        head_size,
        context: positions,
        vocabulary,
        gemma: Some(gemma),
        lora_rank: None,
    };
    config.check()?;
    let tensors = config.weights()?.into_iter().map(|spec| {
        file.tensor(
            &RENAMED.iter().fold(spec.name, |name, (from, to)| name.replacen(from, to, 1)),
            &spec.axes,
        )
    });
    Ok((config, tensors.collect::<Result<_>>()?))
}
