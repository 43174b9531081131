//! The kernels that make one pass over memory: SGD, Adam, and summing gradients.

use optim_core::Shape;
use optim_core::backend::{Accumulate, AdamKernel, AdamScalars, Backend, Operands, SgdKernel, SgdScalars};

use super::staging::{Staging, Use};
use super::{ACCUMULATE, ADAM, SGD, average_words, quad_groups, update_words};
use crate::error::Result;
use crate::gradient::Cut;
use crate::{Gpu, GpuGradient, Tensor, words};

impl<G: GpuGradient + ?Sized> SgdKernel<Tensor, G> for Gpu {
    fn sgd(&mut self, operands: Operands<'_, Tensor, G, Tensor>, scalars: &SgdScalars) -> Result<()> {
        let (Operands { shape, weights, gradient, state: [momentum, _] }, gate) = (operands, self.gate()?);
        let staging = Staging { shape, update: &scalars.update, weights };
        gradient.as_gradient().visit(self, shape, staging.cut(Cut::Anywhere), |gpu, run, gradient| {
            let parameters = [
                &update_words(&scalars.update, run.start)[..],
                &average_words(scalars.momentum, &scalars.update),
                &words![scalars.nesterov],
            ];
            staging.run(gpu, (run, Use::Writes), [momentum], |gpu, weights, [momentum]| {
                gpu.dispatch(
                    &SGD,
                    &parameters.concat(),
                    &[weights, gradient, momentum, &gate],
                    quad_groups(gradient.len),
                )
            })
        })
    }
}

impl<G: GpuGradient + ?Sized> AdamKernel<Tensor, G> for Gpu {
    fn adam(&mut self, operands: Operands<'_, Tensor, G, Tensor>, scalars: &AdamScalars) -> Result<()> {
        let (Operands { shape, weights, gradient, state: [first, second] }, gate) = (operands, self.gate()?);
        let averages = [scalars.first_moment, Some(scalars.second_moment)]
            .map(|average| average_words(average, &scalars.update))
            .concat();
        // Never zero, so that a zero gradient does not give 0/0.
        let epsilon = (scalars.epsilon / scalars.root_correction).max(f32::MIN_POSITIVE.into());
        let corrections = words![scalars.first_correction / scalars.root_correction, epsilon];
        let staging = Staging { shape, update: &scalars.update, weights };
        gradient.as_gradient().visit(self, shape, staging.cut(Cut::Anywhere), |gpu, run, gradient| {
            let parameters = [&update_words(&scalars.update, run.start)[..], &averages, &corrections];
            staging.run(gpu, (run, Use::Writes), [first, second], |gpu, weights, [first, second]| {
                gpu.dispatch(
                    &ADAM,
                    &parameters.concat(),
                    &[weights, gradient, first, second, &gate],
                    quad_groups(gradient.len),
                )
            })
        })
    }
}

impl<G: GpuGradient + ?Sized> Accumulate<G> for Gpu {
    fn accumulate(
        &mut self,
        shape: Shape,
        sum: &mut Tensor,
        gradient: &G,
        scale: f64,
        overwrite: bool,
    ) -> Result<()> {
        let gradient = gradient.as_gradient();
        gradient.check(shape)?;
        optim_core::Error::check_length("sum of gradients", shape.len(), self.buffer_len(sum))?;
        if shape.is_empty() {
            return Ok(());
        }
        gradient.visit(self, shape, Cut::Anywhere, |gpu, run, gradient| {
            gpu.dispatch(
                &ACCUMULATE,
                &words![scale, overwrite],
                &[&sum.slice(run), gradient],
                quad_groups(gradient.len),
            )
        })
    }
}
