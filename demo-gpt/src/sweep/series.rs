//! A labelled set of grids, and the runs that it asks for, given what has been measured so far.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail, ensure};
use toml::{Table, Value};

use super::tuning::{Tuning, with};
use super::{FlagValue, Flags, Results, Run, RunKind};

const MOST_RUNS: usize = 20_000;
/// Flags that belong to the sweep's own command line, or that it sets itself.
const RESERVED: [&str; 12] = [
    "data",
    "val-data",
    "out",
    "overwrite",
    "resume",
    "no-save",
    "json",
    "threads",
    "device",
    "sample-tokens",
    "no-loss-before",
    "help",
];

pub struct Series {
    pub label: String,
    kind: RunKind,
    grids: Vec<Grid>,
}

/// Every combination of some flags' values.
struct Grid {
    /// All combinations of the flags that are not tuned.
    cells: Vec<Flags>,
    tuning: Tuning,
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
        self.grids.iter().any(|grid| grid.tuning.tunes(flag))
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
        let tuning = Tuning::take(tune, &mut axes)?;
        let count = axes
            .values()
            .fold(seeds as usize * tuning.listed(), |count, values| count.saturating_mul(values.len()));
        ensure!(count <= MOST_RUNS, "a grid has {count} runs, and the limit is {MOST_RUNS}");

        let cells = axes.iter().fold(vec![Flags::new()], |cells, (name, values)| {
            cells.iter().flat_map(|cell| values.iter().map(|value| with(cell, name, value.clone()))).collect()
        });
        Ok(Self { cells, tuning, seeds })
    }

    fn runs(&self, cell: &Flags, loss: &dyn Fn(&Flags) -> Option<f64>) -> Vec<Flags> {
        let (mut runs, best) = self.tuning.search(cell, loss);
        if let Some(best) = best {
            runs.extend((1..self.seeds).map(|seed| with(&best, "seed", FlagValue::Number(seed.into()))));
        }
        runs
    }
}
