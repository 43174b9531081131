//! From what the user named to files, and from a text file to tokens.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::documents::{Piece, read_json_lines, read_text};
use super::shard;
use crate::text::open_text;
use crate::tokenizer::Tokenizer;

const DEEPEST_FOLDER: usize = 32;
/// Text is tokenized when this many bytes are waiting.
const BATCH_BYTES: usize = 1 << 20;

/// How text files are read.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TextOptions {
    /// The field of each row that holds its text.
    pub text_field: Option<String>,
    /// The encoding of text files that are neither UTF-8 nor UTF-16.
    pub encoding: Option<String>,
}

/// The files that these files, folders and patterns stand for. Each folder or pattern is in path order,
/// and leaves out what `is_skipped` holds for.
pub fn expand(names: &[PathBuf], is_skipped: fn(&Path) -> bool) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for name in names {
        let before = files.len();
        match name.to_str().filter(|text| !name.exists() && text.contains(['*', '?', '['])) {
            Some(pattern) => {
                let options =
                    glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
                for path in glob::glob_with(pattern, options)
                    .with_context(|| format!("{pattern} is not a valid pattern"))?
                {
                    collect(&path?, 0, is_skipped, &mut files)?;
                }
                ensure!(files.len() > before, "no file matches {pattern}");
            }
            None => collect(name, 0, is_skipped, &mut files)?,
        }
        ensure!(files.len() > before, "the folder {} holds no data files", name.display());
    }
    Ok(files)
}

fn collect(path: &Path, depth: usize, is_skipped: fn(&Path) -> bool, files: &mut Vec<PathBuf>) -> Result<()> {
    let cannot_read = || format!("cannot read {}", path.display());
    if !fs::metadata(path).with_context(cannot_read)?.is_dir() {
        files.push(path.into());
        return Ok(());
    }
    ensure!(
        depth < DEEPEST_FOLDER,
        "{} lies {DEEPEST_FOLDER} folders deep: is there a loop of links?",
        path.display()
    );
    let entries = fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut entries: Vec<PathBuf> = entries.with_context(cannot_read)?;
    entries.sort();
    let is_hidden =
        |entry: &Path| entry.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
    entries.retain(|entry| !is_hidden(entry) && !is_skipped(entry));
    entries.iter().try_for_each(|entry| collect(entry, depth + 1, is_skipped, files))
}

fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    path.extension()
        .is_some_and(|found| extensions.iter().any(|extension| found.eq_ignore_ascii_case(extension)))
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
}

pub type TokenSink<'a> = dyn FnMut(&[u32]) -> Result<()> + 'a;

impl<'a> Encoder<'a> {
    pub fn new(tokenizer: &'a Tokenizer, options: &'a TextOptions) -> Result<Self> {
        let separator = tokenizer.separator()?;
        Ok(Self {
            tokenizer,
            options,
            separator,
            waiting: Vec::new(),
            waiting_bytes: 0,
            has_text: false,
            after_boundary: false,
        })
    }

    pub fn encode_file(
        &mut self,
        path: &Path,
        progress: &ProgressBar,
        sink: &mut TokenSink<'_>,
    ) -> Result<()> {
        let mut encode = || self.encode(BufReader::new(progress.wrap_read(File::open(path)?)), path, sink);
        encode().with_context(|| path.display().to_string())
    }

    /// JSON Lines is known by `name` or by `--text-field`.
    pub fn encode(&mut self, source: impl BufRead, name: &Path, sink: &mut TokenSink<'_>) -> Result<()> {
        let name = if has_extension(name, &["gz"]) { name.with_extension("") } else { name.into() };
        ensure!(
            !has_extension(&name, &["bin"]),
            "a token file must be unpacked first, as it is mapped into memory"
        );

        let options = self.options;
        let text = open_text(source, options.encoding.as_deref())?;
        let mut take = |piece| self.take(piece, sink);
        if has_extension(&name, &["jsonl", "ndjson", "json"])
            || (options.text_field.is_some() && !has_extension(&name, &["txt", "md"]))
        {
            read_json_lines(text, options.text_field.as_deref().unwrap_or("text"), &mut take)?;
        } else {
            read_text(text, &mut take)?;
        }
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
