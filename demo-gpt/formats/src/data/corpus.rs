//! All of a data set's tokens as one sequence: text tokenized into memory, and token files mapped.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use memmap2::Mmap;
use serde::{Deserialize, Serialize};

use super::shard;
use super::source::{Encoder, is_token_file};
use crate::checksum;
use crate::options::TextOptions;
use crate::progress::byte_progress;
use crate::tokenizer::{TOKENIZER, Tokenizer, TokenizerId};
use crate::units::Count;

/// More text than this has to go through `prepare`.
const MOST_TEXT_BYTES: u64 = 1 << 30;
/// Up to this many tokens have their ids checked at the start. A larger corpus is sampled.
const MOST_SCANNED: u64 = 1 << 25;
const SCAN_BLOCK: u64 = 4096;
const SAMPLED_BLOCKS: u64 = 512;

#[derive(Clone, Copy)]
pub enum Source<'a> {
    Files(&'a [PathBuf]),
    /// A text file that is in memory.
    Text {
        name: &'a str,
        bytes: &'a [u8],
    },
}

struct Segment {
    path: PathBuf,
    /// The place of its first token in the corpus.
    first: u64,
    bytes: Box<dyn AsRef<[u8]> + Send + Sync>,
    start: usize,
    token_bytes: usize,
    is_mapped: bool,
}

impl Segment {
    fn tokens(&self) -> &[u8] {
        &(*self.bytes).as_ref()[self.start..]
    }

    fn end(&self) -> u64 {
        self.first + (self.tokens().len() / self.token_bytes) as u64
    }
}

pub struct Corpus {
    segments: Vec<Segment>,
    vocabulary: usize,
    resident_bytes: u64,
    pub notes: Vec<String>,
}

/// Enough to notice that a run's data has changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint {
    pub tokens: u64,
    /// Of the tokens, or in a large corpus of a sample.
    pub crc32: u32,
    /// Of all the bytes of a large corpus. A run of version 1 or 2 has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub whole_crc32: Option<u32>,
}

fn map(path: &Path) -> Result<(Mmap, shard::TokenLayout)> {
    // SAFETY: the map is only read, and every token is checked as it is used. The manual says not to
    // change a token file while a run is using it.
    let bytes = unsafe { Mmap::map(&File::open(path)?)? };
    let layout = shard::layout(&bytes)?;
    Ok((bytes, layout))
}

/// The tokenizer that the first token file among `files` was written with. Other tools' are GPT-2's.
pub fn tokenizer_of_token_files(files: &[PathBuf]) -> Result<Option<TokenizerId>> {
    let first = files.iter().find(|path| is_token_file(path));
    first
        .map(|path| {
            Ok(map(path)
                .with_context(|| path.display().to_string())?
                .1
                .tokenizer
                .unwrap_or(TokenizerId::Gpt2))
        })
        .transpose()
}

impl Corpus {
    /// Every id must lie below `vocabulary`.
    pub fn open(
        source: Source<'_>,
        options: &TextOptions,
        tokenizer: &Tokenizer,
        vocabulary: usize,
    ) -> Result<Self> {
        let (files, own) = match source {
            Source::Files(files) => (files, None),
            Source::Text { name, bytes } => (&[][..], Some((PathBuf::from(name), bytes))),
        };
        let size = |path: &PathBuf| path.metadata().map_or(0, |metadata| metadata.len());
        let text_bytes: u64 = files.iter().filter(|path| !is_token_file(path)).map(size).sum();
        let too_much =
            "more than 1 GiB of text is not tokenized in memory: turn it into shards with `demo-gpt prepare`";
        ensure!(text_bytes <= MOST_TEXT_BYTES, "{too_much}");

        let mut corpus = Self { segments: Vec::new(), vocabulary, resident_bytes: 0, notes: Vec::new() };
        let token_bytes =
            if tokenizer.vocabulary() <= 256 { 1 } else { shard::token_bytes(tokenizer.vocabulary()) };
        let (mut encoder, progress) =
            (Encoder::new(tokenizer, options)?, byte_progress("tokenizing", text_bytes));
        // `prepare` keeps the tokenizer beside its shards.
        let has_shards = files.iter().any(|path| is_token_file(path));
        let files = files.iter().filter(|path| !(has_shards && path.ends_with(TOKENIZER)));
        for path in files.chain(own.as_ref().map(|(name, _)| name)) {
            let (path, first) = (path.clone(), corpus.len());
            if own.is_none() && is_token_file(&path) {
                let (bytes, layout) = map(&path).with_context(|| path.display().to_string())?;
                let matches = layout.tokenizer.is_none_or(|id| id == tokenizer.id());
                ensure!(matches, "{} was prepared with another tokenizer", path.display());
                corpus.segments.push(Segment {
                    path,
                    first,
                    bytes: Box::new(bytes),
                    start: layout.start,
                    token_bytes: layout.token_bytes,
                    is_mapped: true,
                });
                continue;
            }
            let mut bytes = Vec::new();
            let mut keep = |tokens: &[u32]| {
                // Compressed text and pipes show their size only now.
                ensure!(corpus.resident_bytes + bytes.len() as u64 <= MOST_TEXT_BYTES, "{too_much}");
                shard::append_tokens(&mut bytes, tokens, token_bytes)
            };
            match own {
                Some((_, text)) => encoder.encode(text, Path::new("source.txt"), &mut keep)?,
                None => encoder.encode_file(&path, &progress, &mut keep)?,
            }
            bytes.shrink_to_fit();
            corpus.resident_bytes += bytes.len() as u64;
            corpus.segments.push(Segment {
                path,
                first,
                bytes: Box::new(bytes),
                start: 0,
                token_bytes,
                is_mapped: false,
            });
        }
        progress.finish_and_clear();
        corpus.notes = encoder.notes;
        ensure!(!corpus.is_empty(), "{} is empty", corpus.name());
        Ok(corpus)
    }

