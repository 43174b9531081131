//! A product whose right factor is blocks. A tile of them at a time is widened, and is used while in cache.

use half::bf16;

use super::{Matmul, Matrix, MatrixMut, Q8Matrix};
use crate::error::Error;
use crate::simd::q8_block::BLOCK;
use crate::simd::{Element, Processor, share, split};

/// The most of the inner dimension, and of the output's columns, in a tile.
const TILE: [usize; 2] = if cfg!(feature = "std") { [384, 128] } else { [BLOCK, 8] };
/// A tile's rows are padded to whole blocks, at both ends.
const ROOM: usize = (TILE[0] + 2 * BLOCK) * TILE[1].next_multiple_of(BLOCK) + 2 * BLOCK * TILE[0];
const WORK_PER_THREAD: usize = 1 << 17;

/// `left·right`, to be computed by [`Processor::matmul_q8`].
#[derive(Clone, Copy, Debug)]
pub struct Q8Matmul<'a> {
    left: Matrix<'a, f32>,
    right: Q8Matrix<'a>,
    adds: bool,
    allows_bf16: bool,
    #[cfg_attr(
        not(all(feature = "int8", any(target_arch = "x86_64", target_arch = "aarch64"))),
        allow(dead_code)
    )]
    allows_int8: bool,
}

impl<'a> Q8Matmul<'a> {
    /// `left·right`, which will overwrite the output.
    pub fn new(left: Matrix<'a, f32>, right: Q8Matrix<'a>) -> Self {
        Self { left, right, adds: false, allows_bf16: false, allows_int8: false }
    }

    /// Chooses whether the result is added to the output, or overwrites it.
    #[must_use]
    pub fn added(self, adds: bool) -> Self {
        Self { adds, ..self }
    }

    /// Lets both factors be rounded to bf16, as [`Matmul::allowing_bf16`] does.
    #[must_use]
    pub fn allowing_bf16(self, allows_bf16: bool) -> Self {
        Self { allows_bf16, ..self }
    }

    /// Lets both factors be quantised to 8 bits, as [`Matmul::allowing_int8`] does.
    #[cfg(feature = "int8")]
    #[must_use]
    pub fn allowing_int8(self, allows_int8: bool) -> Self {
        Self { allows_int8, ..self }
    }

    #[inline(never)]
    fn by_tiles<E: Element<Real = f32>>(
        self,
        processor: Processor,
        mut out: MatrixMut<'_, f32>,
        convert: impl Fn(f32) -> E,
    ) {
        let (all, len) = (0..usize::MAX, self.left.columns());
        // Even tiles, whose depth depends on the inner dimension alone.
        let depth = len.div_ceil(len.div_ceil(TILE[0])).next_multiple_of(BLOCK);
        let mut tiles = |room: &mut [E]| {
            for columns in split(0..out.columns(), TILE[1]) {
                for inner in split(0..len, depth) {
                    let tile =
                        self.right.block(inner.clone(), columns.clone()).widened(processor, room, &convert);
                    let product = Matmul::new(self.left.block(all.clone(), inner.clone()), tile);
                    let product = product.added(self.adds || inner.start > 0).allowing_bf16(self.allows_bf16);
                    processor.matmul_fitting(product, out.block(all.clone(), columns.clone()));
                }
            }
        };
        tiles(&mut [E::default(); ROOM]);
    }
}

impl Processor {
    /// [`matmul`](Self::matmul) for a right factor in Q8_0 blocks. With `std` it takes 600 KiB of stack.
    pub fn matmul_q8(self, product: Q8Matmul<'_>, mut out: MatrixMut<'_, f32>) -> Result<(), Error> {
        let Q8Matmul { left, right, adds, allows_bf16, .. } = product;
        Error::check_length("right factor's columns", left.columns(), right.rows())?;
        Error::check_length("product's columns", left.rows(), out.rows())?;
        Error::check_length("product's rows", right.columns(), out.columns())?;
        let work = out.rows().saturating_mul(out.columns()).saturating_mul(left.columns());
        if work == 0 {
            out.rows_mut().filter(|_| !adds).for_each(|row| row.fill(0.0));
            return Ok(());
        }
        let workers = self.threads().min(work / WORK_PER_THREAD).max(1);
        let width = out.columns().div_ceil(workers).next_multiple_of(BLOCK);
        let mut rest = Some(out);
        let tasks = split(0..right.columns(), width).filter_map(|columns| {
            let (own, later) = rest.take()?.split_at_column(width);
            rest = Some(later);
            Some((Q8Matmul { right: right.block(0..usize::MAX, columns), ..product }, own))
        });
        let (alone, in_bf16) = (self.with_threads(1), allows_bf16 && self.has_bf16_matmul::<f32>());
        share(workers, &mut [(); 0], tasks, |(product, out), _| {
            #[cfg(all(feature = "int8", any(target_arch = "x86_64", target_arch = "aarch64")))]
            if let Some(kernel) =
                super::int8::Kernel::available(self.level).next().filter(|_| product.allows_int8)
            {
                return super::int8::Int8Matmul {
                    left,
                    right: super::int8::Right::Q8(product.right),
                    scale: 1.0,
                    adds,
                }
                .compute(kernel, out);
            }
            match in_bf16 {
                true => product.by_tiles(alone, out, nearest_bf16),
                false => product.by_tiles(alone, out, |value| value),
            }
        });
        Ok(())
    }
}

/// Without the branch for NaN, which the scale of a block gives with a payload that cannot carry.
#[inline(always)]
fn nearest_bf16(value: f32) -> bf16 {
    let bits = value.to_bits();
    bf16::from_bits((bits.wrapping_add(0x7FFF + (bits >> 16 & 1)) >> 16) as u16)
}

#[cfg(test)]
mod tests {
    use std::vec::Vec;

    use super::*;
    use crate::{Q8Block, Shape};

    /// Only AVX-512 BF16 takes this route, so most machines would never run it otherwise.
    #[test]
    fn tiles_in_bf16_give_the_product_of_the_rounded_weights() {
        let (shape, processor) = (Shape::matrix(150, 70).unwrap(), Processor::detect());
        let mut values: Vec<f32> =
            (0..shape.len()).map(|index| (index * 37 % 101) as f32 / 7.0 - 5.0).collect();
        let mut blocks = std::vec![Q8Block::default(); Q8Block::count(shape)];
        Q8Block::quantize(shape, &values, &mut blocks).unwrap();
        Q8Block::widen(shape, &blocks, &mut values).unwrap();
        let (mut picks, mut row) = ([0.0; 150], [0.0; 70]);
        picks[149] = 1.0;
        let product = Q8Matmul::new(Matrix::whole(&picks, 150), Q8Matrix::new(&blocks, 150, 70).unwrap());
        product.by_tiles(processor, MatrixMut::whole(&mut row, 70), nearest_bf16);
        assert!(
            row.iter()
                .zip(&values[149 * 70..])
                .all(|(found, exact)| *found == bf16::from_f32(*exact).to_f32())
        );
    }
}
