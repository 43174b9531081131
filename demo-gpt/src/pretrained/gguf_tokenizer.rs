//! A GGUF file's SentencePiece vocabulary as a `tokenizer.json`.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use crate::tensors::gguf::Keys;

const SPACE: &str = "▁";
const CONTROL: f64 = 3.0;
const USER_DEFINED: f64 = 4.0;
/// Bounds the search for merges, which tries every cut of every token.
const LONGEST_TOKEN: usize = 1024;

#[derive(Serialize)]
struct File<'a> {
    #[serde(flatten)]
    stages: Value,
    model: Bpe<'a>,
}

/// Not a `Value`, which would take hundreds of megabytes for Gemma's half a million merges.
#[derive(Serialize)]
#[serde(tag = "type", rename = "BPE")]
struct Bpe<'a> {
    unk_token: Option<&'a str>,
    fuse_unk: bool,
    byte_fallback: bool,
    #[serde(serialize_with = "as_map")]
    vocab: &'a [(&'a str, usize)],
    merges: Vec<(&'a str, &'a str)>,
}

fn as_map<S: Serializer>(pairs: &[(&str, usize)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().copied())
}

pub fn tokenizer_json(keys: &Keys) -> Result<String> {
    let (stored, kinds) = (keys.texts("tokenizer.ggml.tokens"), keys.numbers("tokenizer.ggml.token_type"));
    ensure!(
        keys.text("tokenizer.ggml.model") == Some("llama") && !stored.is_empty(),
        "it holds no SentencePiece vocabulary"
    );
    ensure!(kinds.len() == stored.len(), "it has {} tokens, but {} token types", stored.len(), kinds.len());
    ensure!(
        stored.iter().all(|token| token.len() <= LONGEST_TOKEN),
        "a token is longer than {LONGEST_TOKEN} bytes"
    );
    // llama.cpp writes the runs of spaces with real spaces, and every other token with the marker.
    let tokens: Vec<_> = stored.iter().map(|token| token.replace(' ', SPACE)).collect();
    let mut ids = HashMap::new();
    let vocab: Vec<_> = tokens
        .iter()
        .map(String::as_str)
        .zip(0..)
        .filter(|&(token, id)| *ids.entry(token).or_insert(id) == id)
        .collect();

    // The vocabulary is in the order that its tokens were learnt, which is the order to merge them in.
    let mut merges = Vec::new();
    for (token, _) in &vocab {
        let first = merges.len();
        let cuts = token.char_indices().skip(1).map(|(place, _)| token.split_at(place));
        merges.extend(cuts.filter(|(left, right)| ids.contains_key(left) && ids.contains_key(right)));
        merges[first..].sort_by_key(|(left, right)| (ids[left], ids[right]));
    }
    let added =
        vocab.iter().filter(|(_, id)| [CONTROL, USER_DEFINED].contains(&kinds[*id])).map(|(token, id)| {
            json!({
                "id": id, "content": token, "special": kinds[*id] == CONTROL,
                "single_word": false, "lstrip": false, "rstrip": false, "normalized": false,
            })
        });
    let replace = |from, to| json!({ "type": "Replace", "pattern": { "String": from }, "content": to });
    let stages = json!({
        "version": "1.0",
        "added_tokens": added.collect::<Vec<_>>(),
        "normalizer": replace(" ", SPACE),
        "post_processor": ids.get("<bos>").map(|id| starting_with_bos(*id)),
        "decoder": { "type": "Sequence", "decoders": [replace(SPACE, " "), { "type": "ByteFallback" }, { "type": "Fuse" }] },
    });
    let unk_token = ids.contains_key("<unk>").then_some("<unk>");
    let model = Bpe { unk_token, fuse_unk: true, byte_fallback: true, vocab: &vocab, merges };
    Ok(serde_json::to_string(&File { stages, model })?)
}

fn starting_with_bos(id: usize) -> Value {
    let bos = json!({ "SpecialToken": { "id": "<bos>", "type_id": 0 } });
    let [first, second] = ["A", "B"].map(|text| json!({ "Sequence": { "id": text, "type_id": 0 } }));
    json!({
        "type": "TemplateProcessing",
        "single": [bos, first],
        "pair": [bos, first, bos, second],
        "special_tokens": { "<bos>": { "id": "<bos>", "ids": [id], "tokens": ["<bos>"] } },
    })
}
