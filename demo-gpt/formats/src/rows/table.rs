//! CSV and TSV, as spreadsheets and scripts write them.

use std::cell::Cell;
use std::io::{self, BufRead, Read};

use anyhow::{Result, anyhow, bail};
use csv::{ByteRecord, ReaderBuilder};

use super::{Json, LONGEST_ROW, Object, Place, RowSink};

/// Follows the text. No text holds a zero byte, so this is a row of its own unless a quote is still open.
const END: &[u8] = b"\n\0\n";
const SAMPLED_ROWS: usize = 50;

struct Dialect {
    separator: u8,
    has_quotes: bool,
    /// Whether a space follows each separator, as people type it.
    is_spaced: bool,
    /// The lines before the header: a title, or Excel's `sep=`.
    header_line: u64,
    names: Vec<String>,
}

fn reader<R: Read>(text: R, separator: u8, has_quotes: bool) -> csv::Reader<R> {
    ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .quoting(has_quotes)
        .from_reader(text)
}

fn cells(record: &ByteRecord) -> impl Iterator<Item = String> {
    record.iter().map(|cell| String::from_utf8_lossy(cell).into_owned())
}

fn filled(record: &ByteRecord) -> usize {
    record.iter().filter(|cell| !cell.trim_ascii().is_empty()).count()
}

/// The reader's own count stops before any blank lines that it skipped, so this counts back from the row's end.
fn first_line<R: Read>(rows: &csv::Reader<R>, record: &ByteRecord) -> u64 {
    rows.position()
        .line()
        .saturating_sub(1 + record.as_slice().iter().filter(|&&byte| byte == b'\n').count() as u64)
}

/// Many TSV files quote nothing, and a cell that starts with a quote is then just text.
fn quotes_whole_cells(sample: &[u8], separator: u8) -> bool {
    let (mut rest, ends) = (sample, [separator, b'\n']);
    while !rest.is_empty() {
        if rest[0] == b'"' {
            while rest.first() == Some(&b'"') {
                let Some(close) = rest[1..].iter().position(|&byte| byte == b'"') else {
                    return rest.len() < sample.len() / 8;
                };
                rest = &rest[close + 2..];
            }
            if rest.first().is_some_and(|byte| !ends.contains(byte)) {
                return false;
            }
        }
        rest = &rest[rest.iter().position(|byte| ends.contains(byte)).map_or(rest.len(), |end| end + 1)..];
    }
    true
}

#[derive(Clone, Copy, PartialEq)]
enum Within {
    Start,
    AfterSeparator,
    Plain,
    Quotes,
}

/// Leaves out the space after each separator, before it can hide the quote that opens a cell.
struct Unspaced<R> {
    text: R,
    separator: u8,
    within: Within,
}

impl<R: Read> Read for Unspaced<R> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        let (len, mut kept) = (self.text.read(target)?, 0);
        for place in 0..len {
            let byte = target[place];
            let is_dropped = (self.within, byte) == (Within::AfterSeparator, b' ');
            self.within = match (self.within, byte) {
                (Within::Quotes, b'"') | (Within::AfterSeparator, b' ') => Within::Start,
                (Within::Quotes, _) | (Within::Start | Within::AfterSeparator, b'"') => Within::Quotes,
                (_, b'\n') => Within::Start,
                _ if byte == self.separator => Within::AfterSeparator,
                _ => Within::Plain,
            };
            target[kept] = byte;
            kept += usize::from(!is_dropped);
        }
        if kept == 0 && len > 0 { self.read(target) } else { Ok(kept) }
    }
}

impl Dialect {
    fn of(sample: &[u8]) -> Self {
        let plain = Self::likeliest(sample);
        let later = plain.names.get(1..).unwrap_or_default();
        if later.is_empty() || !plain.has_quotes || !later.iter().all(|name| name.starts_with(' ')) {
            return plain;
        }
        let (spaced, mut unspaced) = (Self { is_spaced: true, ..plain }, Vec::new());
        _ = spaced.without_spaces(sample).read_to_end(&mut unspaced);
        Self { is_spaced: true, ..Self::likeliest(&unspaced) }
    }

