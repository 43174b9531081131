//! From runs to the points of a figure: the best settings at each place, averaged over their seeds.

use std::collections::BTreeMap;

use crate::sweep::{Experiment, Figure, FigureKind, FlagValue, Flags, Measured, Results, Series};

pub const WALL_TIME: &str = "wall-time";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Measure<'a> {
    Loss,
    Accuracy,
    Speed,
    Memory,
    /// Of the steps alone.
    Time,
    /// The value that this flag has in the best run.
    Flag(&'a str),
}

impl<'a> Measure<'a> {
    pub fn named(name: &'a str) -> Self {
        match name {
            "val-loss" => Self::Loss,
            "accuracy" => Self::Accuracy,
            "tokens-per-second" => Self::Speed,
            "peak-memory" => Self::Memory,
            WALL_TIME => Self::Time,
            flag => Self::Flag(flag),
        }
    }

    pub fn label(self) -> String {
        match self {
            Self::Loss => "validation loss (nats a token)".into(),
            Self::Accuracy => "accuracy (%)".into(),
            Self::Speed => "tokens a second".into(),
            Self::Memory => "peak memory (MB)".into(),
            Self::Time => "training time (s)".into(),
            Self::Flag(name) => format!("best {}", flag_label(name)),
        }
    }

    pub fn format(self, value: f64) -> String {
        match self {
            Self::Loss => format!("{value:.3}"),
            Self::Accuracy | Self::Memory | Self::Time if value < 100.0 => format!("{value:.1}"),
            Self::Accuracy | Self::Memory | Self::Speed | Self::Time => {
                gpt_formats::units::Count(value.round() as u64).to_string()
            }
            Self::Flag(_) => super::axis::short(value),
        }
    }
}

pub fn flag_label(name: &str) -> &str {
    match name {
        "batch-size" => "batch size",
        "lr" => "learning rate",
        "t1" => "first-moment half-life t₁ (tokens)",
        "t2" => "second-moment half-life t₂ (tokens)",
        "beta1" => "β₁",
        "beta2" => "β₂",
        other => other,
    }
}

/// A flag's value on an axis.
pub fn number_of(flags: &Flags, name: &str) -> Option<f64> {
    match (name, flags.get(name)?) {
        ("weights", FlagValue::Text(kind)) => [("f32", 32.0), ("bf16", 16.0), ("q8", 8.5)]
            .iter()
            .find(|known| known.0 == kind)
            .map(|known| known.1),
        (_, value) => value.number(),
    }
}

pub fn axis_label(name: &str) -> &str {
    if name == "weights" { "bits a weight" } else { flag_label(name) }
}

/// One setting of the flags, with a run for each seed.
pub struct Point<'a> {
    pub flags: Flags,
    pub runs: Vec<&'a Measured>,
}

pub struct Spread {
    pub mean: f64,
    pub low: f64,
    pub high: f64,
}

impl Spread {
    /// `None` if there is no value, or one is too large to draw.
    pub fn of(values: &[f64]) -> Option<Self> {
        Some(Self {
            mean: values.iter().sum::<f64>() / values.len() as f64,
            low: values.iter().copied().reduce(f64::min)?,
            high: values.iter().copied().reduce(f64::max)?,
        })
        .filter(|_| values.iter().all(|value| value.abs() < 1e30))
    }
}

impl Point<'_> {
    pub fn number(&self, flag: &str) -> Option<f64> {
        number_of(&self.flags, flag)
    }

    /// `None` unless every seed has a value, so a point with a diverged seed has no loss.
    pub fn spread(&self, measure: Measure<'_>) -> Option<Spread> {
        let value = |run: &&Measured| match measure {
            Measure::Loss => run.val_loss,
            Measure::Accuracy => run.accuracy.map(|share| 100.0 * share),
            Measure::Speed => run.tokens_per_second,
            Measure::Memory => run.peak_memory_bytes.map(|bytes| bytes as f64 / 1e6),
            Measure::Time => Some(run.curve.last()?.0 as f64 / run.tokens_per_second?),
            Measure::Flag(name) => run.val_loss.and(self.number(name)),
        };
        Spread::of(&self.runs.iter().map(value).collect::<Option<Vec<_>>>()?)
    }

    /// In percent. Every seed answers the same questions, so more seeds do not narrow it.
    pub fn accuracy_interval(&self) -> Option<[f64; 2]> {
        let asked = self.runs.first()?.accuracy_examples.filter(|&asked| asked > 0)?;
        let correct = (self.spread(Measure::Accuracy)?.mean / 100.0 * asked as f64).round() as usize;
        Some(crate::marking::interval(correct.min(asked), asked).map(|share| 100.0 * share))
    }

    pub fn loss(&self) -> Option<f64> {
        self.spread(Measure::Loss).map(|spread| spread.mean)
    }
}

