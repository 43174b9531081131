//! The formulas of the elementwise rules, from a backend that only takes them down.

use optim_core::backend::{Backend, Formula, Gradients, Job, Kernels, Operands, Outcome};
use optim_core::{Adam, Beta, Error, Lion, MomentumForm, Optimizer, Sgd, Shape, State, Step};

/// A buffer is its length.
struct Tracer(Vec<Formula>);

impl Backend for Tracer {
    type Real = f32;
    type Buffer = usize;
    type Error = Error;

    fn buffer_len(&self, buffer: &usize) -> usize {
        *buffer
    }
}

impl Gradients<()> for Tracer {
    fn check_gradient(&self, _: Shape, (): &()) -> Result<(), Error> {
        Ok(())
    }

    fn gradient_norm(&mut self, _: Shape, (): &()) -> Result<f64, Error> {
        Err(Error::Unreadable)
    }
}

impl Kernels<(), ()> for Tracer {
    fn check_weights(&self, _: Shape, (): &()) -> Result<(), Error> {
        Ok(())
    }

    fn elementwise(
        &mut self,
        (): &mut (),
        (): &(),
        _: Operands<'_, usize>,
        job: &Job<'_, f32>,
    ) -> Result<Outcome, Error> {
        self.0.push(job.formula());
        Ok(Outcome::Stepped)
    }
}

/// One for each option that changes a rule's operations.
pub fn of_every_rule() -> Vec<Formula> {
    let trace = || {
        let (momentum, adam) =
            (Sgd::new().with_momentum(Beta::new(0.9)?, MomentumForm::Sum), Adam::default());
        let rules: [Optimizer; 7] = [
            Sgd::new().into(),
            momentum.into(),
            momentum.with_nesterov(true).into(),
            adam.into(),
            adam.with_beta1(Beta::ZERO).into(),
            adam.with_amsgrad(true).into(),
            Lion::default().into(),
        ];
        let mut tracer = Tracer(Vec::new());
        for rule in rules {
            let plan = rule.plan(Shape::vector(1)?)?;
            let mut state =
                State::from_buffers(&plan, plan.buffer_lens.map(|len| (len > 0).then_some(len)), None);
            rule.step(&mut tracer, &mut state, &mut (), &(), Step::new(1.0, 1)?)?;
        }
        Ok::<_, Error>(tracer.0)
    };
    trace().expect("these configs are valid")
}
