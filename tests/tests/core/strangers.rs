//! `check_backend` and `check_rule` on a stranger's code, with and without faults.

use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use optim_conformance::{Delivery, Dtype, Feature, Tensors, check_backend, check_rule};
use optim_core::backend::{Backend, Gradients, Job, Kernels, Operands, Outcome, Plan, Storage};
use optim_core::elementwise::{Clock, Elementwise, Ema, Math, Slot};
use optim_core::{Adafactor, Error, HalfLife, Shape};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    LosesAThreadsRemainder,
    ScalesSparseGradients,
    LoadsInF32,
    NormIgnoresNan,
    ChecksNoLength,
    HasNoRule,
}

/// A backend that has only Adam, and only in f64.
#[derive(Clone, Copy)]
struct OnlyAdam {
    fault: Fault,
    threads: usize,
}

impl Backend for OnlyAdam {
    type Real = f64;
    type Buffer = [f64];
    type Error = Error;

    fn buffer_len(&self, buffer: &[f64]) -> usize {
        buffer.len()
    }
}

impl Gradients<Vec<f64>> for OnlyAdam {
    fn check_gradient(&self, shape: Shape, gradient: &Vec<f64>) -> Result<(), Error> {
        let len = if self.fault == Fault::ChecksNoLength {
            gradient.len().min(shape.len())
        } else {
            gradient.len()
        };
        Error::check_length("gradient", shape.len(), len)
    }

    fn gradient_norm(&mut self, _: Shape, gradient: &Vec<f64>) -> Result<f64, Error> {
        let counted = gradient.iter().filter(|g| self.fault != Fault::NormIgnoresNan || !g.is_nan());
        Ok(counted.fold(0.0, |norm, g| g.hypot(norm)))
    }
}

impl Kernels<Vec<f64>, Vec<f64>> for OnlyAdam {
    fn check_weights(&self, shape: Shape, weights: &Vec<f64>) -> Result<(), Error> {
        Error::check_length("weights", shape.len(), weights.len())
    }

    fn prepare(&mut self, plan: &Plan, _: &Vec<f64>, _: &Vec<f64>) -> Result<(), Error> {
        let is_adam =
            plan.slots().iter().any(|slot| slot.name() == "exp_avg_sq") && self.fault != Fault::HasNoRule;
        if is_adam { Ok(()) } else { Err(Error::Unsupported { option: "any rule but Adam" }) }
    }

    fn elementwise(
        &mut self,
        weights: &mut Vec<f64>,
        gradient: &Vec<f64>,
        operands: Operands<'_, [f64]>,
        job: &Job<'_, f64>,
    ) -> Result<Outcome, Error> {
        let lost = if self.fault == Fault::LosesAThreadsRemainder { weights.len() % self.threads } else { 0 };
        let len = weights.len() - lost;
        let state = operands.state.map(|buffer| buffer.map_or(&mut [][..], |buffer| &mut buffer[..len]));
        let has_skipped = job.apply(0, &mut weights[..len], &gradient[..len], state)?;
        Ok(if has_skipped { Outcome::SkippedElements } else { Outcome::Stepped })
    }
}

impl Storage for OnlyAdam {
    type Owned = Vec<f64>;

    fn zeros(&mut self, len: usize) -> Result<Vec<f64>, Error> {
        Ok(vec![0.0; len])
    }

    fn buffer_from(&mut self, bytes: &[u8]) -> Result<Vec<f64>, Error> {
        let values = bytes.as_chunks().0.iter().map(|&word| f64::from_le_bytes(word));
        Ok(values
            .map(|value| if self.fault == Fault::LoadsInF32 { (value as f32).into() } else { value })
            .collect())
    }

    fn read(&mut self, buffers: &[&[f64]], sink: &mut dyn FnMut(&[u8])) -> Result<(), Error> {
        buffers.iter().for_each(|buffer| sink(bytemuck::cast_slice(buffer)));
        Ok(())
    }
}

impl Tensors for Fault {
    type Backend = OnlyAdam;
    type Weights = Vec<f64>;
    type Gradient = Vec<f64>;

    const DTYPES: &'static [Dtype] = &[Dtype::F64];
    const FEATURES: &'static [Feature] = &[Feature::Threads, Feature::GradientForms];

    fn backend(&self, threads: Option<usize>) -> OnlyAdam {
        OnlyAdam { fault: *self, threads: threads.unwrap_or(1) }
    }