/// A line, a panel or a bar.
pub struct Group<'a> {
    pub label: String,
    /// In order of `x`, and then of a heat map's `y`.
    pub points: Vec<Point<'a>>,
}

impl Group<'_> {
    pub fn least_loss(&self) -> Option<f64> {
        self.points.iter().filter_map(Point::loss).reduce(f64::min)
    }
}

/// What one figure and its table show.
pub struct View<'a> {
    pub title: &'a str,
    pub figure: &'a Figure,
    pub groups: Vec<Group<'a>>,
}

impl Figure {
    pub(super) fn shown<'a>(&self, experiment: &'a Experiment) -> impl Iterator<Item = &'a Series> {
        experiment
            .series
            .iter()
            .filter(|series| self.series.is_empty() || self.series.contains(&series.label))
    }

    pub(super) fn measure(&self) -> Measure<'_> {
        self.y.as_deref().filter(|_| self.kind == FigureKind::Lines).map_or(Measure::Loss, Measure::named)
    }

    pub(super) fn bar_measures(&self) -> Vec<Measure<'_>> {
        let listed = self.measures.iter().map(|name| Measure::named(name));
        let time = (self.kind == FigureKind::Curves && self.x.is_some()).then_some(Measure::Time);
        listed.chain(self.measures.is_empty().then_some(Measure::Loss)).chain(time).collect()
    }

    /// For curves, `x` is no flag.
    pub(super) fn x_flag(&self) -> Option<&str> {
        self.x.as_deref().filter(|_| self.kind != FigureKind::Curves)
    }

    /// The flags whose values tell a group's points apart.
    pub(super) fn places(&self) -> impl Iterator<Item = &str> {
        self.x_flag().into_iter().chain(self.y.as_deref().filter(|_| self.kind == FigureKind::HeatMap))
    }
}

impl<'a> View<'a> {
    pub fn new(experiment: &'a Experiment, figure: &'a Figure, results: &'a Results) -> Self {
        let (mut groups, is_alone) = (Vec::new(), figure.shown(experiment).count() == 1);
        for series in figure.shown(experiment) {
            let mut settings = BTreeMap::<_, Vec<_>>::new();
            for mut run in series.runs(results) {
                let Some(measured) = results.get(&run) else { continue };
                if figure.places().chain(figure.by.as_deref()).all(|name| name != "seed") {
                    run.flags.remove("seed");
                }
                settings.entry(run.flags).or_default().push(measured);
            }
            let mut places = BTreeMap::<Option<FlagValue>, BTreeMap<Vec<_>, Vec<_>>>::new();
            for (flags, runs) in settings {
                let by = figure.by.as_ref().and_then(|name| flags.get(name)).cloned();
                let place = figure.places().map(|name| flags.get(name).cloned()).collect();
                places.entry(by).or_default().entry(place).or_default().push(Point { flags, runs });
            }
            groups.extend(places.into_iter().map(|(by, places)| {
                let label = match (figure.by.as_deref().map(flag_label).zip(by), is_alone) {
                    (Some((name, value)), true) => format!("{name} {value}"),
                    (Some((name, value)), false) => format!("{}, {name} {value}", series.label),
                    (None, _) => series.label.clone(),
                };
                let mut points: Vec<_> = places.into_values().filter_map(best).collect();
                let x = |point: &Point<'_>| figure.x.as_ref().and_then(|x| point.number(x)).unwrap_or(0.0);
                points.sort_by(|a, b| x(a).total_cmp(&x(b)));
                Group { label, points }
            }));
        }
        Self { title: figure.title.as_ref().unwrap_or(&experiment.title), figure, groups }
    }

    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// Every value that `flag` has at some point, in rising order.
    pub fn values(&self, flag: &str) -> Vec<f64> {
        let mut values: Vec<_> = self
            .groups
            .iter()
            .flat_map(|group| &group.points)
            .filter_map(|point| point.number(flag))
            .collect();
        values.sort_by(f64::total_cmp);
        values.dedup();
        values
    }
}

/// Judged on the seeds that all candidates have, since only a winner is given more.
fn best(candidates: Vec<Point<'_>>) -> Option<Point<'_>> {
    let seeds = candidates.iter().map(|point| point.runs.len()).min()?;
    let loss = |point: &Point<'_>| point.runs[..seeds].iter().map(|run| run.rank()).sum::<f64>();
    candidates.into_iter().min_by(|a, b| loss(a).total_cmp(&loss(b)))
}
