//! A labelled set of grids, and the runs that it asks for, given what has been measured so far.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail, ensure};
use toml::{Table, Value};

use super::{FlagValue, Flags, Results, Run, RunKind};

const MOST_RUNS: usize = 20_000;
/// A tuned flag gets at most this many values beyond those that were listed.
const MOST_WIDENINGS: usize = 6;
/// Flags that belong to the sweep's own command line, or that it sets itself.
const RESERVED: [&str; 10] =
    ["data", "val-data", "out", "overwrite", "resume", "json", "threads", "device", "sample-tokens", "help"];

pub struct Series {
    pub label: String,
    kind: RunKind,
    grids: Vec<Grid>,
}

/// Every combination of some flags' values.
struct Grid {
    /// All combinations of the flags that are not tuned.
    cells: Vec<Flags>,
    /// The flag whose best value is looked for in each cell, and its values in rising order.
    tuned: Option<(String, Vec<f64>)>,
    /// How many seeds a cell, or its best value, is run with.
    seeds: u32,
}

impl Series {
    /// Each of `points` is laid over `shared`, and gives one grid.
    pub fn new(label: String, kind: RunKind, shared: &Table, points: &[Table]) -> Result<Self> {
        let grid = |point: &Table| Grid::new(shared.clone().into_iter().chain(point.clone()).collect());
        let grids = if points.is_empty() {
            vec![grid(&Table::new())?]
        } else {
            points.iter().map(grid).collect::<Result<_>>()?
        };
        Ok(Self { label, kind, grids })
    }

    /// More may be wanted once these have been measured.
    pub fn runs(&self, results: &Results) -> Vec<Run> {
        let run = |flags| Run { kind: self.kind, flags };
        let loss = |flags: &Flags| results.get(&run(flags.clone())).map(|measured| measured.rank());
        let mut seen = BTreeSet::new();
        let all =
            self.grids.iter().flat_map(|grid| grid.cells.iter().flat_map(|cell| grid.runs(cell, &loss)));
        all.filter(|flags| seen.insert(flags.clone())).map(run).collect()
    }

    pub fn tunes(&self, flag: &str) -> bool {
        self.grids.iter().any(|grid| grid.tuned.as_ref().is_some_and(|(name, _)| name == flag))
    }
}

impl Grid {
    fn new(mut table: Table) -> Result<Self> {
        let (tune, seeds) = (table.remove("tune"), table.remove("seeds"));
        let seeds = match seeds {
            None => 1,
            Some(Value::Integer(seeds @ 1..=100)) => seeds as u32,
            Some(_) => bail!("`seeds` must be a whole number from 1 to 100"),
        };
        let mut axes = BTreeMap::new();
        for (key, value) in &table {
            let name = key.replace('_', "-");
            ensure!(
                !RESERVED.contains(&name.as_str()),
                "`{key}` cannot be set in a grid: see `demo-gpt sweep --help`"
            );
            let listed = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            ensure!(!listed.is_empty(), "`{key}` is an empty list, so the grid has no runs");
            let values = listed.iter().map(|value| FlagValue::from_toml(&name, value));
            let values = values.collect::<Result<BTreeSet<_>>>()?;
            ensure!(axes.insert(name, values).is_none(), "`{key}` is set twice, with - and with _");
        }
        ensure!(seeds == 1 || !axes.contains_key("seed"), "`seed` and `seeds` set the same thing");
        axes.entry("seed".into()).or_insert_with(|| [FlagValue::Number(0.0)].into());
        let count = axes.values().fold(seeds as usize, |count, values| count.saturating_mul(values.len()));
        ensure!(count <= MOST_RUNS, "a grid has {count} runs, and the limit is {MOST_RUNS}");

        let tuned = match tune {
            None | Some(Value::Boolean(false)) => None,
            Some(Value::String(name)) => Some(take_ladder(name.replace('_', "-"), &mut axes)?),
            Some(_) => bail!("`tune` must name a flag, or be false"),
        };
        let cells = axes.iter().fold(vec![Flags::new()], |cells, (name, values)| {
            cells.iter().flat_map(|cell| values.iter().map(|value| with(cell, name, value.clone()))).collect()
        });
        Ok(Self { cells, tuned, seeds })
    }

