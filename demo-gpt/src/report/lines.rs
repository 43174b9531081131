//! Line charts: a measure against a flag, and training losses against tokens or time.

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::HPos;

use super::axis::Axis;
use super::curve::{over_seeds, seconds_a_token};
use super::points::{Group, Measure, Spread, View, axis_label};
use super::style::{self, Area, FONT, TITLE_HEIGHT, colour};

const PLOT: (i32, i32) = (640, 440);
const LEGEND_ROW: i32 = 24;

struct Line {
    label: String,
    /// A run that diverged has no value.
    points: Vec<(f64, Option<Spread>)>,
}

struct Chart {
    lines: Vec<Line>,
    x: (Axis, String),
    y: (Axis, String),
    /// A marker is drawn at every so many points.
    marker_step: usize,
}

pub fn against_flag(view: &View<'_>) -> Result<String> {
    let (flag, measure) = (view.figure.x.as_deref().unwrap_or_default(), view.figure.measure());
    let line = |group: &Group<'_>| {
        let base = group.least_loss().filter(|_| view.figure.relative).unwrap_or(0.0);
        let above =
            |Spread { mean, low, high }| Spread { mean: mean - base, low: low - base, high: high - base };
        let points = group
            .points
            .iter()
            .filter_map(|point| Some((point.number(flag)?, point.spread(measure).map(above))));
        Line { label: group.label.clone(), points: points.collect() }
    };
    let lines: Vec<_> = view.groups.iter().map(line).collect();
    let y = match measure {
        Measure::Flag(name) => Axis::of_flag(&view.values(name)),
        _ => value_axis(&lines, view.figure.y_max),
    };
    let quantity = if view.figure.relative {
        "loss above the line's best (nats a token)".into()
    } else {
        measure.label()
    };
    let x = (Axis::of_flag(&view.values(flag)), axis_label(flag).into());
    Chart { lines, x, y: (y, quantity), marker_step: 1 }.draw(view.title)
}

pub fn curves(view: &View<'_>) -> Result<String> {
    let is_against_time = view.figure.x.is_some();
    let line = |group: &Group<'_>| {
        let points = group.points.first().and_then(|point| {
            let scale = if is_against_time { seconds_a_token(&point.runs)? } else { 1.0 };
            Some(over_seeds(&point.runs).map(|(tokens, loss)| (tokens as f64 * scale, loss)).collect())
        });
        Line { label: group.label.clone(), points: points.unwrap_or_default() }
    };
    let lines: Vec<_> = view.groups.iter().map(line).collect();
    let end = lines.iter().flat_map(|line| &line.points).fold(1.0_f64, |most, (x, _)| most.max(*x));
    let x = (Axis::linear(0.0, end), if is_against_time { Measure::Time.label() } else { "tokens".into() });
    let y = (value_axis(&lines, view.figure.y_max), "training loss (nats a token)".into());
    Chart { lines, x, y, marker_step: 7 }.draw(view.title)
}

fn value_axis(lines: &[Line], most: Option<f64>) -> Axis {
    let spreads = || lines.iter().flat_map(|line| &line.points).filter_map(|(_, spread)| spread.as_ref());
    let low = spreads().map(|spread| spread.low).reduce(f64::min).unwrap_or(0.0);
    let high = spreads().map(|spread| spread.high).reduce(f64::max).unwrap_or(1.0);
    Axis::linear(low, most.filter(|&most| most > low).unwrap_or(high).min(high))
}

/// The stretches of a line that lie below `top`, each cut where it crosses it.
fn visible(points: &[(i32, Option<f64>)], top: f64) -> Vec<Vec<(i32, f64)>> {
    let mut stretches: Vec<Vec<(i32, f64)>> = Vec::new();
    for pair in points.windows(2) {
        let [(from_x, Some(from)), (to_x, Some(to))] = *pair else { continue };
        let crossing =
            (from_x + ((top - from) / (to - from) * f64::from(to_x - from_x)) as i32 % (1 << 20), top);
        let (start, end) = match (from > top, to > top) {
            (true, true) => continue,
            (true, false) => (crossing, (to_x, to)),
            (false, true) => ((from_x, from), crossing),
            (false, false) => ((from_x, from), (to_x, to)),
        };
        match stretches.last_mut().filter(|stretch| stretch.last() == Some(&start)) {
            Some(stretch) => stretch.push(end),
            None => stretches.push(vec![start, end]),
        }
    }
    stretches
}

