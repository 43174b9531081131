//! What a check found, as it is printed.

use std::collections::BTreeMap;
use std::fmt;
use std::io::Write;

use optim_conformance::case::Case;

use crate::rounding::FALSE_ALARM;
use crate::shrink::Difference;

/// A longer case goes to a file.
const LONGEST_PRINTED: usize = 4000;
const MOST_REASONS: usize = 8;

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub agreed: usize,
    pub differed: usize,
    pub skipped: usize,
}

impl Tally {
    pub fn checked(self) -> usize {
        self.agreed + self.differed
    }
}

#[derive(Default)]
pub struct Report {
    pub rows: Vec<(String, Tally)>,
    /// Why cases were skipped, and how many.
    pub reasons: BTreeMap<String, usize>,
    pub differences: Vec<Difference>,
    pub rounding_faults: Vec<String>,
    pub has_tested_rounding: bool,
}

impl Report {
    pub fn total(&self) -> Tally {
        let sum = |count: fn(&Tally) -> usize| self.rows.iter().map(|(_, tally)| count(tally)).sum();
        Tally {
            agreed: sum(|row| row.agreed),
            differed: sum(|row| row.differed),
            skipped: sum(|row| row.skipped),
        }
    }
}

/// A kind or a type as a case spells it.
pub fn name(value: impl fmt::Debug) -> String {
    format!("{value:?}").to_lowercase()
}

fn shown(case: &Case) -> String {
    let line = serde_json::to_string(case).unwrap_or_default();
    let saved = || {
        let (mut file, path) =
            tempfile::Builder::new().prefix("replay-").suffix(".jsonl").tempfile().ok()?.keep().ok()?;
        writeln!(file, "{line}").ok().map(|()| format!("{line:.200}… All of it is in {}", path.display()))
    };
    (line.len() > LONGEST_PRINTED).then(saved).flatten().unwrap_or(line)
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Difference { case, miss, explanation, count } in &self.differences {
            write!(
                f,
                "{}: {count} {}.",
                name(case.optimizer.kind),
                if *count == 1 { "case differs" } else { "cases differ" }
            )?;
            if let Some(explanation) = explanation {
                write!(f, " The answers are those of the rule with {}.", explanation.text)?;
            }
            writeln!(f, " The smallest is\n  {}", shown(case))?;
            writeln!(f, "  It first differs at step {}: {miss}.\n", case.steps.len())?;
        }
        self.rounding_faults.iter().try_for_each(|fault| writeln!(f, "{fault}.\n"))?;

        writeln!(f, "{:20}{:>8}{:>10}{:>9}", "", "agreed", "differed", "skipped")?;
        for (name, Tally { agreed, differed, skipped }) in
            self.rows.iter().chain([&("all".into(), self.total())])
        {
            writeln!(f, "{name:20}{agreed:>8}{differed:>10}{skipped:>9}")?;
        }
        let mut reasons: Vec<_> = self.reasons.iter().collect();
        reasons.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
        if !reasons.is_empty() {
            let listed = reasons.iter().take(MOST_REASONS).map(|(why, count)| format!("{count} for {why:?}"));
            let listed: Vec<_> = listed.chain((reasons.len() > MOST_REASONS).then(|| "…".into())).collect();
            writeln!(f, "\nSkipped: {}", listed.join(", "))?;
        }
        if self.has_tested_rounding {
            writeln!(
                f,
                "\nThe statistics fail a right stochastic rounding with a chance below {FALSE_ALARM:e} a run."
            )?;
        }
        Ok(())
    }
}
