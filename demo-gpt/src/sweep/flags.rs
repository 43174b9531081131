//! A run's flags as data, in one spelling, so that equal runs are found to be equal.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Result, bail};
use gpt_formats::units::parse_count;
use serde::{Deserialize, Serialize, Serializer};

/// The flags that take counts such as `2M`. Elsewhere `30m` is a name.
const COUNTS: [&str; 9] =
    ["average", "embedding-t2", "tokens", "eval-every", "val-tokens", "t1", "t2", "save-every", "batch-size"];

/// By the flag's name, without its dashes.
pub type Flags = BTreeMap<String, FlagValue>;

#[derive(Clone, Debug, Deserialize)]
#[serde(untagged)]
pub enum FlagValue {
    Switch(bool),
    Number(f64),
    Text(String),
}

impl FlagValue {
    pub fn from_toml(name: &str, value: &toml::Value) -> Result<Self> {
        Ok(match value {
            toml::Value::Boolean(on) => Self::Switch(*on),
            toml::Value::Integer(number) if number.unsigned_abs() <= 1 << 53 => Self::Number(*number as f64),
            toml::Value::Integer(number) => Self::Text(number.to_string()),
            toml::Value::Float(number) if number.is_finite() => Self::Number(*number),
            toml::Value::String(text) => match parse_count(text) {
                Ok(count) if COUNTS.contains(&name) => Self::Number(count as f64),
                _ => Self::Text(text.clone()),
            },
            _ => bail!("`{name}` must be a finite number, a string, true or false, or a list of those"),
        })
    }

    pub fn number(&self) -> Option<f64> {
        if let Self::Number(number) = self { Some(*number) } else { None }
    }

    /// As the command line takes it. A switch that is off is left out.
    pub fn argument(&self, name: &str) -> Option<String> {
        match self {
            Self::Switch(on) => on.then(|| format!("--{name}")),
            _ => Some(format!("--{name}={self}")),
        }
    }
}

impl fmt::Display for FlagValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Switch(on) => on.fmt(f),
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

impl Serialize for FlagValue {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Switch(on) => on.serialize(serializer),
            Self::Number(number) if *number == *number as i64 as f64 => {
                (*number as i64).serialize(serializer)
            }
            Self::Number(number) => number.serialize(serializer),
            Self::Text(text) => text.serialize(serializer),
        }
    }
}

/// Numbers come first, by size.
impl Ord for FlagValue {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self.number(), other.number()) {
            (Some(own), Some(other)) => own.total_cmp(&other),
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
            (None, None) => self.to_string().cmp(&other.to_string()),
        }
    }
}

impl PartialOrd for FlagValue {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for FlagValue {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for FlagValue {}
