//! Adafactor: one reading of the gradient for the averages and both root mean squares, and one for the weights.

use optim_core::Shape;
use optim_core::backend::{AdafactorScalars, Operands};

use super::norm::PIECE;
use super::staging::{Staging, Use, tensors_of};
use super::words::{average_words, ledger_words, saturating, update_words};
use crate::error::{Error, Result};
use crate::gradient::{Cut, band_rows};
use crate::shaders::{ADAFACTOR_APPLY, ADAFACTOR_BANDS, ADAFACTOR_COLUMNS, ADAFACTOR_FULL};
use crate::slots::Slot;
use crate::{Gpu, Gradient, Tensor, Word, words};

/// These keep each shader within the 65,535 iterations that Mesa's software driver allows it.
const LONGEST_SIDE: usize = 1 << 20;
const MOST_PIECES: usize = 3 << 20;
/// Up to so many pieces, each workgroup that writes weights sums them itself, which saves a dispatch.
const FEW_PIECES: usize = 512;
/// The columns whose means a workgroup updates.
const STRIP: usize = 8;
/// Up to so many columns, one workgroup takes a band both ways, and finds it in the cache the second time.
const WIDEST_BAND: usize = 4096;

pub(super) struct Workspace {
    /// The paired squares of u and w, for each strip of each matrix or each piece of a tensor that is not factored.
    pieces: Tensor,
    totals: Tensor,
    /// By row, by band and column, and by matrix. Empty unless the tensor is factored.
    weight_roots: Tensor,
    band_sums: Tensor,
    root_means: Tensor,
    /// The rows of one of those bands. It divides [`band_rows`].
    height: usize,
    /// The row means wait here until the whole gradient has been seen to be finite.
    new_row_means: Tensor,
}

/// The elements and the pieces in a band of a tensor that is not factored.
fn band_pieces(gpu: &Gpu, shape: Shape) -> (usize, usize) {
    let band_len = band_rows(gpu, shape).min(shape.total_rows().next_multiple_of(4)) * shape.columns();
    (band_len, band_len.div_ceil(PIECE))
}

/// The shaders' `Scaling`.
fn scaling_words(scalars: &AdafactorScalars, shape: Shape) -> [Word; 8] {
    let to_rms = (if scalars.factored { shape.matrices() } else { shape.len() } as f64).sqrt().recip();
    let limit = scalars.gradient_limit(shape, f32::MAX.into());
    words![
        limit,
        to_rms,
        scalars.clipping_threshold.unwrap_or(0.0),
        scalars.least_weight_rms.unwrap_or(0.0),
        scalars.zero_floor,
        scalars.epsilon,
        0_u32,
        0_u32
    ]
}

impl Workspace {
    pub fn new(gpu: &mut Gpu, shape: Shape, factored: bool) -> Result<Self> {
        let (matrices, columns, rows) = (shape.matrices(), shape.columns(), shape.total_rows());
        let sums_of = |height: usize| (2 * (rows.div_ceil(height) + matrices)).saturating_mul(columns + 2);
        // Lower bands make more workgroups, and more sums.
        let is_low = rows <= 4096 && columns <= WIDEST_BAND && sums_of(16) <= gpu.most_bound();
        let height = band_rows(gpu, shape).min(if is_low { 16 } else { 64 });
        let (pieces, lens) = if factored {
            Error::check_size(
                "the rows or columns of an Adafactor tensor",
                shape.rows().max(columns),
                LONGEST_SIDE,
            )?;
            (matrices * columns.div_ceil(STRIP), [rows, sums_of(height), matrices])
        } else {
            (rows.div_ceil(band_rows(gpu, shape)) * band_pieces(gpu, shape).1, [0; 3])
        };
        Error::check_size("the pieces of an Adafactor tensor", pieces, MOST_PIECES)?;
        Error::check_size(
            "Adafactor's partial sums",
            lens.into_iter().fold(4 * pieces, usize::max),
            gpu.most_bound(),
        )?;
        Ok(Self {
            pieces: gpu.scratch(Slot::Pieces, 4 * pieces)?,
            totals: gpu.scratch(Slot::Totals, 4)?,
            weight_roots: gpu.scratch(Slot::Adafactor(0), lens[0])?,
            band_sums: gpu.scratch(Slot::Adafactor(1), lens[1])?,
            root_means: gpu.scratch(Slot::Adafactor(2), lens[2])?,
            height,
            new_row_means: gpu.scratch(Slot::Adafactor(3), lens[0])?,
        })
    }
}

/// One tensor's step.
struct Pass<'a> {
    work: Workspace,
    scalars: &'a AdafactorScalars,
    staging: Staging<'a>,
    gradient: Gradient<'a>,
    ledger: &'a Tensor,
}

