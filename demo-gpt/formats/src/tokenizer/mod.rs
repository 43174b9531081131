//! Bytes, GPT-2's tokenizer, a Hugging Face `tokenizer.json`, or one that is learnt from the text.

mod bpe;
mod files;
mod from_gguf;
mod stages;
mod to_gguf;
mod typed;

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail};
pub use bpe::learn as learn_bpe;
pub use files::{NAMED_TEMPLATES, TOKENIZER, TOKENIZER_FILES, TokenizerConfig, TokenizerFiles};
use serde::{Deserialize, Serialize};
pub use to_gguf::add_vocabulary;
use tokenizers::Decoder;
pub use typed::Specials;

use crate::families::Family;
use crate::panics::contain;
use crate::tensors::gguf::Texts;

pub const GPT2_VOCABULARY: usize = 50_257;
const GPT2_END_OF_TEXT: u32 = 50_256;
const ENDS_OF_TEXT: [&str; 4] = ["<|endoftext|>", "<|end_of_text|>", "<eos>", "</s>"];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TokenizerChoice {
    Bytes,
    Gpt2,
    /// Of at most so many tokens, learnt from the training text. A run keeps it as a file.
    Bpe(usize),
    File(PathBuf),
}

impl FromStr for TokenizerChoice {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "bytes" => Ok(Self::Bytes),
            "gpt2" => Ok(Self::Gpt2),
            path if path.ends_with(".json") => Ok(Self::File(path.into())),
            _ => {
                let size = text
                    .strip_prefix("bpe:")
                    .ok_or("expected bytes, gpt2, bpe:N, or the path of a tokenizer.json")?;
                let size = crate::units::parse_count(size).ok().and_then(|size| size.try_into().ok());
                let refusal = || format!("N must be from {} to {}", bpe::SIZES.start(), bpe::SIZES.end());
                size.filter(|size| bpe::SIZES.contains(size)).map(Self::Bpe).ok_or_else(refusal)
            }
        }
    }
}

impl fmt::Display for TokenizerChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bytes => f.write_str("bytes"),
            Self::Gpt2 => f.write_str("gpt2"),
            Self::Bpe(size) => write!(f, "bpe:{size}"),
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

pub enum Tokenizer {
    Bytes,
    Gpt2(Box<tiktoken_rs::CoreBPE>),
    File(Box<Loaded>),
}

pub struct Loaded {
    tokenizer: tokenizers::Tokenizer,
    pub files: TokenizerFiles,
    checksum: u32,
    vocabulary: usize,
    start: Vec<u32>,
    end: Option<u32>,
}

impl Tokenizer {
    /// `family` is that of the model, if it was pretrained.
    pub fn open(choice: &TokenizerChoice, family: Option<&Family>) -> Result<Self> {
        match choice {
            TokenizerChoice::Bytes => Ok(Self::Bytes),
            TokenizerChoice::Gpt2 => Ok(Self::Gpt2(Box::new(tiktoken_rs::r50k_base()?))),
            TokenizerChoice::Bpe(_) => bail!("the run learnt its vocabulary, and its {TOKENIZER} is missing"),
            TokenizerChoice::File(path) => Self::of_files(TokenizerFiles::open(path, family)?, family)
                .with_context(|| format!("cannot use {} as a tokenizer", path.display())),
        }
    }

    pub fn of_files(mut files: TokenizerFiles, family: Option<&Family>) -> Result<Self> {
        let mut tokenizer = contain(|| tokenizers::Tokenizer::from_str(&files.json))?;
        // A file saved for batched inference would otherwise cut every piece short, or pad it.
        tokenizer.with_padding(None).with_truncation(None).map_err(|error| anyhow!(error))?;
        contain(|| tokenizer.encode("0", true)).context("its post-processor cannot be applied")?;
        let vocabulary =
            tokenizer.get_vocab(true).into_values().max().context("its vocabulary is empty")? as usize + 1;
        let checksum = crate::checksum::of_bytes(files.json.as_bytes());

        let marks = family.and_then(|family| family.version_1.as_ref()).map(|own| own.marks);
        let [start, end] = [0, 1].map(|side| marks.and_then(|marks| tokenizer.token_to_id(marks[side])));
        let (start, end) = match &mut files.config {
            Some(config) => {
                config.resolve(&tokenizer)?;
                let own_end = config.token("eos").and_then(|token| tokenizer.token_to_id(token));
                (start.map_or_else(|| added_before(&tokenizer), |start| Ok(vec![start]))?, end.or(own_end))
            }
            None => {
                let mut ends = ENDS_OF_TEXT.into_iter();
                (
                    Vec::from_iter(tokenizer.token_to_id("<bos>")),
                    ends.find_map(|name| tokenizer.token_to_id(name)),
                )
            }
        };
        Ok(Self::File(Box::new(Loaded { tokenizer, files, checksum, vocabulary, start, end })))
    }

    fn loaded(&self) -> Option<&Loaded> {
        if let Self::File(loaded) = self { Some(loaded) } else { None }
    }

    pub fn files(&self) -> Option<&TokenizerFiles> {
        self.loaded().map(|loaded| &loaded.files)
    }

    pub fn config(&self) -> Option<&TokenizerConfig> {
        self.files()?.config.as_ref()
    }

    pub fn config_mut(&mut self) -> Option<&mut TokenizerConfig> {
        if let Self::File(loaded) = self { loaded.files.config.as_mut() } else { None }
    }