impl Chart {
    fn draw(&self, title: &str) -> Result<String> {
        let legend_width = style::text_width(self.lines.iter().map(|line| &line.label)).max(120) + 60;
        let height = PLOT.1.max(LEGEND_ROW * (self.lines.len() as i32 + 3)) + TITLE_HEIGHT;
        style::canvas(title, (PLOT.0 + legend_width, height), |root| {
            let area = root.clone().shrink((0, TITLE_HEIGHT), PLOT);
            let mut chart = ChartBuilder::on(&area)
                .margin(10)
                .x_label_area_size(50)
                .y_label_area_size(76)
                .build_cartesian_2d(self.x.0.clone(), self.y.0.clone())?;
            let [x_label, y_label] = [&self.x, &self.y].map(|(axis, name)| style::plain(&axis.label(name)));
            let mut mesh = chart.configure_mesh();
            mesh.max_light_lines(0).bold_line_style(BLACK.mix(0.08)).label_style(FONT);
            mesh.x_desc(x_label).y_desc(y_label).draw()?;
            for (index, line) in self.lines.iter().enumerate() {
                self.draw_line(root, line, index, &|x, y| chart.backend_coord(&(x, y)))?;
            }
            self.draw_legend(root)
        })
    }

    fn draw_line(
        &self,
        root: &Area<'_>,
        line: &Line,
        index: usize,
        at: &dyn Fn(f64, f64) -> (i32, i32),
    ) -> Result<()> {
        let (top, stroke) = (self.y.0.top(), colour(index).stroke_width(2));
        let means =
            line.points.iter().map(|(x, spread)| (at(*x, top).0, spread.as_ref().map(|spread| spread.mean)));
        for stretch in visible(&means.collect::<Vec<_>>(), top) {
            let pixels: Vec<_> = stretch.into_iter().map(|(x, y)| (x, at(1.0, y).1)).collect();
            root.draw(&PathElement::new(pixels, stroke))?;
        }
        // Staggered, so that lines which lie on each other still show their markers.
        for (x, spread) in line.points.iter().skip(index % self.marker_step).step_by(self.marker_step) {
            match spread {
                None => root.draw(&Cross::new(at(*x, top), 5, stroke))?,
                Some(Spread { mean, low, high }) if *mean <= top => {
                    if high > low {
                        root.draw(&PathElement::new([at(*x, *low), at(*x, high.min(top))], stroke))?;
                    }
                    style::marker(root, at(*x, *mean), index)?;
                }
                Some(_) => {}
            }
        }
        Ok(())
    }

    fn draw_legend(&self, root: &Area<'_>) -> Result<()> {
        let place = |row: usize, right: i32| (PLOT.0 + right, TITLE_HEIGHT + 20 + LEGEND_ROW * row as i32);
        for (index, line) in self.lines.iter().enumerate() {
            root.draw(&PathElement::new([place(index, 6), place(index, 34)], colour(index).stroke_width(2)))?;
            style::marker(root, place(index, 20), index)?;
            style::write(root, &line.label, place(index, 42), HPos::Left, &BLACK)?;
        }
        if self.lines.iter().flat_map(|line| &line.points).any(|(_, spread)| spread.is_none()) {
            root.draw(&Cross::new(place(self.lines.len(), 20), 5, BLACK.stroke_width(2)))?;
            style::write(root, "diverged", place(self.lines.len(), 42), HPos::Left, &BLACK)?;
        }
        Ok(())
    }
}
