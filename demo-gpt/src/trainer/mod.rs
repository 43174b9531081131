//! The training loop.

mod batch_search;
mod monitor;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
pub use batch_search::fastest_small_batch;
use gpt_engine::decoder::{Batch, Decoder};
use gpt_engine::device::Device;
use gpt_engine::workspace::Room;
use gpt_formats::data::Batches;
use gpt_formats::progress::progress_bar;
use monitor::{Monitor, StepReport};
use optim_core::Schedule;

use crate::cluster::Cluster;
use crate::run::{Position, RunFolder};
use crate::settings::Settings;

const SAVE_INTERVAL: Duration = Duration::from_secs(600);

pub struct Trainer<'a> {
    pub settings: &'a Settings,
    pub data: &'a dyn Batches,
    pub cluster: &'a Cluster,
    pub device: &'a mut dyn Device,
    pub folder: Option<&'a mut RunFolder>,
}

#[derive(Default)]
pub struct Outcome {
    pub position: Position,
    pub was_interrupted: bool,
    /// The mean over the last stretch of training, if there was any.
    pub train_loss: Option<f64>,
    /// Over the steps alone.
    pub tokens_per_second: Option<f64>,
    /// Up to the last step, and so without the last checkpoint.
    pub peak_memory_bytes: Option<u64>,
    pub val_loss: Option<f64>,
}

#[derive(Debug)]
pub struct Diverged {
    pub step: u64,
    how: String,
    lr: f64,
}

impl std::fmt::Display for Diverged {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the run diverged at step {}: {}; try a lower --lr than {}", self.step, self.how, self.lr)
    }
}

impl std::error::Error for Diverged {}

/// Takes one step on the sequences that `fill` gives for each micro-batch of `places`.
fn step(
    model: &Decoder,
    device: &mut dyn Device,
    step: optim_core::Step,
    places: Range<u64>,
    at_once: u64,
    mut fill: impl FnMut(Range<u64>, &mut Batch) -> Result<()>,
) -> Result<()> {
    let mut batch = Batch::default();
    device.begin_step(step)?;
    for start in places.clone().step_by(at_once as usize) {
        fill(start..places.end.min(start + at_once), &mut batch)?;
        model.train(device, &batch)?;
    }
    if device.finish_measuring()? {
        model.train(device, &batch)?;
    }
    device.close_loss()?;
    device.end_step()
}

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

