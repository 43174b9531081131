//! Norms, and clipping that never leaves the device.

use optim_core::Shape;

use crate::error::{Error, Result};
use crate::gradient::Cut;
use crate::shaders::{CLIP, JOIN_SQUARES, PIECE_SQUARES, SUM_PIECES};
use crate::slots::Slot;
use crate::tensor::slices;
use crate::{Gpu, Gradient, Tensor, words};

/// The elements that one workgroup sums.
pub(super) const PIECE: usize = 4096;
/// What `norm.wgsl` scales its outer lanes by.
const RESCALE: f64 = (1_u128 << 90) as f64;

/// From a quad of `norm.wgsl`'s squares.
pub(crate) fn norm_of(squares: &[f32]) -> Result<f64> {
    let &[small, ordinary, large, not_finite] = squares else { return Err(Error::DeviceLost) };
    let sum = f64::from(small) / RESCALE.powi(2) + f64::from(ordinary) + f64::from(large) * RESCALE.powi(2);
    Ok(if not_finite > 0.0 { f64::NAN } else { sum.sqrt() })
}

impl Gpu {
    /// Writes the squares of each `segment_len` elements of `values` to that segment's quad of `totals`, or `adds` them.
    pub(super) fn write_squares(
        &mut self,
        values: &Tensor,
        segment_len: usize,
        (totals, adds): (&Tensor, bool),
        through: Slot,
    ) -> Result<()> {
        // Short segments go several to a dispatch, and long ones in several parts.
        let most = self.most_bound();
        for segments in slices(values.len / segment_len, (most / segment_len.max(4)).max(1)) {
            for part in slices(segment_len, most) {
                let values = values.slice(
                    segments.start * segment_len + part.start..(segments.end - 1) * segment_len + part.end,
                );
                let groups = segments.len() * part.len().div_ceil(PIECE);
                let pieces = self.scratch(through, 4 * groups)?;
                self.dispatch(&PIECE_SQUARES, &words![part.len(), PIECE], &[&values, &pieces], groups)?;
                self.sum_pieces(
                    &pieces,
                    &totals.slice(4 * segments.start..4 * segments.end),
                    adds || part.start > 0,
                )?;
            }
        }
        Ok(())
    }

    /// Sums an equal share of the quads of `pieces` for each quad of `totals`.
    pub(super) fn sum_pieces(&mut self, pieces: &Tensor, totals: &Tensor, adds: bool) -> Result<()> {
        self.dispatch(&SUM_PIECES, &words![pieces.len / totals.len, adds], &[pieces, totals], totals.len / 4)
    }

    pub(super) fn write_gradient_squares(
        &mut self,
        shape: Shape,
        gradient: Gradient<'_>,
        squares: &Tensor,
    ) -> Result<()> {
        gradient.check(shape)?;
        if shape.is_empty() {
            self.clear(squares);
            return Ok(());
        }
        gradient.visit(self, shape, Cut::Anywhere, |gpu, run, values| {
            gpu.write_squares(values, values.len, (squares, run.start > 0), Slot::Pieces)
        })
    }

    pub(super) fn read_norm(&mut self, shape: Shape, gradient: Gradient<'_>) -> Result<f64> {
        if let Some(norm) = self.known_norms.as_mut().and_then(|known| known.norms.pop_front()) {
            return Ok(norm);
        }
        // Refused now inside the caller's encoder, and not after recording into it.
        self.submit()?;
        let squares = self.scratch(Slot::Totals, 4)?;
        self.write_gradient_squares(shape, gradient, &squares)?;
        let Some(known) = &mut self.known_norms else { return norm_of(&self.read_values(&squares)?) };
        known.wanted = Some(squares);
        Err(Error::CannotWait)
    }

    pub(super) fn record_clip(&mut self, clip: &Tensor, squares: &[&Tensor], max_norm: f64) -> Result<()> {
        // Steps that wait still need the clip as it is.
        self.finish_muon()?;
        let (total, status) = (self.scratch(Slot::JointSquares, 4)?, self.status()?);
        let none = total.slice(0..0);
        for first in (0..squares.len().max(1)).step_by(7) {
            let own = (first..first + 7).map(|place| squares.get(place).copied().unwrap_or(&none));
            self.dispatch(
                &JOIN_SQUARES,
                &words![first > 0],
                &[&total].into_iter().chain(own).collect::<Vec<_>>(),
                1,
            )?;
        }
        self.dispatch(&CLIP, &words![max_norm.min(f32::MAX.into())], &[&total, clip, &status], 1)
    }
}
