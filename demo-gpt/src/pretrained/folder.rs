//! A Hugging Face folder: `config.json`, `tokenizer.json`, and safetensors in one file or in shards.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::{self, Path};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::{Pretrained, Source, config};
use crate::data::{TokenizerChoice, read_small_text};
use crate::tensors::safetensors;

pub const CONFIG: &str = "config.json";
pub const WEIGHTS: &str = "model.safetensors";
const INDEX: &str = "model.safetensors.index.json";
const LARGEST_JSON: u64 = 16 << 20;
/// What stands for `model.` in a text model's names, and in the two spellings of a model that also sees.
const PREFIXES: [&str; 3] = ["model.", "language_model.model.", "model.language_model."];

#[derive(Deserialize)]
struct Index {
    weight_map: BTreeMap<String, String>,
}

pub fn open(folder: &Path) -> Result<Pretrained> {
    ensure!(
        folder.join(CONFIG).exists(),
        "it has no {CONFIG} and no checkpoint; a GGUF file is named by its own path"
    );
    let config = read_small_text(&folder.join(CONFIG), LARGEST_JSON)
        .and_then(|json| config::from_json(&json))
        .context(CONFIG)?;
    let open = |name: &String| {
        let path = folder.join(name);
        let open = || safetensors::open(File::open(&path)?, &path);
        open().map(|(file, _)| file).with_context(|| name.escape_debug().to_string())
    };
    let files = shards(folder)?.iter().map(open).collect::<Result<Vec<_>>>()?;
    let tensors = config.weights()?.into_iter().map(|spec| {
        let names = PREFIXES.map(|prefix| spec.name.replacen("model.", prefix, 1));
        let found = names
            .iter()
            .find_map(|name| Some((files.iter().position(|file| file.axes(name).is_some())?, name)));
        let (place, name) = found.with_context(|| format!("it has no tensor `{}`", spec.name))?;
        Ok((place, files[place].tensor(name, &spec.axes)?))
    });
    let (tensors, tokenizer) = (tensors.collect::<Result<_>>()?, folder.join("tokenizer.json"));
    ensure!(tokenizer.exists(), "it has no tokenizer.json");
    let tokenizer = TokenizerChoice::File(path::absolute(tokenizer)?);
    Ok(Pretrained { config, tokenizer, source: Source::Folder(files, tensors) })
}

/// Those that hold some of the text model.
fn shards(folder: &Path) -> Result<BTreeSet<String>> {
    if folder.join(WEIGHTS).exists() {
        return Ok([WEIGHTS.into()].into());
    }
    ensure!(folder.join(INDEX).exists(), "it has neither {WEIGHTS} nor {INDEX}");
    let read =
        || anyhow::Ok(serde_json::from_str::<Index>(&read_small_text(&folder.join(INDEX), LARGEST_JSON)?)?);
    let places = read().context(INDEX)?.weight_map.into_iter();
    Ok(places
        .filter(|(name, _)| !name.contains("vision_tower") && !name.contains("multi_modal"))
        .map(|(_, shard)| shard)
        .collect())
}
