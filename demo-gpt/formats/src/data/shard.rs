//! Token files: llm.c's shards, which `prepare` also writes, and headerless arrays.
//!
//! A shard is 256 little-endian 32-bit words, and then the tokens.
//!
//! | Word | Holds |
//! |---|---|
//! | 0, 1 | 20240520 and 1 for `u16` tokens. 20240801 and 7 for `u32`, which a vocabulary above 65,536 gets |
//! | 2 | The number of tokens |
//! | 3, 4 | The bytes `smlb`, and our version, 1. Other tools leave these and the rest zero |
//! | 5, 6 | The tokenizer: 0 bytes, 1 GPT-2, or 2 and the CRC-32 of its `tokenizer.json` |

use anyhow::{Result, bail, ensure};

use crate::tokenizer::TokenizerId;

pub const HEADER_BYTES: usize = 256 * 4;
/// llm.c's magic number and version for tokens of 2 bytes, and of 4.
const NARROW: [u32; 2] = [20_240_520, 1];
const WIDE: [u32; 2] = [20_240_801, 7];
/// Word 3 of a shard from `prepare`. llm.c leaves the words from there on zero, and never reads them.
const OURS: u32 = u32::from_le_bytes(*b"smlb");
const OUR_VERSION: u32 = 1;

/// Where a file's tokens are, and how wide.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TokenLayout {
    pub start: usize,
    pub token_bytes: usize,
    pub tokenizer: Option<TokenizerId>,
}

pub fn token_bytes(vocabulary: usize) -> usize {
    if vocabulary <= 1 << 16 { 2 } else { 4 }
}

pub fn has_magic(start: &[u8]) -> bool {
    start.first_chunk().is_some_and(|word| [NARROW[0], WIDE[0]].contains(&u32::from_le_bytes(*word)))
}

/// Ids of 32 or 64 bits show themselves by their high halves, which are all but zero.
fn headerless_width(file: &[u8]) -> Result<usize> {
    let halves: Vec<u16> =
        file.as_chunks().0.iter().take(1 << 16).map(|&pair| u16::from_le_bytes(pair)).collect();
    let most =
        |first: usize, step: usize| halves.iter().skip(first).step_by(step).copied().max().unwrap_or(0);
    if halves.len() < 32 || !file.len().is_multiple_of(4) || most(1, 2) >= most(0, 2).min(16) {
        return Ok(2);
    }
    ensure!(most(2, 4) > 0, "it holds ids of 64 bits: write them as uint16 or uint32");
    Ok(4)
}

/// Checks a whole token file's header against its length.
pub fn layout(file: &[u8]) -> Result<TokenLayout> {
    let len = file.len();
    if !has_magic(file) {
        ensure!(
            len.is_multiple_of(2),
            "a headerless token file holds 2 bytes a token, but this has {len} bytes"
        );
        return Ok(TokenLayout { start: 0, token_bytes: headerless_width(file)?, tokenizer: None });
    }
    ensure!(
        len >= HEADER_BYTES,
        "the shard is truncated: its header takes {HEADER_BYTES} bytes, but it has {len}"
    );
    let word = |index: usize| u32::from_le_bytes(file.as_chunks().0[index]);
    let token_bytes = match [word(0), word(1)] {
        NARROW => 2,
        WIDE => 4,
        [_, version] => bail!("the shard has version {version}, which this release cannot read"),
    };
    let (count, expected) = (word(2), HEADER_BYTES as u64 + u64::from(word(2)) * token_bytes as u64);
    let fault = if (len as u64) < expected { "is truncated" } else { "is too long" };
    ensure!(
        len as u64 == expected,
        "the shard {fault}: its header promises {count} tokens, or {expected} bytes, but it has {len}"
    );
    let tokenizer = match (word(3) == OURS).then(|| (word(4), word(5))) {
        None => None,
        Some((OUR_VERSION, 0)) => Some(TokenizerId::Bytes),
        Some((OUR_VERSION, 1)) => Some(TokenizerId::Gpt2),
        Some((OUR_VERSION, 2)) => Some(TokenizerId::File(word(6))),
        Some(_) => bail!("a later release of demo-gpt wrote this shard, or its header is damaged"),
    };
    Ok(TokenLayout { start: HEADER_BYTES, token_bytes, tokenizer })
}

pub fn header(count: u32, token_bytes: usize, tokenizer: TokenizerId) -> Vec<u8> {
    let [magic, version] = if token_bytes == 2 { NARROW } else { WIDE };
    let (kind, checksum) = match tokenizer {
        TokenizerId::Bytes => (0, 0),
        TokenizerId::Gpt2 => (1, 0),
        TokenizerId::File(checksum) => (2, checksum),
    };
    let mut header =
        [magic, version, count, OURS, OUR_VERSION, kind, checksum].map(u32::to_le_bytes).concat();
    header.resize(HEADER_BYTES, 0);
    header
}

/// Appends `tokens`, little-endian. An id that does not fit is an error, and never wraps.
pub fn append_tokens(bytes: &mut Vec<u8>, tokens: &[u32], token_bytes: usize) -> Result<()> {
    if let Some(token) = tokens.iter().find(|&&token| u64::from(token) >> (8 * token_bytes) != 0) {
        bail!("token id {token} does not fit {token_bytes} bytes");
    }
    match token_bytes {
        1 => bytes.extend(tokens.iter().map(|&token| token as u8)),
        2 => bytes.extend(tokens.iter().flat_map(|&token| (token as u16).to_le_bytes())),
        _ => bytes.extend(tokens.iter().flat_map(|token| token.to_le_bytes())),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wide_id_never_wraps() {
        let mut bytes = Vec::new();
        assert_eq!(
            append_tokens(&mut bytes, &[1, 70_000], 2).unwrap_err().to_string(),
            "token id 70000 does not fit 2 bytes"
        );
        append_tokens(&mut bytes, &[70_000], token_bytes(70_001)).unwrap();
        assert_eq!(bytes, 70_000_u32.to_le_bytes());
    }
}
