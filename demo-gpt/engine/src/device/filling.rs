//! Filling weights a little at a time, so that no wide copy of a tensor ever exists.

use anyhow::{Context, Result};
use optim_core::{Q8Block, Shape};

use crate::model::WeightSpec;

pub const FILL_CHUNK: usize = 1 << 16;

/// Writes the weights from an offset on. Several threads may call it at once.
pub type Fill<'a> = dyn Fn(usize, &mut [f32]) -> Result<()> + Sync + 'a;

/// Fills the Q8_0 blocks of whole rows, from a row on.
pub type FillBlocks<'a> = dyn Fn(usize, &mut [Q8Block]) -> Result<()> + Sync + 'a;

/// The rows of blocks that are filled at a time: an even number, which fills whole words.
pub fn fill_rows(spec: &WeightSpec) -> usize {
    FILL_CHUNK.div_ceil(spec.shape.columns()).next_multiple_of(2)
}

/// Rounds what `fill` gives to nearest.
pub fn quantizing<'a>(
    spec: WeightSpec,
    fill: &'a Fill<'_>,
) -> impl Fn(usize, &mut [Q8Block]) -> Result<()> + Sync + 'a {
    move |row, blocks| {
        let shape = Shape::matrix(blocks.len() / spec.row_blocks(), spec.shape.columns())?;
        let mut values = vec![0.0; shape.len()];
        fill(row * shape.columns(), &mut values)?;
        Q8Block::quantize(shape, &values, blocks).with_context(|| format!("`{}` does not fit q8", spec.name))
    }
}
