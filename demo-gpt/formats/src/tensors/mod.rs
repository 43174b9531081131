//! Files of named tensors, safetensors and GGUF. They are read a piece at a time, so no model exists twice.

mod encoding;
pub mod gguf;
pub mod gguf_writer;
pub mod safetensors;

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, anyhow, ensure};
pub use encoding::Encoding;

/// What a header says of a tensor. Its bytes lie inside the file.
struct Entry {
    /// Or the name of one that cannot be decoded.
    encoding: Result<Encoding, String>,
    axes: Vec<usize>,
    bytes: Range<u64>,
}

/// A tensor that has the expected shape, and can be decoded.
#[derive(Clone)]
pub struct Tensor {
    name: String,
    pub encoding: Encoding,
    start: u64,
}

pub struct TensorFile<R = File> {
    path: PathBuf,
    file: Mutex<R>,
    entries: HashMap<String, Entry>,
}

impl<R: Read + Seek> TensorFile<R> {
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.entries.keys().map(String::as_str)
    }

    pub fn axes(&self, name: &str) -> Option<&[usize]> {
        self.entries.get(name).map(|entry| &entry.axes[..])
    }

    pub fn tensor(&self, name: &str, axes: &[usize]) -> Result<Tensor> {
        let entry = self.entry(name)?;
        ensure!(entry.axes == axes, "`{name}` has the shape {:?}, not {axes:?}", entry.axes);
        let encoding = entry
            .encoding
            .clone()
            .map_err(|kind| anyhow!("`{name}` is stored as {kind}, which is not supported"))?;
        Ok(Tensor { name: name.into(), encoding, start: entry.bytes.start })
    }

    /// Decodes the tensor's elements from `offset` on.
    pub fn read_values(&self, tensor: &Tensor, offset: usize, values: &mut [f32]) -> Result<()> {
        let (elements, bytes) = tensor.encoding.block();
        let [first, end] = [offset / elements, (offset + values.len()).div_ceil(elements)]
            .map(|block| tensor.start + (block * bytes) as u64);
        values.copy_from_slice(
            &tensor.encoding.decode(&self.read(first..end)?)[offset % elements..][..values.len()],
        );
        let (path, name) = (self.path.display(), &tensor.name);
        ensure!(
            values.iter().all(|value| value.is_finite()),
            "{path} is damaged: a weight is not finite in `{name}`"
        );
        Ok(())
    }

    pub fn read_bytes(&self, name: &str) -> Result<Vec<u8>> {
        self.read(self.entry(name)?.bytes.clone())
    }

    fn entry(&self, name: &str) -> Result<&Entry> {
        self.entries.get(name).with_context(|| format!("it has no tensor `{name}`"))
    }

    fn read(&self, place: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (place.end - place.start) as usize];
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        let read = file.seek(SeekFrom::Start(place.start)).and_then(|_| file.read_exact(&mut bytes));
        read.with_context(|| format!("cannot read {}", self.path.display()))?;
        Ok(bytes)
    }
}

/// Leaves `file` at its start.
fn length_of(file: &mut impl Seek) -> Result<u64> {
    let len = file.seek(SeekFrom::End(0))?;
    file.rewind()?;
    Ok(len)
}