    fn weights(&self, _: &mut OnlyAdam, _: Shape, values: &[f64], _: Dtype) -> Vec<f64> {
        values.into()
    }

    fn gradient(&self, _: &mut OnlyAdam, _: Shape, values: &[f64], _: Dtype, delivery: Delivery) -> Vec<f64> {
        let is_wrong = *self == Fault::ScalesSparseGradients && delivery == Delivery::RepeatedRows;
        values.iter().map(|g| if is_wrong { 2.0 * g } else { *g }).collect()
    }

    fn values(&self, _: &mut OnlyAdam, weights: &Vec<f64>) -> Vec<f64> {
        weights.clone()
    }
}

fn failure<T: std::fmt::Debug>(check: impl FnOnce() -> T + std::panic::UnwindSafe) -> String {
    let panic = catch_unwind(check).unwrap_err();
    panic
        .downcast_ref::<String>()
        .cloned()
        .unwrap_or_else(|| panic.downcast_ref::<&str>().unwrap().to_string())
}

#[test]
fn what_a_backend_lacks_is_skipped() {
    let report = check_backend(&Fault::None);
    let lacks =
        ["16-bit weights", "OneByte", "f32 weights", "this backend does not implement any rule but Adam"];
    assert_eq!(report.lacks, lacks);
    assert!(report.passed.contains(&"matches_optax_and_pytorch") && report.passed.len() == 16, "{report:?}");
    assert!(report.skipped.contains(&"muon_scales_by_outputs_over_inputs"));
}

#[test]
fn a_backends_fault_fails_the_check_for_it() {
    for (fault, check) in [
        (Fault::LosesAThreadsRemainder, "threads_give_the_same_bits"),
        (Fault::ScalesSparseGradients, "gradient_forms_give_the_same_bits"),
        (Fault::LoadsInF32, "reloaded_state_gives_the_same_bits"),
        (Fault::NormIgnoresNan, "a_refused_step_writes_nothing"),
        (Fault::ChecksNoLength, "a_refused_step_writes_nothing"),
        (Fault::HasNoRule, "no check could run"),
    ] {
        let message = failure(|| check_backend(&fault));
        assert!(message.contains(check), "{fault:?}: {message}");
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum RmsProp {
    Right,
    CountsItsOwnSteps,
    AveragesSignedGradients,
    HasNoEpsilon,
    BranchesOnAnyLane,
}

impl Elementwise for RmsProp {
    const NAME: &'static str = "rmsprop";
    const SLOTS: &'static [Slot] = &[Slot::non_negative("square_avg")];
    type Scalars = (Self, Ema, f64);

    fn scalars(&self, clock: &mut Clock) -> Self::Scalars {
        static STEPS: AtomicU64 = AtomicU64::new(0);
        let epsilon = match self {
            Self::CountsItsOwnSteps => STEPS.fetch_add(1, Relaxed) as f64 + 1.0,
            Self::HasNoEpsilon => 0.0,
            _ => 1e-8,
        };
        (*self, clock.ema(0, HalfLife::new(20.0).unwrap()), epsilon)
    }

    #[inline(always)]
    fn direction<V: Math>((rule, ema, epsilon): &Self::Scalars, _: V, g: V, state: &mut [V]) -> V {
        state[0] = ema.update(state[0], if *rule == Self::AveragesSignedGradients { g } else { g * g });
        let is_damped = *rule == Self::BranchesOnAnyLane && V::may_be_set(g.less_than(g.full_like(-0.9)));
        g / (state[0].abs().sqrt() + if is_damped { 1.0 } else { *epsilon })
    }
}

#[test]
fn a_rule_passes_unless_it_has_a_fault() {
    for report in [check_rule(RmsProp::Right), check_rule(Adafactor::default())] {
        assert_eq!((report.passed.len(), report.skipped.len(), report.lacks.len()), (4, 0, 0));
    }
    for (rule, cause) in [
        (RmsProp::CountsItsOwnSteps, "saved and loaded"),
        (RmsProp::AveragesSignedGradients, "negative"),
        (RmsProp::HasNoEpsilon, "makes NaN"),
        (RmsProp::BranchesOnAnyLane, "gradient_forms_give_the_same_bits"),
    ] {
        let message = failure(|| check_rule(rule));
        assert!(message.contains(cause), "{rule:?}: {message}");
    }
}
