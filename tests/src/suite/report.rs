//! Runs checks side by side, and tells those that passed from those that could not run.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;
use optim_core::Optimizer;
use serde_json::json;

use super::own_rule;
use super::support::{adam, config, narrow_dtypes};
use crate::case::Config;
use crate::trial::{Dtype, Feature, Outcome, Runner, Trial};

/// Where this variable is set, only the checks whose names hold its value run.
const FILTER: &str = "CONFORMANCE_CHECK";

/// What a check cannot do without. One that goes through many rules passes over those that are lacking by itself.
#[derive(Clone, Copy)]
pub enum Need {
    F32,
    SixteenBits,
    Sgd,
    Adam,
    Adafactor,
    Muon,
    OwnRule,
    Has(Feature),
}

#[derive(Clone, Copy)]
pub struct Check {
    pub name: &'static str,
    pub run: fn(&dyn Runner),
    pub needs: &'static [Need],
}

/// What was checked, where nothing failed.
#[derive(Debug, Default)]
pub struct Report {
    pub passed: Vec<&'static str>,
    pub skipped: Vec<&'static str>,
    /// What the backend lacks. Assert on this, so that a kernel which goes missing fails your test.
    pub lacks: Vec<String>,
}

/// A runner that notes whether a check has used it, and asks once for each rule.
struct Watched<'a> {
    runner: &'a dyn Runner,
    lacks: &'a Mutex<BTreeMap<String, Option<String>>>,
    was_run: AtomicBool,
}

impl Runner for Watched<'_> {
    fn dtypes(&self) -> &'static [Dtype] {
        self.runner.dtypes()
    }

    fn features(&self) -> &'static [Feature] {
        self.runner.features()
    }

    fn run(&self, trial: Trial<'_>) -> Result<Outcome> {
        self.was_run.store(true, Relaxed);
        self.runner.run(trial)
    }

    fn lack(&self, config: Config, rule: Option<Optimizer>) -> Option<String> {
        self.remembered(format!("{config:?} {rule:?}"), || self.runner.lack(config, rule))
    }
}

impl Watched<'_> {
    fn remembered(&self, key: String, find: impl FnOnce() -> Option<String>) -> Option<String> {
        let known = self.lacks.lock().unwrap().get(&key).cloned();
        known.unwrap_or_else(|| {
            let lack = find();
            self.lacks.lock().unwrap().entry(key).or_insert(lack).clone()
        })
    }

    fn has(&self, need: Need) -> bool {
        let unless = |has: bool, name: &str| self.remembered(name.into(), || (!has).then(|| name.into()));
        let lack = match need {
            Need::F32 => unless(self.dtypes().contains(&Dtype::F32), "f32 weights"),
            Need::SixteenBits => unless(narrow_dtypes(self).next().is_some(), "16-bit weights"),
            Need::Has(feature) => unless(self.features().contains(&feature), &format!("{feature:?}")),
            Need::Sgd => self.lack(config(json!({"kind": "sgd"})), None),
            Need::Adam => self.lack(adam(), None),
            Need::Adafactor => self.lack(config(json!({"kind": "adafactor", "beta2": 0.9})), None),
            Need::Muon => self.lack(config(json!({"kind": "muon", "layout": "in_out"})), None),
            Need::OwnRule => self.lack(adam(), own_rule::rule()),
        };
        lack.is_none()
    }
}

/// Panics if a check fails, or if none could run.
#[track_caller]
pub fn run(runner: &dyn Runner, checks: &[Check]) -> Report {
    let (waiting, lacks, filter) =
        (Mutex::new(checks.iter()), Mutex::default(), std::env::var(FILTER).unwrap_or_default());
    let results = Mutex::new(BTreeMap::new());
    let next = || waiting.lock().unwrap().next();
    let work = || {
        while let Some(check) = next() {
            let watched = Watched { runner, lacks: &lacks, was_run: false.into() };
            let result = catch_unwind(AssertUnwindSafe(|| {
                if check.needs.iter().all(|&need| watched.has(need)) && check.name.contains(&filter) {
                    (check.run)(&watched);
                }
                watched.was_run.load(Relaxed)
            }));
            results.lock().unwrap().insert(check.name, result);
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from).min(checks.len()) {
            scope.spawn(work);
        }
    });

    let lacks: BTreeSet<_> =
        lacks.into_inner().unwrap().into_values().flatten().filter(|lack| !lack.is_empty()).collect();
    let (mut report, mut failures) =
        (Report { lacks: Vec::from_iter(lacks), ..Report::default() }, String::new());
    for (name, result) in results.into_inner().unwrap() {
        match result {
            Ok(true) => report.passed.push(name),
            Ok(false) => report.skipped.push(name),
            Err(panic) => {
                let message =
                    panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
                failures += &format!("\n{name}: {:.600}", message.unwrap_or("panicked"));
            }
        }
    }
    assert!(failures.is_empty(), "these checks failed:{failures}");
    assert!(!report.passed.is_empty(), "no check could run, for lack of {:?}", report.lacks);
    if !report.skipped.is_empty() || !report.lacks.is_empty() {
        // Not `eprintln`, which a test that passes would hide.
        let (passed, skipped) = (report.passed.len(), report.skipped.len());
        _ = writeln!(
            std::io::stderr(),
            "{passed} checks passed and {skipped} were skipped. Lacking: {:?}",
            report.lacks
        );
    }
    report
}
