//! Learning a byte-level BPE vocabulary, of the kind that GPT-2 has.

use anyhow::{Result, anyhow};
use tokenizers::models::TrainerWrapper;
use tokenizers::models::bpe::{BPE, BpeTrainer};
use tokenizers::pre_tokenizers::byte_level::ByteLevel;
use tokenizers::{AddedToken, Tokenizer};

use super::files::TokenizerFiles;
use crate::text::pieces;

/// Every byte and the end-of-text token come first.
pub const SIZES: std::ops::RangeInclusive<usize> = 257..=1 << 20;
/// Merging takes time in the square of a word's length, and a file may be one word.
const LONGEST_WORD: usize = 256;

/// At most `size` tokens, as a short text may have too few pairs. The same text gives the same file.
pub fn learn(text: &str, size: usize) -> Result<TokenizerFiles> {
    let (mut tokenizer, bytes) =
        (Tokenizer::new(BPE::default()), ByteLevel::default().add_prefix_space(false));
    tokenizer.with_pre_tokenizer(Some(bytes)).with_decoder(Some(bytes));
    let trainer = BpeTrainer::builder()
        .vocab_size(size)
        .min_frequency(2)
        .initial_alphabet(ByteLevel::alphabet().into_iter().collect())
        .special_tokens(vec![AddedToken::from("<|endoftext|>", true)])
        .show_progress(false);
    let is_words = |piece: &&str| piece.split_whitespace().all(|word| word.len() <= LONGEST_WORD);
    let parts =
        pieces(text).flat_map(|piece| cut(piece, if is_words(&piece) { piece.len() } else { LONGEST_WORD }));
    let json = tokenizer
        .train(&mut TrainerWrapper::from(trainer.build()), parts)
        .and_then(|own| own.to_string(false));
    Ok(TokenizerFiles { json: json.map_err(|error| anyhow!(error))?, config: None })
}

fn cut(mut text: &str, bytes: usize) -> impl Iterator<Item = &str> + Send {
    std::iter::from_fn(move || {
        let part;
        (part, text) = text.split_at(text.floor_char_boundary(bytes));
        Some(part).filter(|part| !part.is_empty())
    })
}
