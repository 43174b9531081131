//! One tensor's optimizer state, and the part of a step that all rules share.

use core::borrow::BorrowMut;
use core::marker::PhantomData;
use core::ops::Range;

use crate::backend::{Kernels, Operands, Outcome};
use crate::counters::Counters;
use crate::elementwise::job::{Compiled, Job, Scalars};
use crate::elementwise::rule::Descent;
use crate::elementwise::{Clock, Elementwise, Slot};
use crate::error::{Error, MOST_SKIPS_IN_A_ROW};
use crate::plan::{Kernel, Outline, Plan};
use crate::rounding::{Rounding, RoundingRng};
use crate::shape::Shape;
use crate::simd::Real;
use crate::step::Step;
use crate::update::{MOST_SLOTS, PackedState, Update};

/// One tensor's optimizer state: a flat buffer of type `S` for each slot that the rule stores, and a few counters.
///
/// | Optimizer | Slots, under PyTorch's names |
/// |---|---|
/// | [`Sgd`](crate::Sgd) with momentum, [`Muon`](crate::Muon) | `momentum_buffer` |
/// | [`Adam`](crate::Adam) | `exp_avg` unless β₁ = 0, `exp_avg_sq`, and under AMSGrad `max_exp_avg_sq` |
/// | [`Lion`](crate::Lion) | `exp_avg` |
/// | [`Adafactor`](crate::Adafactor) | `row_var` and `col_var`, or if it does not factor the tensor, `variance` |
///
/// The state holds no hyperparameter, so these may change from one step to the next.
#[derive(Clone, Debug, PartialEq)]
pub struct State<S> {
    pub(crate) rule: &'static str,
    pub(crate) slots: &'static [Slot],
    pub(crate) shape: Shape,
    pub(crate) counters: Counters,
    pub(crate) rounding: Rounding,
    pub(crate) raises_zero_floor: bool,
    /// For a shard, its first element's place in the whole tensor. The noise repeats after 2³² elements.
    offset: u32,
    pub(crate) buffers: [Option<S>; MOST_SLOTS],
    pub(crate) ledger: Option<S>,
    /// The elements that the next step covers: all, unless the last one failed half way.
    pub(crate) remaining: Range<usize>,
}

impl<S> State<S> {
    /// Fresh state in your own buffers: zeros, of the lengths that `plan` gives, and `None` where that is 0.
    /// On a device, `ledger` is [`LEDGER_LEN`](crate::backend::Backend::LEDGER_LEN) zeros.
    #[inline]
    pub fn from_buffers(plan: &Plan, buffers: [Option<S>; MOST_SLOTS], ledger: Option<S>) -> Self {
        Self {
            rule: plan.outline.name,
            slots: plan.outline.slots,
            shape: plan.shape,
            counters: Counters::default(),
            rounding: Rounding::default(),
            raises_zero_floor: false,
            offset: 0,
            buffers,
            ledger,
            remaining: 0..plan.shape.len(),
        }
    }

    /// Sets how weights of 16 or 8 bits are rounded. The default is stochastic, with a fixed key, from which
    /// [`Rounding::for_tensor`] derives one for each tensor.
    #[must_use]
    pub fn with_rounding(self, rounding: Rounding) -> Self {
        Self { rounding, ..self }
    }

    /// Lets [`Adafactor`](crate::Adafactor) raise its floor if the tensor starts at zero, as in a `ModelOptimizer`.
    #[must_use]
    pub fn with_zero_init_floor(self) -> Self {
        Self { raises_zero_floor: true, ..self }
    }

    /// Makes this the state of a shard that starts at the row-major index `offset` of a larger tensor, so that each
    /// element gets the rounding noise that it has there. See [`Optimizer::for_shard_of`](crate::Optimizer::for_shard_of).
    #[must_use]
    pub fn with_offset(self, offset: usize) -> Self {
        Self { offset: offset as u32, ..self }
    }

    /// Goes on from `counters`, for a program that keeps the buffers and saves them itself.
    pub fn with_counters(self, counters: Counters) -> Result<Self, Error> {
        Ok(Self { counters: counters.check()?, ..self })
    }

    /// The shape of the tensor.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// The steps taken so far.
    pub fn steps(&self) -> u64 {
        self.counters.steps
    }

