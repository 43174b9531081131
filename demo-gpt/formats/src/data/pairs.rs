//! Prompts and their answers, from JSON Lines or a JSON array.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::ops::ControlFlow;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::json_lines::{self, Object};
use crate::text::open_text;

const USUAL_FIELDS: [[&str; 2]; 3] =
    [["problem", "solution"], ["question", "answer"], ["prompt", "completion"]];
const MOST_BYTES: u64 = 1 << 30;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fields {
    pub prompt_field: Option<String>,
    pub answer_field: Option<String>,
}

pub struct Pair {
    pub prompt: String,
    pub answer: String,
}

impl Fields {
    fn pair(&self, object: Object) -> Result<Pair> {
        let given = [&self.prompt_field, &self.answer_field];
        let candidates =
            USUAL_FIELDS.map(|usual| [0, 1].map(|side| given[side].as_deref().unwrap_or(usual[side])));
        let Some(names) = candidates.iter().find(|names| names.iter().all(|name| object.contains_key(*name)))
        else {
            let mut wanted = candidates.map(|names| names.join("/")).to_vec();
            wanted.dedup();
            let (wanted, found) = (wanted.join(" or "), json_lines::field_names(&object));
            bail!(
                "it does not have the fields {wanted}: choose among {found} with --prompt-field and --answer-field"
            );
        };
        let [prompt, answer] = names.map(|name| match &object[name] {
            Value::String(text) => Ok(text.clone()),
            Value::Number(number) => Ok(number.to_string()),
            _ => bail!("the field `{name}` is not a string"),
        });
        Ok(Pair { prompt: prompt?, answer: answer? })
    }
}

/// The first `most` pairs of these files. Reading stops there, unless a file is one JSON array.
pub fn read_files(
    files: &[PathBuf],
    fields: &Fields,
    encoding: Option<&str>,
    most: usize,
) -> Result<Vec<Pair>> {
    let mut pairs = Vec::new();
    for path in files {
        let read = || read(BufReader::new(File::open(path)?), fields, encoding, most - pairs.len());
        pairs.extend(read().with_context(|| path.display().to_string())?);
    }
    Ok(pairs)
}

pub fn read(source: impl BufRead, fields: &Fields, encoding: Option<&str>, most: usize) -> Result<Vec<Pair>> {
    if most == 0 {
        return Ok(Vec::new());
    }
    let mut text = open_text(source, encoding)?.take(MOST_BYTES + 1);
    let pairs = if text.fill_buf()?.trim_ascii_start().starts_with(b"[") {
        read_array(&mut text, fields, most)
    } else {
        let mut pairs = Vec::new();
        let take = |pair| {
            pairs.push(pair);
            Ok(if pairs.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        };
        json_lines::read(&mut text, |object| fields.pair(object), take).map(|()| pairs)
    };
    ensure!(
        text.limit() > 0,
        "it holds more than the limit of 1 GiB: take fewer with --examples, from JSON Lines"
    );
    pairs
}

fn read_array(text: impl Read, fields: &Fields, most: usize) -> Result<Vec<Pair>> {
    let items: Vec<Value> =
        serde_json::from_str(&std::io::read_to_string(text)?).context("it is not a valid JSON array")?;
    let pair = |item| match item {
        Value::Object(object) => fields.pair(object),
        _ => bail!("it is not a JSON object"),
    };
    (1..)
        .zip(items)
        .take(most)
        .map(|(number, item)| pair(item).with_context(|| format!("item {number}")))
        .collect()
}
