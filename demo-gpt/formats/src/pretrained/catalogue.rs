//! Matching a file's tensors with a model's weights, so that none is missing and none is left over.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Seek};
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use gpt_engine::device::FILL_CHUNK;
use gpt_engine::model::{ModelConfig, Part, Role, WeightId, WeightSpec};
use optim_core::Q8Block;

use super::source::WeightSource;
use crate::tensors::{Encoding, Tensor, TensorFile};

pub struct Pretrained<R = File> {
    /// Its context is the longest that it was made for, and it has no adapters.
    pub config: ModelConfig,
    /// A `tokenizer.json`, or the GGUF file.
    pub tokenizer: PathBuf,
    pub notes: Vec<String>,
    files: Vec<TensorFile<R>>,
    weights: Vec<Stored>,
}

/// How a file's form of a weight differs from the engine's.
#[derive(Clone, Copy)]
pub enum Form {
    Same,
    /// This has been added to each element.
    Shifted(f32),
    /// In each head of this many rows, rows i and i + half stand side by side.
    Interleaved {
        head_size: usize,
        row_len: usize,
    },
}

impl Form {
    /// Where the file has the engine's `row` of a head.
    pub fn interleaved_row(row: usize, head_size: usize) -> usize {
        let (half, within) = (head_size / 2, row % head_size);
        row - within + within % half * 2 + within / half
    }
}

struct Stored {
    file: usize,
    tensor: Tensor,
    form: Form,
}

/// The tensors that no weight has taken yet, each with its file's place.
pub struct Catalogue<R> {
    files: Vec<TensorFile<R>>,
    left: BTreeMap<String, usize>,
}

/// The names that a weight may have in a file, the usual one first.
pub type Spellings<'a> = dyn Fn(Part, usize, Role) -> Result<Vec<String>> + 'a;

impl<R: Read + Seek> Catalogue<R> {
    pub fn new(files: Vec<TensorFile<R>>, is_passed_over: impl Fn(&str) -> bool) -> Result<Self> {
        let mut left = BTreeMap::new();
        for (place, file) in files.iter().enumerate() {
            for name in file.names().filter(|name| !is_passed_over(name)) {
                if left.insert(name.to_owned(), place).is_some() {
                    bail!("two of its files have the tensor `{}`", name.escape_debug());
                }
            }
        }
        Ok(Self { files, left })
    }

    fn take(&mut self, names: &[String], axes: &[usize]) -> Result<Option<(usize, Tensor)>> {
        let found = names.iter().find_map(|name| self.left.remove_entry(name));
        found.map(|(name, file)| Ok((file, self.files[file].tensor(&name, axes)?))).transpose()
    }

    fn are_equal(&self, tensors: [&(usize, Tensor); 2], len: usize) -> Result<bool> {
        for offset in (0..len).step_by(FILL_CHUNK) {
            let [one, other] = tensors.map(|(file, tensor)| {
                let mut values = vec![0.0; FILL_CHUNK.min(len - offset)];
                self.files[*file].read_values(tensor, offset, &mut values).map(|()| values)
            });
            if one? != other? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// A tied model may keep its embedding under either name, or under both. If those differ it is not tied,
    /// as transformers and llama.cpp agree.
    pub fn into_model(
        mut self,
        (mut config, mut notes): (ModelConfig, Vec<String>),
        tokenizer: PathBuf,
        spellings: &Spellings<'_>,
        form: &dyn Fn(&WeightSpec) -> Form,
    ) -> Result<Pretrained<R>> {
        let axes = [config.vocabulary, config.width];
        let mut embedding = self.take(&spellings(Part::Embedding, 0, Role::Embedding)?, &axes)?;
        let mut head = self.take(&spellings(Part::Head, 0, Role::Embedding)?, &axes)?;
        if let (true, Some(head)) = (config.design.is_tied, &head)
            && !self.are_equal([embedding.get_or_insert_with(|| head.clone()), head], axes[0] * axes[1])?
        {
            config.design.is_tied = false;
            notes.push(
                "the model has an output embedding of its own, so its two embeddings are trained apart"
                    .into(),
            );
        }
        let mut weights = Vec::new();
        for spec in config.weights()? {
            let names = spellings(spec.part, spec.layer, spec.role)?;
            let found = match spec.part {
                Part::Embedding => embedding.take(),
                Part::Head => head.take(),
                _ => self.take(&names, &spec.axes)?,
            };
            let (file, tensor) = found.with_context(|| format!("it has no tensor `{}`", names[0]))?;
            weights.push(Stored { file, tensor, form: form(&spec) });
        }
        if let Some(name) = self.left.keys().next() {
            let others = Some(self.left.len() - 1).filter(|&others| others > 0);
            let others = others.map_or(String::new(), |others| format!(" and {others} more"));
            bail!(
                "it has the tensor `{}`{others}, which a `{}` model of its sizes would not use",
                name.escape_debug(),
                config.naming.family
            );
        }
        Ok(Pretrained { config, tokenizer, notes, files: self.files, weights })
    }
}

impl<R: Read + Seek + Send> WeightSource for Pretrained<R> {
    fn has_blocks(&self, id: WeightId) -> bool {
        self.weights[id].tensor.encoding == Encoding::Q8_0
            && !matches!(self.weights[id].form, Form::Shifted(_))
    }

    fn read_blocks(&self, id: WeightId, row: usize, blocks: &mut [Q8Block]) -> Result<()> {
        let Stored { file, tensor, form } = &self.weights[id];
        let read = |row, blocks: &mut [Q8Block]| self.files[*file].read_blocks(tensor, row, blocks);
        let Form::Interleaved { head_size, row_len } = *form else { return read(row, blocks) };
        let mut rows = (row..).zip(blocks.chunks_mut(row_len.div_ceil(Q8Block::LEN)));
        rows.try_for_each(|(row, blocks)| read(Form::interleaved_row(row, head_size), blocks))
    }

    fn read(&self, id: WeightId, mut offset: usize, mut values: &mut [f32]) -> Result<()> {
        let Stored { file, tensor, form } = &self.weights[id];
        let read = |offset, values: &mut [f32]| self.files[*file].read_values(tensor, offset, values);
        match *form {
            Form::Same => read(offset, values),
            Form::Shifted(shift) => {
                read(offset, values).map(|()| values.iter_mut().for_each(|value| *value -= shift))
            }
            Form::Interleaved { head_size, row_len } => {
                while !values.is_empty() {
                    let (row, column) = (offset / row_len, offset % row_len);
                    let part;
                    (part, values) = values.split_at_mut(values.len().min(row_len - column));
                    read(Form::interleaved_row(row, head_size) * row_len + column, part)?;
                    offset += part.len();
                }
                Ok(())
            }
        }
    }
}
