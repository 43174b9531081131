//! Muon: all matrices of a stack go through each matmul together, and so do small tensors of one shape.

use optim_core::Shape;
use optim_core::backend::{MuonScalars, Operands};

use super::staging::{Staging, Use, tensors_of};
use super::words::{average_words, ledger_words, quad_groups, saturating, update_words};
use crate::deferred::WaitingMuon;
use crate::error::{Error, Result};
use crate::gradient::Cut;
use crate::shaders::{MATMUL_PLUS, MUON_APPLY, MUON_MOMENTUM, MUON_NORMALIZE, MUON_READ};
use crate::slots::Slot;
use crate::tensor::slices;
use crate::{Dtype, Gpu, Gradient, Matmul, Matrix, Tensor, words};

/// A larger tensor fills a GPU alone, and does not wait for others.
const LARGEST_WAITING: usize = 1 << 21;
/// The elements of all tensors that wait.
const MOST_WAITING: usize = 3 << 22;

/// Every dispatch looks through the tensors that wait.
const MOST_WAITING_TENSORS: usize = 128;

pub(super) fn sizes(shape: Shape) -> [usize; 3] {
    [shape.matrices(), shape.rows(), shape.columns()]
}

/// Tensors that agree in this can be stacked.
fn kind(shape: Shape, scalars: &MuonScalars) -> impl PartialEq + use<> {
    (shape.rows(), shape.columns(), scalars.steps, scalars.coefficients, scalars.epsilon)
}

/// X, the next X, the Gram matrices, their polynomials, and a quad of squares for each matrix.
pub(super) fn reserve(gpu: &mut Gpu, [matrices, rows, columns]: [usize; 3]) -> Result<[Tensor; 5]> {
    let (len, squares) = (matrices * rows * columns, matrices * rows.min(columns).pow(2));
    Error::check_size("the matrices of a Muon tensor", matrices, gpu.most_bound() / 4)?;
    let mut slot = |place, len| gpu.scratch(Slot::Muon(place), len);
    Ok([slot(0, len)?, slot(1, len)?, slot(2, squares)?, slot(3, squares)?, slot(4, 4 * matrices)?])
}

impl Gpu {
    pub(super) fn step_muon(
        &mut self,
        weights: &Tensor,
        gradient: Gradient<'_>,
        operands: Operands<'_, Tensor>,
        mut scalars: MuonScalars,
    ) -> Result<()> {
        scalars.update = saturating(scalars.update);
        let ((guards, [momentum, ..]), shape, update) =
            (tensors_of(self, &operands)?, operands.shape, &scalars.update);
        // Blocks are written through scratch memory that other steps use too.
        let may_wait =
            shape.len() <= LARGEST_WAITING && weights.dtype != Dtype::Q8 && update.packed_state.is_none();
        let queue_end = self
            .deferred
            .muon
            .last()
            .map_or(0, |last| last.gradient.start + last.gradient.len.next_multiple_of(64));
        let has_room = may_wait
            && queue_end + shape.len() <= MOST_WAITING
            && self.deferred.muon.len() < MOST_WAITING_TENSORS;
        if may_wait && !has_room {
            self.finish_muon()?;
        }
        // Without the memory to wait, the step is taken at once.
        let queued =
            may_wait.then(|| self.place_in_queue(if has_room { queue_end } else { 0 }, shape, &scalars).ok());
        let (x, waits) = match queued.flatten() {
            Some(x) => (x, true),
            None => {
                self.finish_muon()?;
                (reserve(self, sizes(shape))?[0].clone(), false)
            }
        };

        let [gate, ledger] = &guards;
        let staging = Staging { shape, update, weights, gate };
        gradient.visit(self, shape, staging.cut(Cut::Anywhere), |gpu, run, gradient| {
            let parameters = [ledger_words(update), update_words(update, run.start)].concat();
            staging.run(gpu, (run.clone(), Use::Reads), [], |gpu, weights, []| {
                gpu.dispatch(
                    &MUON_READ,
                    &parameters,
                    &[weights, gradient, &x.slice(run), gate, ledger],
                    quad_groups(gradient.len),
                )
            })
        })?;
        let tensor = WaitingMuon { weights: weights.clone(), momentum, shape, scalars, guards, gradient: x };
        if waits {
            self.deferred.muon.push(tensor);
            return Ok(());
        }
        self.blend_momentum(&tensor, &tensor.gradient)?;
        let direction = self.orthogonalise(sizes(shape), &scalars)?;
        self.apply_muon(&tensor, &direction)
    }

    /// Takes the gradient into the momentum, and writes what is to be orthogonalised to `x`.
    fn blend_momentum(&mut self, tensor: &WaitingMuon, x: &Tensor) -> Result<()> {
        let WaitingMuon { weights, momentum, shape, scalars, guards: [gate, ledger], gradient } = tensor;
        let staging = Staging { shape: *shape, update: &scalars.update, weights, gate };
        let shared =
            [&ledger_words(&scalars.update)[..], &average_words(&scalars.momentum, &scalars.update)].concat();
        Gradient::dense(gradient).visit(self, *shape, staging.cut(Cut::Anywhere), |gpu, run, gradient| {
            let parameters = [&shared[..], &words![scalars.nesterov, run.start]].concat();
            staging.run(gpu, (run.clone(), Use::Nothing), [momentum], |gpu, _, [momentum]| {
                gpu.dispatch(
                    &MUON_MOMENTUM,
                    &parameters,
                    &[gradient, momentum, &x.slice(run), gate, ledger],
                    quad_groups(gradient.len),
                )
            })
        })
    }

