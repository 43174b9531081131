//! A GGUF file's header: its keys and values, and where its tensors are.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufReader, Read, Seek, Take};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::{Encoding, Entry, TensorFile, length_of};

const MAGIC: [u8; 4] = *b"GGUF";
const LONGEST_HEADER: u64 = 256 << 20;
const CUT_SHORT: &str = "it is truncated or damaged: its header does not end";
const TEXT: u32 = 8;
const LIST: u32 = 9;
const DEEPEST_LIST: usize = 16;

/// Texts in one allocation, as a vocabulary has hundreds of thousands.
#[derive(Clone, Default)]
pub struct Texts {
    joined: String,
    ends: Vec<u32>,
}

impl Texts {
    pub fn push(&mut self, text: &str) {
        self.joined += text;
        self.ends.push(self.joined.len() as u32);
    }

    pub fn get(&self, index: usize) -> Option<&str> {
        let start = index.checked_sub(1).map_or(Some(&0), |before| self.ends.get(before))?;
        self.joined.get(*start as usize..*self.ends.get(index)? as usize)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &str> {
        (0..self.ends.len()).map(|index| self.get(index).unwrap_or_default())
    }
}

enum Value {
    Number(f64),
    Text(String),
    Numbers(Vec<f64>),
    Texts(Texts),
    /// A list of lists, which no model that we know needs.
    Nested,
}

pub struct Keys(HashMap<String, Value>);

impl Keys {
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn has(&self, key: &str) -> bool {
        self.0.contains_key(key)
    }

    /// Each of these is `None` if there is no such key, or it holds something else.
    pub fn number(&self, key: &str) -> Option<f64> {
        if let Value::Number(number) = self.0.get(key)? { Some(*number) } else { None }
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        if let Value::Text(text) = self.0.get(key)? { Some(text) } else { None }
    }

    pub fn numbers(&self, key: &str) -> Option<&[f64]> {
        if let Value::Numbers(numbers) = self.0.get(key)? { Some(numbers) } else { None }
    }

    pub fn texts(&self, key: &str) -> Option<&Texts> {
        if let Value::Texts(texts) = self.0.get(key)? { Some(texts) } else { None }
    }
}

pub fn is_gguf(path: &Path) -> bool {
    let mut start = [0; 4];
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == MAGIC
}

pub fn open<R: Read + Seek>(mut file: R, path: &Path) -> Result<(TensorFile<R>, Keys)> {
    let len = length_of(&mut file)?;
    let mut header = Header(BufReader::new(&mut file).take(len.min(LONGEST_HEADER)));
    ensure!(header.bytes()? == MAGIC, "it is not a GGUF file");
    let version = header.u32()?;
    ensure!(
        matches!(version, 2 | 3),
        "it has GGUF version {version}, and only little-endian 2 and 3 are supported"
    );
    let (tensor_count, key_count) = (header.u64()?, header.u64()?);
    let keys = Keys((0..key_count).map(|_| Ok((header.text()?, header.value()?))).collect::<Result<_>>()?);
    let listed = (0..tensor_count).map(|_| header.tensor()).collect::<Result<Vec<_>>>()?;

    let alignment = keys.number("general.alignment").map_or(32, |bytes| bytes as u32);
    ensure!(alignment.is_power_of_two(), "its header is damaged: it gives the alignment {alignment}");
    let data_start = (len.min(LONGEST_HEADER) - header.0.limit()).next_multiple_of(alignment.into());
    let entries = listed.into_iter().map(|Listed { name, axes, kind, offset }| {
        let encoding = Encoding::of_gguf_type(kind).ok_or_else(|| format!("GGUF type {kind}"));
        let (elements, bytes) = encoding.as_ref().map_or((1, 0), |encoding| encoding.block());
        let count = axes.iter().fold(1_usize, |count, axis| count.saturating_mul(*axis));
        let start = data_start.saturating_add(offset);
        let end = start.saturating_add((count.div_ceil(elements) as u64).saturating_mul(bytes as u64));
        ensure!(
            end <= len,
            "it is truncated or damaged: `{}` ends at byte {end}, but it has {len}",
            name.escape_debug()
        );
        Ok((name, Entry { encoding, axes, bytes: start..end }))
    });
    let entries: HashMap<_, _> = entries.collect::<Result<_>>()?;
    ensure!(entries.len() as u64 == tensor_count, "its header is damaged: two tensors have one name");
    // Tensors that shared their bytes could describe a model of any size.
    let mut places: Vec<_> = entries.values().map(|entry| (entry.bytes.start, entry.bytes.end)).collect();
    places.sort_unstable();
    ensure!(places.windows(2).all(|two| two[0].1 <= two[1].0), "its header is damaged: two tensors overlap");
    Ok((TensorFile { path: path.into(), file: file.into(), entries }, keys))
}

struct Listed {
    name: String,
    axes: Vec<usize>,
    kind: u32,
    offset: u64,
}

/// Nothing is allocated by a count, only as bytes arrive.
struct Header<R>(Take<R>);

impl<R: Read> Header<R> {
    fn bytes<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.0.read_exact(&mut bytes).ok().context(CUT_SHORT)?;
        Ok(bytes)
    }

