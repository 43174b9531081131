//! An experiment's TOML file. `docs/sweeps.md` describes it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use gpt_formats::text::read_small_text;
use serde::Deserialize;
use toml::Table;

use super::{Results, Run, RunKind, Series};

const VERSION: u64 = 1;
const LARGEST_FILE: u64 = 1 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    version: Option<u64>,
    title: Option<String>,
    #[serde(default)]
    command: super::results::Command,
    #[serde(default)]
    timed: bool,
    #[serde(default)]
    grid: Table,
    #[serde(default)]
    series: Vec<SeriesEntry>,
    #[serde(default)]
    figure: Vec<Figure>,
}

#[derive(Deserialize)]
struct SeriesEntry {
    label: String,
    #[serde(default)]
    points: Vec<Table>,
    #[serde(flatten)]
    flags: Table,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FigureKind {
    /// The best run at each value of the flag `x`.
    #[default]
    Lines,
    /// The loss at each value of the flags `x` and `y`.
    HeatMap,
    /// The training loss of each best run, against tokens.
    Curves,
    /// Each best run's `measures`.
    Bars,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Figure {
    /// The stem of its file.
    pub name: String,
    pub title: Option<String>,
    #[serde(default)]
    pub kind: FigureKind,
    /// The labels of the series that it shows. With none, all.
    #[serde(default)]
    pub series: Vec<String>,
    pub x: Option<String>,
    pub y: Option<String>,
    /// A flag, each of whose values gets a line, a panel or a bar of its own.
    pub by: Option<String>,
    #[serde(default)]
    pub measures: Vec<String>,
    /// Shows each line's loss above its own best.
    #[serde(default)]
    pub relative: bool,
    /// Where the loss axis or the colour scale ends.
    pub y_max: Option<f64>,
}

pub struct Experiment {
    pub path: PathBuf,
    /// The file's stem.
    pub name: String,
    pub text: String,
    pub title: String,
    pub series: Vec<Series>,
    pub figures: Vec<Figure>,
}

/// These files, and the `.toml` files in these folders.
pub fn experiment_files(names: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for name in names {
        if !name.is_dir() {
            files.push(name.clone());
            continue;
        }
        let entries = name.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let entries: BTreeSet<PathBuf> =
            entries.with_context(|| format!("cannot read {}", name.display()))?;
        let before = files.len();
        files.extend(entries.into_iter().filter(|path| path.extension().is_some_and(|kind| kind == "toml")));
        ensure!(files.len() > before, "the folder {} holds no .toml file", name.display());
    }
    Ok(files)
}

impl Experiment {
    pub fn open(path: &Path) -> Result<Self> {
        read_small_text(path, LARGEST_FILE)
            .and_then(|text| Self::parse(text, path))
            .with_context(|| path.display().to_string())
    }

    pub fn parse(text: String, path: &Path) -> Result<Self> {
        let in_one_line = |error: toml::de::Error| {
            let before = text.as_bytes().get(..error.span().unwrap_or_default().start).unwrap_or_default();
            let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
            anyhow!("line {line}: {}", error.message().trim().replace('\n', ": "))
        };
        // Before the rest, since a newer file may have keys that are unknown here.
        let version =
            text.parse::<Table>().map_err(in_one_line)?.get("version").and_then(toml::Value::as_integer);
        if let Some(version) = version.filter(|&version| version > VERSION as i64) {
            anyhow::bail!(
                "it has format version {version}, newer than this release's {VERSION}: upgrade demo-gpt"
            );
        }
        let mut file: File = toml::from_str(&text).map_err(in_one_line)?;
        ensure!(file.version != Some(0), "`version` starts at 1");
        ensure!(!file.grid.is_empty() || !file.series.is_empty(), "it has no [grid] and no [[series]]");
        let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        if file.series.is_empty() {
            file.series.push(SeriesEntry { label: name.clone(), points: Vec::new(), flags: Table::new() });
        }
        let (kind, mut labels) = (RunKind { command: file.command, timed: file.timed }, BTreeSet::new());
        let series = file.series.into_iter().map(|SeriesEntry { label, points, flags }| {
            ensure!(labels.insert(label.clone()), "two series have the label `{label}`");
            let shared = file.grid.clone().into_iter().chain(flags).collect();
            Series::new(label.clone(), kind, &shared, &points).with_context(|| format!("`{label}`"))
        });
        let series = series.collect::<Result<_>>()?;
        let title = file.title.unwrap_or_else(|| name.clone());
        Ok(Self { path: path.into(), name, text, title, series, figures: file.figure })
    }

    pub fn runs(&self, results: &Results) -> impl Iterator<Item = Run> {
        self.series.iter().flat_map(|series| series.runs(results))
    }
}
