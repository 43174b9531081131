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
use optim_core::Q8Block;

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
    /// Each row starts a new block.
    columns: usize,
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
        Ok(Tensor {
            name: name.into(),
            encoding,
            start: entry.bytes.start,
            columns: axes.last().map_or(1, |&len| len),
        })
    }

    /// Q8_0 blocks in a file that has no such type, as bytes with the axes of [`block_axes`].
    pub fn blocks(&self, name: &str, axes: &[usize]) -> Result<Tensor> {
        let (entry, expected) = (self.entry(name)?, block_axes(axes));
        let is_bytes = entry.encoding.as_ref().is_err_and(|kind| kind == "U8");
        ensure!(is_bytes && entry.axes == expected, "`{name}` is not the {expected:?} bytes of its blocks");
        let columns = axes.last().map_or(1, |&len| len);
        Ok(Tensor { name: name.into(), encoding: Encoding::Q8_0, start: entry.bytes.start, columns })
    }

    /// A Q8_0 tensor's blocks as they are, from `row` on.
    pub fn read_blocks(&self, tensor: &Tensor, row: usize, blocks: &mut [Q8Block]) -> Result<()> {
        let start =
            tensor.start + (row * tensor.columns.div_ceil(Q8Block::LEN) * size_of::<Q8Block>()) as u64;
        let bytes = self.read(start..start + size_of_val(blocks) as u64)?;
        bytemuck::cast_slice_mut(blocks).copy_from_slice(&bytes);
        self.check_finite(tensor, blocks.iter().all(|block| block.scale.is_finite()))
    }

    /// Decodes the tensor's elements from `offset` on.
    pub fn read_values(&self, tensor: &Tensor, offset: usize, values: &mut [f32]) -> Result<()> {
        let ((elements, bytes), columns) = (tensor.encoding.block(), tensor.columns.max(1));
        let padded = |index: usize| index / columns * columns.next_multiple_of(elements) + index % columns;
        let (first, end) = (padded(offset) / elements, padded(offset + values.len()).div_ceil(elements));
        let [from, to] = [first, end].map(|block| tensor.start + (block * bytes) as u64);
        let (decoded, mut index, mut rest) =
            (tensor.encoding.decode(&self.read(from..to)?), offset, &mut *values);
        while !rest.is_empty() {
            let part;
            (part, rest) = rest.split_at_mut(if columns.is_multiple_of(elements) {
                rest.len()
            } else {
                rest.len().min(columns - index % columns)
            });
            part.copy_from_slice(&decoded[padded(index) - first * elements..][..part.len()]);
            index += part.len();
        }
        self.check_finite(tensor, values.iter().all(|value| value.is_finite()))
    }

    fn check_finite(&self, tensor: &Tensor, is_finite: bool) -> Result<()> {
        ensure!(is_finite, "{} is damaged: a weight is not finite in `{}`", self.path.display(), tensor.name);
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

/// The axes of a tensor's Q8_0 blocks, where the last counts the bytes of a row.
pub fn block_axes(axes: &[usize]) -> Vec<usize> {
    let mut axes = axes.to_vec();
    axes.last_mut().into_iter().for_each(|row| *row = row.div_ceil(Q8Block::LEN) * size_of::<Q8Block>());
    axes
}

/// Leaves `file` at its start.
fn length_of(file: &mut impl Seek) -> Result<u64> {
    let len = file.seek(SeekFrom::End(0))?;
    file.rewind()?;
    Ok(len)
}
