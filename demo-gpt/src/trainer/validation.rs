//! A model's loss on data that it takes no step on.

use anyhow::Result;
use gpt_engine::decoder::{Batch, Decoder};
use gpt_engine::device::Device;
use gpt_formats::data::Batches;
use gpt_formats::progress::progress_bar;

use crate::cluster::Cluster;

/// The sum of the losses of the batches since the last was closed.
fn loss_sum(device: &mut dyn Device) -> Result<f64> {
    device.close_loss()?;
    Ok(device.take_losses(true)?.iter().sum())
}

/// The mean loss of the first training sequence.
pub fn first_batch_loss(model: &Decoder, device: &mut dyn Device, data: &dyn Batches) -> Result<f64> {
    let mut batch = Batch::default();
    data.training_batch(0..1, &mut batch)?;
    model.evaluate(device, &batch)?;
    Ok(loss_sum(device)? / batch.targets.len() as f64)
}

/// The mean loss of the validation data, which the machines share. `None` if there is none.
pub fn validate(
    model: &Decoder,
    device: &mut dyn Device,
    data: &dyn Batches,
    at_once: u64,
    cluster: &Cluster,
) -> Result<Option<f64>> {
    let (count, mut batch, mut tokens) = (data.validation_count(), Batch::default(), 0);
    let progress = progress_bar("validating [{bar:30}] {eta} left", count);
    for start in
        (0..count).step_by(at_once as usize).skip(cluster.rank as usize).step_by(cluster.size as usize)
    {
        data.validation_batch(start..count.min(start + at_once), &mut batch)?;
        model.evaluate(device, &batch)?;
        tokens += batch.targets.len();
        progress.set_position(start);
    }
    progress.finish_and_clear();
    let mut sums = [loss_sum(device)?, tokens as f64];
    cluster.sum(&mut sums);
    Ok((count > 0).then(|| sums[0] / sums[1]))
}
