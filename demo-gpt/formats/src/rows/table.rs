//! CSV and TSV, as spreadsheets and scripts write them: the separator, the header, and the rows that fit it.

use std::cmp::Reverse;
use std::io::BufRead;

use anyhow::{Result, ensure};

use super::cells::{Rows, Syntax};
use super::{Json, Object, Place, RowSink};
use crate::options::TextOptions;

const SAMPLED_ROWS: usize = 50;

struct Dialect {
    syntax: Syntax,
    /// A title, or Excel's `sep=`, may come before it.
    header_line: u64,
    names: Vec<String>,
    /// The sampled rows that are as long as the header.
    even_rows: usize,
}

fn filled(cells: &[String]) -> usize {
    cells.iter().filter(|cell| !cell.trim_ascii().is_empty()).count()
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

impl Dialect {
    /// The separator under which the most rows are as long as the header, with the earliest such header.
    fn of(sample: &[u8], is_lenient: bool) -> Self {
        let [first, others @ ..] = [b',', b';', b'\t', b'|'].map(|separator| {
            let has_quotes = separator != b'\t' || quotes_whole_cells(sample, separator);
            let plain = Self::under(
                Syntax { separator, has_quotes, is_spaced: false, is_lenient, columns: 0 },
                sample,
            );
            let later = plain.names.get(1..).unwrap_or_default();
            let is_spaced = has_quotes && !later.is_empty() && later.iter().all(|name| name.starts_with(' '));
            if is_spaced {
                Self::under(Syntax { is_spaced, columns: 0, ..plain.syntax }, sample)
            } else {
                plain
            }
        });
        let rank = |own: &Self| (Reverse(own.even_rows), own.header_line);
        others.into_iter().fold(first, |best, other| if rank(&other) < rank(&best) { other } else { best })
    }

    fn under(syntax: Syntax, sample: &[u8]) -> Self {
        let mut rows = Rows::new(sample, syntax);
        let rows =
            std::iter::from_fn(|| rows.next().ok()?).filter_map(|(line, cells)| Some((line, cells.ok()?)));
        let rows: Vec<_> = rows
            .filter(|(_, cells)| filled(cells) > 0 && !cells[0].starts_with("sep="))
            .take(SAMPLED_ROWS)
            .collect();
        let is_one_column =
            rows.first().is_some_and(|(_, first)| first.concat().eq_ignore_ascii_case("text"));
        let place = rows.iter().take(6).position(|(_, cells)| filled(cells) > 1).filter(|_| !is_one_column);
        let even_from = |place: usize| {
            rows[place..].iter().filter(|(_, cells)| cells.len() == rows[place].1.len()).count()
        };
        // In a table of one column, a row that happens to hold a separator is no header under a title.
        let place = place
            .filter(|&place| place == 0 || 2 * even_from(place) > rows.len() - place && even_from(place) > 1);
        let (header_line, names) = rows.get(place.unwrap_or(0)).cloned().unwrap_or_default();
        let even_rows = place.map_or(0, even_from);
        Self { syntax: Syntax { columns: names.len(), ..syntax }, header_line, names, even_rows }
    }
}

/// The columns of a table that starts with `sample`, and their separator.
pub fn header(sample: &[u8]) -> (Object, u8) {
    let Dialect { names, syntax, .. } = Dialect::of(sample, false);
    (Object(names.into_iter().map(|name| (name, Json::Null)).collect()), syntax.separator)
}

/// An empty cell is null.
pub fn read(mut text: impl BufRead, options: &TextOptions, sink: &mut RowSink<'_>) -> Result<()> {
    let Dialect { syntax, header_line, names, .. } = Dialect::of(text.fill_buf()?, options.is_lenient);
    let needed = names.iter().rposition(|name| !name.trim().is_empty()).map_or(0, |last| last + 1);
    // Joining files with `cat` repeats their header.
    let is_header =
        |cells: &[String]| cells.iter().map(|cell| cell.trim_start_matches('\u{feff}')).eq(&names);
    let object = |cells: Vec<String>| {
        let fits = cells.len() >= needed && filled(cells.get(names.len()..).unwrap_or_default()) == 0;
        ensure!(fits, "it has {} cells, and the header has {}", cells.len(), names.len());
        let values =
            cells.into_iter().map(|cell| if cell.is_empty() { Json::Null } else { Json::Text(cell) });
        Ok(Object(names.iter().cloned().zip(values).collect()))
    };
    let mut rows = Rows::new(text, syntax);
    while let Some((line, cells)) = rows.next()? {
        let is_no_row =
            cells.as_ref().is_ok_and(|cells| line <= header_line || filled(cells) == 0 || is_header(cells));
        if !is_no_row && sink(Place::Line(line), cells.and_then(object))?.is_break() {
            break;
        }
    }
    Ok(())
}
