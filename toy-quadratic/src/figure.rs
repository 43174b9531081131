//! The figure as SVG: four panels of paths over contours, and below them four of the loss against the learning rate.

use std::ops::Range;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use toy_quadratic::{Loss, Panel, START, Setting};

use crate::tuning::Tuned;

// Okabe and Ito's blue and vermilion, which colour-blind readers can tell apart.
const PLAIN: RGBColor = RGBColor(0, 114, 178);
const WITH_MOMENTUM: RGBColor = RGBColor(213, 94, 0);
const CONTOUR: RGBColor = RGBColor(205, 205, 205);
const FONT: &str = "sans-serif";
const CONTOURS: u32 = 14;
const MOST_BARS: usize = 25;

pub fn draw(loss: Loss, panels: &[Panel], tuned: &[Tuned]) -> Result<String> {
    let mut svg = String::new();
    {
        let root = SVGBackend::with_string(&mut svg, (1000, 1300)).into_drawing_area();
        root.fill(&WHITE)?;
        let title =
            format!("SGD on {}: median path, with bars from the lower to the upper quartile", loss.formula());
        let (paths, curves) = root.split_vertically(720);
        let body = paths.margin(10, 0, 0, 0).titled(&title, (FONT, 22))?;
        let view = [0, 1].map(|axis| extent(panels, axis));
        for (area, panel) in body.split_evenly((2, 2)).iter().zip(panels) {
            draw_panel(area, loss, panel, &view)?;
        }
        let body = curves
            .titled("With both learning rates tuned: the median final loss, for each loss", (FONT, 22))?;
        for (area, pair) in body.split_evenly((2, 2)).iter().zip(tuned.as_chunks().0) {
            draw_tuned(area, pair)?;
        }
        root.present()?;
    }
    Ok(svg)
}

fn style(setting: Setting) -> (RGBColor, String) {
    match setting.momentum > 0.0 {
        true => (WITH_MOMENTUM, format!("momentum {}, lr {}", setting.momentum, setting.lr)),
        false => (PLAIN, format!("no momentum, lr {}", setting.lr)),
    }
}

