//! The shipped trajectories, from Optax and PyTorch in f64. `tests/generators/` writes them.

use crate::case::Case;

pub const OPTIMIZERS: &str = include_str!("../vectors/optimizers.jsonl");
pub const OPTIONS: &str = include_str!("../vectors/options.jsonl");
pub const RULES: &str = include_str!("../vectors/rules.jsonl");
pub const HALF_LIVES: &str = include_str!("../vectors/half_lives.jsonl");

pub fn all() -> Vec<Case> {
    let lines = [OPTIMIZERS, OPTIONS, RULES, HALF_LIVES].into_iter().flat_map(str::lines);
    lines.map(|line| serde_json::from_str(line).expect("the shipped vectors are valid")).collect()
}
