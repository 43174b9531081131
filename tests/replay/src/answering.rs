//! Our side of the protocol: an answer for each case on standard input.

use std::io::{self, BufRead, Write};

use anyhow::{Context, Result, bail, ensure};
use optim_conformance::case::Case;
use optim_conformance::trial::{Outcome, Runner};
use optim_conformance::{Dtype, replay};

use crate::tolerance::Expected;

/// With `checks`, each line's fault goes to standard error, and the result is whether there was none.
pub fn run(runner: &dyn Runner, dtype: Dtype, checks: bool) -> Result<bool> {
    let (mut output, mut checked, mut faults) = (io::stdout().lock(), 0_u64, 0_u64);
    for (number, line) in (1_u64..).zip(io::stdin().lock().split(b'\n')) {
        let line = line.context("cannot read standard input")?;
        if line.starts_with(b"\xFF\xFE") || line.starts_with(b"\xFE\xFF") {
            bail!("standard input is UTF-16, but JSON Lines is UTF-8");
        }
        if replay::trimmed(&line).is_empty() {
            continue;
        }
        let case = replay::case(&line);
        let unsupported = |case| replay::unsupported(replay::trial(case, dtype), runner.dtypes());
        let answer = case.as_ref().ok().and_then(unsupported).unwrap_or_else(|| {
            let stepped = case.and_then(|case| Ok((runner.run(replay::trial(&case, dtype))?, case)));
            if checks {
                let fault = match &stepped {
                    Ok((outcome, case)) => fault(case, outcome, dtype),
                    Err(error) => Some(format!("{error:#}")),
                };
                checked += 1;
                faults += u64::from(fault.inspect(|fault| eprintln!("line {number}: {fault}")).is_some());
            }
            replay::answer(stepped.map(|(outcome, _)| outcome))
        });
        match writeln!(output, "{answer}") {
            // A check goes on, so that its status covers every line.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe && checks => {}
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            written => written.context("cannot write standard output")?,
        }
    }
    ensure!(!checks || checked > 0, "nothing was checked: standard input has no case for this backend");
    Ok(faults == 0)
}

fn fault(case: &Case, outcome: &Outcome, dtype: Dtype) -> Option<String> {
    let right = Expected::of(case, dtype, None);
    let theirs = case.expected.as_ref().and_then(|expected| right.miss(expected));
    let theirs = theirs.map(|miss| format!("in `expected`, {miss}"));
    theirs.or_else(|| right.miss(&outcome.weights).map(|miss| format!("in the answer, {miss}")))
}