impl Trainer<'_> {
    /// Saves and stops once `interrupted` is set.
    pub fn run(&mut self, start: Position, interrupted: &AtomicBool) -> Result<Outcome> {
        let settings = self.settings;
        let model = settings.decoder(self.device)?;
        let (schedule, mut position) = (settings.learning_rates()?, start);
        let mut places = self.data.places_in(start.tokens)..self.data.places_in(settings.tokens);
        let mut monitor = Monitor::new(settings, start, self.cluster.is_leader());
        let (mut unreported, mut last_save, mut was_interrupted) =
            (VecDeque::new(), (Instant::now(), start), false);
        if self.cluster.size > 1 && start.steps == 0 {
            // A lost rank stops the others in mid-step, when it is too late to save.
            self.save(&model, position)?;
        }
        while !was_interrupted
            && let Some(report) = self.next_step(&model, &schedule, position, &mut places, &mut monitor)?
        {
            position = report.position;
            unreported.push_back(report);
            let is_due = match settings.save_every {
                Some(tokens) => position.tokens / tokens > last_save.1.tokens / tokens,
                None => last_save.0.elapsed() >= SAVE_INTERVAL,
            };
            was_interrupted = self.report(&mut unreported, &mut monitor, is_due, interrupted)?;
            if is_due {
                monitor.flush(self.folder.as_deref_mut())?;
                self.save(&model, position)?;
                last_save = (Instant::now(), position);
            }
        }
        self.report(&mut unreported, &mut monitor, true, interrupted)?;
        monitor.flush(self.folder.as_deref_mut())?;
        let (train_loss, tokens_per_second) = monitor.finish();
        let peak_memory_bytes = crate::memory::peak();
        self.check_health(&model, position)?;
        if position != last_save.1 {
            self.save(&model, position)?;
        }
        // From here on nothing is left to save, so the next Ctrl-C may end the process at once.
        interrupted.store(true, Ordering::Relaxed);
        let val_loss = if was_interrupted {
            None
        } else {
            validate(&model, self.device, self.data, settings.sequences_at_once(), self.cluster)?
        };
        Ok(Outcome { position, was_interrupted, train_loss, tokens_per_second, peak_memory_bytes, val_loss })
    }

    /// Takes a step from the front of `places`. `None` at the end of the run. The last batch may be a short one.
    fn next_step(
        &mut self,
        model: &Decoder,
        schedule: &Schedule,
        position: Position,
        places: &mut Range<u64>,
        monitor: &mut Monitor,
    ) -> Result<Option<StepReport>> {
        let (settings, machines, began) = (self.settings, self.cluster.size, Instant::now());
        let size = settings.batch_size.at(position.tokens).min((places.end - places.start) / machines);
        if size == 0 {
            return Ok(None);
        }
        let (first, all) =
            (places.start + self.cluster.rank * size, places.start..places.start + size * machines);
        places.start = all.end;
        let Room { tokens, targets } = self.data.size_of(all);
        let (tokens, targets) = (tokens as u64, targets as u64);
        let this_step = schedule.step(position.tokens, tokens)?;
        let position = Position { steps: position.steps + 1, tokens: position.tokens + tokens };
        let fill = |places, batch: &mut Batch| self.data.training_batch(places, batch);
        let stepped =
            step(model, self.device, this_step, first..first + size, settings.sequences_at_once(), fill);
        if stepped.as_ref().is_err_and(gpt_engine::device::is_non_finite_gradient) {
            return self.diverged(position, "the gradient is not finite");
        }
        stepped?;
        monitor.add_time(began.elapsed());
        Ok(Some(StepReport { position, tokens, targets, learning_rate: this_step.learning_rate() }))
    }

    /// Takes the losses that the device has ready, or with `wait` all. Returns whether to stop.
    fn report(
        &mut self,
        unreported: &mut VecDeque<StepReport>,
        monitor: &mut Monitor,
        wait: bool,
        interrupted: &AtomicBool,
    ) -> Result<bool> {
        let began = Instant::now();
        let mut shared = self.device.take_losses(wait)?;
        shared.push(f64::from(interrupted.load(Ordering::Relaxed)));
        self.cluster.sum(&mut shared);
        monitor.add_time(began.elapsed());
        let should_stop = shared.pop() > Some(0.0);
        for (sum, report) in shared.iter().zip(unreported.drain(..shared.len())) {
            let loss = sum / report.targets as f64;
            self.check_loss(loss, report.position)?;
            monitor.add_step(report, loss, self.folder.as_deref_mut())?;
        }
        Ok(should_stop)
    }

    /// The normalised model keeps a finite loss long after it is ruined, so a huge one counts too.
    fn check_loss(&self, loss: f64, position: Position) -> Result<()> {
        let of_guessing = (self.settings.model.vocabulary as f64).ln().max(1.0);
        if loss <= 10.0 * of_guessing {
            Ok(())
        } else {
            self.diverged(position, &format!("the loss is {loss:.4e}"))
        }
    }

    /// A step's loss is from before its update, so the weights as they now stand get a test of their own.
    fn check_health(&mut self, model: &Decoder, position: Position) -> Result<()> {
        if self.device.skipped_steps()? > 0 {
            return self.diverged(position, "a gradient up to here was not finite");
        }
        let loss = first_batch_loss(model, self.device, self.data)?;
        self.check_loss(loss, position)
    }

    fn save(&mut self, model: &Decoder, position: Position) -> Result<()> {
        if self.folder.is_some() {
            self.check_health(model, position)?;
        }
        self.folder.as_mut().map_or(Ok(()), |folder| folder.save(self.device, position))
    }

    fn diverged<T>(&self, position: Position, how: &str) -> Result<T> {
        bail!(Diverged { step: position.steps, how: how.into(), lr: self.settings.optimizer.lr })
    }
}
