//! A GGUF file's vocabulary as a `tokenizer.json`.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use super::stages::{self, SPACE, Splitter};
use crate::families::{Family, Piece};
use crate::tensors::gguf::Keys;

/// Bounds the search for merges, which tries every cut of every token.
const LONGEST_TOKEN: usize = 1024;
/// Real vocabularies have two or three. A made-up one could have hundreds, each as long as its token.
const MOST_MERGES_A_TOKEN: usize = 16;

#[derive(Serialize)]
struct File<'a> {
    #[serde(flatten)]
    stages: Value,
    model: Bpe<'a>,
}

/// Not a `Value`, which would take hundreds of megabytes for half a million merges.
#[derive(Serialize)]
#[serde(tag = "type", rename = "BPE")]
struct Bpe<'a> {
    unk_token: Option<&'a str>,
    fuse_unk: bool,
    byte_fallback: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    ignore_merges: bool,
    #[serde(serialize_with = "as_map")]
    vocab: &'a [(&'a str, usize)],
    merges: Vec<(&'a str, &'a str)>,
}

fn as_map<S: Serializer>(pairs: &[(&str, usize)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().copied())
}

/// The token that `tokenizer.ggml.KIND_token_id` names, and its id.
pub fn marked_token<'a>(keys: &'a Keys, kind: &str) -> Option<(&'a str, usize)> {
    let id = keys.number(&format!("tokenizer.ggml.{kind}_token_id")).filter(|id| *id >= 0.0)? as usize;
    Some((keys.texts("tokenizer.ggml.tokens")?.get(id)?, id))
}

pub fn tokenizer_json(keys: &Keys, family: &Family) -> Result<String> {
    let splitter = match keys.text("tokenizer.ggml.model").context("it holds no vocabulary")? {
        "llama" => None,
        "gpt2" => Some(Splitter::named(
            keys.text("tokenizer.ggml.pre")
                .context("it has no key `tokenizer.ggml.pre`, so its words cannot be told apart")?,
        )?),
        other => bail!("`tokenizer.ggml.model` is `{}`, which is not supported", other.escape_debug()),
    };
    let stored = keys.texts("tokenizer.ggml.tokens").context("it holds no vocabulary")?;
    let (count, scores) = (stored.iter().len(), keys.numbers("tokenizer.ggml.scores").unwrap_or_default());
    let mut kinds = kinds(keys)?;
    ensure!(kinds.len() == count, "it has {count} tokens, but {} token types", kinds.len());
    ensure!([0, count].contains(&scores.len()), "it has {count} tokens, but {} scores", scores.len());
    ensure!(
        stored.iter().all(|token| token.len() <= LONGEST_TOKEN),
        "a token is longer than {LONGEST_TOKEN} bytes"
    );
    if splitter.is_none() {
        (family.gguf.mend_pieces)(&mut kinds, scores);
    }

    // llama.cpp writes SentencePiece's runs of spaces with real spaces, and every other token with the marker.
    let tokens: Vec<_> =
        stored.iter().map(|token| token.replace(' ', if splitter.is_none() { SPACE } else { " " })).collect();
    let mut ids = HashMap::new();
    let vocab: Vec<_> = tokens
        .iter()
        .map(String::as_str)
        .zip(0..)
        .filter(|&(token, id)| *ids.entry(token).or_insert(id) == id)
        .collect();
    let flag = |key: &str| keys.number(&format!("tokenizer.ggml.{key}")).map(|flag| flag != 0.0);
    let (mut stages, merges) = match splitter {
        Some(splitter) => (splitter.stages(), listed_merges(keys)?),
        None => {
            let adds_space = flag("add_space_prefix").unwrap_or(family.gguf.adds_space);
            (stages::sentence_piece(adds_space), merges_by_score(&vocab, &ids, &kinds, scores)?)
        }
    };

    let is_added = |id: usize| matches!(kinds[id], Piece::Unknown | Piece::Control | Piece::Given);
    let added = vocab.iter().filter(|(_, id)| is_added(*id)).map(|(token, id)| {
        json!({
            "id": id, "content": token, "special": kinds[*id] != Piece::Given,
            "single_word": false, "lstrip": false, "rstrip": false, "normalized": false,
        })
    });
    let takes_whole_words = splitter.is_some_and(|splitter| splitter.takes_whole_words);
    let usual_start = family.version_1.as_ref().and_then(|own| Some((own.marks[0], *ids.get(own.marks[0])?)));
    let start = marked_token(keys, "bos")
        .or(usual_start)
        .filter(|_| flag("add_bos_token").unwrap_or(splitter.is_none() || takes_whole_words));
    stages["version"] = json!("1.0");
    stages["added_tokens"] = added.collect();
    stages["post_processor"] = json!(start.map(|(token, id)| stages::starting_with(token, id)));
    let falls_back = splitter.is_none();
    let unk_token = (falls_back && ids.contains_key("<unk>")).then_some("<unk>");
    let model = Bpe {
        unk_token,
        fuse_unk: falls_back,
        byte_fallback: falls_back,
        ignore_merges: takes_whole_words,
        vocab: &vocab,
        merges,
    };
    Ok(serde_json::to_string(&File { stages, model })?)
}

fn kinds(keys: &Keys) -> Result<Vec<Piece>> {
    use Piece::*;
    let kind = |&number: &f64| {
        let found = [Learnt, Unknown, Control, Given, Unused, Byte]
            .into_iter()
            .find(|kind| f64::from(*kind as u8) == number);
        found.with_context(|| format!("a token has the type {number}"))
    };
    keys.numbers("tokenizer.ggml.token_type").unwrap_or_default().iter().map(kind).collect()
}

fn listed_merges(keys: &Keys) -> Result<Vec<(&str, &str)>> {
    let merges = keys.texts("tokenizer.ggml.merges").context("it has no key `tokenizer.ggml.merges`")?;
    merges.iter().map(|merge| merge.split_once(' ').context("a merge does not have two parts")).collect()
}

/// SentencePiece joins the pair that gives the token of the highest score. Given tokens have none, and go first.
fn merges_by_score<'a>(
    vocab: &[(&'a str, usize)],
    ids: &HashMap<&str, usize>,
    kinds: &[Piece],
    scores: &[f64],
) -> Result<Vec<(&'a str, &'a str)>> {
    let score = |id: usize| {
        scores
            .get(id)
            .map_or(0.0, |&score| if kinds[id] == Piece::Learnt { score + 0.0 } else { f64::INFINITY })
    };
    let (mut ranked, mut merges) = (vocab.to_vec(), Vec::new());
    ranked.sort_by(|(_, one), (_, other)| score(*other).total_cmp(&score(*one)));
    for (token, _) in ranked {
        let first = merges.len();
        let cuts = token.char_indices().skip(1).map(|(place, _)| token.split_at(place));
        merges.extend(cuts.filter(|(left, right)| ids.contains_key(left) && ids.contains_key(right)));
        merges[first..].sort_by_key(|(left, right)| (ids[left], ids[right]));
        ensure!(merges.len() <= MOST_MERGES_A_TOKEN * vocab.len(), "its vocabulary has too many merges");
    }
    Ok(merges)
}
