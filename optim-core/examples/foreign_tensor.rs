//! Adam for a tensor type that neither this crate nor yours defines: `ndarray`'s `Array2`.
//!
//! The kernel is all that a backend writes. Half-lives, bias correction, the checks and the guard
//! come from optim-core.

use ndarray::{Array1, Array2, array};
use optim_core::backend::{AdamKernel, AdamScalars, Backend, Gradients, Operands, Weights};
use optim_core::{Adam, Error, Shape, State, Step};

type Tensor = Array2<f64>;

struct Ndarray;

impl Backend for Ndarray {
    type Buffer = Array1<f64>;
    type Error = Error;

    fn buffer_len(&self, buffer: &Array1<f64>) -> usize {
        buffer.len()
    }
}

impl Weights<Tensor> for Ndarray {
    fn check_weights(&self, shape: Shape, weights: &Tensor) -> Result<(), Error> {
        Error::check_length("weights", shape.len(), weights.len())
    }
}

impl Gradients<Tensor> for Ndarray {
    fn check_gradient(&self, shape: Shape, gradient: &Tensor) -> Result<(), Error> {
        Error::check_length("gradient", shape.len(), gradient.len())
    }

    fn gradient_norm(&mut self, _: Shape, gradient: &Tensor) -> Result<f64, Error> {
        Ok(gradient.fold(0.0, |norm, g| g.hypot(norm)))
    }
}

impl AdamKernel<Tensor, Tensor> for Ndarray {
    fn adam(
        &mut self,
        operands: Operands<'_, Tensor, Tensor, Array1<f64>>,
        scalars: &AdamScalars,
    ) -> Result<(), Error> {
        let (Operands { weights, gradient, state: [first, second], .. }, update) = (operands, scalars.update);
        for (index, (w, g)) in weights.iter_mut().zip(gradient).enumerate() {
            let g = g * update.gradient_scale;
            let m = scalars.first_moment.map_or(g, |average| {
                first[index] = average.blend(first[index], g);
                first[index]
            });
            second[index] = scalars.second_moment.blend(second[index], g * g);
            let direction = m * scalars.first_correction
                / (second[index].sqrt() * scalars.root_correction + scalars.epsilon);
            *w -= update.learning_rate * (direction + update.weight_decay * *w);
        }
        Ok(())
    }
}

fn main() -> Result<(), Error> {
    let (adam, shape, target) = (Adam::default(), Shape::matrix(2, 2)?, array![[1.0, -2.0], [3.0, 0.5]]);
    let mut state = State::from_zeroed_buffers(adam, shape, [Array1::zeros(4), Array1::zeros(4)]);
    let mut weights = Tensor::zeros((2, 2));
    for _ in 0..500 {
        let gradient = &weights - &target;
        adam.step(&mut Ndarray, &mut state, &mut weights, &gradient, Step::new(0.05, 1)?.guarded())?;
    }

    println!("{weights:.3}");
    assert!((&weights - &target).iter().all(|error| error.abs() < 1e-3));
    Ok(())
}
