//! Stochastic rounding from casts and comparisons alone.

use alloc::vec::Vec;

use super::graph::{Graph, Kind, Value};
use super::library::Format;
use crate::noise::Noise;

/// The most of the table that is taken in a row. The table is twice as long.
const WINDOW: usize = 1 << 15;
/// Draws are whole multiples of one over this, so that three of them add up exactly in f32.
const DRAWS: f64 = (1 << 22) as f64;

fn draw(word: u32) -> f64 {
    f64::from(word >> 10) / DRAWS
}

pub(super) fn noise_table() -> Vec<f64> {
    (0..2 * WINDOW).map(|index| draw(Noise::TABLE.word(index))).collect()
}

impl Graph {
    /// Numbers whose fractions are uniform, and independent in pairs. The whole tensor is taken for rows of `WINDOW`
    /// elements, and a draw is the sum of one entry of the table for its column, one for its row, and a shift.
    /// The last two go through `reduced`.
    fn draws<'g>(
        &'g self,
        noise: Noise,
        sizes: [usize; 3],
        reduced: fn(Value<'g>) -> Value<'g>,
    ) -> Value<'g> {
        let (len, table) =
            (sizes.iter().product::<usize>(), self.push(Kind::NoiseTable, &[], [1, 1, 2 * WINDOW], None));
        let (offset, noise) = (noise.offset() as usize, noise.starting_at(0));
        let [column_start, row_start] = [0, 1].map(|which| usize::from(noise.bits(which)) % WINDOW);
        let (row, column) = (offset / WINDOW, offset % WINDOW);
        // The rows' entries repeat after `WINDOW` of them, so each such block has a shift of its own.
        let shift = |row: usize| draw(noise.word(2 + row / WINDOW));
        let sums = if column + len <= WINDOW {
            let of_row = self.number(draw(Noise::TABLE.word(row_start + row % WINDOW)) + shift(row));
            table.part(column_start + column..column_start + column + len) + reduced(of_row)
        } else {
            let end = row + (column + len).div_ceil(WINDOW);
            let blocks = (row / WINDOW..end.div_ceil(WINDOW)).map(|block| {
                let rows = row.max(block * WINDOW)..end.min((block + 1) * WINDOW);
                let start = row_start + rows.start % WINDOW;
                table.part(start..start + rows.len()) + shift(rows.start)
            });
            let of_rows = reduced(self.concatenated(blocks)).transposed();
            (table.part(column_start..column_start + WINDOW) + of_rows).flat().part(column..column + len)
        };
        sums.reshaped(sizes)
    }
}

impl Value<'_> {
    fn fraction(self) -> Self {
        self - self.floor()
    }

    /// For values that `format` holds, and that fall short of the exact ones by `missed`: each or its neighbour, with
    /// the chances that make it right on average.
    pub(super) fn or_neighbour(self, missed: Self, format: Format, noise: Noise) -> Self {
        // Five eighths of the widest spacing round to the next value on either side, also at a power of two.
        let towards = match format {
            Format::Bf16 => self.abs() * (0.625 / 128.0),
            Format::F16 => (self.abs() * (0.625 / 1024.0)).at_least(1.0 / f64::from(1 << 24)),
            Format::F32 | Format::F64 => self.abs() * (0.625 * f64::from(f32::EPSILON)),
        };
        let mut neighbour = missed.where_less(0.0, self - towards, self + towards);
        if format != Format::F32 {
            neighbour = neighbour.cast(format).cast(Format::F32);
        }
        let threshold =
            self.graph.draws(noise, self.sizes, |rows| rows).fraction() * (neighbour - self).abs();
        threshold.where_less(missed.abs(), neighbour, self)
    }

    /// From the type of the state to that of some weights.
    pub(super) fn rounded(self, format: Format, noise: Option<Noise>) -> Self {
        match (format, noise) {
            (Format::F64 | Format::F32, _) => self,
            (_, None) => self.cast(format),
            (Format::Bf16, Some(noise)) if self.graph.fuses => {
                // From 2 to 4, the last bit of an f32 is that of a draw.
                let draws = self.graph.draws(noise, self.sizes, |rows| rows.fraction() + 2.0);
                self.graph.push(Kind::RoundToBf16, &[self, draws], self.sizes, None)
            }
            (_, Some(noise)) => {
                let nearest = self.cast(format).cast(Format::F32);
                nearest.or_neighbour(self - nearest, format, noise).cast(format)
            }
        }
    }
}
