//! Bytes as people save them, turned into clean UTF-8 with `\n` line ends.

use std::io::{self, BufRead, Read};

use anyhow::{Context, Result, bail};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use flate2::bufread::MultiGzDecoder;

const CHUNK: usize = 1 << 16;

/// What some files that are not text start with, and what to do about them.
const CONTAINERS: [(&[u8], &str); 9] = [
    (b"\xFF\xFE\0\0", "UTF-32 text: save it as UTF-8"),
    (b"\0\0\xFE\xFF", "UTF-32 text: save it as UTF-8"),
    (b"PK\x03\x04", "a zip archive or an office document: unpack or export it first"),
    (b"PAR1\x15", "a Parquet file, which is read only from a plain file whose name ends in .parquet"),
    (b"\x28\xB5\x2F\xFD", "compressed with zstd: unpack it, or use gzip"),
    (b"\xFD7zXZ", "compressed with xz: unpack it, or use gzip"),
    (b"BZh91AY", "compressed with bzip2: unpack it, or use gzip"),
    (b"%PDF-", "a PDF: export its text first"),
    (b"\x93NUMPY", "a NumPy array: write its tokens as a headerless u16 .bin file"),
];

pub fn encoding_named(label: &str) -> Result<&'static Encoding> {
    // Python's spellings, which the web's list of labels lacks.
    let label = if label.eq_ignore_ascii_case("latin-1") { "latin1" } else { label };
    let encoding = Encoding::for_label_no_replacement(label.as_bytes());
    encoding.with_context(|| {
        format!("--encoding {label} is not known: try windows-1252, latin1, shift_jis or gbk")
    })
}

pub fn read_small_file(path: &std::path::Path, most_bytes: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(most_bytes + 1).read_to_end(&mut bytes)?;
    anyhow::ensure!(
        bytes.len() as u64 <= most_bytes,
        "it is larger than the limit of {} MiB",
        most_bytes >> 20
    );
    Ok(bytes)
}

/// A whole file of settings or results, of at most `most_bytes`.
pub fn read_small_text(path: &std::path::Path, most_bytes: u64) -> Result<String> {
    let bytes = read_small_file(path, most_bytes)?;
    Ok(io::read_to_string(CleanText { advice: "save it as UTF-8", ..CleanText::new(&bytes[..], None)? })?)
}

/// UTF-16 that has no byte-order mark still shows itself: nearly all of its zero bytes fall on one side.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let zeros = |side: usize| start.iter().skip(side).step_by(2).filter(|&&byte| byte == 0).count();
    let dominates = |side: usize| zeros(side) > 8 * zeros(1 - side) && zeros(side) > start.len() / 4;
    if dominates(1) { Some(UTF_16LE) } else { dominates(0).then_some(UTF_16BE) }
}

/// Decodes as it is read. Its errors name the line.
pub struct CleanText<R> {
    source: R,
    decoder: Decoder,
    raw: Vec<u8>,
    clean: Vec<u8>,
    consumed: usize,
    line: u64,
    after_carriage_return: bool,
    ended: bool,
    /// What to do about text in another encoding.
    advice: &'static str,
}

impl<R: Read> CleanText<R> {
    /// A byte-order mark wins over `encoding`. With neither, the text must be UTF-8 or UTF-16.
    pub fn new(mut source: R, encoding: Option<&'static Encoding>) -> Result<Self> {
        let mut raw = Vec::new();
        source.by_ref().take(CHUNK as u64).read_to_end(&mut raw)?;
        if let Some((_, what)) = CONTAINERS.iter().find(|(magic, _)| raw.starts_with(magic)) {
            bail!("it is {what}");
        }
        let decoder = encoding.or_else(|| unmarked_utf16(&raw)).unwrap_or(UTF_8).new_decoder();
        Ok(Self {
            source,
            decoder,
            raw,
            clean: Vec::new(),
            consumed: 0,
            line: 1,
            after_carriage_return: false,
            ended: false,
            advice: "name its encoding, as in --encoding windows-1252",
        })
    }

    fn decode_more(&mut self) -> io::Result<()> {
        if self.raw.is_empty() {
            self.source.by_ref().take(CHUNK as u64).read_to_end(&mut self.raw)?;
        }
        self.ended = self.raw.is_empty();
        let room = self.decoder.max_utf8_buffer_length_without_replacement(self.raw.len());
        let mut decoded = String::with_capacity(room.unwrap_or(4 * CHUNK));
        let (result, _) =
            self.decoder.decode_to_string_without_replacement(&self.raw, &mut decoded, self.ended);
        self.raw.clear();
        self.clean.clear();
        self.consumed = 0;
        for byte in decoded.bytes() {
            match (byte, std::mem::replace(&mut self.after_carriage_return, byte == b'\r')) {
                (0, _) => {
                    return Err(self.fault(
                        "it holds a zero byte, so it is not text (a headerless token file must end in .bin)",
                    ));
                }
                (b'\n', true) => {}
                (b'\n' | b'\r', _) => {
                    self.clean.push(b'\n');
                    self.line += 1;
                }
                _ => self.clean.push(byte),
            }
        }
        if result != DecoderResult::InputEmpty {
            let name = self.decoder.encoding().name();
            return Err(self.fault(&format!("it is not valid {name}: {}", self.advice)));
        }
        Ok(())
    }

    fn fault(&self, message: &str) -> io::Error {
        io::Error::new(io::ErrorKind::InvalidData, format!("line {}: {message}", self.line))
    }
}

impl<R: Read> Read for CleanText<R> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(target)?;
        self.consume(len);
        Ok(len)
    }
}

impl<R: Read> BufRead for CleanText<R> {
    /// What this returns always ends on a character boundary.
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.consumed == self.clean.len() && !self.ended {
            self.decode_more()?;
        }
        Ok(&self.clean[self.consumed..])
    }

    fn consume(&mut self, len: usize) {
        self.consumed += len;
    }
}

/// Unpacks gzip, which is known by its first bytes, and decodes.
pub fn open_text<'a>(mut source: impl BufRead + 'a, encoding: Option<&str>) -> Result<impl BufRead + 'a> {
    let is_gzip = source.fill_buf()?.starts_with(b"\x1F\x8B");
    let source: Box<dyn Read + 'a> =
        if is_gzip { Box::new(Gzip(MultiGzDecoder::new(source))) } else { Box::new(source) };
    CleanText::new(source, encoding.map(encoding_named).transpose()?)
}

/// Says that a fault lies in the compression, which flate2's own messages do not.
struct Gzip<R>(R);

impl<R: Read> Read for Gzip<R> {
    fn read(&mut self, target: &mut [u8]) -> std::io::Result<usize> {
        self.0.read(target).map_err(|error| {
            std::io::Error::other(format!("the gzip data is truncated or damaged ({error})"))
        })
    }
}
