//! Muon: all matrices of a stack go through each product together.

use optim_core::Shape;
use optim_core::backend::{MuonKernel, MuonScalars, Operands};

use super::staging::{Staging, Use};
use super::{
    MUON_APPLY, MUON_MOMENTUM, MUON_NORMALIZE, MUON_POLYNOMIAL, Slot, average_words, quad_groups,
    update_words,
};
use crate::error::{Error, Result};
use crate::gradient::{Cut, slices};
use crate::{Gpu, GpuGradient, Gradient, Matrix, Product, Tensor, words};

/// X, the next X, the Gram matrices, their polynomials, and a quad of squares for each matrix.
pub(super) fn reserve(gpu: &mut Gpu, shape: Shape) -> Result<[Tensor; 5]> {
    let squares = shape.matrices() * shape.rows().min(shape.columns()).pow(2);
    Error::check_size("the matrices of a Muon tensor", shape.matrices(), gpu.most_bound() / 4)?;
    Ok([
        gpu.scratch(Slot::First, shape.len())?,
        gpu.scratch(Slot::Second, shape.len())?,
        gpu.scratch(Slot::Third, squares)?,
        gpu.scratch(Slot::Fourth, squares)?,
        gpu.scratch(Slot::Totals, 4 * shape.matrices())?,
    ])
}

impl<G: GpuGradient + ?Sized> MuonKernel<Tensor, G> for Gpu {
    fn muon(&mut self, operands: Operands<'_, Tensor, G, Tensor>, scalars: &MuonScalars) -> Result<()> {
        let (Operands { shape, weights, gradient, state: [momentum, _] }, gate) = (operands, self.gate()?);
        let [mut x, mut next_x, gram, polynomial, totals] = reserve(self, shape)?;
        let (rows, columns, most) = (shape.rows(), shape.columns(), self.most_bound());

        let rest =
            [&average_words(Some(scalars.momentum), &scalars.update)[..], &words![scalars.nesterov]].concat();
        let staging = Staging { shape, update: &scalars.update, weights };
        gradient.as_gradient().visit(self, shape, staging.cut(Cut::Anywhere), |gpu, run, gradient| {
            let parameters = [&update_words(&scalars.update, run.start)[..], &rest].concat();
            staging.run(gpu, (run.clone(), Use::Reads), [momentum], |gpu, weights, [momentum]| {
                let tensors = [weights, gradient, momentum, &x.slice(run), &gate];
                gpu.dispatch(&MUON_MOMENTUM, &parameters, &tensors, quad_groups(gradient.len))
            })
        })?;
        self.clear(&totals);
        self.add_squares(&x, rows * columns, &totals)?;
        for run in slices(x.len, most) {
            let (parameters, groups) =
                (words![scalars.epsilon, rows * columns, run.start], run.len().div_ceil(256));
            self.dispatch(&MUON_NORMALIZE, &parameters, &[&x.slice(run), &totals], groups)?;
        }

        let ([a, b, c], side) = (scalars.coefficients, rows.min(columns));
        let stack = |tensor: &Tensor, rows, columns| {
            Matrix::strided(tensor, [shape.matrices(), rows, columns], [rows * columns, columns, 1])
        };
        let wide = |tensor: &Tensor| {
            stack(tensor, rows, columns)
                .map(|matrix| if rows <= columns { matrix } else { matrix.transposed() })
        };
        let (grams, polynomials) = (stack(&gram, side, side)?, stack(&polynomial, side, side)?);
        for _ in 0..scalars.iterations {
            self.multiply(&Product::new(wide(&x)?, wide(&x)?.transposed()), &grams)?;
            for run in slices(gram.len, most) {
                let tensors = [&gram.slice(run.clone()), &polynomial.slice(run.clone())];
                self.dispatch(
                    &MUON_POLYNOMIAL,
                    &words![a, b, side, run.start],
                    &tensors,
                    run.len().div_ceil(256),
                )?;
            }
            self.multiply(
                &Product::new(grams.clone(), grams.clone()).scaled(c as f32).added(true),
                &polynomials,
            )?;
            self.multiply(&Product::new(polynomials.clone(), wide(&x)?), &wide(&next_x)?)?;
            std::mem::swap(&mut x, &mut next_x);
        }

        Gradient::dense(&x).visit(self, shape, staging.cut(Cut::Anywhere), |gpu, run, x| {
            let parameters =
                [&update_words(&scalars.update, run.start)[..], &words![scalars.direction_scale]].concat();
            staging.run(gpu, (run, Use::Writes), [], |gpu, weights, []| {
                gpu.dispatch(&MUON_APPLY, &parameters, &[weights, x, &gate], quad_groups(x.len))
            })
        })
    }
}
