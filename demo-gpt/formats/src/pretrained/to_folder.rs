//! The files that transformers loads a model from, beside those of its tokenizer.

use std::path::Path;

use anyhow::{Context, Result};
use gpt_engine::model::ModelConfig;

use super::folder::{CONFIG, WEIGHTS};
use super::source::WeightSource;
use crate::atomic::write_atomically;
use crate::families;
use crate::tensors::{Encoding, safetensors};
use crate::tokenizer::TokenizerConfig;

pub fn write_folder(
    folder: &Path,
    config: &ModelConfig,
    source: &dyn WeightSource,
    encoding: Encoding,
    tokenizer: &TokenizerConfig,
) -> Result<()> {
    let family = families::of(config).context("transformers has no class for the paper's model")?;
    let specs = ModelConfig { lora_rank: None, ..*config }.weights()?;
    write_atomically(&folder.join(WEIGHTS), |file| {
        let listed =
            specs.iter().map(|spec| (spec.name.clone(), safetensors::dtype(encoding), spec.axes.clone()));
        safetensors::write_header(file, ("format", "pt".into()), listed)?;
        specs.iter().enumerate().try_for_each(|(id, spec)| {
            source.for_rows(id, spec, &mut |values| {
                let mut bytes = Vec::new();
                encoding.encode(values, &mut bytes)?;
                Ok(file.write_all(&bytes)?)
            })
        })
    })?;
    let mut json = (family.to_json)(config);
    json["torch_dtype"] = match encoding {
        Encoding::F32 => "float32",
        Encoding::F16 => "float16",
        _ => "bfloat16",
    }
    .into();
    for key in ["bos_token_id", "eos_token_id", "pad_token_id"] {
        json[key] = tokenizer.generation.get(key).cloned().into();
    }
    write_atomically(&folder.join(CONFIG), |file| Ok(writeln!(file, "{json:#}")?))
}
