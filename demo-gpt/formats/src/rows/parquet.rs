//! Parquet, as Hugging Face keeps its data sets.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use parquet::basic::{LogicalType, TimeUnit};
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::{Field, Row};

use super::{Json, Object, Place, RowSink, python_float, quoted};
use crate::options::TextOptions;
use crate::panics::contain;

const LONGEST_FOOTER: u32 = 64 << 20;
const MOST_FIELDS: u32 = 100_000;
const DEEPEST_COLUMN: usize = 128;
/// Of one column in one row group, unpacked, which may be a single page.
const LARGEST_CHUNK: i64 = 1 << 30;
const MOST_VALUES_A_ROW: i64 = 1 << 20;

pub fn is_parquet(path: &Path) -> bool {
    let mut start = [0; 5];
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start.starts_with(b"PAR1")
        && start[4] < b' '
}

fn guarded<T>(work: impl FnOnce() -> parquet::errors::Result<T>) -> Result<T> {
    contain(work).context("it is cut short or damaged, or uses a part of Parquet that is not supported")
}

/// How many fields the schema has at most, at all depths. A footer in Thrift's compact protocol starts with a version
/// and then that count, and a field takes at least four bytes.
fn most_fields(file: &mut File, footer: u32) -> u32 {
    let mut start = [0; 9];
    _ = file.seek(SeekFrom::End(-8 - i64::from(footer))).and_then(|_| file.read_exact(&mut start));
    match start {
        [0x15, 2 | 4, 0x19, 0xFC, varint @ ..] => {
            let len = varint.iter().position(|byte| byte & 0x80 == 0).map_or(5, |last| last + 1);
            varint[..len]
                .iter()
                .rev()
                .fold(0, |count: u32, byte| count.saturating_mul(128) | u32::from(byte & 0x7F))
        }
        [0x15, 2 | 4, 0x19, short, ..] if short < 0xF0 => u32::from(short >> 4),
        _ => footer / 4,
    }
}

/// Checks the sizes that the file declares, before the library allocates by them.
fn open(mut file: File) -> Result<SerializedFileReader<File>> {
    let mut end = [0; 8];
    let has_footer = file.seek(SeekFrom::End(-8)).and_then(|_| file.read_exact(&mut end)).is_ok()
        && end.ends_with(b"PAR1");
    let footer = if has_footer { u32::from_le_bytes([end[0], end[1], end[2], end[3]]) } else { 0 };
    ensure!(footer <= LONGEST_FOOTER, "its footer is larger than the limit of {} MiB", LONGEST_FOOTER >> 20);
    let fields = most_fields(&mut file, footer);
    ensure!(fields <= MOST_FIELDS, "its schema has more than the limit of {MOST_FIELDS} fields");
    let open = || {
        let reader = guarded(|| SerializedFileReader::new(file))?;
        let columns = reader.metadata().file_metadata().schema_descr().columns();
        let depth = columns.iter().map(|column| column.path().parts().len()).max().unwrap_or(0);
        ensure!(
            depth <= DEEPEST_COLUMN,
            "a column is nested {depth} deep, and the limit is {DEEPEST_COLUMN}"
        );
        ensure!(!columns.is_empty(), "it has no columns");
        for group in reader.metadata().row_groups() {
            for chunk in group.columns() {
                ensure!(
                    chunk.uncompressed_size() <= LARGEST_CHUNK
                        && chunk.num_values() / MOST_VALUES_A_ROW <= group.num_rows(),
                    "{} holds more than the limit of 1 GiB in one row group, or of a million values in a row",
                    quoted(&chunk.column_path().string())
                );
            }
        }
        Ok(reader)
    };
    // The library follows a schema by recursion.
    let thread = std::thread::Builder::new().stack_size((8 << 20) + (10 << 10) * fields as usize);
    std::thread::scope(|scope| {
        thread.spawn_scoped(scope, open)?.join().map_err(|_| anyhow!("it is damaged"))?
    })
}

