//! Parquet, as Hugging Face keeps its data sets.

use std::fs::File;
use std::io::Read;
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;

use anyhow::{Result, anyhow};
use parquet::file::reader::SerializedFileReader;
use parquet::record::{Field, Row};

use super::{Json, Object, Place, RowSink};
use crate::bounds::bounded;

/// For the footer, or for the pages of the next rows.
const MOST_BYTES: usize = 4 << 30;

pub fn is_parquet(path: &Path) -> bool {
    let mut start = [0; 5];
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start.starts_with(b"PAR1")
        && start[4] < b' '
}

/// The library panics on some damage.
fn guarded<T>(work: impl FnOnce() -> parquet::errors::Result<T>) -> Result<T> {
    let hook = panic::take_hook();
    panic::set_hook(Box::new(|_| {}));
    let result = panic::catch_unwind(AssertUnwindSafe(|| bounded("the Parquet file", MOST_BYTES, work)));
    panic::set_hook(hook);
    let damaged = "it is cut short or damaged, or uses a part of Parquet that is not supported";
    result.map_err(|_| anyhow!(damaged))?.map_err(|error| anyhow!("{damaged} ({error})"))
}

pub fn read(path: &Path, sink: &mut RowSink<'_>) -> Result<()> {
    let file = File::open(path)?;
    let mut rows = guarded(|| Ok(SerializedFileReader::new(file)?.into_iter().with_batch_size(64)))?;
    for number in 1.. {
        let Some(row) = guarded(|| rows.next().transpose())? else { break };
        if sink(Place::Row(number), Ok(object(&row, false)))?.is_break() {
            break;
        }
    }
    Ok(())
}

/// A nested struct has every field that any row has, and its nulls stand for those that this one lacks.
fn object(row: &Row, is_nested: bool) -> Object {
    let present = row.get_column_iter().filter(|(_, field)| !is_nested || **field != Field::Null);
    Object(present.map(|(name, field)| (name.clone(), json(field))).collect())
}

fn json(field: &Field) -> Json {
    match field {
        Field::Null => Json::Null,
        Field::Bool(flag) => Json::Bool(*flag),
        Field::Str(text) => Json::Text(text.clone()),
        Field::Bytes(bytes) => bytes.as_utf8().map_or(Json::Null, |text| Json::Text(text.into())),
        Field::Group(row) => Json::Object(object(row, true)),
        Field::ListInternal(list) => Json::List(list.elements().iter().map(json).collect()),
        Field::MapInternal(map) => {
            let entries = map
                .entries()
                .iter()
                .map(|(key, value)| (json(key).into_text().unwrap_or_default(), json(value)));
            Json::Object(Object(entries.collect()))
        }
        Field::Float(number) => Json::parse(format!("{number:?}").as_bytes()).unwrap_or(Json::Null),
        Field::Double(number) => serde_json::Number::from_f64(*number).map_or(Json::Null, Json::Number),
        other => {
            let text = other.to_string();
            Json::parse(text.as_bytes()).unwrap_or(Json::Text(text))
        }
    }
}
