//! The final loss against the learning rate, so that each method is compared at its own best.

use anyhow::{Context, Result};
use rayon::prelude::*;
use serde::Serialize;
use toy_quadratic::{Loss, Setting};

/// The fine grid has so many rates in each factor of two.
const PER_OCTAVE: i32 = 16;

#[derive(Serialize)]
pub struct Tuned {
    pub loss: Loss,
    /// At the best learning rate.
    #[serde(flatten)]
    pub setting: Setting,
    pub median_loss: f64,
    /// Learning rates around the best, and their median losses.
    #[serde(skip)]
    pub curve: Vec<(f64, f64)>,
}

/// Every rate meets the same noise, which keeps the curve smooth on few runs.
pub fn tune(loss: Loss, setting: Setting, runs: usize, seed: u64) -> Result<Tuned> {
    let curve = |powers: Vec<f64>| -> Vec<_> {
        let rates = powers.into_par_iter().filter_map(|power| format!("{:.2e}", power.exp2()).parse().ok());
        let median = |lr| {
            toy_quadratic::run(loss, Setting { lr, ..setting }, runs, seed).map(|panel| panel.median_loss)
        };
        // A rate at which a run diverges has no point.
        rates.filter_map(|lr| Some((lr, median(lr).ok()?))).collect()
    };
    let best = |curve: &[(f64, f64)]| {
        curve
            .iter()
            .copied()
            .min_by(|a, b| a.1.total_cmp(&b.1))
            .context("a run diverged at every learning rate")
    };
    let centre = best(&curve((-20..=2).map(f64::from).collect()))?.0.log2().round();
    let curve = curve(
        (-PER_OCTAVE..=3 * PER_OCTAVE / 2)
            .map(|place| centre + f64::from(place) / f64::from(PER_OCTAVE))
            .collect(),
    );
    let (lr, median_loss) = best(&curve)?;
    Ok(Tuned { loss, setting: Setting { lr, ..setting }, median_loss, curve })
}
