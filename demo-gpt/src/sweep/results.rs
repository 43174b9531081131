//! `results.jsonl`: one finished run a line, appended and synced as each ends.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use gpt_formats::atomic::write_atomically;
use gpt_formats::text::read_small_text;
use serde::{Deserialize, Serialize};

use super::{FlagValue, Flags};

pub const RESULTS_FILE: &str = "results.jsonl";
/// The versions differ only in meaning: in the defaults of a run, and in how much of a file `inputs` covers.
const VERSION: u64 = 3;
const LARGEST_FILE: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    #[default]
    Train,
    Finetune,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RunKind {
    pub command: Command,
    /// Whether the run has every core to itself, so that its speed means something.
    pub timed: bool,
}

impl RunKind {
    pub fn command_name(self) -> &'static str {
        match self.command {
            Command::Train => "train",
            Command::Finetune => "finetune",
        }
    }
}

/// All that decides a result, beside the data.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Run {
    #[serde(flatten)]
    pub kind: RunKind,
    pub flags: Flags,
}

impl Run {
    pub fn arguments(&self) -> impl Iterator<Item = String> {
        let flags = self.flags.iter().filter_map(|(name, value)| value.argument(name));
        [self.kind.command_name().into()].into_iter().chain(flags)
    }
}

impl std::fmt::Display for Run {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.arguments().collect::<Vec<_>>().join(" "))
    }
}

/// The keys are those of the run's own `--json`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Measured {
    /// `None` if the run diverged.
    pub val_loss: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub diverged_at_step: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub accuracy: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub accuracy_examples: Option<usize>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tokens_per_second: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub peak_memory_bytes: Option<u64>,
    /// Tokens, and the mean training loss of the stretch that ends there.
    #[serde(default)]
    pub curve: Vec<(u64, f64)>,
}

impl Measured {
    /// The loss, and infinity for a run that diverged.
    pub fn rank(&self) -> f64 {
        self.val_loss.unwrap_or(f64::INFINITY)
    }
}

#[derive(Serialize, Deserialize)]
struct Line {
    version: u64,
    /// Tells one set of data from another.
    inputs: String,
    #[serde(flatten)]
    run: Run,
    #[serde(flatten)]
    measured: Measured,
}

#[derive(Default)]
pub struct Results {
    measured: BTreeMap<Run, Measured>,
    /// What all of them were measured on.
    inputs: Option<String>,
    /// Whether one of them was fine-tuned under the paper's defaults, as the rest then have to be.
    has_paper_defaults: bool,
    is_old: bool,
    /// The length of the text up to a last line that a crash cut short.
    whole_len: usize,
}

impl Results {
    pub fn read(path: &Path) -> Result<Self> {
        let results = read_small_text(path, LARGEST_FILE).and_then(|text| Self::parse(&text));
        results.with_context(|| format!("cannot read {}", path.display()))
    }

    pub fn parse(text: &str) -> Result<Self> {
        let mut results = Self::default();
        for (number, raw) in (1..).zip(text.split_inclusive('\n')) {
            let line = raw.trim_start_matches('\u{feff}').trim();
            match serde_json::from_str(line) {
                _ if line.is_empty() => {}
                Err(_) if !raw.ends_with('\n') && line.starts_with("{\"version\"") => break,
                value => results.add_line(value).with_context(|| format!("line {number}"))?,
            }
            results.whole_len += raw.len();
        }
        Ok(results)
    }

    fn add_line(&mut self, value: serde_json::Result<serde_json::Value>) -> Result<()> {
        let value = value.ok().context("it is not valid JSON")?;
        let version = value["version"].as_u64().context("it has no version")?;
        ensure!(
            version <= VERSION,
            "it has format version {version}, newer than this release's {VERSION}: upgrade demo-gpt"
        );
        let line: Line = serde_json::from_value(value)?;
        let inputs = self.inputs.get_or_insert_with(|| line.inputs.clone());
        ensure!(*inputs == line.inputs, "it was measured on other data than the lines before it");
        self.is_old |= version < 3;
        self.has_paper_defaults |= version < 2 && line.run.kind.command == Command::Finetune;
        self.measured.insert(line.run, line.measured);
        Ok(())
    }

    /// Refuses the results of `path` if they were not measured on `inputs`.
    pub fn check_inputs(&self, path: &Path, inputs: &str) -> Result<()> {
        ensure!(
            self.inputs.as_ref().is_none_or(|own| own == inputs),
            "{} was measured on other data: give another --out",
            path.display()
        );
        Ok(())
    }

    /// Makes `path` ready for [`append`](Self::append), if what it holds was measured on `inputs`.
    pub fn open_for_appending(path: &Path, inputs: &str) -> Result<Self> {
        let text = match read_small_text(path, LARGEST_FILE) {
            Err(error) if error.downcast_ref().map(std::io::Error::kind) == Some(ErrorKind::NotFound) => {
                Ok(String::new())
            }
            text => text,
        };
        let parsed = text.and_then(|text| Ok((Self::parse(&text)?, text)));
        let (mut results, text) = parsed.with_context(|| format!("cannot read {}", path.display()))?;
        results.check_inputs(path, inputs)?;
        results.inputs = Some(inputs.into());
        // Line by line, so that the last one ends, and whatever an editor made of the file is UTF-8 again.
        let mut lines = text[..results.whole_len].lines();
        write_atomically(path, |file| lines.try_for_each(|line| Ok(writeln!(file, "{line}")?)))?;
        Ok(results)
    }

    pub fn append(&mut self, path: &Path, run: Run, measured: Measured) -> Result<()> {
        let is_tuned = run.kind.command == Command::Finetune && !self.has_paper_defaults;
        let version = if self.is_old { 1 + u64::from(is_tuned) } else { VERSION };
        let line = Line { version, inputs: self.inputs.clone().unwrap_or_default(), run, measured };
        let text = serde_json::to_string(&line)? + "\n";
        File::options()
            .append(true)
            .open(path)
            .and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all()))
            .with_context(|| format!("cannot write {}", path.display()))?;
        self.measured.insert(line.run, line.measured);
        Ok(())
    }

    /// Whether a release of version 1 or 2 began them, so that the rest have to be measured as it would have.
    pub fn is_old(&self) -> bool {
        self.is_old
    }

    /// What to start, so that its result can stand beside these.
    pub fn comparable(&self, run: &Run) -> Run {
        let mut run = run.clone();
        run.flags.extend(self.is_old.then(|| ("as-version-2".into(), FlagValue::Switch(true))));
        if self.has_paper_defaults && run.kind.command == Command::Finetune {
            run.flags.entry("defaults".into()).or_insert(FlagValue::Text("paper".into()));
        }
        run
    }

    pub fn get(&self, run: &Run) -> Option<&Measured> {
        self.measured.get(run)
    }
}
