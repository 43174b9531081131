//! A model as llama.cpp stores it.

use std::io::{Read, Seek};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use gpt_engine::model::{Biases, ModelConfig, Part, Role, WeightSpec};

use super::catalogue::{Catalogue, Form, Pretrained};
use crate::families::{self, Family, GGUF_NAMING};
use crate::tensors::TensorFile;
use crate::tensors::gguf::Keys;

pub const DIVISORS: &str = "rope_freqs.weight";

/// The context of a model whose `context_length` had to be cut to its sliding window.
pub const WHOLE_CONTEXT: &str = "smallbatch.context_length";

pub fn form(family: &Family, config: &ModelConfig, spec: &WeightSpec) -> Form {
    match (spec.role, spec.part) {
        // GGUF stores the whole factor, and not its distance from one.
        (Role::NormWeight, _) => Form::Shifted(config.design.norm.norm_weights.offset()),
        (_, Part::Query | Part::Key) if family.gguf.interleaves => {
            Form::Interleaved { head_size: config.head_size, row_len: spec.inputs() }
        }
        _ => Form::Same,
    }
}

/// `path` is where its tokenizer will be read from.
pub fn from_gguf<R: Read + Seek>(file: TensorFile<R>, keys: &Keys, path: PathBuf) -> Result<Pretrained<R>> {
    ensure!(
        keys.number("split.count").unwrap_or(1.0) <= 1.0,
        "it is one part of a split GGUF: join the parts with `llama-gguf-split --merge`"
    );
    ensure!(keys.text("general.type") != Some("adapter"), "it holds an adapter, and not a model");
    let family = families::of_gguf(keys)?;
    let embedding = GGUF_NAMING.name(Part::Embedding, 0, Role::Embedding)?;
    let vocabulary = *file
        .axes(&embedding)
        .and_then(<[_]>::first)
        .with_context(|| format!("it has no tensor `{embedding}`"))?;
    let (mut config, notes) = families::from_gguf(keys, vocabulary, divisors(&file)?.as_deref())?;

    if let Some(context) = keys.number(WHOLE_CONTEXT) {
        (config.context, config.design.positions) = (context as usize, Some(context as usize));
        config.check()?;
    }
    // The biases that its `config.json` could say, so that it can be written back.
    let has_bias = |part| GGUF_NAMING.name(part, 0, Role::Bias).is_ok_and(|name| file.axes(&name).is_some());
    let mut biased = config;
    biased.design.biases =
        Biases { qkv: has_bias(Part::Query), out: has_bias(Part::Out), mlp: has_bias(Part::Up) };
    let own = families::of(&config).context("its family is not known")?;
    config.design.biases = families::from_json(&(own.to_json)(&biased).to_string())?.0.design.biases;

    let spellings = |part, layer, role| Ok(vec![GGUF_NAMING.name(part, layer, role)?]);
    let catalogue =
        Catalogue::new(vec![file], |name| name == DIVISORS || (family.is_beside_the_model)(name))?;
    catalogue.into_model((config, notes), path, &spellings, &|spec| form(family, &config, spec))
}

fn divisors<R: Read + Seek>(file: &TensorFile<R>) -> Result<Option<Vec<f32>>> {
    let Some(axes) = file.axes(DIVISORS) else { return Ok(None) };
    let mut divisors = vec![0.0; axes.first().map_or(0, |&len| len.min(1 << 11))];
    file.read_values(&file.tensor(DIVISORS, &[divisors.len()])?, 0, &mut divisors)?;
    Ok(Some(divisors))
}
