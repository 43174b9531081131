//! The rows of some files. They are read twice, first for a key each, so that only the chosen ones are ever held.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use gpt_engine::shuffle::mix;

use super::columns::{Columns, Reading};
use super::guess::names_examples;
use super::shape::{Fields, Row};
use crate::chat::{ASSISTANT, SYSTEM};
use crate::options::TextOptions;
use crate::rows::{self, Json, Place, Tally, has_extension, quoted};
use crate::text::{open_text, read_pieces};
use crate::units::Count;

type PlacedSink<'a> = dyn FnMut(usize, (&Path, Place), Row) -> Result<()> + 'a;

const MOST_ROWS: usize = 50_000_000;
/// Of the rows that are chosen, or that come from a pipe.
pub(super) const MOST_BYTES: usize = 2 << 30;
const PROSE: [&str; 6] = ["txt", "text", "md", "markdown", "rst", "tex"];

pub struct RowSet<'a> {
    fields: &'a Fields,
    options: &'a TextOptions,
    files: Vec<RowFile>,
    /// A hash of each good row's text, which copies share.
    pub keys: Vec<u64>,
    pub(super) bytes: Vec<u32>,
    pub has_questions: bool,
    /// Whether a row is more than a prompt and its answer.
    pub has_conversations: bool,
    /// Whether an answer follows an earlier one.
    pub has_rounds: bool,
    pub unused: BTreeSet<String>,
    pub bad_rows: u64,
    pub notes: Vec<String>,
}

struct RowFile {
    path: PathBuf,
    /// A document has none.
    readings: Vec<Reading>,
    /// A pipe cannot be read again.
    kept: Option<Vec<(Place, Row)>>,
}

type Sink<'a> = dyn FnMut(Place, Result<Row>) -> Result<ControlFlow<()>> + 'a;

impl Row {
    fn texts(&self) -> Vec<std::borrow::Cow<'_, str>> {
        match self {
            Self::Text { text, .. } => vec![text.into()],
            Self::Talk(talk) => {
                let calls =
                    talk.turns.iter().filter_map(|turn| turn.others.get("tool_calls")).map(Json::to_string);
                talk.turns
                    .iter()
                    .map(|turn| turn.content.as_str().into())
                    .chain(calls.map(Into::into))
                    .collect()
            }
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.texts().iter().map(|text| text.len()).sum()
    }

    /// Copies may differ in their white space. The split rests on this, so it is part of a run's format.
    fn key(&self) -> u64 {
        let word = |hash: u64, word: &str| {
            word.as_bytes().chunks(8).fold(hash, |hash, bytes| {
                mix(hash ^ bytes.iter().fold(0, |all, &byte| all << 8 | u64::from(byte)))
            })
        };
        self.texts().iter().fold(0, |hash, text| mix(text.split_whitespace().fold(hash, word)))
    }
}

fn read_file(
    path: &Path,
    fields: &Fields,
    options: &TextOptions,
    columns: &mut Columns<'_>,
    sink: &mut Sink<'_>,
) -> Result<()> {
    if rows::is_parquet(path) {
        return rows::read_parquet(path, options, &mut |place, row| {
            sink(place, row.and_then(|row| columns.read(row)))
        });
    }
    let mut text = open_text(BufReader::new(File::open(path)?), options.encoding.as_deref())?;
    if options.is_lenient || !has_extension(path, &PROSE) || is_rows(text.fill_buf()?, fields) {
        return rows::read(text, options, &mut |place, row| {
            sink(place, row.and_then(|row| columns.read(row)))
        });
    }
    let mut line = 1;
    read_pieces(text, |piece, ends| {
        let place = Place::Line(line);
        line += piece.matches('\n').count() as u64;
        Ok(piece.trim().is_empty() || sink(place, Ok(Row::Text { text: piece.into(), ends }))?.is_continue())
    })
}

/// Spreadsheets save a table as `.txt`, and scripts save JSON so.
fn is_rows(sample: &[u8], fields: &Fields) -> bool {
    let start: Vec<u8> = sample.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).take(3).collect();
    let (header, separator) = rows::header(sample);
    let tabs = |line: &[u8]| line.iter().filter(|&&byte| byte == b'\t').count();
    let mut first_lines = sample.trim_ascii_end().split(|&byte| byte == b'\n').take(3);
    let is_tabbed = separator == b'\t'
        && first_lines.all(|line| tabs(line) + 1 == header.0.len() && !line.starts_with(b"\t"));
    start.starts_with(b"{\"") || start == b"[{\"" || is_tabbed || names_examples(&header, fields)
}

