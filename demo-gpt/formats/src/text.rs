//! Bytes as people save them, turned into UTF-8 with `\n` line ends.

use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use encoding_rs::{Encoding, UTF_8};
use encoding_rs_rw::{DecodingReader, MalformedError};
use flate2::bufread::MultiGzDecoder;

/// The first buffer is this long unless the text is shorter, so that it can serve as a sample.
const CHUNK: u64 = 1 << 16;

pub fn read_small_file(path: &Path, most_bytes: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(most_bytes + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= most_bytes, "it is larger than the limit of {} MiB", most_bytes >> 20);
    Ok(bytes)
}

/// A whole file of settings or results, of at most `most_bytes`.
pub fn read_small_text(path: &Path, most_bytes: u64) -> Result<String> {
    let bytes = read_small_file(path, most_bytes)?;
    Ok(io::read_to_string(Lines::new(&bytes[..], UTF_8, "save it as UTF-8"))?)
}

/// Unpacks gzip, and decodes by a byte-order mark, or else as `encoding` or UTF-8.
pub fn open_text<'a>(mut source: impl BufRead + 'a, encoding: Option<&str>) -> Result<impl BufRead + 'a> {
    let named = |label: &str| {
        // Python's spelling, which the web's list of labels lacks.
        Encoding::for_label_no_replacement(label.to_lowercase().replace("latin-1", "latin1").as_bytes())
            .with_context(|| {
                format!("--encoding {label} is not known: try windows-1252, utf-16le, shift_jis or gbk")
            })
    };
    let is_gzip = source.fill_buf()?.starts_with(b"\x1F\x8B");
    let source: Box<dyn BufRead + 'a> =
        if is_gzip { Box::new(BufReader::new(Gzip(MultiGzDecoder::new(source)))) } else { Box::new(source) };
    let advice = match encoding {
        Some(_) => "it is no text, or is in another encoding than the one given",
        None => {
            "if it is text, name its encoding, as in --encoding windows-1252 or --encoding utf-16le; if it is an \
                 archive or an office document, unpack or export it first"
        }
    };
    Ok(Lines::new(source, encoding.map_or(Ok(UTF_8), named)?, advice))
}

/// Makes every line end `\n`, and names the line in an error.
struct Lines<R> {
    text: DecodingReader<R>,
    buffer: Vec<u8>,
    consumed: usize,
    line: u64,
    after_carriage_return: bool,
    advice: &'static str,
}

impl<R: BufRead> Lines<R> {
    fn new(source: R, encoding: &'static Encoding, advice: &'static str) -> Self {
        let text = DecodingReader::new(source, encoding.new_decoder());
        Self { text, buffer: Vec::new(), consumed: 0, line: 1, after_carriage_return: false, advice }
    }
}

impl<R: BufRead> Read for Lines<R> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(target)?;
        self.consume(len);
        Ok(len)
    }
}

impl<R: BufRead> BufRead for Lines<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.consumed == self.buffer.len() {
            self.buffer.clear();
            self.consumed = 0;
            let result = self.text.by_ref().take(CHUNK).read_to_end(&mut self.buffer);
            self.buffer.retain_mut(|byte| {
                let ends_pair =
                    std::mem::replace(&mut self.after_carriage_return, *byte == b'\r') && *byte == b'\n';
                *byte = if *byte == b'\r' { b'\n' } else { *byte };
                !ends_pair
            });
            let zero = self.buffer.iter().position(|&byte| byte == 0);
            self.line += self.buffer[..zero.unwrap_or(self.buffer.len())]
                .iter()
                .filter(|&&byte| byte == b'\n')
                .count() as u64;
            let fault = match (zero, result) {
                (Some(_), _) => "it holds a zero byte".into(),
                (_, Ok(_)) => return Ok(&self.buffer),
                (_, Err(error)) if MalformedError::wrapped_in(&error).is_none() => return Err(error),
                _ => format!(
                    "it is not valid {}",
                    self.text.decoder_ref().map_or("text", |decoder| decoder.encoding().name())
                ),
            };
            return Err(io::Error::other(format!("line {}: {fault}: {}", self.line, self.advice)));
        }
        Ok(&self.buffer[self.consumed..])
    }

    fn consume(&mut self, len: usize) {
        self.consumed += len;
    }
}

/// Says that a fault lies in the compression, which flate2's own messages do not.
struct Gzip<R>(R);

impl<R: Read> Read for Gzip<R> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        self.0
            .read(target)
            .map_err(|error| io::Error::other(format!("the gzip data is truncated or damaged ({error})")))
    }
}

/// Text is tokenized in pieces of at most this many bytes, which threads can share and which take little memory.
pub const PIECE: usize = 16 * 1024;

/// The first piece of `text`, and the rest. The cut is before a lone space, or else after a lone line end. Tokenizers
/// start a word there anyway, so the tokens are those of the whole text.
pub fn first_piece(text: &str) -> (&str, &str) {
    let Some(start) = text.as_bytes().get(..PIECE).filter(|_| text.len() > PIECE) else { return (text, "") };
    let lone = |blank: u8| {
        start.windows(3).rposition(|three| {
            three[1] == blank && three[0].is_ascii_graphic() && three[2].is_ascii_graphic()
        })
    };
    let chosen = lone(b' ').map(|before| before + 1).or_else(|| lone(b'\n').map(|before| before + 2));
    let any_line = || start.iter().rposition(|&byte| byte == b'\n').map(|end| end + 1);
    text.split_at(chosen.or_else(any_line).unwrap_or_else(|| text.floor_char_boundary(PIECE)))
}

pub fn pieces(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let piece;
        (piece, text) = first_piece(text);
        Some(piece).filter(|piece| !piece.is_empty())
    })
}

/// Passes on a stream's pieces, and with each whether it is the last, until `sink` returns false.
pub fn read_pieces(mut text: impl Read, mut sink: impl FnMut(&str, bool) -> Result<bool>) -> Result<()> {
    let mut waiting = Vec::new();
    loop {
        // A few bytes more than a piece, since the read may end within a character.
        text.by_ref().take((PIECE + 4 - waiting.len()) as u64).read_to_end(&mut waiting)?;
        let (piece, rest) = first_piece(waiting.utf8_chunks().next().map_or("", |chunk| chunk.valid()));
        if piece.is_empty() || !sink(piece, rest.is_empty())? {
            return Ok(());
        }
        waiting.drain(..piece.len());
    }
}
