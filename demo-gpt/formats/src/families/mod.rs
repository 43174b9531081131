//! The families of pretrained models. Each is one file, which maps its config and its names both ways.

mod gemma;
mod gpt2;
mod llama;
mod qwen2;
mod qwen3;

mod family;
mod gguf_keys;
mod json_keys;
pub mod stored;
mod usual;

use std::cell::RefCell;

use anyhow::{Context, Result, bail};
pub use family::{Family, GGUF_NAMING, Piece};
use gguf_keys::GgufKeys;
use gpt_engine::model::ModelConfig;
use json_keys::JsonKeys;

use crate::tensors::gguf::Keys;

/// A GGUF file belongs to the first that reads its architecture.
pub static FAMILIES: &[&Family] =
    &[&gemma::GEMMA, &llama::LLAMA, &llama::MISTRAL, &qwen2::QWEN2, &qwen3::QWEN3, &gpt2::GPT2];

/// `None` for the paper's model.
pub fn of(config: &ModelConfig) -> Option<&'static Family> {
    named(config.naming.family)
}

fn named(name: &str) -> Option<&'static Family> {
    FAMILIES.iter().copied().find(|family| family.naming.family == name)
}

fn unsupported<T>(architecture: &str, known: impl Iterator<Item = &'static str>) -> Result<T> {
    let known = known.collect::<Vec<_>>().join(", ");
    bail!("the architecture `{}` is not supported: only {known} are", architecture.escape_debug())
}

/// The model that a `config.json` describes, and what its user should know of it.
pub fn from_json(json: &str) -> Result<(ModelConfig, Vec<String>)> {
    let value: serde_json::Value = serde_json::from_str(json).context("it is not valid JSON")?;
    let kind = value["model_type"].as_str().context("it has no `model_type`")?;
    let Some(family) = FAMILIES.iter().find(|family| family.model_types.contains(&kind)) else {
        return unsupported(kind, FAMILIES.iter().flat_map(|family| family.model_types).copied());
    };
    let notes = RefCell::default();
    let keys = JsonKeys::new(&value, &notes);
    keys.refuse_the_unusual()?;
    let config = (family.from_json)(keys)?;
    config.check()?;
    Ok((config, notes.into_inner()))
}

fn unsupported_in_gguf<T>(architecture: &str) -> Result<T> {
    let readers = FAMILIES.iter().filter(|family| family.gguf.read.is_some());
    unsupported(architecture, readers.map(|family| family.gguf.architecture))
}

/// Also a family whose weights are only written to GGUF, since `export` reads its tokenizer back.
pub fn of_gguf(keys: &Keys) -> Result<&'static Family> {
    let architecture = keys.text("general.architecture").context("it names no architecture")?;
    let family = FAMILIES.iter().copied().find(|family| family.gguf.architecture == architecture);
    family.map_or_else(|| unsupported_in_gguf(architecture), Ok)
}

/// The model that a GGUF file describes. `divisors` scale RoPE's frequencies, which it keeps as a tensor.
pub fn from_gguf(
    keys: &Keys,
    vocabulary: usize,
    divisors: Option<&[f32]>,
) -> Result<(ModelConfig, Vec<String>)> {
    let gguf = &of_gguf(keys)?.gguf;
    let Some(read) = gguf.read else { return unsupported_in_gguf(gguf.architecture) };
    let keys = GgufKeys::new(keys, gguf.architecture, vocabulary, divisors);
    let config = read(&keys)?;
    config.check()?;
    Ok((config, keys.finish()?))
}
