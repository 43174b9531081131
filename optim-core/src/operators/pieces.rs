//! A large tensor is stepped a piece at a time, since each operator makes a temporary of its operands' size.

use alloc::vec::Vec;

use crate::noise::Noise;
use crate::update::Ema;

/// Whole matrices, whole rows of one matrix, or a part of one row.
#[derive(Clone, Copy)]
pub(super) struct Piece {
    /// The row-major index of its first element.
    pub start: usize,
    pub sizes: [usize; 3],
}

impl Piece {
    pub fn len(self) -> usize {
        self.sizes.iter().product()
    }

    /// The whole tensor's noise, so that the result does not depend on the pieces.
    pub fn share_of(self, noise: Option<Noise>) -> Option<Noise> {
        noise.map(|noise| noise.starting_at(noise.offset().wrapping_add(self.start as u32)))
    }

    pub fn ema(self, of_whole: Ema) -> Ema {
        Ema { noise: self.share_of(of_whole.noise), ..of_whole }
    }
}

/// Cuts a tensor of these `sizes` along no axis past `last_axis`, into pieces of at most `most` elements if it can.
pub(super) fn cut(sizes: [usize; 3], last_axis: usize, most: usize) -> Vec<Piece> {
    if sizes.contains(&0) {
        return Vec::new();
    }
    let stride = |axis: usize| sizes[axis + 1..].iter().product::<usize>();
    let axis = (0..last_axis).find(|&axis| stride(axis) <= most).unwrap_or(last_axis);
    let (step, mut pieces) = ((most / stride(axis)).max(1), Vec::new());
    for outer in 0..sizes[..axis].iter().product() {
        for first in (0..sizes[axis]).step_by(step) {
            let mut own = sizes;
            own[..axis].fill(1);
            own[axis] = step.min(sizes[axis] - first);
            pieces.push(Piece { start: (outer * sizes[axis] + first) * stride(axis), sizes: own });
        }
    }
    pieces
}
