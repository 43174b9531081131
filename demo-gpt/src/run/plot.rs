//! The loss against tokens, as SVG.

use anyhow::Result;
use plotters::prelude::*;

use super::metrics::Metric;

// Okabe and Ito's blue and vermilion, which colour-blind readers can tell apart.
const TRAINING: RGBColor = RGBColor(0, 114, 178);
const VALIDATION: RGBColor = RGBColor(213, 94, 0);
/// More would hide the curves.
const MOST_EPOCHS: f64 = 50.0;
const FONT: (&str, u32) = ("sans-serif", 17);

/// `None` until there is a loss to draw.
pub fn losses(metrics: &[Metric], epoch_tokens: u64) -> Result<Option<String>> {
    let series = |loss: fn(&Metric) -> Option<f64>| {
        metrics.iter().filter_map(|metric| Some((metric.tokens as f64, loss(metric)?))).collect::<Vec<_>>()
    };
    let (training, validation) = (series(|metric| metric.loss), series(|metric| metric.val_loss));
    let Some(&(tokens, _)) = training.last() else { return Ok(None) };
    let (low, high) = training
        .iter()
        .chain(&validation)
        .fold((f64::MAX, 0.0_f64), |(low, high), &(_, loss)| (low.min(loss), high.max(loss)));
    let margin = 0.05 * (high - low).max(0.1);
    let (unit, unit_name) = if tokens < 1e6 { (1e3, "thousands") } else { (1e6, "millions") };

    let mut svg = String::new();
    {
        let root = SVGBackend::with_string(&mut svg, (800, 480)).into_drawing_area();
        root.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&root)
            .margin(20)
            .x_label_area_size(48)
            .y_label_area_size(60)
            .build_cartesian_2d(0.0..1.02 * tokens / unit, low - margin..high + margin)?;
        let x_label = format!("tokens ({unit_name})");
        chart
            .configure_mesh()
            .max_light_lines(0)
            .disable_x_mesh()
            .bold_line_style(BLACK.mix(0.08))
            .x_desc(x_label)
            .y_desc("loss (nats a token)")
            .label_style(FONT)
            .draw()?;
        let (epochs, faint) = (tokens / epoch_tokens as f64, BLACK.mix(0.3));
        if epochs > 1.0 && epochs <= MOST_EPOCHS {
            let ends = (1..=epochs as u64).map(|epoch| (epoch * epoch_tokens) as f64 / unit);
            chart
                .draw_series(
                    ends.map(|end| PathElement::new([(end, low - margin), (end, high + margin)], faint)),
                )?
                .label("end of an epoch")
                .legend(move |(x, y)| PathElement::new([(x + 10, y - 8), (x + 10, y + 8)], faint));
        }
        let scaled = |&(tokens, loss): &(f64, f64)| (tokens / unit, loss);
        chart
            .draw_series(LineSeries::new(training.iter().map(scaled), TRAINING.stroke_width(2)))?
            .label("training")
            .legend(|(x, y)| PathElement::new([(x, y), (x + 20, y)], TRAINING.stroke_width(2)));
        if let Some((_, loss)) = validation.last() {
            chart.draw_series(LineSeries::new(validation.iter().map(scaled), VALIDATION))?;
            chart
                .draw_series(
                    validation.iter().map(|point| Circle::new(scaled(point), 5, VALIDATION.filled())),
                )?
                .label(format!("validation: {loss:.3}"))
                .legend(|(x, y)| Circle::new((x + 10, y), 5, VALIDATION.filled()));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperRight)
            .background_style(WHITE)
            .label_font(FONT)
            .draw()?;
        root.present()?;
    }
    Ok(Some(svg))
}
