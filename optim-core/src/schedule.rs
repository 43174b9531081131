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
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(try_from = "Stored", into = "Stored")
)]
pub struct Schedule {
    peak: f64,
    last: f64,
    warmup_end: u64,
    decay_start: u64,
    decay_end: u64,
    cosine: bool,
}

impl Schedule {
    /// One learning rate throughout, as the paper uses for fine-tuning.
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

    /// The highest learning rate.
    pub fn peak(&self) -> f64 {
        self.peak
    }

    /// The tokens of the warm-up.
    pub fn warmup_tokens(&self) -> u64 {
        self.warmup_end
    }

    /// The tokens after which the learning rate has its last value. A constant schedule has 0.
    pub fn total_tokens(&self) -> u64 {
        self.decay_end
    }

    /// The learning rate once `tokens_seen` tokens have passed.
    pub fn at(&self, tokens_seen: u64) -> f64 {
        self.at_fraction(tokens_seen, 0.0)
    }

    /// The learning rate at `whole + fraction` tokens, where the fraction is below 1.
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
    /// It takes the learning rate at its middle, so neither the first step nor the last is spent at 0.
    pub fn step(&self, tokens_seen: u64, tokens: u64) -> Result<Step, Error> {
        let half = if tokens.is_multiple_of(2) { 0.0 } else { 0.5 };
        Step::new(self.at_fraction(tokens_seen.saturating_add(tokens / 2), half), tokens)
    }
}

/// Taylor's series, for `|x| ≤ π/2`. `libm`'s sine takes any angle, and 5 kB of flash for that.
fn sine(x: f64) -> f64 {
    x * (1..=11).rev().fold(1.0, |rest, term: u32| 1.0 - x * x / f64::from(2 * term * (2 * term + 1)) * rest)
}

/// A [`Schedule`] as the arguments of its constructor, which checks them.
#[cfg(feature = "serde")]
#[derive(serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
enum Stored {
    Constant(f64),
    WarmupCosine {
        peak: f64,
        warmup_tokens: u64,
        total_tokens: u64,
        #[serde(default)]
        ending_at: f64,
    },
    WarmupStableDecay {
        peak: f64,
        warmup_tokens: u64,
        decay_tokens: u64,
        total_tokens: u64,
        #[serde(default)]
        ending_at: f64,
    },
}

#[cfg(feature = "serde")]
impl From<Schedule> for Stored {
    fn from(schedule: Schedule) -> Self {
        let Schedule { peak, last: ending_at, warmup_end: warmup_tokens, decay_end: total_tokens, .. } =
            schedule;
        let decay_tokens = total_tokens - schedule.decay_start;
        match (total_tokens, schedule.cosine) {
            (0, _) => Self::Constant(peak),
            (_, true) => Self::WarmupCosine { peak, warmup_tokens, total_tokens, ending_at },
            (_, false) => {
                Self::WarmupStableDecay { peak, warmup_tokens, decay_tokens, total_tokens, ending_at }
            }
        }
    }
}

#[cfg(feature = "serde")]
impl TryFrom<Stored> for Schedule {
    type Error = Error;

    fn try_from(stored: Stored) -> Result<Self, Error> {
        match stored {
            Stored::Constant(learning_rate) => Self::constant(learning_rate),
            Stored::WarmupCosine { peak, warmup_tokens, total_tokens, ending_at } => {
                Self::warmup_cosine(peak, warmup_tokens, total_tokens)?.ending_at(ending_at)
            }
            Stored::WarmupStableDecay { peak, warmup_tokens, decay_tokens, total_tokens, ending_at } => {
                Self::warmup_stable_decay(peak, warmup_tokens, decay_tokens, total_tokens)?
                    .ending_at(ending_at)
            }
        }
    }
}
