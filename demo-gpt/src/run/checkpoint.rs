//! One safetensors file with the weights, the optimizer's state and the run's description.
//!
//! The weights are F32 or BF16, and `optimizer` is a U8 tensor that is an optimizer state file. With D
//! the width, N the heads, H their size and V the vocabulary:
//!
//! | Tensor | Shape |
//! |---|---|
//! | `embed_in`, `embed_out` | `[V, D]` |
//! | `LAYER.qkv` | `[3N, D, H]`: the heads of q, then of k, then of v |
//! | `LAYER.out` | `[N, H, D]` |
//! | `LAYER.up`, `LAYER.down` | `[D, 4D]`, `[4D, D]` |
//!
//! A pretrained model's tensors have transformers' names and shapes, and its tokenizer's files and chat template stand beside
//! the checkpoint. Under LoRA each hidden matrix `NAME` is stored unmerged, beside the
//! F32 factors `NAME.lora_a`, `[inputs, rank]`, and `NAME.lora_b`, `[outputs, rank]`.
//!
//! The metadata key `demo-gpt.checkpoint` holds a JSON object:
//!
//! | Key | Holds |
//! |---|---|
//! | `version` | 3 |
//! | `settings` | Every setting of the run, with defaults filled in. For fine-tuning, `task` has the columns, the split and the template that were chosen |
//! | `data` | The token count and a CRC-32 of the training data, and of separate validation data |
//! | `position` | `steps` and `tokens` so far |
//! | `val_loss_before`, `scores` | The held-out loss at the start, and the latest and the best since |
//!
//! Under `--average` the model is the F32 tensors `average.NAME`, and `average` is the state file of their counters.
//!
//! A matrix of q8 weights is U8, and its last axis counts the bytes of a row's Q8_0 blocks. `best.safetensors` is a checkpoint with no `optimizer`.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use gpt_engine::device::Device;
use gpt_engine::model::{WeightId, WeightType};
use gpt_formats::atomic::write_atomically;
use gpt_formats::pretrained::WeightSource;
use gpt_formats::tensors::{self, Encoding, Tensor, TensorFile};
use optim_core::{Cpu, Q8Block};
use safetensors::Dtype;

use super::average::Average;
use super::description::Description;

const DESCRIPTION_KEY: &str = "demo-gpt.checkpoint";
/// A tensor of bytes, which are optim-core's own file.
const OPTIMIZER: &str = "optimizer";
const AVERAGE: &str = "average";

/// What a run has made so far.
pub struct Trained<'a> {
    pub device: &'a mut dyn Device,
    pub average: Option<Average>,
}

/// Without `resumes`, the optimizer's state is left empty.
pub fn write(path: &Path, description: &Description, trained: &mut Trained<'_>, resumes: bool) -> Result<()> {
    let Trained { device, average } = trained;
    let (settings, optimizer) =
        (&description.settings, if resumes { device.optimizer().save()? } else { Vec::new() });
    let specs = settings.model.weights()?;
    let weights = specs.iter().map(|spec| match settings.weights.of(spec) {
        WeightType::Q8 => (spec.name.clone(), Dtype::U8, tensors::block_axes(&spec.axes)),
        own => (spec.name.clone(), tensors::safetensors::dtype(own.into()), spec.axes.clone()),
    });
    let averaged = average.as_ref().map_or(&[][..], |average| &average.tensors);
    let counters = average.as_ref().map(|average| average.rule.save(&mut Cpu::new())).transpose()?;
    let states = [(OPTIMIZER, optimizer)].into_iter().chain(counters.map(|bytes| (AVERAGE, bytes)));
    let states: Vec<_> = states.collect();
    // The f32 tensors come first, where they are aligned.
    let all = (specs.iter().take(averaged.len()))
        .map(|spec| (format!("{AVERAGE}.{}", spec.name), Dtype::F32, spec.axes.clone()))
        .chain(weights)
        .chain(states.iter().map(|(name, bytes)| (name.to_string(), Dtype::U8, vec![bytes.len()])));
    write_atomically(path, |file| {
        tensors::safetensors::write_header(
            file,
            (DESCRIPTION_KEY, serde_json::to_string(description)?),
            all,
        )?;
        averaged.iter().try_for_each(|tensor| file.write_all(bytemuck::cast_slice(tensor)))?;
        (0..specs.len())
            .try_for_each(|id| device.read_weights(id, &mut |bytes| Ok(file.write_all(bytes)?)))?;
        states.iter().try_for_each(|(_, bytes)| Ok(file.write_all(bytes)?))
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
            _ if description.settings.average.is_some() => {
                file.tensor(&format!("{AVERAGE}.{}", spec.name), &spec.axes)
            }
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

    /// The weights, the optimizer's state and any average, to go on training.
    pub fn restore<'a>(&self, device: &'a mut dyn Device) -> Result<Trained<'a>> {
        let (settings, failure) =
            (&self.description.settings, || format!("cannot resume from {}", self.file.path().display()));
        device.optimizer().load(&self.file.read_bytes(OPTIMIZER)?).with_context(failure)?;
        let Some(half_life) = settings.average else {
            self.load_weights(device)?;
            return Ok(Trained { device, average: None });
        };
        let (specs, mut tensors) = (settings.model.weights()?, Vec::new());
        for (id, spec) in specs.iter().enumerate() {
            let (trained, mut averaged) =
                (self.file.tensor(&spec.name, &spec.axes)?, vec![0.0; spec.shape.len()]);
            device.fill_weights(id, &|offset, values| self.file.read_values(&trained, offset, values))?;
            self.read(id, 0, &mut averaged)?;
            tensors.push(averaged);
        }
        let mut average = Average::of(half_life, &specs, tensors)?;
        average.rule.load(&mut Cpu::new(), &self.file.read_bytes(AVERAGE)?).with_context(failure)?;
        Ok(Trained { device, average: Some(average) })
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