impl Pass<'_> {
    /// The parameters that the kernels with weights start with.
    fn shared_words(&self, offset: usize, average: [Word; 8]) -> Vec<Word> {
        let update = self.staging.update;
        [&ledger_words(update)[..], &update_words(update, offset), &average].concat()
    }

    fn gather_factored(
        &self,
        gpu: &mut Gpu,
        [row_means, column_means]: [&Tensor; 2],
        average: [Word; 8],
    ) -> Result<()> {
        let Self { ref work, scalars, staging: staging @ Staging { shape, gate, .. }, gradient, ledger } =
            *self;
        let (rows, columns, height, [limit, ..]) =
            (shape.rows(), shape.columns(), work.height, scaling_words(scalars, shape));
        // For each dispatch: the rows and the columns of a workgroup, and whether it sums along and down them.
        let dispatches = if columns <= WIDEST_BAND {
            vec![(height, columns + 2, true, true)]
        } else {
            vec![(1, columns + 2, true, false), (height, 256, false, true)]
        };
        gradient.visit(gpu, shape, staging.cut(Cut::InBands), |gpu, run, gradient| {
            let shared = self.shared_words(run.start, average);
            let [old, new, roots] = [row_means, &work.new_row_means, &work.weight_roots]
                .map(|all| all.slice(run.start / columns..run.end / columns));
            staging.run(gpu, (run, Use::Reads), [], |gpu, weights, []| {
                dispatches.iter().try_for_each(|&(height, width, along, down)| {
                    let rest = words![limit, scalars.epsilon, rows, columns, height, width, along, down];
                    gpu.dispatch(
                        &ADAFACTOR_BANDS,
                        &[&shared[..], &rest].concat(),
                        &[weights, gradient, &old, &new, &roots, &work.band_sums, gate, ledger],
                        new.len.div_ceil(height) * (columns + 2).div_ceil(width),
                    )
                })
            })
        })?;
        let rest = words![scalars.epsilon, rows, columns, height, shape.total_rows()];
        let tensors = [
            &work.band_sums,
            column_means,
            &work.root_means,
            &work.pieces,
            row_means,
            &work.new_row_means,
            gate,
            ledger,
        ];
        gpu.dispatch(
            &ADAFACTOR_COLUMNS,
            &[&ledger_words(staging.update)[..], &average, &rest].concat(),
            &tensors,
            work.pieces.len / 4,
        )
    }

    /// With `applies`, for a tensor of one piece, this is the whole step.
    fn gather_full(&self, gpu: &mut Gpu, moment: &Tensor, average: [Word; 8], applies: bool) -> Result<()> {
        let Self { ref work, scalars, staging: staging @ Staging { shape, gate, .. }, gradient, ledger } =
            *self;
        let (band_len, in_band) = band_pieces(gpu, shape);
        let rest = [&scaling_words(scalars, shape)[..], &words![band_len, PIECE, applies]].concat();
        gradient.visit(gpu, shape, staging.cut(Cut::InBands), |gpu, run, gradient| {
            let parameters = [self.shared_words(run.start, average), rest.clone()].concat();
            let pieces = work
                .pieces
                .slice(4 * in_band * (run.start / band_len)..4 * in_band * run.end.div_ceil(band_len));
            staging.run(
                gpu,
                (run.clone(), if applies { Use::Writes } else { Use::Reads }),
                [],
                |gpu, weights, []| {
                    gpu.dispatch(
                        &ADAFACTOR_FULL,
                        &parameters,
                        &[weights, gradient, &moment.slice(run), &pieces, gate, ledger],
                        pieces.len / 4,
                    )
                },
            )
        })
    }
}

impl Gpu {
    pub(super) fn step_adafactor(
        &mut self,
        weights: &Tensor,
        gradient: Gradient<'_>,
        operands: Operands<'_, Tensor>,
        scalars: AdafactorScalars,
    ) -> Result<()> {
        let (([gate, ledger], [row_means, column_means, moment, _]), shape) =
            (tensors_of(self, &operands)?, operands.shape);
        let (update, work) = (saturating(scalars.update), Workspace::new(self, shape, scalars.factored)?);
        let (staging, average) = (
            Staging { shape, update: &update, weights, gate: &gate },
            average_words(&scalars.second_moment, &update),
        );
        let mut pass = Pass { work, scalars: &scalars, staging, gradient, ledger: &ledger };
        match (scalars.factored, pass.work.pieces.len / 4) {
            (true, _) => {
                // A try that failed while it wrote the weights has already updated the means.
                let unchanged = words![1.0, 0.0, 0.0, 0_u32, 0_u32, 0_u32, false, true];
                pass.gather_factored(
                    self,
                    [&row_means, &column_means],
                    if operands.remaining.len() < shape.len() { unchanged } else { average },
                )?
            }
            (false, 1) => return pass.gather_full(self, &moment, average, true),
            (false, _) => pass.gather_full(self, &moment, average, false)?,
        }
        if pass.work.pieces.len / 4 > FEW_PIECES {
            self.sum_pieces(&pass.work.pieces, &pass.work.totals, false)?;
            pass.work.pieces = pass.work.totals.clone();
        }

        let (work, columns) = (&pass.work, if scalars.factored { shape.columns() } else { 0 });
        let rest = [&scaling_words(&scalars, shape)[..], &words![shape.rows(), columns, PIECE]].concat();
        gradient.visit_to_write(
            self,
            (shape, staging.cut(Cut::InBands)),
            true,
            operands.remaining,
            |gpu, run, gradient| {
                let parameters = [pass.shared_words(run.start, average), rest.clone()].concat();
                let second = if scalars.factored { column_means.clone() } else { moment.slice(run.clone()) };
                staging.run(gpu, (run, Use::Writes), [], |gpu, weights, []| {
                    let tensors = [
                        weights,
                        gradient,
                        &second,
                        &work.pieces,
                        &row_means,
                        &work.root_means,
                        &gate,
                        &ledger,
                    ];
                    gpu.dispatch(&ADAFACTOR_APPLY, &parameters, &tensors, gradient.len.div_ceil(PIECE))
                })
            },
        )
    }
}
