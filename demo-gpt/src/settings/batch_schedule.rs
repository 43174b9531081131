//! A batch size that may change as the tokens pass.

use std::fmt;
use std::str::FromStr;

use gpt_formats::units::parse_count;
use serde::{Deserialize, Serialize};

const LARGEST_BATCH: u64 = 1 << 20;

/// Each stage's first token and batch size. The first starts at 0.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct BatchSchedule(Vec<(u64, u64)>);

impl BatchSchedule {
    pub fn fixed(size: u64) -> Self {
        Self(vec![(0, size)])
    }

    pub fn at(&self, tokens_seen: u64) -> u64 {
        self.0.iter().rfind(|(start, _)| *start <= tokens_seen).map_or(1, |(_, size)| *size)
    }

    pub fn largest(&self) -> u64 {
        self.0.iter().map(|(_, size)| *size).max().unwrap_or(1)
    }
}

impl FromStr for BatchSchedule {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let stage = |stage: &str| {
            let (size, start) = stage.split_once('@').unwrap_or((stage, "0"));
            let size = parse_count(size).ok().filter(|size| (1..=LARGEST_BATCH).contains(size));
            Some((parse_count(start).ok()?, size?))
        };
        let stages: Option<Vec<_>> = text.split(',').map(stage).collect();
        let in_order = |stages: &Vec<(u64, u64)>| {
            stages[0].0 == 0 && stages.is_sorted_by(|early, late| early.0 < late.0)
        };
        let expected = || {
            format!(
                "expected a size from 1 to {LARGEST_BATCH}, auto, or sizes from rising token counts on, as in 1,4@500k,16@1M"
            )
        };
        stages.filter(in_order).map(Self).ok_or_else(expected)
    }
}

impl fmt::Display for BatchSchedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(start, size)| {
            if *start == 0 { write!(f, "{size}") } else { write!(f, ",{size}@{start}") }
        })
    }
}

impl TryFrom<String> for BatchSchedule {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<BatchSchedule> for String {
    fn from(schedule: BatchSchedule) -> Self {
        schedule.to_string()
    }
}

/// What `--batch-size` takes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum BatchSize {
    Auto,
    Given(BatchSchedule),
}

impl FromStr for BatchSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "auto" { Ok(Self::Auto) } else { text.parse().map(Self::Given) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_schedule_changes_size_at_its_marks() {
        let schedule: BatchSchedule = "1,16@500k,4@1M".parse().unwrap();
        assert_eq!([0, 499_999, 500_000, 1_000_000].map(|tokens| schedule.at(tokens)), [1, 1, 16, 4]);
        assert_eq!((schedule.largest(), schedule.to_string().parse()), (16, Ok(schedule)));
        for text in ["", "0", "1,2", "4@10", "1,2@9,3@9", "1,2@", "9999999999"] {
            assert!(text.parse::<BatchSchedule>().is_err(), "{text}");
        }
    }
}
