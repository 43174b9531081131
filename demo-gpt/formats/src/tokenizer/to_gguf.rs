//! A `tokenizer.json` as the keys of a GGUF file.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::Value;

use super::Tokenizer;
use super::stages::{SPACE, Splitter};
use crate::families::Piece;
use crate::tensors::gguf_writer::Header;

#[derive(Deserialize)]
struct File {
    model: Model,
    #[serde(default)]
    pre_tokenizer: Value,
}

#[derive(Deserialize)]
struct Model {
    #[serde(default)]
    byte_fallback: bool,
    #[serde(default)]
    ignore_merges: bool,
    unk_token: Option<String>,
    merges: Option<Vec<Merge>>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Merge {
    Joined(String),
    Parts(String, String),
}

impl Merge {
    fn joined_by(&self, between: &str) -> String {
        match self {
            Self::Joined(both) => both.replacen(' ', between, 1),
            Self::Parts(left, right) => [left, between, right].concat(),
        }
    }
}

/// A token for each of the model's `rows`, and how they merge. llama.cpp puts a space before a text and after each special
/// token, or at neither place, so `has_template` says which of the two has to be right.
pub fn add_vocabulary(
    header: &mut Header,
    tokenizer: &Tokenizer,
    rows: usize,
    has_template: bool,
) -> Result<()> {
    let loaded = tokenizer.loaded().context("GGUF needs a tokenizer.json")?;
    let File { model, pre_tokenizer } = serde_json::from_str(&loaded.files.json)?;
    let merges = model.merges.context("GGUF can hold only a BPE tokenizer here")?;
    let added = loaded.tokenizer.get_added_tokens_decoder();
    let token = |id: u32| match (loaded.tokenizer.id_to_token(id), added.get(&id)) {
        (None, _) => (format!("[PAD{id}]"), Piece::Unused),
        (Some(token), _) if model.byte_fallback && model.unk_token.as_ref() == Some(&token) => {
            (token, Piece::Unknown)
        }
        (Some(token), _) if model.byte_fallback && token.len() == 6 && token.starts_with("<0x") => {
            (token, Piece::Byte)
        }
        // The tokenizer gives such a token as its normalizer spells it.
        (Some(_), Some(added)) => {
            (added.content.clone(), if added.special { Piece::Control } else { Piece::Given })
        }
        (Some(token), None) => (token, Piece::Learnt),
    };
    let (mut tokens, kinds): (Vec<_>, Vec<_>) = (0..rows as u32).map(token).unzip();
    if model.byte_fallback {
        // A token's score is the rank of the first merge that makes it.
        let ranks: HashMap<_, _> =
            merges.iter().enumerate().rev().map(|(rank, merge)| (merge.joined_by(""), rank)).collect();
        let scores = tokens.iter().map(|token| -(*ranks.get(token).unwrap_or(&merges.len()) as f32));
        header.floats("tokenizer.ggml.scores", &scores.collect::<Vec<_>>());
        let before = Vec::from_iter(has_template.then(|| tokenizer.end_token()));
        let first = tokenizer
            .encode(&(tokenizer.decode(&before)? + "0"))?
            .get(before.len())
            .and_then(|&id| loaded.tokenizer.id_to_token(id));
        header.flag("tokenizer.ggml.add_space_prefix", first.is_some_and(|token| token.starts_with(SPACE)));
        header.text("tokenizer.ggml.model", "llama").text("tokenizer.ggml.pre", "default");
        // llama.cpp looks for a given token in the text as it was typed.
        let given = tokens.iter_mut().zip(&kinds).filter(|(_, kind)| **kind == Piece::Given);
        given.for_each(|(token, _)| *token = token.replace(SPACE, " "));
    } else {
        ensure!(!merges.is_empty(), "the tokenizer has no merges");
        header
            .text("tokenizer.ggml.model", "gpt2")
            .text("tokenizer.ggml.pre", Splitter::of(&pre_tokenizer, model.ignore_merges)?.names[0]);
        header.texts(
            "tokenizer.ggml.merges",
            &merges.iter().map(|merge| merge.joined_by(" ")).collect::<Vec<_>>(),
        );
    }
    header.texts("tokenizer.ggml.tokens", &tokens);
    header.integers("tokenizer.ggml.token_type", &kinds.iter().map(|kind| *kind as i32).collect::<Vec<_>>());
    if let Some(id) = kinds.iter().position(|kind| *kind == Piece::Unknown) {
        header.size("tokenizer.ggml.unknown_token_id", id);
    }
    Ok(())
}