    fn runs(&self, cell: &Flags, loss: &dyn Fn(&Flags) -> Option<f64>) -> Vec<Flags> {
        let (mut runs, best) = match &self.tuned {
            None => (vec![cell.clone()], Some(cell.clone())),
            Some((name, listed)) => {
                let at = |value| with(cell, name, FlagValue::Number(value));
                let (ladder, best) = widened(listed, &|value| loss(&at(value)));
                (ladder.into_iter().map(at).collect(), best.map(at))
            }
        };
        if let Some(best) = best {
            runs.extend((1..self.seeds).map(|seed| with(&best, "seed", FlagValue::Number(seed.into()))));
        }
        runs
    }
}

fn with(flags: &Flags, name: &str, value: FlagValue) -> Flags {
    let mut flags = flags.clone();
    flags.insert(name.into(), value);
    flags
}

fn take_ladder(name: String, axes: &mut BTreeMap<String, BTreeSet<FlagValue>>) -> Result<(String, Vec<f64>)> {
    ensure!(
        ["lr", "t1", "t2", "weight-decay", "clip"].contains(&name.as_str()),
        "`tune` can name lr, t1, t2, weight-decay or clip, but not `{name}`"
    );
    let positive = |value: &FlagValue| value.number().filter(|number| *number > 0.0);
    let ladder: Option<Vec<_>> = axes.remove(&name).unwrap_or_default().iter().map(positive).collect();
    let ladder = ladder.filter(|ladder| ladder.len() >= 2);
    let ladder =
        ladder.with_context(|| format!("to be tuned, `{name}` must list two or more positive numbers"))?;
    Ok((name, ladder))
}

/// Goes on past an edge, in that edge's ratio, for as long as the best value lies on it. The best is
/// `None` while a loss is missing, or if every run diverged.
fn widened(listed: &[f64], loss: &dyn Fn(f64) -> Option<f64>) -> (Vec<f64>, Option<f64>) {
    let mut ladder = listed.to_vec();
    let beyond = |edge: f64, inner: f64| {
        let next = format!("{:.2e}", edge * (edge / inner)).parse().unwrap_or(edge);
        // Half-lives are whole tokens.
        if edge >= 100.0 { f64::round(next) } else { next }
    };
    loop {
        let Some(losses) = ladder.iter().map(|&value| loss(value)).collect::<Option<Vec<_>>>() else {
            return (ladder, None);
        };
        // Of equal losses the first wins, so a ladder that diverged throughout grows downwards.
        let (best, last) =
            ((0..losses.len()).min_by(|&a, &b| losses[a].total_cmp(&losses[b])), ladder.len() - 1);
        match best.filter(|_| ladder.len() < listed.len() + MOST_WIDENINGS) {
            Some(0) => ladder.insert(0, beyond(ladder[0], ladder[1])),
            Some(edge) if edge == last => ladder.push(beyond(ladder[last], ladder[last - 1])),
            _ => {
                let best = best.filter(|&best| losses[best].is_finite()).map(|best| ladder[best]);
                return (ladder, best);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::widened;

    #[test]
    fn a_ladder_grows_until_its_best_value_is_inside() {
        let around = |best: f64| move |value: f64| Some((value / best).ln().abs());
        assert_eq!(widened(&[0.001, 0.002], &around(0.004)), (vec![0.001, 0.002, 0.004, 0.008], Some(0.004)));
        assert_eq!(widened(&[0.1, 0.3], &around(0.1)), (vec![0.0333, 0.1, 0.3], Some(0.1)));
        let first_two = |value: f64| (value < 3.0).then_some(-value);
        assert_eq!(widened(&[1.0, 2.0], &first_two), (vec![1.0, 2.0, 4.0], None));
        let (ladder, best) = widened(&[64.0, 128.0], &|_| Some(f64::INFINITY));
        assert_eq!((ladder[0], ladder.len(), best), (1.0, 8, None));
    }
}