    /// The steps, the bias corrections and the skips, as the host knows them. A device adds its [`ledger`](Self::ledger).
    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// The buffer of the slot `name`, before bias correction, if the rule stores it.
    pub fn buffer(&self, name: &str) -> Option<&S> {
        self.buffers().find_map(|(slot, buffer)| (slot.name() == name).then_some(buffer))
    }

    /// Each slot that the rule stores, with its buffer.
    pub fn buffers(&self) -> impl Iterator<Item = (Slot, &S)> {
        self.slots.iter().zip(&self.buffers).filter_map(|(slot, buffer)| Some((*slot, buffer.as_ref()?)))
    }

    /// The [ledger](crate::backend::ledger), if the state is on a device.
    pub fn ledger(&self) -> Option<&S> {
        self.ledger.as_ref()
    }

    /// Whether so many steps in a row have skipped that the next is refused unless its gradient is finite.
    #[inline]
    pub(crate) fn is_diverging(&self) -> bool {
        self.counters.skipped_in_a_row >= MOST_SKIPS_IN_A_ROW
    }

    /// Everything that a step refuses without reading the gradient's values.
    #[inline]
    pub(crate) fn check<B: Kernels<W, G>, W: ?Sized, G: ?Sized>(
        &self,
        backend: &mut B,
        plan: &Plan,
        weights: &W,
        gradient: &G,
    ) -> Result<(), B::Error>
    where
        S: BorrowMut<B::Buffer>,
    {
        // The addresses nearly always agree, and comparing the text would show in a small tensor's step.
        if !core::ptr::eq(self.rule, plan.outline.name) && self.rule != plan.outline.name {
            return Err(Error::ForeignState { expected: plan.outline.name, found: self.rule }.into());
        }
        plan.check_momentum_form(&self.counters)?;
        // The step before had a finite gradient and still skipped, so the rule itself makes NaN.
        if self.counters.skipped_in_a_row > MOST_SKIPS_IN_A_ROW {
            return Err(Error::Diverged.into());
        }
        for (buffer, expected) in self.buffers.iter().zip(plan.buffer_lens) {
            let found = buffer.as_ref().map_or(0, |buffer| backend.buffer_len(buffer.borrow()));
            Error::check_length("optimizer state", expected, found)?;
        }
        backend.check_weights(self.shape, weights)?;
        backend.check_gradient(self.shape, gradient)?;
        if self.shape.is_empty() { Ok(()) } else { backend.prepare(plan, weights, gradient) }
    }

    /// Checks a step and takes it.
    #[inline]
    pub(crate) fn step<B: Kernels<W, G>, W: ?Sized, G: ?Sized>(
        &mut self,
        backend: &mut B,
        rule: &impl Rule,
        weights: &mut W,
        gradient: &G,
        step: Step,
    ) -> Result<(), B::Error>
    where
        S: BorrowMut<B::Buffer>,
    {
        let plan = rule.plan(self.shape)?;
        self.check(backend, &plan, weights, gradient)?;
        let step = guard(backend, &plan, gradient, step, self.is_diverging())?;
        self.advance(backend, (rule, &plan), weights, gradient, (step, None)).map(drop)
    }