    /// Room for X from `start` on. The stack that it will join gets its room now too.
    fn place_in_queue(&mut self, start: usize, shape: Shape, scalars: &MuonScalars) -> Result<Tensor> {
        let alike = self
            .deferred
            .muon
            .iter()
            .filter(|other| kind(other.shape, &other.scalars) == kind(shape, scalars));
        let matrices = shape.matrices() + alike.map(|other| other.shape.matrices()).sum::<usize>();
        reserve(self, [matrices, shape.rows(), shape.columns()])?;
        let end = start + shape.len();
        Ok(self.scratch(Slot::MuonQueue, end.next_power_of_two().min(MOST_WAITING))?.slice(start..end))
    }

    /// Records the rest of each step that waits.
    pub(crate) fn finish_muon(&mut self) -> Result<()> {
        let mut waiting = std::mem::take(&mut self.deferred.muon);
        while let Some(&WaitingMuon { shape, scalars, .. }) = waiting.first() {
            let is_alike =
                |other: &mut WaitingMuon| kind(other.shape, &other.scalars) == kind(shape, &scalars);
            let alike: Vec<_> = waiting.extract_if(.., is_alike).collect();
            let places = || {
                alike.iter().scan(0, |end, tensor| {
                    *end += tensor.gradient.len;
                    Some((tensor, *end - tensor.gradient.len..*end))
                })
            };
            let sizes =
                [alike.iter().map(|tensor| tensor.shape.matrices()).sum(), shape.rows(), shape.columns()];
            let [stack, ..] = reserve(self, sizes)?;
            places().try_for_each(|(tensor, place)| self.blend_momentum(tensor, &stack.slice(place)))?;
            let directions = self.orthogonalise(sizes, &scalars)?;
            places().try_for_each(|(tensor, place)| self.apply_muon(tensor, &directions.slice(place)))?;
        }
        Ok(())
    }

    /// Newton-Schulz on the stack in the first of [`reserve`]'s tensors.
    fn orthogonalise(&mut self, sizes: [usize; 3], scalars: &MuonScalars) -> Result<Tensor> {
        let ([mut x, mut next_x, gram, polynomial, totals], [matrices, rows, columns]) =
            (reserve(self, sizes)?, sizes);
        self.write_squares(&x, rows * columns, (&totals, false), Slot::MuonPieces)?;
        for run in slices(x.len, self.most_bound()) {
            let (parameters, groups) =
                (words![scalars.epsilon, rows * columns, run.start], run.len().div_ceil(256));
            self.dispatch(&MUON_NORMALIZE, &parameters, &[&x.slice(run), &totals], groups)?;
        }

        let ([a, b, c], side) =
            (scalars.coefficients.map(|coefficient| coefficient as f32), rows.min(columns));
        let stack = |tensor: &Tensor, rows, columns| {
            Matrix::strided(tensor, [matrices, rows, columns], [rows * columns, columns, 1])
        };
        let wide = |tensor: &Tensor| {
            stack(tensor, rows, columns)
                .map(|matrix| if rows <= columns { matrix } else { matrix.transposed() })
        };
        let plus =
            |product: Matmul, factor, term: &Tensor| product.finished_by(&MATMUL_PLUS, term, [factor; 4]);
        let (grams, polynomials) = (stack(&gram, side, side)?, stack(&polynomial, side, side)?);
        for _ in 0..scalars.steps {
            self.matmul(&Matmul::new(wide(&x)?, wide(&x)?.transposed()), &grams)?;
            self.matmul(&plus(Matmul::new(grams.clone(), grams.clone()).scaled(c), b, &gram), &polynomials)?;
            self.matmul(&plus(Matmul::new(polynomials.clone(), wide(&x)?), a, &x), &wide(&next_x)?)?;
            std::mem::swap(&mut x, &mut next_x);
        }
        Ok(x)
    }

    fn apply_muon(&mut self, tensor: &WaitingMuon, direction: &Tensor) -> Result<()> {
        let WaitingMuon { weights, shape, scalars, guards: [gate, ledger], .. } = tensor;
        let staging = Staging { shape: *shape, update: &scalars.update, weights, gate };
        Gradient::dense(direction).visit(self, *shape, staging.cut(Cut::Anywhere), |gpu, run, x| {
            let parameters = [
                &ledger_words(&scalars.update)[..],
                &update_words(&scalars.update, run.start),
                &words![scalars.direction_scale],
            ]
            .concat();
            staging.run(gpu, (run, Use::Writes), [], |gpu, weights, []| {
                gpu.dispatch(&MUON_APPLY, &parameters, &[weights, x, gate, ledger], quad_groups(x.len))
            })
        })
    }
}
