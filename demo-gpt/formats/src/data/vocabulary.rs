//! The tokenizer for a data set, which under `bpe:N` is learnt from it.

use std::fmt;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;

use super::corpus::Source;
use super::source::{Encoder, is_token_file};
use crate::options::TextOptions;
use crate::tokenizer::{Tokenizer, TokenizerChoice, learn_bpe};

/// The vocabulary comes from the start of the text, and more would change little.
const MOST_BYTES: usize = 64 << 20;

/// Ends the reading early.
#[derive(Debug)]
struct Enough;

impl fmt::Display for Enough {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("enough text has been read")
    }
}

pub fn tokenizer_for(
    choice: &TokenizerChoice,
    source: Source<'_>,
    options: &TextOptions,
) -> Result<Tokenizer> {
    let TokenizerChoice::Bpe(size) = *choice else { return Tokenizer::open(choice, None) };
    let (mut encoder, mut text) = (Encoder::new(&Tokenizer::Bytes, options)?, Vec::new());
    let mut sink = |bytes: &[u32]| {
        text.extend(bytes.iter().map(|&byte| byte as u8));
        if text.len() < MOST_BYTES { Ok(()) } else { Err(anyhow::Error::msg(Enough)) }
    };
    let read = match source {
        Source::Text { name, bytes } => encoder.encode(bytes, name.as_ref(), &mut sink),
        Source::Files(files) => files.iter().try_for_each(|file| {
            let name = file.display();
            ensure!(!is_token_file(file), "{name} holds tokens already, and {choice} is learnt from text");
            ensure!(file.is_file(), "{name} is read twice under {choice}, so it must be a file");
            encoder.encode_file(file, &ProgressBar::hidden(), &mut sink)
        }),
    };
    read.or_else(|error| error.downcast().map(|Enough| ()))?;
    Tokenizer::of_files(learn_bpe(&String::from_utf8_lossy(&text), size)?, None)
}