impl<'a> RowSet<'a> {
    /// Stops after `most` good rows. `stored` has each file's readings, if the run has read it before.
    pub fn survey(
        files: &[PathBuf],
        fields: &'a Fields,
        options: &'a TextOptions,
        stored: Option<&[Vec<Reading>]>,
        most: usize,
    ) -> Result<Self> {
        let mut own = Self {
            fields,
            options,
            files: Vec::new(),
            keys: Vec::new(),
            bytes: Vec::new(),
            has_questions: false,
            has_conversations: false,
            has_rounds: false,
            unused: BTreeSet::new(),
            bad_rows: 0,
            notes: Vec::new(),
        };
        for (index, path) in files.iter().enumerate() {
            if own.keys.len() < most {
                let stored = stored.map(|all| all.get(index).map_or(&[][..], Vec::as_slice));
                own.survey_file(path, stored, most).with_context(|| path.display().to_string())?;
            }
        }
        own.keys.truncate(most);
        Ok(own)
    }

    fn survey_file(&mut self, path: &Path, stored: Option<&[Reading]>, most: usize) -> Result<()> {
        let (mut columns, mut tally) = (Columns::new(self.fields, self.options, stored), Tally::default());
        let (mut kept, mut kept_bytes) = ((!path.is_file()).then(Vec::new), 0);
        read_file(path, self.fields, self.options, &mut columns, &mut |place, row| {
            if let Some(row) = tally.count(place, row) {
                self.add(&row);
                kept_bytes += kept.as_ref().map_or(0, |_| row.bytes());
                kept.iter_mut().for_each(|kept| kept.push((place, row.clone())));
            }
            ensure!(
                self.keys.len().max(tally.rows as usize) <= MOST_ROWS,
                "there are more rows than the limit of {}",
                Count(MOST_ROWS as u64)
            );
            ensure!(
                kept_bytes <= MOST_BYTES,
                "a pipe is held in memory, and the limit is {} GiB: give a file",
                MOST_BYTES >> 30
            );
            // A few rows are too few to judge a file by.
            let is_done = self.keys.len() >= most && (tally.bad == 0 || tally.rows >= 100);
            Ok(if is_done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        self.notes.extend(
            tally.verdict(self.options.max_bad_rows)?.map(|note| format!("{}: {note}", path.display())),
        );
        self.bad_rows += tally.bad;
        self.unused.append(&mut columns.unused);
        self.files.push(RowFile { path: path.into(), readings: columns.readings, kept });
        Ok(())
    }

    fn add(&mut self, row: &Row) {
        self.keys.push(row.key());
        self.bytes.push(row.bytes() as u32);
        if let Row::Talk(talk) = row {
            self.has_questions = true;
            self.has_conversations |=
                talk.turns.len() > 2 || !talk.tools.is_empty() || talk.turns[0].role == SYSTEM;
            self.has_rounds |= talk.turns.iter().filter(|turn| turn.role == ASSISTANT).count() > 1;
        }
    }

    /// For each file that was read.
    pub fn readings(&self) -> Vec<Vec<Reading>> {
        self.files.iter().map(|file| file.readings.clone()).collect()
    }

    /// What the rows were taken for, in words.
    pub fn described(&self) -> impl Iterator<Item = String> {
        let of_file = |file: &RowFile| match &file.readings[..] {
            [] => vec!["documents of plain text".into()],
            readings => readings.iter().map(|reading| reading.shape.to_string()).collect(),
        };
        let unused = self.unused.iter().map(|name| quoted(name)).collect::<Vec<_>>().join(", ");
        self.files.iter().flat_map(of_file).chain((!unused.is_empty()).then(|| format!("not used: {unused}")))
    }

    /// Passes on the first `count` good rows again, each with its place among `keys` and in its file.
    pub(super) fn read_again(&self, count: usize, sink: &mut PlacedSink<'_>) -> Result<()> {
        let mut index = 0;
        for RowFile { path, readings, kept } in &self.files {
            let mut pass_on = |place, row: Result<Row>| {
                if let Some(row) = row.ok().filter(|_| index < count) {
                    ensure!(row.key() == self.keys[index], "it changed while it was being read");
                    sink(index, (path, place), row)?;
                    index += 1;
                }
                Ok(if index < count { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
            };
            let columns = &mut Columns::new(self.fields, self.options, Some(readings));
            match kept {
                Some(rows) => {
                    rows.iter().try_for_each(|(place, row)| pass_on(*place, Ok(row.clone())).map(drop))
                }
                None => read_file(path, self.fields, self.options, columns, &mut pass_on),
            }
            .with_context(|| path.display().to_string())?;
        }
        ensure!(index == count, "the data changed while it was being read");
        Ok(())
    }
}
