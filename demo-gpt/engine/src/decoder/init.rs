//! Initial weights: a function of the seed, the tensor and the place, so that threads can share the work.

use anyhow::Result;
use rand::RngExt;
use rand_distr::StandardNormal;
use rand_pcg::Pcg64;

use crate::device::Device;
use crate::model::{ModelConfig, Role, Storage, WeightId, WeightSpec};

/// The paper's fans count a stack's rows and columns once for each of its matrices.
fn variance(WeightSpec { shape, role, storage, .. }: &WeightSpec) -> f64 {
    match role {
        Role::Embedding => 1.0 / shape.columns() as f64,
        Role::Hidden => 2.0 / (shape.matrices() * (shape.rows() + shape.columns())) as f64,
        Role::Adapter if *storage == Storage::InOut => 1.0 / shape.rows() as f64,
        Role::Adapter | Role::NormWeight | Role::Bias => 0.0,
    }
}

pub fn initialize(device: &mut dyn Device, config: &ModelConfig, seed: u64) -> Result<()> {
    config.weights()?.iter().enumerate().try_for_each(|(id, spec)| initialize_weight(device, id, spec, seed))
}

pub fn initialize_weight(device: &mut dyn Device, id: WeightId, spec: &WeightSpec, seed: u64) -> Result<()> {
    let deviation = variance(spec).sqrt() as f32;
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
