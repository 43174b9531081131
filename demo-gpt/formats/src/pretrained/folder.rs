//! A Hugging Face folder: `config.json`, `tokenizer.json`, and safetensors in one file or in shards.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::{self, Component, Path};

use anyhow::{Context, Result, ensure};
use gpt_engine::model::Part;
use serde::Deserialize;

use super::catalogue::{Catalogue, Form, Pretrained};
use crate::families::{self, Family};
use crate::tensors::safetensors;
use crate::text::read_small_text;
use crate::tokenizer::TOKENIZER;

pub const CONFIG: &str = "config.json";
pub const WEIGHTS: &str = "model.safetensors";
pub const INDEX: &str = "model.safetensors.index.json";
pub const ADAPTER: &str = "adapter_config.json";
const LARGEST_JSON: u64 = 16 << 20;

#[derive(Deserialize)]
struct Index {
    weight_map: BTreeMap<String, String>,
}

pub fn open(folder: &Path) -> Result<Pretrained> {
    ensure!(
        !folder.join(ADAPTER).exists(),
        "it holds an adapter ({ADAPTER}), which would be left out: merge that into its model first"
    );
    ensure!(
        folder.join(CONFIG).exists(),
        "it has no {CONFIG} and no checkpoint; a GGUF file is named by its own path"
    );
    let described = read_small_text(&folder.join(CONFIG), LARGEST_JSON)
        .and_then(|json| families::from_json(&json))
        .context(CONFIG)?;
    let family = families::of(&described.0).context("its family is not known")?;
    let open = |name: &String| {
        let path = folder.join(name);
        let open = || safetensors::open(File::open(&path)?, &path);
        open().map(|(file, _)| file).with_context(|| name.escape_debug().to_string())
    };
    let files = shards(folder, family)?.iter().map(open).collect::<Result<Vec<_>>>()?;
    let spellings = |part, layer, role| {
        let name = family.naming.name(part, layer, role)?;
        let rest = name.strip_prefix(family.prefixes[0]).unwrap_or(&name);
        let usual = (part == Part::Head).then(|| name.clone());
        Ok(usual.into_iter().chain(family.prefixes.iter().map(|prefix| format!("{prefix}{rest}"))).collect())
    };
    let tokenizer = path::absolute(folder.join(TOKENIZER))?;
    let model = Catalogue::new(files, family.is_beside_the_model)?.into_model(
        described,
        tokenizer,
        &spellings,
        &|_| Form::Same,
    )?;
    ensure!(
        model.tokenizer.exists(),
        "it has no {TOKENIZER}: `AutoTokenizer.from_pretrained(folder).save_pretrained(folder)` writes one"
    );
    Ok(model)
}

/// The safetensors shards that hold some of the text model.
pub fn shards(folder: &Path, family: &Family) -> Result<BTreeSet<String>> {
    if folder.join(WEIGHTS).exists() {
        return Ok([WEIGHTS.into()].into());
    }
    ensure!(
        folder.join(INDEX).exists(),
        "it has neither {WEIGHTS} nor {INDEX}, and only safetensors are read"
    );
    let read =
        || anyhow::Ok(serde_json::from_str::<Index>(&read_small_text(&folder.join(INDEX), LARGEST_JSON)?)?);
    let places = read().context(INDEX)?.weight_map.into_iter();
    let shards: BTreeSet<_> =
        places.filter(|(name, _)| !(family.is_beside_the_model)(name)).map(|(_, shard)| shard).collect();
    let is_inside =
        |shard: &String| Path::new(shard).components().all(|part| matches!(part, Component::Normal(_)));
    ensure!(shards.iter().all(is_inside), "{INDEX} names a file outside its folder");
    Ok(shards)
}
