//! A subword tokenizer that needs no download: the 256 bytes, and the text's most frequent words.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

const MOST_TOKENS: usize = 2048;
/// A shorter text stays in bytes, since too few of its words come again.
const LEAST_BYTES: usize = 50_000;
const LONGEST_WORD: usize = 16;

/// Each token's bytes.
pub struct Vocabulary(Vec<Vec<u8>>);

/// A word with the space before it, a line break with its indent, or any other byte alone.
fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let is_letter = |byte: u8| byte.is_ascii_alphabetic() || !byte.is_ascii();
    let is_joined = move |&before: &u8, &byte: &u8| match before {
        b'\n' | b' ' => byte == b' ' || is_letter(byte),
        _ => is_letter(before) && is_letter(byte),
    };
    text.chunk_by(is_joined).flat_map(|word| word.chunks(LONGEST_WORD))
}

impl Vocabulary {
    pub fn learn(text: &[u8]) -> Self {
        let mut counts = BTreeMap::new();
        for word in words(text).filter(|word| word.len() > 1 && text.len() >= LEAST_BYTES) {
            *counts.entry(word).or_insert(0_usize) += 1;
        }
        let mut frequent: Vec<_> = counts.into_iter().filter(|&(_, count)| count > 1).collect();
        frequent.sort_by_key(|&(_, count)| Reverse(count));
        let bytes = (0..=u8::MAX).map(|byte| vec![byte]);
        Self(bytes.chain(frequent.into_iter().map(|(word, _)| word.into())).take(MOST_TOKENS).collect())
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }

    pub fn encode(&self, text: &[u8]) -> Vec<u32> {
        let ids: HashMap<&[u8], u32> = self.0.iter().map(Vec::as_slice).zip(0..).collect();
        let mut tokens = Vec::new();
        for word in words(text) {
            match ids.get(word) {
                Some(&id) => tokens.push(id),
                None => tokens.extend(word.iter().map(|&byte| u32::from(byte))),
            }
        }
        tokens
    }

    pub fn decode(&self, tokens: &[u32]) -> String {
        let bytes: Vec<u8> = tokens.iter().flat_map(|&token| &self.0[token as usize]).copied().collect();
        String::from_utf8_lossy(&bytes).into()
    }
}