    pub fn id(&self) -> TokenizerId {
        match self {
            Self::Bytes => TokenizerId::Bytes,
            Self::Gpt2(_) => TokenizerId::Gpt2,
            Self::File(loaded) => TokenizerId::File(loaded.checksum),
        }
    }

    pub fn vocabulary(&self) -> usize {
        match self {
            Self::Bytes => 256,
            Self::Gpt2(_) => GPT2_VOCABULARY,
            Self::File(loaded) => loaded.vocabulary,
        }
    }

    pub fn encode(&self, text: &str) -> Result<Vec<u32>> {
        match self {
            Self::Bytes => Ok(text.bytes().map(u32::from).collect()),
            Self::Gpt2(encoder) => {
                Ok(encoder.encode(text, &Default::default()).map_err(|error| anyhow!("{error}"))?.0)
            }
            Self::File(loaded) => Ok(contain(|| loaded.tokenizer.encode_fast(text, false))?.get_ids().into()),
        }
    }

    /// Each token, and the bytes of `text` that it stands for. With `adds`, those that the tokenizer adds by default.
    pub fn encode_placed(&self, text: &str, adds: bool) -> Result<Vec<(u32, std::ops::Range<usize>)>> {
        let Some(loaded) = self.loaded() else {
            return Ok(self.encode(text)?.into_iter().map(|id| (id, 0..0)).collect());
        };
        let encoded = contain(|| loaded.tokenizer.encode(text, adds))?;
        Ok(encoded
            .get_ids()
            .iter()
            .zip(encoded.get_offsets())
            .map(|(&id, &(start, end))| (id, start..end))
            .collect())
    }

    /// The stop tokens, after which a model has finished.
    pub fn stops(&self) -> Vec<u32> {
        [self.end_token()]
            .into_iter()
            .chain(self.config().into_iter().flat_map(TokenizerConfig::stops))
            .collect()
    }

    /// Refuses an id that the model lacks. Some tokenizers have one for images, which their text models do not.
    pub fn check_ids(&self, tokens: &[u32], vocabulary: usize) -> Result<()> {
        match tokens.iter().find(|&&token| token as usize >= vocabulary) {
            Some(&id) => bail!(
                "the token {:?} has id {id}, outside the model's vocabulary of {vocabulary}",
                self.decode(&[id])?
            ),
            None => Ok(()),
        }
    }

    fn end_of_text(&self) -> Option<u32> {
        if let Self::Gpt2(_) = self { Some(GPT2_END_OF_TEXT) } else { self.loaded()?.end }
    }

    /// What stands between two documents: the end-of-text token, or for want of one a line end. A vocabulary may
    /// have that token's name as an ordinary word, so with `prefers_special` a special one goes first.
    pub fn separator(&self, prefers_special: bool) -> Result<Vec<u32>> {
        let special = self
            .loaded()
            .filter(|loaded| prefers_special && loaded.files.config.is_none())
            .and_then(|loaded| {
                let is_special = |name: &&str| loaded.tokenizer.get_added_vocabulary().is_special_token(name);
                loaded.tokenizer.token_to_id(ENDS_OF_TEXT.into_iter().chain(["[SEP]"]).find(is_special)?)
            });
        special.or(self.end_of_text()).map_or_else(|| self.encode("\n"), |token| Ok(vec![token]))
    }

    /// What the model expects before any text.
    pub fn start_tokens(&self) -> &[u32] {
        self.loaded().map_or(&[], |loaded| &loaded.start)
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
            Self::File(loaded) => contain(|| loaded.tokenizer.decode(tokens, false))?.into_bytes(),
        };
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    pub fn into_detokenizer(self) -> Detokenizer {
        let Self::File(loaded) = self else { return Detokenizer::Whole(self) };
        let mut tokens = Texts::default();
        (0..loaded.vocabulary as u32)
            .for_each(|id| tokens.push(&loaded.tokenizer.id_to_token(id).unwrap_or_default()));
        Detokenizer::Table(tokens, loaded.tokenizer.get_decoder().cloned().map(Box::new))
    }
}

/// The special tokens that the tokenizer puts before a text of its own accord.
fn added_before(tokenizer: &tokenizers::Tokenizer) -> Result<Vec<u32>> {
    let encoded = tokenizer.encode("0", true).map_err(|error| anyhow!(error))?;
    let marked = encoded.get_ids().iter().zip(encoded.get_special_tokens_mask());
    Ok(marked.take_while(|(_, is_added)| **is_added == 1).map(|(id, _)| *id).collect())
}

/// What decoding needs: a few megabytes, where a large tokenizer takes hundreds.
pub enum Detokenizer {
    Whole(Tokenizer),
    Table(Texts, Option<Box<tokenizers::DecoderWrapper>>),
}

impl Detokenizer {
    pub fn decode(&self, ids: &[u32]) -> Result<String> {
        match self {
            Self::Whole(tokenizer) => tokenizer.decode(ids),
            Self::Table(table, decoder) => {
                let tokens: Vec<String> =
                    ids.iter().filter_map(|&id| Some(table.get(id as usize)?.into())).collect();
                match decoder {
                    Some(decoder) => contain(|| decoder.decode(tokens)),
                    None => Ok(tokens.join(" ")),
                }
            }
        }
    }
}
