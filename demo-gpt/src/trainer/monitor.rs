//! What the user sees of a run while it goes: the progress bar and the lines of `metrics.jsonl`.

use std::time::{Duration, Instant};

use gpt_formats::progress::progress_bar;
use gpt_formats::units::Count;
use indicatif::{FormattedDuration, ProgressBar};

use crate::run::{Metric, Position, RunFolder, Score};
use crate::settings::Settings;

/// About this many lines of metrics describe a run.
const LINES: u64 = 200;
const BAR_INTERVAL: Duration = Duration::from_millis(200);
/// Where standard error is not a terminal, a plain line this often replaces the bar.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub struct StepReport {
    pub position: Position,
    pub tokens: u64,
    /// The tokens that have a loss.
    pub targets: u64,
    pub learning_rate: f64,
}

pub struct Monitor {
    bar: Option<ProgressBar>,
    last_shown: Instant,
    total_tokens: u64,
    first_token: u64,
    step_time: Duration,
    latest: Option<StepReport>,
    /// `Σ loss·targets` and the targets since the last line of metrics.
    stretch: (f64, u64),
    last_mean: Option<f64>,
    val_loss: Option<f64>,
}

impl Monitor {
    pub fn new(settings: &Settings, start: Position, is_shown: bool) -> Self {
        let bar = is_shown.then(|| {
            progress_bar("[{bar:24}] {percent:>3}%  {wide_msg}", settings.tokens).with_position(start.tokens)
        });
        let (total_tokens, first_token) = (settings.tokens, start.tokens);
        Self {
            bar,
            last_shown: Instant::now(),
            total_tokens,
            first_token,
            step_time: Duration::ZERO,
            latest: None,
            stretch: (0.0, 0),
            last_mean: None,
            val_loss: None,
        }
    }

    pub fn add_time(&mut self, time: Duration) {
        self.step_time += time;
    }

    pub fn add_step(&mut self, report: StepReport, loss: f64, folder: Option<&mut RunFolder>) {
        self.latest = Some(report);
        self.stretch = (self.stretch.0 + loss * report.targets as f64, self.stretch.1 + report.targets);
        self.show(report.position);
        let line_of = |tokens: u64| tokens / (self.total_tokens / LINES).max(1);
        if line_of(report.position.tokens) > line_of(report.position.tokens - report.tokens) {
            self.flush(folder);
        }
    }

    /// Ends the current stretch, and records its mean loss.
    pub fn flush(&mut self, folder: Option<&mut RunFolder>) {
        let ((sum, tokens @ 1..), Some(latest)) = (std::mem::take(&mut self.stretch), self.latest) else {
            return;
        };
        self.last_mean = Some(sum / tokens as f64);
        let metric = Metric {
            loss: self.last_mean,
            lr: Some(latest.learning_rate),
            tokens_per_second: self.rate(),
            ..Metric::at(latest.position)
        };
        folder.into_iter().for_each(|folder| folder.record(metric));
    }

    /// Prints a line above the bar.
    pub fn say(&self, line: &str) {
        self.bar.iter().for_each(|bar| bar.suspend(|| eprintln!("{line}")));
    }

    pub fn show_score(&mut self, Score { step, loss }: Score, epochs: f64) {
        self.val_loss = Some(loss);
        self.say(&format!(
            "validation loss {loss:.4} at step {}, epoch {}",
            Count(step),
            (100.0 * epochs).round() / 100.0
        ));
    }

    /// The last mean loss, and the tokens a second.
    pub fn finish(self) -> (Option<f64>, Option<f64>) {
        (self.last_mean, self.rate())
    }

    fn rate(&self) -> Option<f64> {
        self.latest.map(|latest| {
            (latest.position.tokens - self.first_token) as f64 / self.step_time.as_secs_f64().max(1e-9)
        })
    }

    fn show(&mut self, position: Position) {
        let (Some(bar), Some(rate)) = (&self.bar, self.rate()) else { return };
        if self.last_shown.elapsed() < if bar.is_hidden() { LOG_INTERVAL } else { BAR_INTERVAL } {
            return;
        }
        self.last_shown = Instant::now();
        let left = Duration::try_from_secs_f64((self.total_tokens - position.tokens) as f64 / rate)
            .unwrap_or(Duration::MAX);
        let loss = self.last_mean.unwrap_or(self.stretch.0 / self.stretch.1 as f64);
        let status = format!(
            "loss {loss:.3}  {}{} tokens/s  {} left",
            self.val_loss.map_or(String::new(), |loss| format!("validation {loss:.3}  ")),
            Count(rate.round() as u64),
            FormattedDuration(left)
        );
        if bar.is_hidden() {
            eprintln!(
                "step {}  {:.0}%  {status}",
                position.steps,
                100.0 * position.tokens as f64 / self.total_tokens as f64
            );
        }
        bar.set_message(status);
        bar.set_position(position.tokens);
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}
