//! What the hardware allows: its memory's bandwidth, and its rate of multiply-adds.

use anyhow::Result;
use fearless_simd::{Level, dispatch};
use gpt_engine::cpu::profile::{self, Precision, SIDE};
use rayon::prelude::*;

use crate::steps::Sizes;
use crate::timing::{Contender, contender, random};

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

pub fn product(precision: Precision) -> Result<Contender> {
    contender(profile::square_matmul(precision))
}

pub fn read() -> Result<Contender> {
    contender(profile::reading())
}

/// GFLOP/s, from the time of that product.
pub fn product_rate(milliseconds: f64) -> f64 {
    2.0 * (SIDE as f64).powi(3) / milliseconds / 1e6
}
