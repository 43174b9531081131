//! Files of rows with named fields, read as a stream: JSON, JSON Lines, CSV, TSV and Parquet.

mod cells;
mod json;
mod parquet;
mod table;
mod tally;
mod value;
mod writer;

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::ops::ControlFlow;
use std::path::Path;

use anyhow::{Context, Result};
pub use json::{is_json, read as read_json};
pub use parquet::{is_parquet, read as read_parquet};
pub use table::{header, read as read_table};
pub use tally::{Place, Tally};
pub use value::{Json, Object, python_float, quoted};
pub use writer::RowWriter;

use crate::options::TextOptions;
use crate::text::open_text;

const LONGEST_ROW: u64 = 64 << 20;

/// Takes each row, or why that one cannot be read. A fault of the whole file is the reader's own error.
pub type RowSink<'a> = dyn FnMut(Place, Result<Object>) -> Result<ControlFlow<()>> + 'a;

/// Whatever the file is called, its first bytes say what it is.
pub fn read_file(path: &Path, options: &TextOptions, sink: &mut RowSink<'_>) -> Result<()> {
    let mut read = || {
        if is_parquet(path) {
            read_parquet(path, options, sink)
        } else {
            read(open_text(BufReader::new(File::open(path)?), options.encoding.as_deref())?, options, sink)
        }
    };
    read().with_context(|| path.display().to_string())
}

/// JSON or a table, from text that has been decoded.
pub fn read(mut text: impl BufRead, options: &TextOptions, sink: &mut RowSink<'_>) -> Result<()> {
    if is_json(text.fill_buf()?) { read_json(text, options, sink) } else { read_table(text, options, sink) }
}

/// Whether the file's name has one of these extensions, before any `.gz`.
pub fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    let name = path.file_name().unwrap_or_default().display().to_string().to_lowercase();
    name.trim_end_matches(".gz").rsplit_once('.').is_some_and(|(_, found)| extensions.contains(&found))
}
