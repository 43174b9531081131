//! From a file of text or of rows to tokens.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use rayon::prelude::*;

use super::documents::{Piece, read_rows, read_text};
use super::shard;
use crate::options::{Rules, TextOptions};
use crate::rows::{self, RowSink, has_extension};
use crate::text::open_text;
use crate::tokenizer::Tokenizer;

/// Text is tokenized when this many bytes are waiting.
const BATCH_BYTES: usize = 1 << 20;

/// A pipe is never a token file, and is not opened here, since reading would use it up.
pub fn is_token_file(path: &Path) -> bool {
    let mut start = [0; 4];
    let mut has_magic = || {
        File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok() && shard::has_magic(&start)
    };
    path.is_file() && (path.extension().is_some_and(|kind| kind.eq_ignore_ascii_case("bin")) || has_magic())
}

/// Tokenizes documents on all threads, with a separator between each two.
pub struct Encoder<'a> {
    tokenizer: &'a Tokenizer,
    options: &'a TextOptions,
    separator: Vec<u32>,
    /// Each piece, and whether a separator comes before it.
    waiting: Vec<(bool, String)>,
    waiting_bytes: usize,
    has_text: bool,
    after_boundary: bool,
    /// Of rows that were left out.
    pub notes: Vec<String>,
}

pub type TokenSink<'a> = dyn FnMut(&[u32]) -> Result<()> + 'a;

impl<'a> Encoder<'a> {
    pub fn new(tokenizer: &'a Tokenizer, options: &'a TextOptions) -> Result<Self> {
        let separator = tokenizer.separator(options.rules == Rules::Second)?;
        Ok(Self {
            tokenizer,
            options,
            separator,
            waiting: Vec::new(),
            waiting_bytes: 0,
            has_text: false,
            after_boundary: false,
            notes: Vec::new(),
        })
    }

    pub fn encode_file(
        &mut self,
        path: &Path,
        progress: &ProgressBar,
        sink: &mut TokenSink<'_>,
    ) -> Result<()> {
        let mut encode = || {
            if rows::is_parquet(path) {
                return self.encode_rows(|rows| rows::read_parquet(path, self.options, rows), path, sink);
            }
            self.encode(BufReader::new(progress.wrap_read(File::open(path)?)), path, sink)
        };
        encode().with_context(|| path.display().to_string())
    }

    /// Rows are known by `name` or by a text field being given. A table without that column is plain text.
    pub fn encode(&mut self, source: impl BufRead, name: &Path, sink: &mut TokenSink<'_>) -> Result<()> {
        ensure!(
            !has_extension(name, &["bin"]),
            "a token file must be unpacked first, as it is mapped into memory"
        );

        let options = self.options;
        let mut text = open_text(source, options.encoding.as_deref())?;
        let is_table = options.rules == Rules::Second && has_extension(name, &["csv", "tsv"]);
        if is_table
            && (options.text_field.is_some() || rows::header(text.fill_buf()?).0.get("text").is_some())
        {
            return self.encode_rows(|rows| rows::read_table(text, options, rows), name, sink);
        }
        if has_extension(name, &["jsonl", "ndjson", "json"])
            || (options.text_field.is_some() && !has_extension(name, &["txt", "md"]))
        {
            return self.encode_rows(|rows| rows::read_json(text, options, rows), name, sink);
        }
        if is_table {
            self.notes.push(format!(
                "{} has no column `text`, so it is read as plain text: see --text-field",
                name.display()
            ));
        }
        read_text(text, &mut |piece| self.take(piece, sink))?;
        self.flush(sink)
    }

    fn encode_rows(
        &mut self,
        read: impl FnOnce(&mut RowSink<'_>) -> Result<()>,
        name: &Path,
        sink: &mut TokenSink<'_>,
    ) -> Result<()> {
        let notes = read_rows(read, self.options, &mut |piece| self.take(piece, sink))?;
        self.notes.extend(notes.iter().map(|note| format!("{}: {note}", name.display())));
        self.flush(sink)
    }

    fn take(&mut self, piece: Piece, sink: &mut TokenSink<'_>) -> Result<()> {
        match piece {
            Piece::Boundary => self.after_boundary = self.has_text,
            Piece::Text(text) => {
                self.has_text = true;
                self.waiting_bytes += text.len();
                self.waiting.push((std::mem::take(&mut self.after_boundary), text));
            }
        }
        if self.waiting_bytes >= BATCH_BYTES { self.flush(sink) } else { Ok(()) }
    }

    fn flush(&mut self, sink: &mut TokenSink<'_>) -> Result<()> {
        let encoded = self
            .waiting
            .par_iter()
            .map(|(_, text)| self.tokenizer.encode(text))
            .collect::<Result<Vec<_>>>()?;
        self.waiting_bytes = 0;
        for ((separated, _), tokens) in self.waiting.drain(..).zip(encoded) {
            if separated {
                sink(&self.separator)?;
            }
            sink(&tokens)?;
        }
        Ok(())
    }
}