/// The curves without and with momentum, near their minima.
fn draw_tuned(area: &DrawingArea<SVGBackend<'_>, Shift>, pair: &[Tuned; 2]) -> Result<()> {
    let ([one, other], first) = (pair.each_ref().map(|each| each.median_loss), &pair[0]);
    let (low, high) = (one.min(other), one.max(other));
    let span = (2.0 * (high - low)).max(0.4 * high.abs()).max(1e-12);
    let top = high + span;
    let rates = pair.iter().flat_map(|each| &each.curve).map(|point| point.0);
    let mut chart = ChartBuilder::on(area)
        .caption(format!("{} at the {} batch size", first.loss.formula(), first.setting.batch), (FONT, 18))
        .margin(12)
        .x_label_area_size(40)
        .y_label_area_size(64)
        .build_cartesian_2d(
            rates.clone().fold(f64::MAX, f64::min)..rates.fold(0.0, f64::max),
            low - span / 10.0..top + span / 2.0,
        )?;
    let mut mesh = chart.configure_mesh();
    mesh.disable_mesh().x_desc("learning rate").x_labels(5).y_labels(5).label_style((FONT, 15)).draw()?;
    for Tuned { setting, median_loss, curve, .. } in pair {
        let (colour, method) = style(*setting);
        let stretches = curve.split(|point| point.1 > top);
        chart.draw_series(stretches.map(|points| PathElement::new(points, colour.stroke_width(2))))?;
        chart
            .draw_series([Circle::new((setting.lr, *median_loss), 5, colour.filled())])?
            .label(format!("{method}: loss {median_loss:.5}"))
            .legend(move |(x, y)| Circle::new((x + 10, y), 5, colour.filled()));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .label_font((FONT, 15))
        .draw()?;
    Ok(())
}

/// One range for all panels, which holds every bar and the origin.
fn extent(panels: &[Panel], axis: usize) -> Range<f64> {
    let spreads = panels.iter().flat_map(|panel| &panel.path).map(|point| point[axis]);
    let (low, high) = spreads
        .fold((0.0_f64, 0.0_f64), |(low, high), spread| (low.min(spread.lower), high.max(spread.upper)));
    low - 0.08 * (high - low)..high + 0.08 * (high - low)
}

fn draw_panel(
    area: &DrawingArea<SVGBackend<'_>, Shift>,
    loss: Loss,
    panel: &Panel,
    view: &[Range<f64>; 2],
) -> Result<()> {
    let setting = panel.setting;
    let (colour, method) = style(setting);
    let caption =
        format!("{} batch, {} steps, {method}: loss {:.4}", setting.batch, setting.steps, panel.median_loss);
    let mut chart = ChartBuilder::on(area)
        .caption(caption, (FONT, 17))
        .margin(12)
        .x_label_area_size(40)
        .y_label_area_size(56)
        .build_cartesian_2d(view[0].clone(), view[1].clone())?;
    chart
        .configure_mesh()
        .disable_mesh()
        .x_desc("x")
        .y_desc("y")
        .x_label_formatter(&tick)
        .y_label_formatter(&tick)
        .x_labels(7)
        .y_labels(7)
        .label_style((FONT, 15))
        .draw()?;

    chart.draw_series(contours(loss, view).into_iter().map(|line| PathElement::new(line, CONTOUR)))?;
    let marked = || panel.path.iter().rev().step_by(panel.path.len().div_ceil(MOST_BARS));
    let bars = marked().flat_map(|[x, y]| {
        [[(x.lower, y.median), (x.upper, y.median)], [(x.median, y.lower), (x.median, y.upper)]]
    });
    chart.draw_series(bars.map(|bar| PathElement::new(bar, colour.mix(0.5))))?;
    chart.draw_series(LineSeries::new(
        panel.path.iter().map(|[x, y]| (x.median, y.median)),
        colour.stroke_width(2),
    ))?;
    chart.draw_series(marked().map(|[x, y]| Circle::new((x.median, y.median), 3, colour.filled())))?;
    chart.draw_series([Circle::new((START[0], START[1]), 5, BLACK.filled())])?;
    Ok(())
}

/// Adding zero turns −0 into 0.
fn tick(value: &f64) -> String {
    if value.abs() < 1e4 { format!("{}", (value * 1e3).round() / 1e3 + 0.0) } else { format!("{value:.0e}") }
}

/// The visible stretches of each level curve. Both losses are `f(x) + 10y²`, so a level gives y from x.
fn contours(loss: Loss, [xs, ys]: &[Range<f64>; 2]) -> Vec<Vec<(f64, f64)>> {
    // One sample lies outside at either end, so that a curve which leaves the view is cut there.
    let across = || (-1..=2001).map(|sample| xs.start + (xs.end - xs.start) * f64::from(sample) / 2000.0);
    let lowest = across().map(|x| loss.at([x, 0.0])).fold(f64::INFINITY, f64::min);
    let highest = across().map(|x| loss.at([x, ys.end.max(-ys.start)])).fold(lowest, f64::max);
    let mut lines = Vec::new();
    for contour in 1..=CONTOURS {
        // Squares space the curves evenly in y.
        let level = lowest + (highest - lowest) * (f64::from(contour) / f64::from(CONTOURS)).powi(2);
        let upper: Vec<_> = across()
            .map(|x| (x, ((level - loss.at([x, 0.0])) / 10.0).sqrt()))
            .filter(|(_, y)| y.is_finite())
            .collect();
        // Round the curve, and once more through its first point to close it.
        let lower = upper.iter().rev().map(|&(x, y)| (x, -y));
        let ring: Vec<_> = upper.iter().copied().chain(lower).chain(upper.first().copied()).collect();
        for stretch in ring.split(|&(x, y)| !ys.contains(&y) || x <= xs.start || x >= xs.end) {
            let steep = |y: f64| y.abs() < 0.02 * (ys.end - ys.start);
            let thinned = stretch
                .iter()
                .enumerate()
                .filter(|(index, point)| index % 50 == 0 || index + 1 == stretch.len() || steep(point.1));
            lines.push(thinned.map(|(_, point)| *point).collect::<Vec<_>>());
        }
    }
    lines.retain(|line| line.len() > 1);
    lines
}
