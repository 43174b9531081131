//! One safetensors file with the weights, the optimizer's state and the run's description.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use gpt_engine::device::Device;
use gpt_engine::model::{WeightId, WeightType};
use gpt_formats::atomic::write_atomically;
use gpt_formats::pretrained::WeightSource;
use gpt_formats::tensors::{self, Encoding, Tensor, TensorFile};
use optim_core::Q8Block;
use safetensors::Dtype;

use super::description::Description;

const DESCRIPTION_KEY: &str = "demo-gpt.checkpoint";
/// A tensor of bytes, which are optim-core's own file.
const OPTIMIZER: &str = "optimizer";

/// Without `resumes`, the optimizer's state is left empty.
pub fn write(path: &Path, description: &Description, device: &mut dyn Device, resumes: bool) -> Result<()> {
    let (settings, optimizer) =
        (&description.settings, if resumes { device.optimizer().save()? } else { Vec::new() });
    let specs = settings.model.weights()?;
    let weights = specs.iter().map(|spec| match settings.weights.of(spec) {
        WeightType::Q8 => (spec.name.clone(), Dtype::U8, tensors::block_axes(&spec.axes)),
        own => (spec.name.clone(), tensors::safetensors::dtype(own.into()), spec.axes.clone()),
    });
    let all = weights.chain([(OPTIMIZER.into(), Dtype::U8, vec![optimizer.len()])]);
    write_atomically(path, |file| {
        tensors::safetensors::write_header(
            file,
            (DESCRIPTION_KEY, serde_json::to_string(description)?),
            all,
        )?;
        (0..specs.len())
            .try_for_each(|id| device.read_weights(id, &mut |bytes| Ok(file.write_all(bytes)?)))?;
        Ok(file.write_all(&optimizer)?)
    })
}

pub struct Checkpoint<R = File> {
    pub description: Description,
    file: TensorFile<R>,
    weights: Vec<Tensor>,
}

impl Checkpoint {
    pub fn open(path: &Path) -> Result<Self> {
        let open = || Self::from_reader(File::open(path)?, path);
        open().with_context(|| format!("cannot read the checkpoint {}", path.display()))
    }
}

impl<R: Read + Seek + Send> Checkpoint<R> {
    /// Checks all that can be checked without reading the tensors.
    pub fn from_reader(file: R, path: &Path) -> Result<Self> {
        let (file, keys) = tensors::safetensors::open(file, path)?;
        let described = keys.get(DESCRIPTION_KEY).context("demo-gpt did not write it")?;
        let description = Description::parse(described, path.parent().unwrap_or(path))?;
        ensure!(description.position.is_some(), "it does not say how far its run had come");
        ensure!(file.axes(OPTIMIZER).is_some(), "it has no tensor `{OPTIMIZER}`");
        let specs = description.settings.model.weights()?;
        let weights = specs.iter().map(|spec| match description.settings.weights.of(spec) {
            WeightType::Q8 => file.blocks(&spec.name, &spec.axes),
            _ => file.tensor(&spec.name, &spec.axes),
        });
        let weights = weights.collect::<Result<_>>()?;
        Ok(Self { description, file, weights })
    }

    pub fn load_weights(&self, device: &mut dyn Device) -> Result<()> {
        self.description
            .settings
            .model
            .weights()?
            .iter()
            .enumerate()
            .try_for_each(|(id, spec)| self.fill(device, id, spec))
    }

    /// The weights and the optimizer's state, to go on training.
    pub fn restore(&self, device: &mut dyn Device) -> Result<()> {
        self.load_weights(device)?;
        let saved = self.file.read_bytes(OPTIMIZER)?;
        device
            .optimizer()
            .load(&saved)
            .with_context(|| format!("cannot resume from {}", self.file.path().display()))
    }
}

impl<R: Read + Seek + Send> WeightSource for Checkpoint<R> {
    fn has_blocks(&self, id: WeightId) -> bool {
        self.weights[id].encoding == Encoding::Q8_0
    }

    fn read_blocks(&self, id: WeightId, row: usize, blocks: &mut [Q8Block]) -> Result<()> {
        self.file.read_blocks(&self.weights[id], row, blocks)
    }

    fn read(&self, id: WeightId, offset: usize, values: &mut [f32]) -> Result<()> {
        self.file.read_values(&self.weights[id], offset, values)
    }
}
