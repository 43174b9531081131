//! Keeping what a person typed from becoming a special token.
//!
//! A typed one gets a noncharacter after its first character. The tokenizer looks for special tokens first, and
//! takes that character out afterwards, so the text has the tokens of any other.

use std::collections::{BTreeSet, HashSet};

use anyhow::{Result, anyhow};
use tokenizers::normalizers::{Replace, Sequence};

use super::Tokenizer;

const BREAK: &str = "\u{FDD0}";

#[derive(Default)]
pub struct Specials {
    texts: HashSet<String>,
    ids: HashSet<u32>,
    firsts: BTreeSet<char>,
    lengths: BTreeSet<usize>,
}

impl Specials {
    /// Readies `tokenizer` for text that [`escape`](Self::escape) has been through.
    pub fn of(tokenizer: &mut Tokenizer) -> Result<Self> {
        let Tokenizer::File(loaded) = tokenizer else { return Ok(Self::default()) };
        let (tokenizer, mut own) = (&mut loaded.tokenizer, Self::default());
        let mut late = Vec::new();
        for (id, token) in tokenizer.get_added_tokens_decoder().into_iter().filter(|(_, token)| token.special)
        {
            own.ids.insert(id);
            own.firsts.extend(token.content.chars().next());
            own.lengths.insert(token.content.len());
            own.texts.insert(token.content.clone());
            late.extend(token.normalized.then(|| token.normalized(false)));
        }
        if !late.is_empty() {
            tokenizer.add_special_tokens(late).map_err(|error| anyhow!(error))?;
        }
        let unbreak = Replace::new(BREAK, "").map_err(|error| anyhow!(error))?.into();
        let steps = [unbreak].into_iter().chain(tokenizer.get_normalizer().cloned()).collect();
        tokenizer.with_normalizer(Some(Sequence::new(steps))).map_err(|error| anyhow!(error))?;
        Ok(own)
    }

    pub fn has(&self, id: u32) -> bool {
        self.ids.contains(&id)
    }

    pub fn escape(&self, text: &str) -> String {
        let (mut escaped, mut copied) = (String::new(), 0);
        for (place, first) in text.char_indices().filter(|(_, first)| self.firsts.contains(first)) {
            if self
                .lengths
                .iter()
                .any(|len| text.get(place..place + len).is_some_and(|word| self.texts.contains(word)))
            {
                escaped.extend([&text[copied..place + first.len_utf8()], BREAK]);
                copied = place + first.len_utf8();
            }
        }
        escaped + &text[copied..]
    }
}
