//! Adafactor: one reading of the gradient for the averages and both root mean squares, and one for the weights.

use optim_core::Shape;
use optim_core::backend::{AdafactorKernel, AdafactorScalars, Operands};

use super::norm::PIECE;
use super::staging::{Staging, Use};
use super::{
    ADAFACTOR_APPLY, ADAFACTOR_BANDS, ADAFACTOR_COLUMNS, ADAFACTOR_FULL, ADAFACTOR_MATRICES, ADAFACTOR_ROWS,
};
use super::{Slot, average_words, quad_groups, update_words};
use crate::error::{Error, Result};
use crate::gradient::{Cut, band_rows};
use crate::{Gpu, GpuGradient, Gradient, Tensor, words};

/// Shaders loop over a side, or over the pieces, in strides of 64. This keeps each loop within the
/// 65,535 iterations that Mesa's software driver allows a shader.
const MOST_LOOPED: usize = 1 << 20;

pub(super) struct Workspace {
    /// The paired squares of u and w for each matrix, or for each piece of a tensor that is not factored.
    pieces: Tensor,
    totals: Tensor,
    /// By row, by band and column, and by column. Empty unless the tensor is factored.
    weight_roots: Tensor,
    band_sums: Tensor,
    relative_roots: Tensor,
    gate: Tensor,
}

/// The elements and the pieces in a band of a tensor that is not factored.
fn band_pieces(shape: Shape) -> (usize, usize) {
    let band_len = band_rows(shape).min(shape.total_rows().next_multiple_of(4)) * shape.columns();
    (band_len, band_len.div_ceil(PIECE))
}

fn limit_of(scalars: &AdafactorScalars, shape: Shape) -> f64 {
    scalars.gradient_limit(shape, f32::MAX.into())
}

impl Workspace {
    pub fn new(gpu: &mut Gpu, shape: Shape, factored: bool) -> Result<Self> {
        let (matrices, columns, bands) =
            (shape.matrices(), shape.columns(), shape.total_rows().div_ceil(band_rows(shape)));
        let pieces = if factored { matrices } else { bands * band_pieces(shape).1 };
        let lens = if factored {
            [shape.total_rows(), 2 * (bands + matrices) * columns, matrices * columns]
        } else {
            [0; 3]
        };
        let longest_loop = if factored { pieces.max(shape.rows()).max(columns) } else { pieces };
        Error::check_size("the rows, columns or pieces of an Adafactor tensor", longest_loop, MOST_LOOPED)?;
        Error::check_size(
            "Adafactor's partial sums",
            lens.into_iter().fold(4 * pieces, usize::max),
            gpu.most_bound(),
        )?;
        Ok(Self {
            pieces: gpu.scratch(Slot::Pieces, 4 * pieces)?,
            totals: gpu.scratch(Slot::Totals, 4)?,
            weight_roots: gpu.scratch(Slot::First, lens[0])?,
            band_sums: gpu.scratch(Slot::Second, lens[1])?,
            relative_roots: gpu.scratch(Slot::Third, lens[2])?,
            gate: gpu.gate()?,
        })
    }

    fn gather_factored(
        &self,
        gpu: &mut Gpu,
        operands: &Operands<'_, Tensor, Gradient<'_>, Tensor>,
        scalars: &AdafactorScalars,
    ) -> Result<()> {
        let Operands { shape, weights, gradient, state: [row_means, column_means] } = operands;
        let (rows, columns, band) = (shape.rows(), shape.columns(), band_rows(*shape));
        let (average, limit) =
            (average_words(Some(scalars.second_moment), &scalars.update), limit_of(scalars, *shape));
        let staging = Staging { shape: *shape, update: &scalars.update, weights };
        gradient.visit(gpu, *shape, staging.cut(Cut::InBands), |gpu, run, gradient| {
            let (run_rows, update) =
                (run.start / columns..run.end / columns, update_words(&scalars.update, run.start));
            let (means, roots) =
                (row_means.slice(run_rows.clone()), self.weight_roots.slice(run_rows.clone()));
            staging.run(gpu, (run, Use::Reads), [], |gpu, weights, []| {
                let parameters = [&update[..], &average, &words![limit, scalars.epsilon, columns]].concat();
                gpu.dispatch(
                    &ADAFACTOR_ROWS,
                    &parameters,
                    &[weights, gradient, &means, &roots, &self.gate],
                    means.len,
                )?;
                let parameters = [&update[..], &words![limit, rows, columns, band, run_rows.start]].concat();
                let tensors = [weights, gradient, &means, &self.band_sums, &self.gate];
                gpu.dispatch(
                    &ADAFACTOR_BANDS,
                    &parameters,
                    &tensors,
                    (means.len.div_ceil(band) * columns).div_ceil(256),
                )
            })
        })?;
        let parameters =
            [&average[..], &words![scalars.epsilon, rows, columns, band, shape.total_rows()]].concat();
        let tensors = [&self.band_sums, column_means, &self.relative_roots, &self.gate];
        gpu.dispatch(&ADAFACTOR_COLUMNS, &parameters, &tensors, column_means.len.div_ceil(256))?;
        let tensors = [row_means, &self.weight_roots, &self.relative_roots, &self.pieces];
        gpu.dispatch(&ADAFACTOR_MATRICES, &words![rows, columns], &tensors, shape.matrices())
    }

