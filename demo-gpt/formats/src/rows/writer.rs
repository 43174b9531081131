//! Rows as CSV, TSV or JSON Lines.

use std::path::Path;

use anyhow::{Result, bail};

use super::{Json, Object, has_extension, quoted};

pub struct RowWriter {
    /// `None` for JSON Lines.
    separator: Option<u8>,
    header: Option<Vec<String>>,
}

/// A spreadsheet would run a cell that starts like a formula. An apostrophe keeps it text.
fn inert(cell: String) -> String {
    let is_number = cell.parse::<f64>().is_ok_and(f64::is_finite);
    let is_formula = cell.starts_with(['\t', '\r']) || cell.trim_start().starts_with(['=', '+', '-', '@']);
    if is_formula && !is_number { format!("'{cell}") } else { cell }
}

impl RowWriter {
    /// The name of the file says its format.
    pub fn new(path: &Path) -> Result<Self> {
        let kinds = [(&["csv"][..], Some(b',')), (&["tsv"], Some(b'\t')), (&["jsonl", "ndjson"], None)];
        let is_packed = path.extension().is_some_and(|kind| kind == "gz");
        match kinds.into_iter().find(|(names, _)| has_extension(path, names) && !is_packed) {
            Some((_, separator)) => Ok(Self { separator, header: None }),
            None => bail!("{} must end in .csv, .tsv or .jsonl, which says what to write", path.display()),
        }
    }

    /// The row's line, after a table's header if it is the first.
    pub fn line(&mut self, mut row: Object) -> Result<Vec<u8>> {
        let Some(separator) = self.separator else {
            return Ok(format!("{}\n", Json::Object(row)).into_bytes());
        };
        let mut table = csv::WriterBuilder::new().delimiter(separator).from_writer(Vec::new());
        if self.header.is_none() {
            table.write_record(row.keys().map(|name| inert(name.into())))?;
        }
        let header = self.header.get_or_insert_with(|| row.keys().map(String::from).collect());
        let mut take =
            |name: &String| row.0.iter().position(|(key, _)| key == name).map(|place| row.0.remove(place).1);
        table.write_record(
            header.iter().map(|name| inert(take(name).map(Json::into_cell).unwrap_or_default())),
        )?;
        if let Some(name) = row.keys().next() {
            bail!(
                "it has the field {}, for which the first row made no column: write a .jsonl file",
                quoted(name)
            );
        }
        Ok(table.into_inner()?)
    }
}
