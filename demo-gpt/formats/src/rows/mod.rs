//! Files of rows with named fields, read as a stream: JSON, JSON Lines, CSV, TSV and Parquet.

mod json;
mod parquet;
mod table;
mod tally;
mod value;

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::ops::ControlFlow;
use std::path::Path;

use anyhow::{Context, Result};
pub use json::read as read_json;
pub use parquet::{is_parquet, read as read_parquet};
pub use table::{header, read as read_table};
pub use tally::{Place, Tally};
pub use value::{Json, Object};

use crate::text::open_text;

const LONGEST_ROW: u64 = 64 << 20;

/// Takes each row, or why that one cannot be read. A fault of the whole file is the reader's own error.
pub type RowSink<'a> = dyn FnMut(Place, Result<Object>) -> Result<ControlFlow<()>> + 'a;

/// Whatever the file is called, its first bytes say what it is.
pub fn read_file(path: &Path, encoding: Option<&str>, sink: &mut RowSink<'_>) -> Result<()> {
    let mut read = || {
        if is_parquet(path) {
            read_parquet(path, sink)
        } else {
            read(BufReader::new(File::open(path)?), encoding, sink)
        }
    };
    read().with_context(|| path.display().to_string())
}

pub fn read(source: impl BufRead, encoding: Option<&str>, sink: &mut RowSink<'_>) -> Result<()> {
    let mut text = open_text(source, encoding)?;
    let is_remark = |line: &&[u8]| {
        line.is_empty() || [&b"#"[..], b"//", b"```"].iter().any(|mark| line.starts_with(mark))
    };
    let start = text.fill_buf()?.trim_ascii_start();
    let follows_remarks = start
        .split(|&byte| byte == b'\n')
        .find(|line| !is_remark(line))
        .is_some_and(|line| line.starts_with(b"{\""));
    if follows_remarks || matches!(start.first(), None | Some(b'{' | b'[')) {
        read_json(text, sink)
    } else {
        read_table(text, sink)
    }
}
