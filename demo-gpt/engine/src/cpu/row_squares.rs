//! The norm of a matrix of weights, kept up to date as a few rows change.

use fearless_simd::dispatch;

use super::isa;
use super::weights::Rows;

/// Each row's sum of squares, from which Adafactor gets the weights' norm without reading them. It depends on the
/// weights alone, and not on the steps that led there, so a resumed run finds the same.
pub struct RowSquares(Vec<f32>);

impl RowSquares {
    pub fn of(weights: Rows<'_>) -> Self {
        let mut own = Self(vec![0.0; weights.count()]);
        own.measure_again(weights, 0..weights.count() as u32);
        own
    }

    pub fn measure_again(&mut self, weights: Rows<'_>, rows: impl Iterator<Item = u32>) {
        let mut room = vec![0.0; weights.columns];
        dispatch!(isa::level(), simd => for row in rows {
            self.0[row as usize] = weights.squares(simd, row as usize, &mut room);
        });
    }

    pub fn norm(&self) -> f64 {
        self.0.iter().map(|&squares| f64::from(squares)).sum::<f64>().sqrt()
    }
}
