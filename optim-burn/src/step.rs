//! One tensor's step.

use std::sync::Mutex;

use burn::optim::LearningRate;
use burn::tensor::{DType, Device, Tensor, TensorData};
use optim_core::cpu::Element;
use optim_core::model::{Group, Parameter};
use optim_core::{Cpu, ModelOptimizer, Optimizer, Shape, Step, bf16, f16};

use crate::state::{Held, NAME, Stamp, StateType};
use crate::{BurnOptimizer, Error, ParameterState, lock};

/// One parameter's tensors, on the host.
struct Stepped<'a> {
    weights: &'a mut TensorData,
    gradient: &'a TensorData,
    state: &'a mut ParameterState,
    step: Step,
}

impl BurnOptimizer {
    fn group_for(&self, shape: Shape) -> Result<Group, Error> {
        let group = self.group();
        if !(matches!(group.optimizer(), Some(Optimizer::Muon(_))) && shape.is_vector()) {
            return Ok(group);
        }
        Ok(Group::new(self.for_vectors).with_learning_rate_factor(group.learning_rate_factor())?)
    }

    fn step_data(
        &self,
        rate: LearningRate,
        weights: &mut TensorData,
        gradient: &TensorData,
        state: &mut ParameterState,
    ) -> Result<(), Error> {
        if weights.shape() != gradient.shape() {
            let [weights, gradient] = [&*weights, gradient].map(|data| &data.shape()[..]);
            return Err(Error::Unsupported(format!(
                "a gradient of shape {gradient:?} for a parameter of {weights:?}"
            )));
        }
        let (shared, scale) = (&*self.shared, lock(&self.shared.gradient_scale).unwrap_or(1.0));
        let step = Step::new(rate, *lock(&shared.tokens_per_step))?.with_gradient_scale(scale)?;
        let dtypes = (weights.dtype(), gradient.dtype());
        let stepped =
            Stepped { weights, gradient, state, step: if self.guarded { step.guarded() } else { step } };
        match dtypes {
            (DType::F64, _) => self.step_as::<f64, f64>(&shared.double, stepped),
            (DType::F32, _) => self.step_as::<f32, f32>(&shared.single, stepped),
            (DType::BF16, DType::BF16) => self.step_as::<bf16, bf16>(&shared.single, stepped),
            (DType::BF16, _) => self.step_as::<bf16, f32>(&shared.single, stepped),
            (DType::F16, DType::F16) => self.step_as::<f16, f16>(&shared.single, stepped),
            (DType::F16, _) => self.step_as::<f16, f32>(&shared.single, stepped),
            (other, _) => Err(Error::Unsupported(format!("a parameter of type {other:?}"))),
        }
    }

    fn step_as<W, G>(
        &self,
        idle: &Mutex<Vec<Cpu<'static, W::Real>>>,
        stepped: Stepped<'_>,
    ) -> Result<(), Error>
    where
        W: Element<Real: StateType> + burn::tensor::Element,
        G: Element<Real = W::Real> + burn::tensor::Element,
    {
        let (Stepped { weights, gradient, state, step }, mut cpu) =
            (stepped, lock(idle).pop().unwrap_or_default());
        let model = self.ready_state(&mut cpu, weights, gradient, state)?;
        let unreadable = |error| Error::Unsupported(format!("a tensor that cannot be read ({error})"));
        let (weights, gradient) =
            (weights.as_mut_slice::<W>().map_err(unreadable)?, gradient.as_slice::<G>().map_err(unreadable)?);
        let result =
            model.map_or(Ok(None), |model| model.step(&mut cpu, &mut [(0, weights, gradient)], step));
        lock(idle).push(cpu);
        Ok(result.map(drop)?)
    }

    /// The parameter's optimizer, made or loaded if this is its first step, and up to date with the orders.
    fn ready_state<'a, R: StateType>(
        &self,
        cpu: &mut Cpu<'_, R>,
        weights: &TensorData,
        gradient: &TensorData,
        state: &'a mut ParameterState,
    ) -> Result<Option<&'a mut ModelOptimizer<Vec<R>>>, Error> {
        let axes = &weights.shape()[..];
        let shape = Shape::with_axes(axes, self.axes)?;
        let group = self.group_for(shape)?;
        let reset_at = lock(&self.orders).reset_at;
        if reset_at.is_some_and(|reset_at| reset_at > state.since) {
            *state = ParameterState { held: Held::Nothing, since: Stamp::now() };
        }
        if R::live(&mut state.held).is_none() {
            // burn does not say which parameter this is, so its first values tell it from the others.
            let [weights, gradient] =
                [weights, gradient].map(|data| &data.as_bytes()[..data.as_bytes().len().min(64)]);
            let rounding = self.rounding.for_tensor(&format!("{axes:?}{weights:?}{gradient:?}"));
            let mut model =
                ModelOptimizer::new(cpu, [Parameter::new(NAME, shape)], group)?.with_rounding(rounding);
            if let Some(saved) = state.held.saved()? {
                // A record from while the group was `Group::FROZEN` has nothing to load.
                let report = model.load_matching(cpu, &saved)?;
                if let Some(mismatch) = report.mismatched.into_iter().next() {
                    return Err(Error::Refused(mismatch.into()));
                }
            }
            state.held = R::hold(model);
        }
        let mut model = R::live(&mut state.held);
        if let Some(model) = model.as_mut().filter(|model| model.group(0) != Some(group)) {
            model.set_group(cpu, 0, group)?;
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
        state: Option<ParameterState>,
    ) -> (Tensor<D>, Option<ParameterState>) {
        if lock(&self.orders).is_frozen {
            return (tensor, state);
        }
        let (device, dtype) = (tensor.device(), tensor.dtype());
        // A gradient of another type goes to the state's: in 16 bits it could overflow or vanish.
        let of_state = if dtype == DType::F64 { dtype } else { DType::F32 };
        let gradient = if gradient.dtype() == dtype { gradient } else { gradient.cast(of_state) };
        // Where the tensor is Flex's and nothing else holds it, these hand over its own memory.
        let (mut weights, gradient, mut state) =
            (tensor.into_data(), gradient.into_data(), state.unwrap_or_default());
        if let Err(error) = self.step_data(rate, &mut weights, &gradient, &mut state) {
            lock(&self.shared.error).get_or_insert_with(|| {
                eprintln!("optim-burn left a tensor of shape {:?} alone: {error}", &weights.shape()[..]);
                error
            });
        }
        (Tensor::from_data(weights, (&device, dtype)), Some(state))
    }

    /// The state stays in host memory.
    fn to_device<const D: usize>(state: ParameterState, _: &Device) -> ParameterState {
        state
    }
}