pub fn read(path: &Path, options: &TextOptions, sink: &mut RowSink<'_>) -> Result<()> {
    let reader = open(File::open(path)?)?;
    let fields = reader.metadata().file_metadata().schema().get_fields();
    let types: Vec<_> =
        fields.iter().map(|field| field.get_basic_info().logical_type_ref().cloned()).collect();
    let mut rows = guarded(|| Ok(reader.into_iter().with_batch_size(16)))?;
    let cells = Cells { is_lenient: options.is_lenient };
    for number in 1.. {
        let Some(row) = guarded(|| rows.next().transpose())? else { break };
        let columns = row.get_column_iter().zip(&types);
        let object = columns.map(|((name, field), kind)| (name.clone(), cells.json(field, kind.as_ref())));
        if sink(Place::Row(number), Ok(Object(object.collect())))?.is_break() {
            break;
        }
    }
    Ok(())
}

/// Spells values as pandas and pyarrow print them.
#[derive(Clone, Copy)]
struct Cells {
    is_lenient: bool,
}

impl Cells {
    /// A nested struct has every field that any row has, and its nulls stand for those that this one lacks.
    fn nested(self, row: &Row) -> Object {
        let present = row.get_column_iter().filter(|(_, field)| **field != Field::Null);
        Object(present.map(|(name, field)| (name.clone(), self.json(field, None))).collect())
    }

    fn json(self, field: &Field, kind: Option<&LogicalType>) -> Json {
        let scalar = |text: String| {
            let mut value = Json::parse(text.as_bytes()).unwrap_or(Json::Text(text));
            if self.is_lenient {
                value.respell();
            }
            value
        };
        match field {
            Field::Str(text) => Json::Text(text.clone()),
            Field::Bytes(bytes) => bytes.as_utf8().map_or(Json::Null, |text| Json::Text(text.into())),
            Field::Group(row) => Json::Object(self.nested(row)),
            Field::ListInternal(list) => {
                Json::List(list.elements().iter().map(|item| self.json(item, None)).collect())
            }
            Field::MapInternal(map) => {
                let entry = |(key, value): &(Field, Field)| {
                    (self.json(key, None).into_cell(), self.json(value, None))
                };
                Json::Object(Object(map.entries().iter().map(entry).collect()))
            }
            Field::Float(number) => {
                if number.is_finite() {
                    scalar(python_float(number))
                } else {
                    Json::Null
                }
            }
            Field::Double(number) => {
                if number.is_finite() {
                    scalar(python_float(number))
                } else {
                    Json::Null
                }
            }
            _ => time(field, kind).filter(|_| !self.is_lenient).map_or_else(
                || scalar(contain(|| anyhow::Ok(field.to_string())).unwrap_or("null".into())),
                Json::Text,
            ),
        }
    }
}

/// `None` unless the field is a timestamp or a time of day.
fn time(field: &Field, kind: Option<&LogicalType>) -> Option<String> {
    const DATE: &str = "%Y-%m-%d %H:%M:%S";
    let power_of_1000 = |unit: &TimeUnit| {
        [TimeUnit::NANOS, TimeUnit::MICROS, TimeUnit::MILLIS].iter().position(|own| own == unit)
    };
    let (count, unit, format) = match (field, kind) {
        (Field::Long(count), Some(LogicalType::Timestamp(own))) => (*count, power_of_1000(&own.unit)?, DATE),
        (Field::Long(count), Some(LogicalType::Time(own))) => (*count, power_of_1000(&own.unit)?, "%H:%M:%S"),
        (Field::TimestampMicros(count), _) => (*count, 1, DATE),
        (Field::TimestampMillis(count), _) => (*count, 2, DATE),
        (Field::TimeMicros(count), _) => (*count, 1, "%H:%M:%S"),
        (Field::TimeMillis(count), _) => (i64::from(*count), 2, "%H:%M:%S"),
        _ => return None,
    };
    let (each, per_second) = (1000_i64.pow(unit as u32), 1000_i64.pow(3 - unit as u32));
    let fraction = match count.rem_euclid(per_second) * each {
        0 => String::new(),
        part if part % 1000 == 0 => format!(".{:06}", part / 1000),
        part => format!(".{part:09}"),
    };
    let is_utc = matches!(kind, Some(LogicalType::Timestamp(own)) if own.is_adjusted_to_u_t_c);
    let whole = chrono::DateTime::from_timestamp(count.div_euclid(per_second), 0)?.format(format);
    Some(format!("{whole}{fraction}{}", if is_utc { "+00:00" } else { "" }))
}
