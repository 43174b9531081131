//! From a file of text or of rows to tokens.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::documents::{Piece, read_rows, read_text};
use super::files::has_extension;
use super::shard;
use crate::rows::{self, RowSink};
use crate::text::open_text;
use crate::tokenizer::Tokenizer;

/// Text is tokenized when this many bytes are waiting.
const BATCH_BYTES: usize = 1 << 20;

/// How text files are read.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TextOptions {
    /// The field of each row that holds its text.
    pub text_field: Option<String>,
    /// The encoding of text files that are neither UTF-8 nor UTF-16.
    pub encoding: Option<String>,
    #[serde(default = "Rules::first")]
    pub rules: Rules,
}

/// A stored run reads its data as the release that began it did, or it would find that data changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rules {
    /// A README and a table are plain text, a special token counts wherever it is typed, the separator need not be
    /// a special token, and the held-out examples are the first.
    First,
    #[default]
    Second,
}

impl Rules {
    fn first() -> Self {
        Self::First
    }
}

/// A pipe is never a token file, and is not opened here, since reading would use it up.
pub fn is_token_file(path: &Path) -> bool {
    let mut start = [0; 4];
    let mut has_magic = || {
        File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok() && shard::has_magic(&start)
    };
    path.is_file() && (has_extension(path, &["bin"]) || has_magic())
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
                return self.encode_rows(|rows| rows::read_parquet(path, rows), path, sink);
            }
            self.encode(BufReader::new(progress.wrap_read(File::open(path)?)), path, sink)
        };
        encode().with_context(|| path.display().to_string())
    }

    /// Rows are known by `name` or by a text field being given. A table without that column is plain text.
    pub fn encode(&mut self, source: impl BufRead, name: &Path, sink: &mut TokenSink<'_>) -> Result<()> {
        let name = if has_extension(name, &["gz"]) { name.with_extension("") } else { name.into() };
        ensure!(
            !has_extension(&name, &["bin"]),
            "a token file must be unpacked first, as it is mapped into memory"
        );

        let options = self.options;
        let mut text = open_text(source, options.encoding.as_deref())?;
        let is_table = options.rules == Rules::Second && has_extension(&name, &["csv", "tsv"]);
        if is_table && (options.text_field.is_some() || rows::header(text.fill_buf()?).get("text").is_some())
        {
            return self.encode_rows(|rows| rows::read_table(text, rows), &name, sink);
        }
        if has_extension(&name, &["jsonl", "ndjson", "json"])
            || (options.text_field.is_some() && !has_extension(&name, &["txt", "md"]))
        {
            return self.encode_rows(|rows| rows::read_json(text, rows), &name, sink);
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
        let field = self.options.text_field.as_deref().unwrap_or("text");
        let left_out = read_rows(read, field, &mut |piece| self.take(piece, sink))?;
        self.notes.extend(left_out.map(|note| format!("{}: {note}", name.display())));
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
