//! A run's batch size, and the settings that move with it.

use anyhow::{Result, ensure};
use gpt_formats::units::Count;
use optim_core::{Beta, Recipe};

use crate::settings::{
    BatchSchedule, BatchSize, EmaDecaySetting, OptimizerFlags, OptimizerKind, Settings, TrainFlags,
};

/// Times a few batch sizes under these settings, and picks one.
pub type ChooseBatchSize<'a> = dyn Fn(&Settings) -> Result<u64> + 'a;

pub fn first_step(settings: &Settings) -> u64 {
    settings.batch_size.at(0) * settings.machines * settings.model.context as u64
}

pub fn set_batch_size(
    settings: &mut Settings,
    flags: &TrainFlags,
    choose: &ChooseBatchSize<'_>,
    notes: &mut Vec<String>,
) -> Result<()> {
    match &flags.batch_size {
        Some(BatchSize::Given(schedule)) => settings.batch_size = schedule.clone(),
        Some(BatchSize::Auto) => {
            ensure!(
                settings.micro_batch_size.is_none(),
                "--batch-size auto looks for the smallest fast batch, so it takes no --micro-batch-size"
            );
            ensure!(
                settings.machines == 1,
                "--batch-size auto times one machine: run it alone, then give its answer to all"
            );
            settings.batch_size = BatchSchedule::fixed(choose(settings)?);
            notes.push(format!(
                "batch size {} is the smallest within 5% of the best throughput",
                settings.batch_size
            ));
        }
        None => {}
    }
    let (micro, batch) = (flags.micro_batch_size.unwrap_or(1), settings.batch_size.largest());
    ensure!(micro <= batch, "--micro-batch-size {micro} is larger than --batch-size {batch}");
    let (tokens, step) = (flags.tokens.unwrap_or(u64::MAX), first_step(settings));
    ensure!(tokens >= step, "--tokens {tokens} is less than one step, which takes {} tokens", Count(step));
    Ok(())
}

/// Moves the defaults, which are for one sequence of `length` tokens, to the batch size of the run.
pub fn scale_defaults(
    settings: &mut Settings,
    given: &OptimizerFlags,
    length: u64,
    notes: &mut Vec<String>,
) -> Result<()> {
    let optimizer = &mut settings.optimizer;
    let [_, adaptive] = optimizer.build()?;
    let at_one = Recipe::new(adaptive, optimizer.lr, 1, length)?;
    if given.lr.is_none() {
        optimizer.lr = at_one.rescale(settings.batch_size.at(0) * settings.machines)?.learning_rate();
    }
    let largest = at_one.rescale(settings.batch_size.largest() * settings.machines)?;
    let uses_adam = optimizer.kind.uses_adam();
    let beta1 = optimizer.first_moment.decay()?.beta(largest.tokens_per_step())?.get();
    let floor = if optimizer.kind == OptimizerKind::Muon { 0.9 } else { beta1 };
    if let Some(beta2) = largest.beta2().map(Beta::get).filter(|&beta2| uses_adam && beta2 < floor) {
        if given.beta2.is_none() && given.t2.is_none() {
            optimizer.second_moment =
                EmaDecaySetting::HalfLife(Beta::new(floor)?.half_life(largest.tokens_per_step())?.tokens());
            notes.push(format!("the default half-life gives a β₂ below β₁ at this batch size, so β₂ is raised to β₁ = {floor:.4}"));
        } else {
            notes.push(format!("β₂ = {beta2:.4} lies below β₁ = {floor:.4}, where Adam can be unstable"));
        }
    }
    Ok(())
}

/// Where a resumed run's batch size differs from the `old` one's, turns its β₂ into a half-life.
pub fn keep_half_life(
    settings: &mut Settings,
    old: &Settings,
    tokens_seen: u64,
    length: u64,
    notes: &mut Vec<String>,
) -> Result<()> {
    let [from, to] =
        [old, &*settings].map(|settings| settings.batch_size.at(tokens_seen) * settings.machines);
    if from != to {
        let half_life = old.optimizer.second_moment.decay()?.half_life(from * length)?;
        settings.optimizer.second_moment = EmaDecaySetting::HalfLife(half_life.tokens());
        notes.push(format!("the batch size goes from {from} to {to}; the second moment keeps its half-life, and the learning rate its schedule"));
    }
    Ok(())
}
