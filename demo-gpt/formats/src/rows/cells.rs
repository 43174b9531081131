//! A table's text, cut into rows of cells.
//!
//! CSV libraries let one stray quote swallow every row up to the next quote. Here a quote opens a cell only if another
//! closes it, and any other is text.

use std::io::{BufRead, Read};

use anyhow::{Result, anyhow, bail, ensure};

use super::LONGEST_ROW;

#[derive(Clone, Copy)]
pub struct Syntax {
    pub separator: u8,
    pub has_quotes: bool,
    /// Whether a space follows each separator, as people type it.
    pub is_spaced: bool,
    pub is_lenient: bool,
    /// The header's cells, once they are known.
    pub columns: usize,
}

pub struct Rows<R> {
    text: R,
    syntax: Syntax,
    /// Whole lines, each with its `\n`. Those from `start` on have been read ahead.
    buffer: Vec<u8>,
    start: usize,
    line: u64,
}

fn count(bytes: &[u8], wanted: u8) -> usize {
    bytes.iter().filter(|&&byte| byte == wanted).count()
}

impl<R: BufRead> Rows<R> {
    pub fn new(text: R, syntax: Syntax) -> Self {
        Self { text, syntax, buffer: Vec::new(), start: 0, line: 1 }
    }

    fn read_line(&mut self) -> Result<bool> {
        let len = self.text.by_ref().take(LONGEST_ROW + 1).read_until(b'\n', &mut self.buffer)?;
        ensure!(
            len as u64 <= LONGEST_ROW,
            "line {}: a row is longer than the limit of {} MiB",
            self.line,
            LONGEST_ROW >> 20
        );
        self.buffer.extend((len > 0 && self.buffer.last() != Some(&b'\n')).then_some(b'\n'));
        Ok(len > 0)
    }

    /// The place of the next separator or line end.
    fn end_of_cell(&self, from: usize) -> usize {
        from + self.buffer[from..]
            .iter()
            .take_while(|&&byte| byte != self.syntax.separator && byte != b'\n')
            .count()
    }

    /// The first quote after `open` that is not doubled.
    fn closing_quote(&mut self, open: usize) -> Result<Option<usize>> {
        let mut place = open + 1;
        loop {
            match self.buffer[place..].iter().position(|&byte| byte == b'"') {
                Some(quote) if self.buffer[place + quote + 1] == b'"' => place += quote + 2,
                Some(quote) => return Ok(Some(place + quote)),
                None => {
                    place = self.buffer.len();
                    if (place - open) as u64 > LONGEST_ROW || !self.read_line()? {
                        return Ok(None);
                    }
                }
            }
        }
    }

    /// Whether the lines up to that of `close` are so many whole rows that two stray quotes are likelier than one cell.
    fn spans_rows(&self, close: usize) -> bool {
        let Syntax { separator, columns, .. } = self.syntax;
        let end = close + self.buffer[close..].iter().take_while(|&&byte| byte != b'\n').count();
        let lines = self.buffer[self.start..end].split(|&byte| byte == b'\n');
        columns > 1
            && lines.clone().all(|line| count(line, separator) + 1 == columns && line[0] != separator)
            && lines.count() >= if separator == b'\t' { 2 } else { 8 }
    }

    /// The next row's first line, and its cells or why it has none.
    pub fn next(&mut self) -> Result<Option<(u64, Result<Vec<String>>)>> {
        if self.start == self.buffer.len() {
            self.buffer.clear();
            self.start = 0;
            if !self.read_line()? {
                return Ok(None);
            }
        }
        let Syntax { separator, has_quotes, is_spaced, is_lenient, .. } = self.syntax;
        let (mut cells, mut place, mut is_broken) = (Vec::new(), self.start, false);
        while cells.is_empty() || self.buffer[place - 1] == separator {
            place += usize::from(is_spaced && !cells.is_empty() && self.buffer[place] == b' ');
            let mut cell = String::new();
            if has_quotes && self.buffer[place] == b'"' {
                let close = self.closing_quote(place)?;
                let is_long = close.is_none_or(|close| self.buffer[place..close].contains(&b'\n'));
                let ends_cell = |close: usize| {
                    self.buffer[close + 1..self.end_of_cell(close + 1)].trim_ascii().is_empty()
                };
                match close {
                    Some(close)
                        if is_lenient || (ends_cell(close) && !(is_long && self.spans_rows(close))) =>
                    {
                        cell = String::from_utf8_lossy(&self.buffer[place + 1..close]).replace("\"\"", "\"");
                        place = close + 1;
                    }
                    None if is_lenient => bail!("line {}: a quote is never closed", self.line),
                    // Many TSV files quote nothing. In a CSV file the rest of the cell may be missing.
                    _ => is_broken |= is_long && separator != b'\t',
                }
            }
            let end = self.end_of_cell(place);
            cells.push(cell + &String::from_utf8_lossy(&self.buffer[place..end]));
            place = end + 1;
        }
        let line = self.line;
        self.line += count(&self.buffer[self.start..place], b'\n') as u64;
        self.start = place;
        Ok(Some((line, if is_broken { Err(anyhow!("a quote is never closed")) } else { Ok(cells) })))
    }
}
