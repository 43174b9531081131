//! A backend that implements only what the first release's traits had.

use optim_core::backend::{Backend, Gradients, Operands, SgdKernel, SgdScalars, Weights};
use optim_core::{DecayForm, Error, Sgd, Shape, State};

use crate::model::step;

struct Stranger;

impl Backend for Stranger {
    type Buffer = ();
    type Error = Error;

    fn buffer_len(&self, (): &()) -> usize {
        0
    }
}

impl Weights<f64> for Stranger {
    fn check_weights(&self, shape: Shape, _: &f64) -> Result<(), Error> {
        Error::check_length("weights", shape.len(), 1)
    }
}

impl Gradients<f64> for Stranger {
    fn check_gradient(&self, shape: Shape, _: &f64) -> Result<(), Error> {
        Error::check_length("gradient", shape.len(), 1)
    }

    fn gradient_norm(&mut self, _: Shape, gradient: &f64) -> Result<f64, Error> {
        Ok(gradient.abs())
    }
}

impl SgdKernel<f64, f64> for Stranger {
    fn sgd(&mut self, operands: Operands<'_, f64, f64, ()>, scalars: &SgdScalars) -> Result<(), Error> {
        let (Operands { weights, gradient, .. }, update) = (operands, scalars.update);
        *weights -=
            update.learning_rate * (gradient * update.gradient_scale + update.weight_decay * *weights);
        Ok(())
    }
}

#[test]
fn it_steps_and_refuses_the_options_that_it_does_not_know() {
    let (sgd, mut weight) = (Sgd::new().with_weight_decay(0.5).unwrap(), 1.0);
    let mut state = State::from_zeroed_buffers(sgd, Shape::vector(1).unwrap(), [(), ()]);
    for (form, name) in [(DecayForm::Coupled, "coupled"), (DecayForm::Cautious, "cautious")] {
        let refusal = sgd.with_decay_form(form).step(&mut Stranger, &mut state, &mut weight, &1.0, step(0.5));
        assert_eq!(
            refusal.unwrap_err().to_string(),
            format!("this backend does not implement {name} weight decay")
        );
    }
    sgd.step(&mut Stranger, &mut state, &mut weight, &1.0, step(0.5).guarded()).unwrap();
    assert_eq!((weight, state.steps()), (0.25, 1));
}
