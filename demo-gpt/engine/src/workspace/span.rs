//! Handles to activations, which mean the same on every device.

use std::ops::Range;

/// Some rows of one row-major f32 buffer of the workspace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub buffer: usize,
    pub first_row: usize,
    pub rows: usize,
    pub columns: usize,
}

impl Span {
    pub fn rows(self, rows: Range<usize>) -> Self {
        assert!(rows.end <= self.rows);
        Self { first_row: self.first_row + rows.start, rows: rows.len(), ..self }
    }

    pub fn first(self, rows: usize) -> Self {
        self.rows(0..rows)
    }

    /// This span's elements in rows of `columns`, which divides its own.
    pub fn reshaped(self, columns: usize) -> Self {
        let parts = self.columns / columns;
        Self { first_row: self.first_row * parts, rows: self.rows * parts, columns, ..self }
    }

    /// The elements of its buffer that it covers.
    pub fn elements(self) -> Range<usize> {
        self.first_row * self.columns..(self.first_row + self.rows) * self.columns
    }
}

/// Rows divided by their root mean square, and what each was multiplied by.
#[derive(Clone, Copy)]
pub struct Normed {
    pub values: Span,
    pub scales: Span,
}

impl Normed {
    pub fn rows(self, rows: Range<usize>) -> Self {
        Self { values: self.values.rows(rows.clone()), scales: self.scales.rows(rows) }
    }

    /// A row for each of the scales.
    pub fn by_head(self) -> Self {
        Self {
            values: self.values.reshaped(self.values.columns / self.scales.columns),
            scales: self.scales.reshaped(1),
        }
    }
}

/// A norm's rows before and after any norm weight. Without one, they are the same buffer.
#[derive(Clone, Copy)]
pub struct WeightedNorm {
    pub normed: Normed,
    pub output: Span,
}

impl WeightedNorm {
    pub fn rows(self, rows: Range<usize>) -> Self {
        Self { normed: self.normed.rows(rows.clone()), output: self.output.rows(rows) }
    }
}