    fn u32(&mut self) -> Result<u32> {
        self.bytes().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Result<u64> {
        self.bytes().map(u64::from_le_bytes)
    }

    fn text(&mut self) -> Result<String> {
        let (len, mut bytes) = (self.u64()?, Vec::new());
        ensure!(
            len <= self.0.limit() && self.0.by_ref().take(len).read_to_end(&mut bytes)? as u64 == len,
            CUT_SHORT
        );
        String::from_utf8(bytes).ok().context("its header is damaged: a string is not UTF-8")
    }

    fn number(&mut self, kind: u32) -> Result<f64> {
        Ok(match kind {
            0 | 7 => u8::from_le_bytes(self.bytes()?).into(),
            1 => i8::from_le_bytes(self.bytes()?).into(),
            2 => u16::from_le_bytes(self.bytes()?).into(),
            3 => i16::from_le_bytes(self.bytes()?).into(),
            4 => self.u32()?.into(),
            5 => i32::from_le_bytes(self.bytes()?).into(),
            6 => f32::from_le_bytes(self.bytes()?).into(),
            10 => self.u64()? as f64,
            11 => i64::from_le_bytes(self.bytes()?) as f64,
            12 => f64::from_le_bytes(self.bytes()?),
            _ => bail!("its header is damaged: a value has the type {kind}"),
        })
    }

    fn value(&mut self) -> Result<Value> {
        match self.u32()? {
            LIST => self.list(0),
            TEXT => self.text().map(Value::Text),
            kind => self.number(kind).map(Value::Number),
        }
    }

    fn list(&mut self, depth: usize) -> Result<Value> {
        let (kind, count) = (self.u32()?, self.u64()?);
        ensure!(count <= self.0.limit(), CUT_SHORT);
        ensure!(depth < DEEPEST_LIST, "its header is damaged: lists lie {DEEPEST_LIST} deep");
        Ok(match kind {
            LIST => (0..count).try_for_each(|_| self.list(depth + 1).map(drop)).map(|()| Value::Nested)?,
            TEXT => {
                let mut texts = Texts::default();
                (0..count).try_for_each(|_| self.text().map(|text| texts.push(&text)))?;
                Value::Texts(texts)
            }
            _ => Value::Numbers((0..count).map(|_| self.number(kind)).collect::<Result<_>>()?),
        })
    }

    fn tensor(&mut self) -> Result<Listed> {
        let (name, rank) = (self.text()?, self.u32()?);
        ensure!(rank <= 4, "its header is damaged: a tensor has {rank} axes");
        let mut axes = (0..rank).map(|_| Ok(usize::try_from(self.u64()?)?)).collect::<Result<Vec<_>>>()?;
        // GGUF lists the innermost axis first.
        axes.reverse();
        Ok(Listed { name, axes, kind: self.u32()?, offset: self.u64()? })
    }
}
