//! The training loop.

mod batch_search;
mod monitor;
mod validation;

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
use monitor::{Monitor, StepReport};
use optim_core::Schedule;
pub use validation::{first_batch_loss, validate};

use crate::cluster::Cluster;
use crate::run::{Metric, Position, RunFolder, Score, Scores, Trained};
use crate::settings::{Keep, Settings};

const SAVE_INTERVAL: Duration = Duration::from_secs(600);
/// A launcher may kill its ranks before they can save, so they save this soon, and then spend a twentieth of their time on it.
const LEAST_CLUSTER_INTERVAL: Duration = Duration::from_secs(20);

pub struct Trainer<'a> {
    pub settings: &'a Settings,
    pub data: &'a dyn Batches,
    pub cluster: &'a Cluster,
    pub trained: Trained<'a>,
    pub folder: Option<&'a mut RunFolder>,
    pub position: Position,
    pub scores: Scores,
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
    /// Of the model that is kept.
    pub score: Option<Score>,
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

impl Trainer<'_> {
    /// Saves and stops once `interrupted` is set. An average of the weights is left in their place.
    pub fn run(&mut self, interrupted: &AtomicBool) -> Result<Outcome> {
        let (settings, is_cluster) = (self.settings, self.cluster.size > 1);
        let (model, schedule) = (settings.decoder(self.trained.device)?, settings.learning_rates()?);
        let mut places = self.data.places_in(self.position.tokens)..self.data.places_in(settings.tokens);
        let mut monitor = Monitor::new(settings, self.position, self.cluster.is_leader());
        let (mut unreported, mut was_interrupted) = (VecDeque::new(), false);
        let (mut saved, mut next_save) =
            (self.position, Instant::now() + if is_cluster { LEAST_CLUSTER_INTERVAL } else { SAVE_INTERVAL });
        let validates_every = settings.validation.interval(self.data.tokens_in_epoch(), settings.tokens);
        if is_cluster && self.position.steps == 0 {
            // A lost rank stops the others in mid-step, when it is too late to save.
            self.save(&model)??;
        }

        while !was_interrupted
            && settings.validation.patience.is_none_or(|patience| self.scores.since_best < patience)
        {
            let before = self.position.tokens;
            let Some(report) = self.next_step(&model, &schedule, &mut places, &mut monitor)? else { break };
            unreported.push_back(report);
            let has_passed = |every: u64| report.position.tokens / every > before / every;
            let saves = settings.save_every.map_or_else(|| Instant::now() >= next_save, has_passed);
            // The last validation waits until the last checkpoint is safe.
            let validates = validates_every.is_some_and(has_passed) && !places.is_empty();
            was_interrupted = self.report(&mut unreported, &mut monitor, saves || validates, interrupted)?;
            if saves || validates {
                monitor.flush(self.folder.as_deref_mut());
            }
            if validates && let Some(score) = self.validate(&model)? {
                monitor.show_score(score, self.position.tokens as f64 / self.data.tokens_in_epoch() as f64);
            }
            if saves {
                let began = Instant::now();
                match self.save(&model)? {
                    Ok(()) => saved = self.position,
                    Err(error) => {
                        monitor.say(&format!("note: {error:#}; the run goes on, and will try again"))
                    }
                }
                let in_cluster = (20 * began.elapsed()).clamp(LEAST_CLUSTER_INTERVAL, SAVE_INTERVAL);
                next_save = Instant::now() + if is_cluster { in_cluster } else { SAVE_INTERVAL };
            }
        }
        self.report(&mut unreported, &mut monitor, true, interrupted)?;
        monitor.flush(self.folder.as_deref_mut());
        let (train_loss, tokens_per_second) = monitor.finish();
        let peak_memory_bytes = crate::memory::peak();
        if (self.position != saved || self.folder.is_none())
            && let (Err(error), Some(folder)) = (self.save(&model)?, &self.folder)
        {
            return Err(folder.rescue(&mut self.trained, self.position, self.scores, error));
        }
        // mpirun kills every rank as soon as one has exited, so none may until the leader has saved.
        self.cluster.barrier();
        // From here on nothing is left to save, so the next Ctrl-C may end the process at once.
        interrupted.store(true, Ordering::Relaxed);

        if !was_interrupted && self.scores.latest.is_none_or(|latest| latest.step < self.position.steps) {
            self.validate(&model)?;
        }
        self.trained.average.iter().try_for_each(|average| average.load_into(self.trained.device))?;
        let score =
            if settings.validation.keep == Keep::Best { self.scores.best } else { self.scores.latest };
        Ok(Outcome {
            position: self.position,
            was_interrupted,
            train_loss,
            tokens_per_second,
            peak_memory_bytes,
            score,
        })
    }

    /// Takes a step from the front of `places`. `None` at the end of the run. The last batch may be a short one.
    fn next_step(
        &mut self,
        model: &Decoder,
        schedule: &Schedule,
        places: &mut Range<u64>,
        monitor: &mut Monitor,
    ) -> Result<Option<StepReport>> {
        let (settings, machines, began, before) =
            (self.settings, self.cluster.size, Instant::now(), self.position);
        let size = settings.batch_size.at(before.tokens).min((places.end - places.start) / machines);
        if size == 0 {
            return Ok(None);
        }
        let (first, all) =
            (places.start + self.cluster.rank * size, places.start..places.start + size * machines);
        places.start = all.end;
        let Room { tokens, targets } = self.data.size_of(all);
        let (tokens, targets, at_once) = (tokens as u64, targets as u64, settings.sequences_at_once());
        let step = schedule.step(before.tokens, tokens)?;
        self.position = Position { steps: before.steps + 1, tokens: before.tokens + tokens };
        let fill = |index: u64, batch: &mut Batch| {
            self.data.training_batch(first + index * at_once..first + size.min((index + 1) * at_once), batch)
        };
        let stepped = model.step(self.trained.device, step, size.div_ceil(at_once), fill);
        if stepped.as_ref().is_err_and(gpt_engine::device::is_non_finite_gradient) {
            return self.diverged(self.position, "the gradient is not finite");
        }
        stepped?;
        if let Some(average) = &mut self.trained.average {
            average.follow(self.trained.device, self.position.tokens)?;
        }
        monitor.add_time(began.elapsed());
        Ok(Some(StepReport { position: self.position, tokens, targets, learning_rate: step.learning_rate() }))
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
        let mut shared = self.trained.device.take_losses(wait)?;
        shared.push(f64::from(interrupted.load(Ordering::Relaxed)));
        self.cluster.sum(&mut shared);
        monitor.add_time(began.elapsed());
        let should_stop = shared.pop() > Some(0.0);
        for (sum, report) in shared.iter().zip(unreported.drain(..shared.len())) {
            let loss = sum / report.targets as f64;
            self.check_loss(loss, report.position)?;
            monitor.add_step(report, loss, self.folder.as_deref_mut());
        }
        Ok(should_stop)
    }

    fn validate(&mut self, model: &Decoder) -> Result<Option<Score>> {
        let Trained { device, average } = &mut self.trained;
        let measure = |device: &mut dyn Device| {
            validate(model, device, self.data, self.settings.sequences_at_once(), self.cluster)
        };
        let loss = match average {
            Some(average) => average.evaluate(*device, measure)?,
            None => measure(*device)?,
        };
        let Some(loss) = loss else { return Ok(None) };
        if !loss.is_finite() {
            return self.diverged(self.position, "the held-out loss is not finite");
        }
        let (score, earlier) = (Score { step: self.position.steps, loss }, self.scores);
        let is_kept = self.scores.add(score) && self.settings.validation.keep == Keep::Best;
        let Some(folder) = &mut self.folder else { return Ok(Some(score)) };
        folder.record(Metric { val_loss: Some(loss), ..Metric::at(self.position) });
        folder.draw();
        if is_kept && let Err(error) = folder.save_best(&mut self.trained, self.position, self.scores) {
            return Err(folder.rescue(&mut self.trained, self.position, earlier, error));
        }
        Ok(Some(score))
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

    /// The outer error is the model's, and the inner one the disk's. A step's loss is from before its update, so the
    /// weights as they now stand get a test of their own.
    fn save(&mut self, model: &Decoder) -> Result<Result<()>> {
        if self.trained.device.optimizer().skipped_steps()? > 0 {
            return self.diverged(self.position, "a gradient up to here was not finite");
        }
        let loss = first_batch_loss(model, self.trained.device, self.data)?;
        self.check_loss(loss, self.position)?;
        Ok(self
            .folder
            .as_mut()
            .map_or(Ok(()), |folder| folder.save(&mut self.trained, self.position, self.scores)))
    }

    fn diverged<T>(&self, position: Position, how: &str) -> Result<T> {
        bail!(Diverged { step: position.steps, how: how.into(), lr: self.settings.optimizer.lr })
    }
}
