//! What the hardware allows: its memory's bandwidth, and its rate of multiply-adds.

use anyhow::Result;
use fearless_simd::{Level, dispatch};
use optim_core::cpu::Processor;
use optim_core::matmul::{Matmul, Matrix, MatrixMut};
use rayon::prelude::*;

use crate::steps::Sizes;
use crate::timing::{Contender, contender, random};

/// The side of the square product that `peers.py` times too.
const SIDE: usize = 1536;

/// Reads and writes the bytes that Adam does, with next to no arithmetic.
pub fn stream_adam() -> Result<Contender> {
    const CHUNK: usize = 1 << 16;
    let mut tensors: Vec<_> = Sizes::PAPER
        .all()
        .iter()
        .map(|[rows, columns]| [0, 1, 2, 3].map(|seed| random(seed, rows * columns)))
        .collect();
    contender(move || {
        for [weights, first, second, gradient] in &mut tensors {
            let chunks = (
                weights.par_chunks_mut(CHUNK),
                first.par_chunks_mut(CHUNK),
                second.par_chunks_mut(CHUNK),
                gradient.par_chunks(CHUNK),
            );
            chunks.into_par_iter().for_each(|(weights, first, second, gradient)| {
                dispatch!(Level::new(), _ => {
                    for (((w, m), v), g) in weights.iter_mut().zip(first).zip(second).zip(gradient) {
                        (*w, *m, *v) = (*w + g, *m + g, *v + g);
                    }
                });
            });
        }
        Ok(())
    })
}

pub fn product(allows_bf16: bool) -> Result<Contender> {
    let (values, mut out) = (random(0, SIDE * SIDE), vec![0.0; SIDE * SIDE]);
    contender(move || {
        let square = Matrix::new(&values, SIDE, SIDE)?;
        Ok(Processor::detect().matmul(
            Matmul::new(square, square).allowing_bf16(allows_bf16),
            MatrixMut::new(&mut out, SIDE, SIDE)?,
        )?)
    })
}

/// As many as a small model has weights.
pub const READ_BYTES: usize = 1 << 29;

pub fn read() -> Result<Contender> {
    let words = vec![1_u64; READ_BYTES / 8];
    contender(move || {
        let sum = words
            .par_chunks(1 << 15)
            .map(|words| dispatch!(Level::new(), _ => words.iter().fold(0, |sum, word| sum ^ word)));
        std::hint::black_box(sum.sum::<u64>());
        Ok(())
    })
}

/// GFLOP/s, from the time of that product.
pub fn product_rate(milliseconds: f64) -> f64 {
    2.0 * (SIDE as f64).powi(3) / milliseconds / 1e6
}
