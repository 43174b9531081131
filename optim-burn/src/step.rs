//! One tensor's step.

use std::sync::atomic::Ordering;

use burn::optim::LearningRate;
use burn::tensor::{DType, Device, Tensor, TensorData};
use optim_core::backend::Kernels;
use optim_core::model::{Group, Parameter};
use optim_core::{ModelOptimizer, Muon, Shape, Step};

use crate::backends::lock;
use crate::operators::flat;
use crate::record::Watch;
use crate::state::{Holder, NAME};
use crate::{BurnOptimizer, Error, ParameterState, host};

/// One parameter's step, apart from its tensors.
struct Job<'a> {
    axes: &'a [usize],
    state: &'a mut ParameterState,
    rate: LearningRate,
}

impl BurnOptimizer {
    fn group_for(&self, shape: Shape) -> Result<Group, Error> {
        let group = self.group();
        if !(group.optimizer().is_some_and(|optimizer| optimizer.config::<Muon>().is_some())
            && shape.is_vector())
        {
            return Ok(group);
        }
        Ok(Group::new(self.for_vectors).with_learning_rate_factor(group.learning_rate_factor())?)
    }

    fn report(&self, error: Error, context: std::fmt::Arguments<'_>) {
        lock(&self.shared.error).get_or_insert_with(|| {
            eprintln!("{context}: {error}");
            error
        });
    }

    fn watch_record(&self, state: Option<&mut ParameterState>) {
        match state.map(|state| state.record.take()) {
            Some(Some(record)) => record.mark_used(),
            // A parameter's second step: every other one has had its turn.
            Some(None) => self
                .unused_record()
                .into_iter()
                .for_each(|error| self.report(error, format_args!("optim-burn"))),
            None => *lock(&self.shared.bypassed) = Watch::latest(),
        }
    }

    fn step_on_host(
        &self,
        job: Job<'_>,
        weights: &mut TensorData,
        gradient: &TensorData,
    ) -> Result<(), Error> {
        // burn does not say which parameter this is, so its first values tell it from the others.
        let [start, gradient_start] =
            [&*weights, gradient].map(|data| data.as_bytes().iter().take(64).copied().collect::<Vec<_>>());
        let (axes, is_double) = (job.axes, weights.dtype() == DType::F64);
        let name = || format!("{axes:?}{start:?}{gradient_start:?}");
        let (weights, gradient) = (&mut host::weights_in(weights)?, &host::gradient_in(gradient)?);
        match is_double {
            false => self.shared.single.with_cpu(|cpu| self.step_with(cpu, job, weights, gradient, &name)),
            true => self.shared.double.with_cpu(|cpu| self.step_with(cpu, job, weights, gradient, &name)),
        }
    }

    fn step_on_device(
        &self,
        job: Job<'_>,
        weights: &mut Tensor<3>,
        gradient: &Tensor<3>,
    ) -> Result<(), Error> {
        // The values are out of reach here, and burn visits parameters in a fixed order.
        let name = || self.shared.states_made.fetch_add(1, Ordering::Relaxed).to_string();
        let (shared, device) = (&self.shared, weights.device());
        match weights.dtype() {
            DType::F64 => {
                shared.double.with_device(device, |on| self.step_with(on, job, weights, gradient, &name))
            }
            _ => shared.single.with_device(device, |on| self.step_with(on, job, weights, gradient, &name)),
        }
    }

    /// `name` gives new state rounding noise of its own.
    fn step_with<B: Holder + Kernels<W, G>, W, G>(
        &self,
        backend: &mut B,
        job: Job<'_>,
        weights: &mut W,
        gradient: &G,
        name: &dyn Fn() -> String,
    ) -> Result<(), Error> {
        let scale = lock(&self.shared.gradient_scale).unwrap_or(1.0);
        let step = Step::new(job.rate, *lock(&self.shared.tokens_per_step))?.with_gradient_scale(scale)?;
        if let Some(model) = self.ready_state(backend, job, name)? {
            model.step(
                backend,
                &mut [(0, weights, gradient)],
                if self.guarded { step.guarded() } else { step },
            )?;
        }
        Ok(())
    }