    fn without_spaces<'a>(&self, text: impl Read + 'a) -> Box<dyn Read + 'a> {
        if self.is_spaced {
            Box::new(Unspaced { text, separator: self.separator, within: Within::Start })
        } else {
            Box::new(text)
        }
    }

    /// The separator under which the most rows are as long as the header, with the earliest such header.
    fn likeliest(sample: &[u8]) -> Self {
        let tried = [b',', b';', b'\t', b'|'].map(|separator| {
            let has_quotes = separator != b'\t' || quotes_whole_cells(sample, separator);
            let (mut rows, mut record, mut records) =
                (reader(sample.chain(&b"\n"[..]), separator, has_quotes), ByteRecord::new(), Vec::new());
            while records.len() < SAMPLED_ROWS && rows.read_byte_record(&mut record).unwrap_or(false) {
                if filled(&record) > 0 && !record[0].starts_with(b"sep=") {
                    records.push((first_line(&rows, &record), record.clone()));
                }
            }
            let is_one_column =
                records.first().is_some_and(|(_, first)| first.as_slice().eq_ignore_ascii_case(b"text"));
            let place =
                records.iter().take(6).position(|(_, record)| filled(record) > 1).filter(|_| !is_one_column);
            let (header_line, header) = records.get(place.unwrap_or(0)).cloned().unwrap_or_default();
            let even = place.map_or(0, |place| {
                records[place..].iter().filter(|(_, record)| record.len() == header.len()).count()
            });
            (
                (std::cmp::Reverse(even), header_line),
                Self {
                    separator,
                    has_quotes,
                    is_spaced: false,
                    header_line,
                    names: cells(&header).collect(),
                },
            )
        });
        let [first, others @ ..] = tried;
        others.into_iter().fold(first, |best, other| if other.0 < best.0 { other } else { best }).1
    }
}

/// The columns of a table that starts with `sample`.
pub fn header(sample: &[u8]) -> Object {
    Object(Dialect::of(sample).names.into_iter().map(|name| (name, Json::Null)).collect())
}

/// Fails once a single row has taken more than the limit.
struct Limited<'a, R>(R, &'a Cell<u64>);

impl<R: Read> Read for Limited<'_, R> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read(target)?;
        if self.1.replace(self.1.get() + len as u64) > LONGEST_ROW {
            return Err(io::Error::other(format!(
                "a row is longer than the limit of {} MiB: is a quote never closed?",
                LONGEST_ROW >> 20
            )));
        }
        Ok(len)
    }
}

/// An empty cell is null.
pub fn read(mut text: impl BufRead, sink: &mut RowSink<'_>) -> Result<()> {
    let (dialect, taken) = (Dialect::of(text.fill_buf()?), Cell::new(0));
    let text = dialect.without_spaces(text);
    let Dialect { separator, has_quotes, header_line, names, .. } = dialect;
    let (mut rows, mut record) =
        (reader(Limited(text, &taken).chain(END), separator, has_quotes), ByteRecord::new());
    while rows.read_byte_record(&mut record)? && record.as_slice() != b"\0" {
        taken.set(0);
        let line = first_line(&rows, &record);
        if record.as_slice().contains(&0) {
            bail!("line {}: a quote is never closed", line + 1);
        }
        // Joining files with `cat` repeats their header.
        let is_header =
            || cells(&record).zip(&names).all(|(cell, name)| cell.trim_start_matches('\u{feff}') == name);
        if line <= header_line || filled(&record) == 0 || (record.len() == names.len() && is_header()) {
            continue;
        }
        let fits = record.len()
            >= names.iter().rposition(|name| !name.trim().is_empty()).map_or(0, |last| last + 1)
            && record.iter().skip(names.len()).all(|cell| cell.trim_ascii().is_empty());
        let row = if fits {
            let values =
                cells(&record).map(|cell| if cell.is_empty() { Json::Null } else { Json::Text(cell) });
            Ok(Object(names.iter().cloned().zip(values).collect()))
        } else {
            Err(anyhow!("it has {} cells, and the header has {}", record.len(), names.len()))
        };
        if sink(Place::Line(line), row)?.is_break() {
            break;
        }
    }
    Ok(())
}
