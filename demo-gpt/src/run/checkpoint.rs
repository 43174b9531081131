//! One safetensors file with the weights, the optimizer's state and the run's description.
//!
//! Tensors are streamed in both directions, so the model never exists twice.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, ensure};
use optim_core::bf16;
use safetensors::Dtype;
use safetensors::tensor::{Metadata, TensorInfo};

use super::{Description, write_atomically};
use crate::device::Device;
use crate::settings::{Settings, WeightType};

const DESCRIPTION_KEY: &str = "demo-gpt.checkpoint";
/// A tensor of bytes, which are optim-core's own file.
const OPTIMIZER: &str = "optimizer";
const LONGEST_HEADER: u64 = 16 << 20;

/// Each weight's name, type and shape.
fn weight_tensors(settings: &Settings) -> Result<Vec<(String, Dtype, Vec<usize>)>> {
    let dtype = match settings.weights {
        WeightType::F32 => Dtype::F32,
        WeightType::Bf16 => Dtype::BF16,
    };
    Ok(settings.model.weights()?.into_iter().map(|spec| (spec.name, dtype, spec.axes)).collect())
}

pub fn write(path: &Path, description: &Description, device: &mut dyn Device) -> Result<()> {
    let (weights, optimizer) = (weight_tensors(&description.settings)?, device.save_optimizer()?);
    let (weight_count, mut end) = (weights.len(), 0);
    let tensors = weights.into_iter().chain([(OPTIMIZER.into(), Dtype::U8, vec![optimizer.len()])]).map(
        |(name, dtype, shape)| {
            let start = end;
            end += shape.iter().product::<usize>() * (dtype.bitsize() / 8);
            (name, TensorInfo { dtype, shape, data_offsets: (start, end) })
        },
    );
    let described = [(DESCRIPTION_KEY.into(), serde_json::to_string(description)?)].into();
    let mut header = serde_json::to_vec(&Metadata::new(Some(described), tensors.collect())?)?;
    header.resize(header.len().next_multiple_of(8), b' ');
    write_atomically(path, |file| {
        file.write_all(&(header.len() as u64).to_le_bytes())?;
        file.write_all(&header)?;
        (0..weight_count)
            .try_for_each(|id| device.read_weights(id, &mut |bytes| Ok(file.write_all(bytes)?)))?;
        Ok(file.write_all(&optimizer)?)
    })
}

pub struct Checkpoint<R = File> {
    pub description: Description,
    path: PathBuf,
    file: Mutex<R>,
    /// Where each weight starts in the file.
    weight_starts: Vec<u64>,
    optimizer: std::ops::Range<u64>,
}

impl Checkpoint {
    pub fn open(path: &Path) -> Result<Self> {
        let open = || Self::from_reader(File::open(path)?, path);
        open().with_context(|| format!("cannot read the checkpoint {}", path.display()))
    }
}

impl<R: Read + Seek + Send> Checkpoint<R> {
    /// Checks all that can be checked without reading the tensors.
    pub fn from_reader(mut file: R, path: &Path) -> Result<Self> {
        let len = file.seek(SeekFrom::End(0))?;
        file.rewind()?;
        let mut start = [0; 9];
        file.read_exact(&mut start).ok().with_context(|| format!("it is truncated: it has {len} bytes"))?;
        let [header_len @ .., brace] = start;
        let header_len = u64::from_le_bytes(header_len);
        ensure!(brace == b'{' && (1..=LONGEST_HEADER).contains(&header_len), "it is not a safetensors file");
        let data_start = 8 + header_len;
        ensure!(data_start <= len, "it is truncated: its header needs {data_start} bytes, but it has {len}");
        let mut header = vec![b'{'; header_len as usize];
        file.read_exact(&mut header[1..])?;
        let header: Metadata = serde_json::from_slice(&header).context("its header is damaged")?;

        let described = header.metadata().as_ref().and_then(|metadata| metadata.get(DESCRIPTION_KEY));
        let description = Description::parse(
            described.context("demo-gpt did not write it")?,
            path.parent().unwrap_or(path),
        )?;
        ensure!(description.position.is_some(), "it does not say how far its run had come");
        let expected = data_start.saturating_add(header.data_len() as u64);
        ensure!(len == expected, "it is truncated or padded: it should have {expected} bytes, but has {len}");

        let tensor = |name: &str| header.info(name).with_context(|| format!("it has no tensor `{name}`"));
        let weight_starts = weight_tensors(&description.settings)?.into_iter().map(|(name, dtype, shape)| {
            let found = tensor(&name)?;
            ensure!(
                (found.dtype, &found.shape) == (dtype, &shape),
                "`{name}` is {:?} {:?}, not {dtype:?} {shape:?}",
                found.dtype,
                found.shape
            );
            Ok(data_start + found.data_offsets.0 as u64)
        });
        let (weight_starts, (from, to)) =
            (weight_starts.collect::<Result<_>>()?, tensor(OPTIMIZER)?.data_offsets);
        Ok(Self {
            description,
            path: path.into(),
            file: Mutex::new(file),
            weight_starts,
            optimizer: data_start + from as u64..data_start + to as u64,
        })
    }

    pub fn load_weights(&self, device: &mut dyn Device) -> Result<()> {
        let weights = self.description.settings.weights;
        for (id, start) in self.weight_starts.iter().enumerate() {
            device.fill_weights(id, &|offset, values| {
                let bytes =
                    self.read(start + (offset * weights.bytes()) as u64, values.len() * weights.bytes())?;
                for (value, bytes) in values.iter_mut().zip(bytes.chunks_exact(weights.bytes())) {
                    *value = match *bytes {
                        [low, high] => bf16::from_le_bytes([low, high]).to_f32_const(),
                        _ => f32::from_le_bytes(bytes.try_into()?),
                    };
                }
                ensure!(
                    values.iter().all(|value| value.is_finite()),
                    "{} is damaged: a weight is not finite",
                    self.path.display()
                );
                Ok(())
            })?;
        }
        Ok(())
    }

    pub fn load_optimizer(&self, device: &mut dyn Device) -> Result<()> {
        let saved = self.read(self.optimizer.start, (self.optimizer.end - self.optimizer.start) as usize)?;
        device.load_optimizer(&saved).with_context(|| format!("cannot resume from {}", self.path.display()))
    }

    fn read(&self, start: u64, len: usize) -> Result<Vec<u8>> {
        let (mut file, mut bytes) = (self.file.lock().unwrap_or_else(PoisonError::into_inner), vec![0; len]);
        let read = file.seek(SeekFrom::Start(start)).and_then(|_| file.read_exact(&mut bytes));
        read.with_context(|| format!("cannot read {}", self.path.display()))?;
        Ok(bytes)
    }
}
