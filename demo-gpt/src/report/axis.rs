//! An axis that is linear or logarithmic as its values ask, with short labels.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};
use plotters::coord::types::RangedCoordf64;

/// A number as one would type it: `0.003`, `1e-5`, `220k`, `2M`.
pub fn short(value: f64) -> String {
    let rounded = |value: f64| format!("{value:.5e}").parse().unwrap_or(value);
    match value.abs() {
        1e9.. => format!("{}B", rounded(value / 1e9)),
        1e6.. => format!("{}M", rounded(value / 1e6)),
        1e4.. => format!("{}k", rounded(value / 1e3)),
        1e-12..1e-4 => format!("{:e}", rounded(value)),
        ..1e-12 => "0".into(),
        _ => rounded(value).to_string(),
    }
}

/// A tick label, in one form for all of `others`: `3e-5, 1e-4, 1e-3`, or `500, 5k, 50k`.
pub fn short_among(value: f64, others: &[f64]) -> String {
    let has = |range: Range<f64>| others.iter().any(|other| range.contains(&other.abs()));
    let rounded: f64 = format!("{value:.5e}").parse().unwrap_or(value);
    match value.abs() {
        1e-12.. if has(1e-12..1e-4) => format!("{rounded:e}"),
        1e3..1e4 if has(1e4..f64::INFINITY) => format!("{}k", rounded / 1e3),
        _ => short(value),
    }
}

#[derive(Clone)]
pub struct Axis {
    range: Range<f64>,
    is_logarithmic: bool,
    ticks: Vec<f64>,
}

impl Axis {
    pub fn linear(low: f64, high: f64) -> Self {
        let margin = 0.04 * (high - low).max(0.01 * high.abs()).max(1e-6);
        let range = low - margin..high + margin;
        Self { ticks: RangedCoordf64::from(range.clone()).key_points(8), range, is_logarithmic: false }
    }

    /// For a flag's `values`, in rising order. If they are few, they are the ticks.
    pub fn of_flag(values: &[f64]) -> Self {
        let (low, high) = (values.first().copied().unwrap_or(0.0), values.last().copied().unwrap_or(1.0));
        if low <= 0.0 || high < 4.0 * low {
            return Self::linear(low, high);
        }
        let (margin, span) = ((high / low).powf(0.04), (high / low).log10());
        let (range, leads) =
            (low / margin..high * margin, if span > 3.0 { &[1.0][..] } else { &[1.0, 2.0, 5.0] });
        let decades =
            (low.log10().floor() as i32..=high.log10().ceil() as i32).step_by(1 + span as usize / 9);
        let round = decades.flat_map(|power| leads.iter().map(move |lead| lead * 10_f64.powi(power)));
        let are_apart = values.windows(2).all(|pair| (pair[1] / pair[0]).log10() >= span / 8.0);
        let ticks =
            if are_apart { values.into() } else { round.filter(|tick| range.contains(tick)).collect() };
        Self { range, is_logarithmic: true, ticks }
    }

    pub fn label(&self, quantity: &str) -> String {
        format!("{quantity}{}", if self.is_logarithmic { ", log scale" } else { "" })
    }

    pub fn top(&self) -> f64 {
        self.range.end
    }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        let scale = |value: f64| if self.is_logarithmic { value.ln() } else { value };
        let (start, end) = (scale(self.range.start), scale(self.range.end));
        from + (((scale(*value) - start) / (end - start)).clamp(-1.0, 2.0) * f64::from(to - from)).round()
            as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if hint.max_num_points() == 0 { Vec::new() } else { self.ticks.clone() }
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, value: &f64) -> String {
        short_among(*value, &self.ticks)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_axis_has_one_form_of_label() {
        let labels = |ticks: [f64; 3]| ticks.map(|tick| super::short_among(tick, &ticks));
        assert_eq!(labels([3e-5, 1e-4, 2.7e-3]), ["3e-5", "1e-4", "2.7e-3"]);
        assert_eq!(labels([3e-4, 0.01, 1.0]), ["0.0003", "0.01", "1"]);
        assert_eq!(labels([500.0, 5e3, 5e4]), ["500", "5k", "50k"]);
    }
}
