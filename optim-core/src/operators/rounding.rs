//! Stochastic rounding from casts and comparisons alone.

use alloc::vec::Vec;

use super::graph::{Graph, Value};
use super::library::{Format, Operators};
use crate::error::Error;
use crate::noise::Noise;
use crate::simd::Real;

/// The most of the table that is taken in a row. The table is twice as long.
const WINDOW: usize = 1 << 15;
/// Draws are whole multiples of one over this, so that three of them add up exactly in f32.
const DRAWS: f64 = (1 << 22) as f64;

fn draw(word: u32) -> f64 {
    f64::from(word >> 10) / DRAWS
}

impl<'g, O: Operators, R: Real> Graph<'g, O, R> {
    /// Uniform in `[0, 1)`, and independent in pairs: the sum of two windows of the table and a shift, modulo 1.
    fn draws(&'g self, noise: Noise, sizes: [usize; 3]) -> Value<'g, O, R> {
        let (len, backend) = (sizes.iter().product::<usize>(), self.backend);
        let table = match backend.noise_table.get() {
            _ if len > WINDOW * WINDOW => {
                Err(Error::Unsupported { option: "stochastic rounding of over 2^30 weights" }.into())
            }
            Some(table) => Ok(table.clone()),
            None => {
                let values: Vec<f64> = (0..2 * WINDOW).map(|index| draw(Noise::TABLE.word(index))).collect();
                backend.upload(&values).inspect(|table| _ = backend.noise_table.set(table.clone()))
            }
        };
        let table = self.adopt(table, [1, 1, 2 * WINDOW]);
        let window = |which: usize, len: usize| {
            let start = usize::from(noise.bits(which)) % WINDOW;
            table.part(start..start + len)
        };
        let mut sums = window(0, len.min(WINDOW)) + draw(noise.word(2));
        if len > WINDOW {
            sums = (sums + window(1, len.div_ceil(WINDOW)).transposed()).flat().part(0..len);
        }
        (&sums - sums.floor()).reshaped(sizes)
    }
}

impl<O: Operators, R: Real> Value<'_, O, R> {
    /// For values that `format` holds, and that fall short of the exact ones by `missed`: each or its neighbour, with
    /// the chances that make it right on average.
    pub(super) fn or_neighbour(&self, missed: &Self, format: Format, noise: Noise) -> Self {
        // Five eighths of the widest spacing round to the next value on either side, also at a power of two.
        let towards = match format {
            Format::Bf16 => self.abs() * (0.625 / 128.0),
            Format::F16 => (self.abs() * (0.625 / 1024.0)).at_least(1.0 / f64::from(1 << 24)),
            Format::F32 | Format::F64 => self.abs() * (0.625 * f64::from(f32::EPSILON)),
        };
        let mut neighbour = missed.where_less(0.0, self - &towards, &(self + &towards));
        if format != Format::F32 {
            neighbour = neighbour.cast(format).cast(Format::F32);
        }
        let threshold = self.graph.draws(noise, self.sizes) * (&neighbour - self).abs();
        threshold.where_less(missed.abs(), neighbour, self)
    }

    /// From the type of the state to that of some weights.
    pub(super) fn rounded(self, format: Format, noise: Option<Noise>) -> Self {
        match (format, noise) {
            (Format::F64 | Format::F32, _) => self,
            (_, None) => self.cast(format),
            (_, Some(noise)) => {
                let nearest = self.cast(format).cast(Format::F32);
                nearest.or_neighbour(&(self - &nearest), format, noise).cast(format)
            }
        }
    }
}
