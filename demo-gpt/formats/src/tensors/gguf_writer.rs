//! A GGUF file's header, as it is written.

use std::io::Write;

use anyhow::Result;

use super::Encoding;

pub const ALIGNMENT: usize = 32;
const SIZE: u32 = 4;
const INTEGER: u32 = 5;
const FLOAT: u32 = 6;
const FLAG: u32 = 7;
const TEXT: u32 = 8;
const LIST: u32 = 9;

#[derive(Default)]
pub struct Header {
    keys: (u64, Vec<u8>),
    tensors: (u64, Vec<u8>),
    data_len: usize,
}

fn text(text: &str) -> impl Iterator<Item = u8> {
    (text.len() as u64).to_le_bytes().into_iter().chain(text.bytes())
}

impl Header {
    fn add(&mut self, key: &str, kind: u32, value: impl IntoIterator<Item = u8>) -> &mut Self {
        self.keys.0 += 1;
        self.keys.1.extend(text(key).chain(kind.to_le_bytes()).chain(value));
        self
    }

    fn list(&mut self, key: &str, kind: u32, len: usize, items: impl Iterator<Item = u8>) -> &mut Self {
        self.add(key, LIST, kind.to_le_bytes().into_iter().chain((len as u64).to_le_bytes()).chain(items))
    }

    pub fn size(&mut self, key: &str, value: usize) -> &mut Self {
        self.add(key, SIZE, (value as u32).to_le_bytes())
    }

    pub fn float(&mut self, key: &str, value: f64) -> &mut Self {
        self.add(key, FLOAT, (value as f32).to_le_bytes())
    }

    pub fn flag(&mut self, key: &str, value: bool) -> &mut Self {
        self.add(key, FLAG, [value.into()])
    }

    pub fn text(&mut self, key: &str, value: &str) -> &mut Self {
        self.add(key, TEXT, text(value))
    }

    pub fn flags(&mut self, key: &str, values: &[bool]) -> &mut Self {
        self.list(key, FLAG, values.len(), values.iter().map(|&value| value.into()))
    }

    pub fn integers(&mut self, key: &str, values: &[i32]) -> &mut Self {
        self.list(key, INTEGER, values.len(), values.iter().flat_map(|value| value.to_le_bytes()))
    }

    pub fn floats(&mut self, key: &str, values: &[f32]) -> &mut Self {
        self.list(key, FLOAT, values.len(), values.iter().flat_map(|value| value.to_le_bytes()))
    }

    pub fn texts(&mut self, key: &str, values: &[String]) -> &mut Self {
        self.list(key, TEXT, values.len(), values.iter().flat_map(|value| text(value)))
    }

    /// The tensors' bytes follow the header in this order, each padded to [`ALIGNMENT`]. Returns that padding.
    pub fn tensor(&mut self, name: &str, axes: &[usize], encoding: Encoding) -> usize {
        let ((elements, bytes), listed) = (encoding.block(), &mut self.tensors.1);
        listed.extend(text(name).chain((axes.len() as u32).to_le_bytes()));
        listed.extend(axes.iter().rev().flat_map(|&axis| (axis as u64).to_le_bytes()));
        listed.extend(
            encoding.gguf_type().to_le_bytes().into_iter().chain((self.data_len as u64).to_le_bytes()),
        );
        let end = self.data_len + axes.iter().product::<usize>() / elements * bytes;
        (self.tensors.0, self.data_len) = (self.tensors.0 + 1, end.next_multiple_of(ALIGNMENT));
        self.data_len - end
    }

    pub fn write(&self, file: &mut dyn Write) -> Result<()> {
        let counts = [self.tensors.0, self.keys.0].map(u64::to_le_bytes).concat();
        let mut bytes = [b"GGUF", &3_u32.to_le_bytes()[..], &counts, &self.keys.1, &self.tensors.1].concat();
        bytes.resize(bytes.len().next_multiple_of(ALIGNMENT), 0);
        Ok(file.write_all(&bytes)?)
    }
}
