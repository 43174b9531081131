//! What `replay` makes of a line, whatever runs it.

use anyhow::{Context, Result, ensure};
use optim_core::Rounding;
use serde_json::json;

use crate::case::Case;
use crate::trial::{Dtype, Outcome, Trial};

pub fn case(line: &[u8]) -> Result<Case> {
    serde_json::from_slice(trimmed(line)).context("not a replay case")
}

/// Without a byte order mark, and the spaces around it.
pub fn trimmed(line: &[u8]) -> &[u8] {
    line.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(line).trim_ascii()
}

pub fn trial(case: &Case, dtype: Dtype) -> Trial<'_> {
    let rounding = if case.is_stochastic() { Rounding::default() } else { Rounding::Nearest };
    Trial { rounding, guarded: true, ..Trial::new(case, case.dtype.unwrap_or(dtype)) }
}

/// The answer of a backend with these types to a trial of another.
pub fn unsupported(trial: Trial<'_>, dtypes: &[Dtype]) -> Option<String> {
    let why = format!("this backend has no {:?} weights", trial.dtype);
    (!dtypes.contains(&trial.dtype)).then(|| json!({ "unsupported": why }).to_string())
}

/// One line of JSON.
pub fn answer(outcome: Result<Outcome>) -> String {
    let weights = outcome.and_then(|Outcome { weights, .. }| {
        ensure!(
            weights.iter().all(|weight| weight.is_finite()),
            "the weights overflowed, and JSON cannot hold the result"
        );
        Ok(weights)
    });
    match weights {
        Ok(weights) => json!({ "weights": weights }),
        Err(error) => json!({ "error": format!("{error:#}") }),
    }
    .to_string()
}
