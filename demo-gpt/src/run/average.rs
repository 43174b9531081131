//! A moving average of the weights, which takes the place of a decaying learning rate.

use anyhow::Result;
use gpt_engine::device::Device;
use gpt_engine::model::WeightSpec;
use gpt_formats::tensors::Encoding;
use optim_core::{Cpu, HalfLife, WeightAverage};

use crate::settings::Settings;

/// Neighbouring steps' weights hardly differ, so the average takes only this many of them in a half-life.
const UPDATES_IN_HALF_LIFE: u64 = 32;

/// It is kept on the host, in f32, whatever the device and the type of the weights.
pub struct Average {
    pub(super) rule: WeightAverage,
    pub(super) tensors: Vec<Vec<f32>>,
    half_life: u64,
}

fn read(device: &mut dyn Device, count: usize) -> Result<Vec<Vec<f32>>> {
    let encoding = Encoding::from(device.weight_type());
    (0..count)
        .map(|id| {
            let mut values = Vec::new();
            device.read_weights(id, &mut |bytes| {
                values.extend(encoding.decode(bytes));
                Ok(())
            })?;
            Ok(values)
        })
        .collect()
}

fn fill(device: &mut dyn Device, tensors: &[Vec<f32>]) -> Result<()> {
    tensors.iter().enumerate().try_for_each(|(id, tensor)| {
        device.fill_weights(id, &|offset, values| {
            values.copy_from_slice(&tensor[offset..][..values.len()]);
            Ok(())
        })
    })
}

impl Average {
    /// Of the weights as they are. `None` if the run keeps no average.
    pub fn new(settings: &Settings, device: &mut dyn Device) -> Result<Option<Self>> {
        let Some(half_life) = settings.average else { return Ok(None) };
        let specs = settings.model.weights()?;
        Self::of(half_life, &specs, read(device, specs.len())?).map(Some)
    }

    pub(super) fn of(half_life: u64, specs: &[WeightSpec], tensors: Vec<Vec<f32>>) -> Result<Self> {
        let parameters = specs.iter().map(WeightSpec::parameter);
        let rule = WeightAverage::new(&mut Cpu::new(), parameters, HalfLife::new(half_life as f64)?)?;
        Ok(Self { rule, tensors, half_life })
    }

    /// After the step that has brought the run to so many `tokens`.
    pub fn follow(&mut self, device: &mut dyn Device, tokens: u64) -> Result<()> {
        let new = tokens.saturating_sub(self.rule.tokens_seen());
        if new <= self.half_life.min(tokens) / UPDATES_IN_HALF_LIFE {
            return Ok(());
        }
        let weights = read(device, self.tensors.len())?;
        let pairs = self.tensors.iter_mut().zip(&weights).enumerate();
        let mut tensors: Vec<_> = pairs.map(|(id, (average, weights))| (id, average, weights)).collect();
        Ok(self.rule.update(&mut Cpu::new(), &mut tensors, new)?)
    }

    pub fn load_into(&self, device: &mut dyn Device) -> Result<()> {
        fill(device, &self.tensors)
    }

    /// Runs `work` with the average in place of the weights.
    pub fn evaluate<T>(
        &self,
        device: &mut dyn Device,
        work: impl FnOnce(&mut dyn Device) -> Result<T>,
    ) -> Result<T> {
        let trained = read(device, self.tensors.len())?;
        self.load_into(device)?;
        let result = work(device);
        fill(device, &trained).and(result)
    }
}
