//! A sweep's results as SVG figures and Markdown tables.

mod axis;
mod bars;
mod curve;
mod heat_map;
mod lines;
mod points;
mod style;
mod table;

use std::collections::BTreeSet;
use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use gpt_formats::atomic::write_atomically;
use points::{Measure, View};

use crate::sweep::{Experiment, Figure, FigureKind, Results};

const REPORT_FILE: &str = "report.md";
/// A report starts with this, and a file that does not is somebody else's.
const HEADING: &str = "# Sweep report\n";

/// The experiment's own figures, or else its loss against the first flag that varies.
fn figures(experiment: &Experiment) -> Vec<Figure> {
    if !experiment.figures.is_empty() {
        return experiment.figures.clone();
    }
    let runs: Vec<_> = experiment.runs(&Results::default()).collect();
    let values = |name: &String| runs.iter().map(|run| run.flags.get(name)).collect::<BTreeSet<_>>();
    let names: BTreeSet<_> = runs.iter().flat_map(|run| run.flags.keys()).collect();
    let mut varying: Vec<_> =
        names.into_iter().filter(|name| *name != "seed" && values(name).len() > 1).collect();
    varying.sort_by_key(|name| *name != "batch-size");
    let is_numeric =
        |name: &&String| values(name).iter().all(|value| value.and_then(|value| value.number()).is_some());
    let x = varying.iter().copied().find(is_numeric);
    let by = varying.iter().copied().filter(|name| Some(*name) != x).min_by_key(is_numeric);
    let by = by.filter(|name| experiment.series.len() == 1 && !experiment.series[0].tunes(name));
    let kind = if x.is_some() { FigureKind::Lines } else { FigureKind::Bars };
    let name = experiment.name.replace(|character| !is_safe_in_a_name(character), "-");
    vec![Figure { name, kind, x: x.cloned(), by: by.cloned(), ..Figure::default() }]
}

fn is_safe_in_a_name(character: char) -> bool {
    character.is_alphanumeric() || matches!(character, '-' | '_')
}

/// Refuses a figure that could not be drawn, before any run is spent on it.
pub fn check(experiments: &[Experiment]) -> Result<()> {
    let (mut files, mut names) = (BTreeSet::new(), BTreeSet::new());
    for experiment in experiments {
        ensure!(files.insert(&experiment.name), "two experiments' files are named {}.toml", experiment.name);
        for figure in figures(experiment) {
            ensure!(names.insert(figure.name.to_lowercase()), "two figures have the name `{}`", figure.name);
            check_figure(experiment, &figure)
                .with_context(|| format!("{}: the figure `{}`", experiment.path.display(), figure.name))?;
        }
    }
    Ok(())
}

fn check_figure(experiment: &Experiment, figure: &Figure) -> Result<()> {
    use FigureKind::{Bars, Curves, HeatMap, Lines};
    ensure!(
        (1..=100).contains(&figure.name.len()) && figure.name.chars().all(is_safe_in_a_name),
        "its name becomes a file's, so it can hold only letters, digits, - and _, and up to 100 of them"
    );
    for label in &figure.series {
        ensure!(
            experiment.series.iter().any(|series| series.label == *label),
            "no series has the label `{label}`"
        );
    }
    let is_against_time = figure.kind == Curves && figure.x.as_deref() == Some(points::WALL_TIME);
    let keys = [
        ("x", figure.x.is_some(), figure.x_flag().is_some_and(|_| figure.kind != Bars) || is_against_time),
        ("y", figure.y.is_some(), matches!(figure.kind, Lines | HeatMap)),
        ("measures", !figure.measures.is_empty(), figure.kind == Bars),
        (
            "relative",
            figure.relative,
            matches!(figure.kind, Lines | HeatMap) && figure.measure() == Measure::Loss,
        ),
        ("y-max", figure.y_max.is_some(), figure.kind != Bars),
    ];
    for (key, is_given, applies) in keys {
        ensure!(applies || !is_given, "`{key}` does not apply to it");
    }
    ensure!(figure.x.is_some() || matches!(figure.kind, Bars | Curves), "it needs `x`, the name of a flag");
    ensure!(figure.y.is_some() || figure.kind != HeatMap, "it needs `y`, the name of a flag");
    ensure!(figure.y_max.is_none_or(|most| (1e-9..1e30).contains(&most)), "`y-max` must be above zero");

    let measures = figure.measures.iter().chain(&figure.y).filter_map(|name| match Measure::named(name) {
        Measure::Flag(name) => Some(name),
        _ => None,
    });
    let numeric: Vec<_> = figure.x_flag().into_iter().chain(measures).collect();
    ensure!(
        figure.kind != HeatMap || numeric.len() == 2,
        "its `y` must be a flag, as its colour is the loss"
    );
    for run in figure.shown(experiment).flat_map(|series| series.runs(&Results::default())) {
        for name in &numeric {
            let has_number = points::number_of(&run.flags, name).is_some();
            ensure!(has_number, "`{name}` is not a flag that `{run}` sets to a number");
        }
        if let Some(by) = &figure.by {
            ensure!(run.flags.contains_key(by), "`{by}` is not a flag that `{run}` sets");
        }
    }
    Ok(())
}

/// Writes each figure and `report.md` into `out`, and returns the report.
pub fn write(experiments: &[Experiment], results: &Results, out: &Path) -> Result<String> {
    let (mut report, report_path) = (HEADING.to_owned(), out.join(REPORT_FILE));
    let is_ours = |old: Vec<u8>| old.starts_with(HEADING.trim_end().as_bytes());
    ensure!(
        std::fs::read(&report_path).map_or(true, is_ours),
        "{} is not a sweep's report: move it, or give `demo-gpt report` another --out",
        report_path.display()
    );
    std::fs::create_dir_all(out).with_context(|| format!("cannot write to {}", out.display()))?;
    for experiment in experiments {
        write!(
            report,
            "\n## {}\n\n{}\n",
            table::escaped(&experiment.title),
            table::tally(experiment, results)
        )?;
        for figure in figures(experiment) {
            let view = View::new(experiment, &figure, results);
            if view.is_empty() {
                continue;
            }
            let svg = match figure.kind {
                FigureKind::Lines => lines::against_flag(&view)?,
                FigureKind::Curves => lines::curves(&view)?,
                FigureKind::HeatMap => heat_map::draw(&view)?,
                FigureKind::Bars => bars::draw(&view)?,
            };
            write_atomically(&out.join(format!("{}.svg", figure.name)), |file| {
                Ok(file.write_all(svg.as_bytes())?)
            })?;
            write!(
                report,
                "\n![{}]({}.svg)\n\n{}",
                table::escaped(view.title),
                figure.name,
                table::of(&view)
            )?;
        }
    }
    write_atomically(&report_path, |file| Ok(file.write_all(report.as_bytes())?))?;
    Ok(report)
}