    /// The parameter's optimizer, made or loaded if this is its first step here, and up to date with the orders.
    fn ready_state<'a, B: Holder>(
        &self,
        backend: &mut B,
        Job { axes, state, .. }: Job<'a>,
        name: &dyn Fn() -> String,
    ) -> Result<Option<&'a mut ModelOptimizer<B::Owned>>, Error> {
        let shape = Shape::with_axes(axes, self.axes)?;
        let group = self.group_for(shape)?;
        let reset_at = lock(&self.orders).reset_at;
        if reset_at.is_some_and(|reset_at| reset_at > state.since) {
            *state = ParameterState::default();
        }
        if backend.live(&mut state.held).is_none() {
            let rounding = self.rounding.unwrap_or_default().for_tensor(&name());
            let (mut model, saved) =
                (ModelOptimizer::new(backend, [Parameter::new(NAME, shape)], group)?, state.held.saved()?);
            if self.rounding.is_some() || saved.is_none() {
                model = model.with_rounding(rounding);
            }
            if let Some(saved) = saved {
                // A record from while the group was `Group::FROZEN` has nothing to load.
                let report = model.load_matching(backend, &saved)?;
                if let Some(mismatch) = report.mismatched.into_iter().next() {
                    return Err(Error::Refused(mismatch.into()));
                }
            }
            state.held = backend.hold(model);
        }
        let mut model = backend.live(&mut state.held);
        if let Some(model) = model.as_mut().filter(|model| model.group(0) != Some(group)) {
            model.set_group(backend, 0, group)?;
        }
        Ok(model)
    }
}

impl burn::optim::Optimizer for BurnOptimizer {
    type State<const D: usize> = ParameterState;

    fn step<const D: usize>(
        &self,
        rate: LearningRate,
        tensor: Tensor<D>,
        gradient: Tensor<D>,
        mut state: Option<ParameterState>,
    ) -> (Tensor<D>, Option<ParameterState>) {
        self.watch_record(state.as_mut());
        if lock(&self.orders).is_frozen {
            return (tensor, state);
        }
        let (device, dtype, axes, mut state) =
            (tensor.device(), tensor.dtype(), tensor.dims(), state.unwrap_or_default());
        // A gradient of another type goes to the state's: in 16 bits it could overflow or vanish.
        let of_state = if dtype == DType::F64 { dtype } else { DType::F32 };
        let gradient = if gradient.dtype() == dtype { gradient } else { gradient.cast(of_state) };
        let job = Job { axes: &axes, state: &mut state, rate };
        let on_device = self.forces_operators || !host::is_host(&device);
        let (stepped, tensor) = if gradient.dims() != axes {
            let mismatch = format!("a gradient of shape {:?} for a parameter of {axes:?}", gradient.dims());
            (Err(Error::Unsupported(mismatch)), tensor)
        } else if on_device && !axes.contains(&0) {
            let mut weights = flat(tensor);
            (self.step_on_device(job, &mut weights, &flat(gradient)), weights.reshape(axes))
        } else {
            // Where the tensor is Flex's and nothing else holds it, this hands over its own memory.
            let (mut weights, gradient) = (tensor.into_data(), gradient.into_data());
            let stepped = self.step_on_host(job, &mut weights, &gradient);
            host::free(gradient);
            (stepped, Tensor::from_data(weights, (&device, dtype)))
        };
        if let Err(error) = stepped {
            self.report(error, format_args!("optim-burn left a tensor of shape {axes:?} alone"));
        }
        (tensor, Some(state))
    }

    /// The state follows its parameter at the next step.
    fn to_device<const D: usize>(state: ParameterState, _: &Device) -> ParameterState {
        state
    }
}