    /// Takes a step that has been checked and guarded, and returns whether it skipped anything. The counters move
    /// only if the kernel succeeds.
    #[inline]
    pub(crate) fn advance<B: Kernels<W, G>, W: ?Sized, G: ?Sized>(
        &mut self,
        backend: &mut B,
        (rule, plan): (&impl Rule, &Plan),
        weights: &mut W,
        gradient: &G,
        (step, clip): (Step, Option<&B::Buffer>),
    ) -> Result<bool, B::Error>
    where
        S: BorrowMut<B::Buffer>,
    {
        let (number, options) = (self.counters.steps.saturating_add(1), plan.outline.options);
        if self.shape.is_empty() {
            self.counters.steps = number;
            return Ok(false);
        }
        let rng = RoundingRng { rounding: self.rounding, step: number, offset: self.offset };
        let packed_state = (cfg!(feature = "q8-state") && plan.is_packed).then(|| PackedState {
            noise: [0, 1].map(|slot| rng.for_packing(slot)),
            is_signed: [0, 1].map(|slot| self.slots.get(slot).is_some_and(|slot| slot.is_signed)),
            first_bound: f64::INFINITY,
        });
        let mut clock = Clock {
            tokens: step.tokens,
            shared_decay: step.shared_decay,
            rng,
            counters: Counters { steps: number, ..self.counters },
            update: Update {
                learning_rate: step.learning_rate,
                weight_decay: options.weight_decay,
                decay_form: options.decay_form,
                gradient_scale: step.gradient_scale,
                noise: rng.for_weights(),
                saturates: step.saturates,
                packed_state,
                step: number,
                ..Update::NONE
            },
            is_f64: size_of::<B::Real>() == 8,
            raises_zero_floor: self.raises_zero_floor,
        };
        let operands = Operands {
            shape: self.shape,
            state: self.buffers.each_mut().map(|buffer| buffer.as_mut().map(S::borrow_mut)),
            ledger: self.ledger.as_mut().map(S::borrow_mut),
            clip,
            remaining: &mut self.remaining,
        };
        let outcome = rule.run(backend, weights, gradient, operands, &mut clock)?;
        self.remaining = 0..self.shape.len();
        if outcome != Outcome::SkippedTensor {
            self.counters = clock.counters;
        }
        let has_skipped = matches!(outcome, Outcome::SkippedElements | Outcome::SkippedTensor);
        self.counters.count_skip(has_skipped);
        Ok(has_skipped)
    }
}

/// Reads the gradient's norm if the step is guarded or the run `is_diverging`, and returns the step to take.
#[inline]
pub(crate) fn guard<B: crate::backend::Gradients<G>, G: ?Sized>(
    backend: &mut B,
    plan: &Plan,
    gradient: &G,
    step: Step,
    is_diverging: bool,
) -> Result<Step, B::Error> {
    if !(step.guarded || is_diverging) || plan.shape.is_empty() {
        return Ok(step);
    }
    match backend
        .gradient_norm(plan.shape, gradient)
        .and_then(|norm| Ok(check_norm::<B::Real>(plan, norm, step)?))
    {
        Ok(()) => Ok(Step { guarded: false, saturates: true, ..step }),
        Err(_) if !step.guarded => Err(Error::Diverged.into()),
        Err(error) => Err(error),
    }
}

/// Refuses a gradient of this norm, before its scale, on which no finite step can be taken in `R`.
pub(crate) fn check_norm<R: Real>(plan: &Plan, norm: f64, step: Step) -> Result<(), Error> {
    let growth = step.gradient_scale * plan.outline.descent.map_or(1.0, |_| step.learning_rate.max(1.0));
    if !norm.is_finite() {
        Err(Error::NonFiniteGradient)
    } else if growth > 1.0 && norm * growth > R::GREATEST.get() {
        Err(Error::Overflow)
    } else {
        Ok(())
    }
}

/// Any update rule: it plans its state, turns the clock into scalars, and calls its kernel.
pub(crate) trait Rule {
    fn plan(&self, shape: Shape) -> Result<Plan, Error>;

    fn run<B: Kernels<W, G>, W: ?Sized, G: ?Sized>(
        &self,
        backend: &mut B,
        weights: &mut W,
        gradient: &G,
        operands: Operands<'_, B::Buffer>,
        clock: &mut Clock,
    ) -> Result<Outcome, B::Error>;
}

impl<E: Elementwise> Rule for E {
    #[inline]
    fn plan(&self, shape: Shape) -> Result<Plan, Error> {
        Outline::of(*self).plan(Kernel::Elementwise, shape)
    }

    #[inline]
    fn run<B: Kernels<W, G>, W: ?Sized, G: ?Sized>(
        &self,
        backend: &mut B,
        weights: &mut W,
        gradient: &G,
        operands: Operands<'_, B::Buffer>,
        clock: &mut Clock,
    ) -> Result<Outcome, B::Error> {
        let scalars = Scalars::<E, B::Real>(self.scalars(clock), PhantomData);
        backend.elementwise(weights, gradient, operands, &job(&scalars, &clock.update, self.descent()))
    }
}

#[inline]
pub(crate) fn job<'a, R>(rule: &'a dyn Compiled, update: &'a Update, descent: Option<Descent>) -> Job<'a, R> {
    let rests_at_zero = descent == Some(Descent::Plain) && update.weight_decay == 0.0;
    Job { update, rule, rests_at_zero, precision: PhantomData }
}