    pub fn len(&self) -> u64 {
        self.segments.last().map_or(0, Segment::end)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn name(&self) -> String {
        match &self.segments[..] {
            [only] => only.path.display().to_string(),
            several => format!("the data in {} files", several.len()),
        }
    }

    /// The memory that tokenized text takes. Mapped files take none that the system cannot reclaim.
    pub fn resident_bytes(&self) -> u64 {
        self.resident_bytes
    }

    /// Appends the `len` tokens from `start` on, which must lie within the corpus.
    pub fn read(&self, mut start: u64, len: usize, tokens: &mut Vec<u32>) -> Result<()> {
        let end = start + len as u64;
        for segment in &self.segments[self.segments.partition_point(|segment| segment.end() <= start)..] {
            let (from, to) =
                ((start - segment.first) as usize, (end.min(segment.end()) - segment.first) as usize);
            let (bytes, before) =
                (&segment.tokens()[from * segment.token_bytes..to * segment.token_bytes], tokens.len());
            match segment.token_bytes {
                1 => tokens.extend(bytes.iter().map(|&byte| u32::from(byte))),
                2 => {
                    tokens.extend(bytes.as_chunks().0.iter().map(|&pair| u32::from(u16::from_le_bytes(pair))))
                }
                _ => tokens.extend(bytes.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word))),
            }
            if let Some(stray) = tokens[before..].iter().position(|&token| token as usize >= self.vocabulary)
            {
                let (id, place, vocabulary) =
                    (tokens[before + stray], Count((from + stray) as u64), self.vocabulary);
                let path = segment.path.display();
                bail!(
                    "{path}: the token at index {place} has id {id}, outside the vocabulary of {vocabulary}: is it from another tokenizer?"
                );
            }
            start = segment.first + to as u64;
            if start == end {
                break;
            }
        }
        Ok(())
    }

    /// Reads, and so checks, every token of a small corpus and an even sample of a large one.
    pub fn fingerprint(&self) -> Result<Fingerprint> {
        let len = self.len();
        let stride = if len <= MOST_SCANNED { SCAN_BLOCK } else { len / SAMPLED_BLOCKS };
        let (mut checksum, mut tokens) = (flate2::Crc::new(), Vec::new());
        for start in (0..len.div_ceil(stride)).map(|block| block * stride) {
            tokens.clear();
            self.read(start, SCAN_BLOCK.min(len - start) as usize, &mut tokens)?;
            checksum.update(bytemuck::cast_slice(&tokens));
        }
        let of_segment = |own: &Segment| {
            if own.is_mapped { checksum::of_file(&own.path) } else { Ok(checksum::of_bytes(own.tokens())) }
        };
        let whole =
            (len > MOST_SCANNED).then(|| self.segments.iter().map(of_segment).collect::<Result<Vec<_>>>());
        let whole_crc32 = whole.transpose()?.map(|each| checksum::of_bytes(bytemuck::cast_slice(&each)));
        Ok(Fingerprint { tokens: len, crc32: checksum.sum(), whole_crc32 })
    }
}
