//! Folding a LoRA adapter into the matrix that it stands beside.

use super::{Storage, WeightSpec};

/// Adds the product of the adapter's two `factors` to the weights from `offset` on.
pub fn merge_adapter(spec: &WeightSpec, factors: &[Vec<f32>; 2], offset: usize, weights: &mut [f32]) {
    let (rank, rows, columns) = (factors[0].len() / spec.inputs(), spec.shape.rows(), spec.shape.columns());
    for (place, weight) in (offset..).zip(weights) {
        let (row, column) = (place / columns, place % columns);
        let (input, output) = match spec.storage {
            Storage::InOut => (row, column),
            Storage::OutIn => (column, row),
            Storage::Heads => (row % rows, row / rows * columns + column),
        };
        let terms = factors[0][input * rank..][..rank].iter().zip(&factors[1][output * rank..]);
        *weight += terms.map(|(first, second)| first * second).sum::<f32>();
    }
}
