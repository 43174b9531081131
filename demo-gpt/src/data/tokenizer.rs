//! Bytes, GPT-2's tokenizer, or a Hugging Face `tokenizer.json`.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail};
use serde::{Deserialize, Serialize};

use crate::tensors::gguf;

pub const GPT2_VOCABULARY: usize = 50_257;
const GPT2_END_OF_TEXT: u32 = 50_256;
const LARGEST_FILE: u64 = 256 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TokenizerChoice {
    Bytes,
    Gpt2,
    File(PathBuf),
}

impl FromStr for TokenizerChoice {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "bytes" => Ok(Self::Bytes),
            "gpt2" => Ok(Self::Gpt2),
            path if path.ends_with(".json") => Ok(Self::File(path.into())),
            _ => Err("expected bytes, gpt2, or the path of a tokenizer.json".into()),
        }
    }
}

impl fmt::Display for TokenizerChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bytes => f.write_str("bytes"),
            Self::Gpt2 => f.write_str("gpt2"),
            Self::File(path) => path.display().fmt(f),
        }
    }
}

/// What a shard records of the tokenizer that wrote it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenizerId {
    Bytes,
    Gpt2,
    /// The CRC-32 of the file.
    File(u32),
}

/// The file itself, or what a GGUF file's vocabulary comes to.
pub fn read_tokenizer_json(path: &Path) -> Result<String> {
    if gguf::is_gguf(path) {
        crate::pretrained::tokenizer_json(&gguf::open(std::fs::File::open(path)?, path)?.1)
    } else {
        super::read_small_text(path, LARGEST_FILE)
    }
}

pub enum Tokenizer {
    Bytes,
    Gpt2(Box<tiktoken_rs::CoreBPE>),
    File { tokenizer: Box<tokenizers::Tokenizer>, checksum: u32, vocabulary: usize },
}

impl Tokenizer {
    pub fn open(choice: &TokenizerChoice) -> Result<Self> {
        match choice {
            TokenizerChoice::Bytes => Ok(Self::Bytes),
            TokenizerChoice::Gpt2 => Ok(Self::Gpt2(Box::new(tiktoken_rs::r50k_base()?))),
            TokenizerChoice::File(path) => read_tokenizer_json(path)
                .and_then(|json| Self::from_json(&json))
                .with_context(|| format!("cannot use {} as a tokenizer", path.display())),
        }
    }

    pub fn from_json(json: &str) -> Result<Self> {
        let mut tokenizer = tokenizers::Tokenizer::from_str(json).map_err(|error| anyhow!(error))?;
        // A file saved for batched inference would otherwise cut every piece short, or pad it.
        tokenizer.with_padding(None).with_truncation(None).map_err(|error| anyhow!(error))?;
        let vocabulary =
            tokenizer.get_vocab(true).into_values().max().context("its vocabulary is empty")? as usize + 1;
        let mut checksum = flate2::Crc::new();
        checksum.update(json.as_bytes());
        Ok(Self::File { tokenizer: Box::new(tokenizer), checksum: checksum.sum(), vocabulary })
    }

    pub fn id(&self) -> TokenizerId {
        match self {
            Self::Bytes => TokenizerId::Bytes,
            Self::Gpt2(_) => TokenizerId::Gpt2,
            Self::File { checksum, .. } => TokenizerId::File(*checksum),
        }
    }

    pub fn vocabulary(&self) -> usize {
        match self {
            Self::Bytes => 256,
            Self::Gpt2(_) => GPT2_VOCABULARY,
            Self::File { vocabulary, .. } => *vocabulary,
        }
    }

    pub fn encode(&self, text: &str) -> Result<Vec<u32>> {
        match self {
            Self::Bytes => Ok(text.bytes().map(u32::from).collect()),
            Self::Gpt2(encoder) => {
                Ok(encoder.encode(text, &Default::default()).map_err(|error| anyhow!("{error}"))?.0)
            }
            Self::File { tokenizer, .. } => {
                Ok(tokenizer.encode_fast(text, false).map_err(|error| anyhow!(error))?.get_ids().into())
            }
        }
    }

    /// Refuses an id that the model lacks. Gemma's tokenizer has one for images, which its text models do not.
    pub fn check_ids(&self, tokens: &[u32], vocabulary: usize) -> Result<()> {
        match tokens.iter().find(|&&token| token as usize >= vocabulary) {
            Some(&id) => bail!(
                "the token {:?} has id {id}, outside the model's vocabulary of {vocabulary}",
                self.decode(&[id])?
            ),
            None => Ok(()),
        }
    }

    fn special(&self, names: &[&str]) -> Option<u32> {
        let Self::File { tokenizer, .. } = self else { return None };
        names.iter().find_map(|name| tokenizer.token_to_id(name))
    }

    fn end_of_text(&self) -> Option<u32> {
        match self {
            Self::Gpt2(_) => Some(GPT2_END_OF_TEXT),
            _ => self.special(&["<|endoftext|>", "<|end_of_text|>", "<eos>", "</s>"]),
        }
    }

    /// What stands between two documents: the end-of-text token, or for want of one a line end.
    pub fn separator(&self) -> Result<Vec<u32>> {
        self.end_of_text().map_or_else(|| self.encode("\n"), |token| Ok(vec![token]))
    }

    /// What Gemma expects before any text.
    pub fn start_token(&self) -> Option<u32> {
        self.special(&["<bos>"])
    }

    /// What follows an answer. Among bytes it is zero, which no text holds.
    pub fn end_token(&self) -> u32 {
        self.end_of_text().unwrap_or(0)
    }

    /// Bytes that are not UTF-8 become U+FFFD.
    pub fn decode(&self, tokens: &[u32]) -> Result<String> {
        let bytes = match self {
            Self::Bytes => tokens.iter().map(|&token| token as u8).collect(),
            Self::Gpt2(encoder) => encoder.decode_bytes(tokens).map_err(|error| anyhow!("{error}"))?,
            Self::File { tokenizer, .. } => {
                tokenizer.decode(tokens, false).map_err(|error| anyhow!(error))?.into_bytes()
            }
        };
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }
}
