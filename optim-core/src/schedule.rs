use core::f64::consts::PI;

use crate::error::{Error, at_least_one, non_negative, require};
use crate::step::Step;

/// A learning rate as a function of the tokens seen, so that it outlives a change of batch size.
///
/// ```
/// let schedule = optim_core::Schedule::warmup_cosine(0.003, 100, 2100)?;
/// assert_eq!(schedule.at(50), 0.0015);
/// assert_eq!(schedule.at(100), 0.003);
/// assert_eq!(schedule.at(2100), 0.0);
/// # Ok::<(), optim_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Schedule {
    peak: f64,
    last: f64,
    warmup_end: u64,
    decay_start: u64,
    decay_end: u64,
    cosine: bool,
}

impl Schedule {
    /// The same rate throughout, as the paper uses for fine-tuning.
    pub fn constant(learning_rate: f64) -> Result<Self, Error> {
        let peak = non_negative("the learning rate", learning_rate)?;
        Ok(Self { peak, last: peak, warmup_end: 0, decay_start: 0, decay_end: 0, cosine: false })
    }

    /// Linear from 0 to `peak` over the warm-up, then half a cosine to 0 at `total_tokens`.
    ///
    /// The paper pretrains with this, and warms up over the first 5%.
    pub fn warmup_cosine(peak: f64, warmup_tokens: u64, total_tokens: u64) -> Result<Self, Error> {
        let decay_tokens = total_tokens.saturating_sub(warmup_tokens);
        Ok(Self {
            cosine: true,
            ..Self::warmup_stable_decay(peak, warmup_tokens, decay_tokens, total_tokens)?
        })
    }

    /// Linear from 0 to `peak`, flat, then linear to 0 over the last `decay_tokens`.
    pub fn warmup_stable_decay(
        peak: f64,
        warmup_tokens: u64,
        decay_tokens: u64,
        total_tokens: u64,
    ) -> Result<Self, Error> {
        let name = "the schedule's total of tokens";
        at_least_one(name, total_tokens)?;
        let fits = warmup_tokens.checked_add(decay_tokens).is_some_and(|both| both <= total_tokens);
        require(fits, name, total_tokens as f64, "at least its warm-up and its decay together")?;
        Ok(Self {
            last: 0.0,
            warmup_end: warmup_tokens,
            decay_start: total_tokens - decay_tokens,
            decay_end: total_tokens,
            ..Self::constant(peak)?
        })
    }

    /// Decays to `learning_rate` in place of 0, and stays there. A constant schedule is unchanged.
    pub fn ending_at(self, learning_rate: f64) -> Result<Self, Error> {
        let in_range = (0.0..=self.peak).contains(&learning_rate);
        let last = require(in_range, "the last learning rate", learning_rate, "between 0 and the peak")?;
        Ok(if self.decay_end == 0 { self } else { Self { last, ..self } })
    }

    /// The rate once `tokens_seen` tokens have passed.
    pub fn at(&self, tokens_seen: u64) -> f64 {
        self.at_fraction(tokens_seen, 0.0)
    }

    /// The rate at `whole + fraction` tokens, where the fraction is below 1.
    fn at_fraction(&self, whole: u64, fraction: f64) -> f64 {
        if whole < self.warmup_end {
            self.peak * ((whole as f64 + fraction) / self.warmup_end as f64)
        } else if whole >= self.decay_end {
            self.last
        } else if whole < self.decay_start || (whole == self.decay_start && fraction == 0.0) {
            self.peak
        } else {
            let progress =
                ((whole - self.decay_start) as f64 + fraction) / (self.decay_end - self.decay_start) as f64;
            let left =
                if self.cosine { (0.5 - 0.5 * sine(PI * (progress - 0.5))).max(0.0) } else { 1.0 - progress };
            (self.last + (self.peak - self.last) * left).min(self.peak)
        }
    }

    /// The step that covers the next `tokens` after `tokens_seen`.
    ///
    /// It takes the rate at its middle, so neither the first step nor the last is spent at rate 0.
    pub fn step(&self, tokens_seen: u64, tokens: u64) -> Result<Step, Error> {
        let half = if tokens.is_multiple_of(2) { 0.0 } else { 0.5 };
        Step::new(self.at_fraction(tokens_seen.saturating_add(tokens / 2), half), tokens)
    }
}

/// Taylor's series, for `|x| ≤ π/2`. `libm`'s sine takes any angle, and 5 kB of flash for that.
fn sine(x: f64) -> f64 {
    x * (1..=11).rev().fold(1.0, |rest, term: u32| 1.0 - x * x / f64::from(2 * term * (2 * term + 1)) * rest)
}
