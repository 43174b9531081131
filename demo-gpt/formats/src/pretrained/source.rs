//! Weights that can be read a piece at a time, wherever they are stored.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use gpt_engine::decoder::initialize_weight;
use gpt_engine::device::{Device, FILL_CHUNK};
use gpt_engine::model::{ModelConfig, Role, WeightId, WeightSpec, WeightType, merge_adapter};
use optim_core::Q8Block;
use rayon::prelude::*;

pub trait WeightSource: Sync {
    /// The elements of a weight from `offset` on, in the order and with the meaning that the engine has.
    fn read(&self, id: WeightId, offset: usize, values: &mut [f32]) -> Result<()>;

    /// Whether the weight is stored as Q8_0 blocks.
    fn has_blocks(&self, id: WeightId) -> bool;

    /// Then these are its blocks from `row` on, for whole rows.
    fn read_blocks(&self, id: WeightId, row: usize, blocks: &mut [Q8Block]) -> Result<()>;

    /// Blocks go in as they are, if the device has the weight in blocks too.
    fn fill(&self, device: &mut dyn Device, id: WeightId, spec: &WeightSpec) -> Result<()> {
        if self.has_blocks(id) && device.weight_type().of(spec) == WeightType::Q8 {
            device.fill_blocks(id, &|row, blocks| self.read_blocks(id, row, blocks))
        } else {
            device.fill_weights(id, &|offset, values| self.read(id, offset, values))
        }
    }

    fn read_whole(&self, id: WeightId, spec: &WeightSpec) -> Result<Vec<f32>> {
        let mut values = vec![0.0; spec.shape.len()];
        self.read(id, 0, &mut values).map(|()| values)
    }

    /// Passes on a weight in pieces of whole rows, which all threads read.
    fn for_rows(
        &self,
        id: WeightId,
        spec: &WeightSpec,
        sink: &mut dyn FnMut(&[f32]) -> Result<()>,
    ) -> Result<()> {
        let (len, mut values) = (spec.shape.len(), Vec::new());
        let piece = (16 * FILL_CHUNK).next_multiple_of(spec.shape.columns());
        (0..len).step_by(piece).try_for_each(|start| {
            values.resize(piece.min(len - start), 0.0);
            let chunks = values.par_chunks_mut(FILL_CHUNK).enumerate();
            chunks.try_for_each(|(index, chunk)| self.read(id, start + index * FILL_CHUNK, chunk))?;
            sink(&values)
        })
    }
}

pub(super) fn transposed(values: &[f32], columns: usize) -> Vec<f32> {
    (0..columns).flat_map(|column| values[column..].iter().step_by(columns)).copied().collect()
}

/// Fills a device that was opened for `config`. Any adapters start as no change at all.
pub fn load(
    source: &dyn WeightSource,
    device: &mut dyn Device,
    config: &ModelConfig,
    seed: u64,
) -> Result<()> {
    config.weights()?.iter().enumerate().try_for_each(|(id, spec)| match spec.role {
        Role::Adapter => initialize_weight(device, id, spec, seed),
        _ => source.fill(device, id, spec),
    })
}

type Factors = Arc<[Vec<f32>; 2]>;

/// A model's weights with its adapters added to them.
pub struct Merged<S> {
    pub source: S,
    specs: Vec<WeightSpec>,
    /// The LoRA factors of the weight that was read last.
    factors: Mutex<Option<(WeightId, Factors)>>,
}

impl<S: WeightSource> Merged<S> {
    pub fn new(source: S, config: &ModelConfig) -> Result<Self> {
        Ok(Self { source, specs: config.weights()?, factors: Mutex::new(None) })
    }

    fn factors(&self, id: WeightId, adapter: [WeightId; 2]) -> Result<Factors> {
        let mut held = self.factors.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, factors)) = held.as_ref().filter(|(owner, _)| *owner == id) {
            return Ok(factors.clone());
        }
        let [first, second] = adapter.map(|factor| self.source.read_whole(factor, &self.specs[factor]));
        Ok(held.insert((id, Arc::new([first?, second?]))).1.clone())
    }
}

impl<S: WeightSource> WeightSource for Merged<S> {
    fn has_blocks(&self, id: WeightId) -> bool {
        self.specs[id].adapter.is_none() && self.source.has_blocks(id)
    }

    fn read_blocks(&self, id: WeightId, row: usize, blocks: &mut [Q8Block]) -> Result<()> {
        self.source.read_blocks(id, row, blocks)
    }

    fn read(&self, id: WeightId, offset: usize, values: &mut [f32]) -> Result<()> {
        self.source.read(id, offset, values)?;
        if let Some(adapter) = self.specs[id].adapter {
            merge_adapter(&self.specs[id], &*self.factors(id, adapter)?, offset, values);
        }
        Ok(())
    }
}
