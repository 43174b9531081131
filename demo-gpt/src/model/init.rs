//! Initial weights: a function of the seed, the tensor and the place, so that threads can share the work.

use anyhow::Result;
use rand::RngExt;
use rand_distr::StandardNormal;
use rand_pcg::Pcg64;

use super::{ModelConfig, Role, WeightId, WeightSpec};
use crate::device::Device;

pub fn initialize(device: &mut dyn Device, config: &ModelConfig, seed: u64) -> Result<()> {
    config.weights()?.iter().enumerate().try_for_each(|(id, spec)| initialize_weight(device, id, spec, seed))
}

pub fn initialize_weight(device: &mut dyn Device, id: WeightId, spec: &WeightSpec, seed: u64) -> Result<()> {
    let deviation = spec.initial_variance.sqrt() as f32;
    device.fill_weights(id, &|offset, values| {
        let place = ((id as u64) << 48) ^ offset as u64;
        let mut rng = Pcg64::new(
            u128::from(seed) << 64 | u128::from(crate::shuffle::mix(place ^ crate::shuffle::mix(seed))),
            place.into(),
        );
        if spec.role == Role::Embedding {
            values.fill_with(|| deviation * rng.sample::<f32, _>(StandardNormal));
        } else {
            values.fill_with(|| deviation * 3.0_f32.sqrt() * (2.0 * rng.random::<f32>() - 1.0));
        }
        Ok(())
    })
}