    fn gather_full(
        &self,
        gpu: &mut Gpu,
        operands: &Operands<'_, Tensor, Gradient<'_>, Tensor>,
        scalars: &AdafactorScalars,
    ) -> Result<()> {
        let Operands { shape, weights, gradient, state: [_, moment] } = operands;
        let (band_len, in_band) = band_pieces(*shape);
        let average = average_words(Some(scalars.second_moment), &scalars.update);
        let rest = words![limit_of(scalars, *shape), scalars.epsilon, band_len, PIECE];
        let staging = Staging { shape: *shape, update: &scalars.update, weights };
        gradient.visit(gpu, *shape, staging.cut(Cut::InBands), |gpu, run, gradient| {
            let parameters = [&update_words(&scalars.update, run.start)[..], &average, &rest].concat();
            let pieces = self
                .pieces
                .slice(4 * in_band * (run.start / band_len)..4 * in_band * run.end.div_ceil(band_len));
            staging.run(gpu, (run.clone(), Use::Reads), [], |gpu, weights, []| {
                let tensors = [weights, gradient, &moment.slice(run), &pieces, &self.gate];
                gpu.dispatch(&ADAFACTOR_FULL, &parameters, &tensors, pieces.len / 4)
            })
        })
    }
}

impl<G: GpuGradient + ?Sized> AdafactorKernel<Tensor, G> for Gpu {
    fn adafactor(
        &mut self,
        operands: Operands<'_, Tensor, G, Tensor>,
        scalars: &AdafactorScalars,
    ) -> Result<()> {
        let Operands { shape, weights, gradient, state } = operands;
        let operands = Operands { shape, weights, gradient: &gradient.as_gradient(), state };
        let work = Workspace::new(self, shape, scalars.factored)?;
        if scalars.factored {
            work.gather_factored(self, &operands, scalars)
        } else {
            work.gather_full(self, &operands, scalars)
        }?;
        self.clear(&work.totals);
        self.sum_pieces(&work.pieces, &work.totals)?;

        let Operands { weights, gradient, state: [row_means, second], .. } = operands;
        let (least_rms, columns) =
            (scalars.least_weight_rms.unwrap_or(0.0), if scalars.factored { shape.columns() } else { 0 });
        let to_rms = (if scalars.factored { shape.matrices() } else { shape.len() } as f64).sqrt().recip();
        let rest =
            words![limit_of(scalars, shape), to_rms, scalars.clips_update, least_rms, shape.rows(), columns];
        let staging = Staging { shape, update: &scalars.update, weights };
        gradient.visit(self, shape, staging.cut(Cut::InBands), |gpu, run, gradient| {
            let parameters = [&update_words(&scalars.update, run.start)[..], &rest].concat();
            let second = if scalars.factored { second.clone() } else { second.slice(run.clone()) };
            staging.run(gpu, (run, Use::Writes), [], |gpu, weights, []| {
                let tensors =
                    [weights, gradient, row_means, &second, &work.relative_roots, &work.totals, &work.gate];
                gpu.dispatch(&ADAFACTOR_APPLY, &parameters, &tensors, quad_groups(gradient.len))
            })
        })
    }
}
