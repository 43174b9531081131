//! Any rule as one type, and the state that it needs.

use core::any::Any;
use core::borrow::BorrowMut;

use crate::backend::{Kernel, Kernels, Operands, Outcome, Plan, Storage};
use crate::beta::EmaDecay;
use crate::elementwise::erased::AnyElementwise;
use crate::elementwise::rule::Options;
use crate::elementwise::{Clock, Elementwise};
use crate::error::{Error, non_negative};
use crate::plan::Outline;
use crate::rules::{Adafactor, Muon};
use crate::shape::Shape;
use crate::simd::{Real, take};
use crate::state::{Rule, State, job};
use crate::state_type::StateType;
use crate::step::Step;
use crate::update::DecayForm;

/// Any optimizer, for a choice made at run time. [`Adafactor`], [`Muon`] and every [`Elementwise`] rule, such as
/// [`Adam`](crate::Adam) or your own, convert into this with `into`.
///
/// ```
/// use optim_core::{Adam, Lion, Optimizer};
///
/// let optimizer = Optimizer::from(Adam::default()).with_weight_decay(0.1)?;
/// assert_eq!(optimizer.config::<Adam>().map(|adam| adam.weight_decay()), Some(0.1));
/// assert_eq!(optimizer.config::<Lion>(), None);
/// # Ok::<(), optim_core::Error>(())
/// ```
#[derive(Clone, Copy, PartialEq)]
pub struct Optimizer {
    config: Config,
    outline: Outline,
}

#[derive(Clone, Copy, PartialEq)]
enum Config {
    Elementwise(AnyElementwise),
    Adafactor(Adafactor),
    Muon(Muon),
}

impl Optimizer {
    /// The rule's name, such as `"adam"`.
    #[inline]
    pub fn name(&self) -> &'static str {
        self.outline.name
    }

    /// The config that this was made from, with any later changes, if it is a `C`.
    pub fn config<C: Copy + 'static>(&self) -> Option<C> {
        let config: &dyn Any = match &self.config {
            Config::Elementwise(rule) => rule.get(),
            Config::Adafactor(adafactor) => adafactor,
            Config::Muon(muon) => muon,
        };
        config.downcast_ref().copied()
    }

    /// The kernel and the buffers that a tensor of `shape` needs.
    #[inline(always)]
    pub fn plan(&self, shape: Shape) -> Result<Plan, Error> {
        match &self.config {
            Config::Elementwise(_) => self.outline.plan(Kernel::Elementwise, shape),
            Config::Adafactor(adafactor) => adafactor.plan(shape),
            Config::Muon(muon) => muon.plan(shape),
        }
    }

    /// The elements of state for `shape`, all slots together.
    #[inline(always)]
    pub fn state_len(&self, shape: Shape) -> Result<usize, Error> {
        self.plan(shape).map(|plan| plan.state_len())
    }

    /// The weight decay λ.
    pub fn weight_decay(&self) -> f64 {
        self.outline.options.weight_decay
    }

    /// Sets the weight decay λ.
    pub fn with_weight_decay(self, weight_decay: f64) -> Result<Self, Error> {
        let weight_decay = non_negative("the weight decay", weight_decay)?;
        Ok(self.with_options(Options { weight_decay, ..self.outline.options }))
    }

    /// Where the weight decay enters.
    pub fn decay_form(&self) -> DecayForm {
        self.outline.options.decay_form
    }

    /// Sets where the weight decay enters.
    #[must_use]
    pub fn with_decay_form(self, decay_form: DecayForm) -> Self {
        self.with_options(Options { decay_form, ..self.outline.options })
    }

    /// The precision of the state.
    pub fn state_type(&self) -> StateType {
        self.outline.options.state_type
    }

    /// Sets the precision of the state. Adafactor has next to none, and keeps it in full precision.
    #[cfg(feature = "q8-state")]
    #[must_use]
    pub fn with_state_type(self, state_type: StateType) -> Self {
        match self.config {
            Config::Adafactor(_) => self,
            _ => self.with_options(Options { state_type, ..self.outline.options }),
        }
    }

    /// This optimizer for one shard of a tensor of shape `whole`, which is cut along its first axis, as by FSDP.
    ///
    /// Give the shard's state its [offset](State::with_offset). An elementwise rule needs no more. Adafactor shares a
    /// few sums through [`Cpu::with_all_reduce`](crate::Cpu::with_all_reduce) or `Operators::all_reduce`, so every
    /// rank has to step a shard that is not empty. Muon needs whole matrices, and is refused.
    pub fn for_shard_of(self, whole: Shape) -> Result<Self, Error> {
        match self.config {
            Config::Elementwise(_) => Ok(self),
            Config::Adafactor(adafactor) => Ok(adafactor.for_shard_of(whole).into()),
            Config::Muon(_) => Err(Error::Unsupported { option: "Muon on a shard" }),
        }
    }

    /// Steps one tensor: updates `weights` and `state` in place, or returns an error and writes nothing.
    pub fn step<B: Kernels<W, G>, W: ?Sized, G: ?Sized>(
        &self,
        backend: &mut B,
        state: &mut State<impl BorrowMut<B::Buffer>>,
        weights: &mut W,
        gradient: &G,
        step: Step,
    ) -> Result<(), B::Error> {
        state.step(backend, self, weights, gradient, step)
    }

    fn with_options(mut self, options: Options) -> Self {
        self.outline.options = options;
        let fields = match &mut self.config {
            Config::Elementwise(rule) => rule.get_mut().options(),
            Config::Adafactor(adafactor) => Some(adafactor.options()),
            Config::Muon(muon) => Some(muon.options()),
        };
        fields.into_iter().for_each(|fields| fields.set(options));
        self
    }

    /// The decay that keeps its β at another batch size, and the one that keeps its half-life.
    pub(crate) fn decays(&mut self) -> [Option<&mut EmaDecay>; 2] {
        match &mut self.config {
            Config::Elementwise(rule) => rule.get_mut().decays(),
            Config::Adafactor(adafactor) => adafactor.decays(),
            Config::Muon(muon) => muon.decays(),
        }
    }
}

impl Rule for Optimizer {
    #[inline]
    fn plan(&self, shape: Shape) -> Result<Plan, Error> {
        self.plan(shape)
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
        let rule = match &self.config {
            Config::Elementwise(rule) => rule.get(),
            Config::Adafactor(adafactor) => {
                return adafactor.run(backend, weights, gradient, operands, clock);
            }
            Config::Muon(muon) => return muon.run(backend, weights, gradient, operands, clock),
        };
        let Operands { shape, state: [mut a, mut b, mut c, mut d], mut ledger, clip, remaining } = operands;
        let mut outcome = Ok(Outcome::Stepped);
        rule.with_scalars(clock, &mut |scalars, update| {
            let (state, ledger) = ([a.take(), b.take(), c.take(), d.take()], ledger.take());
            let (operands, job) = (
                Operands { shape, state, ledger, clip, remaining },
                job(scalars, update, self.outline.descent),
            );
            outcome = backend.elementwise(weights, gradient, operands, &job);
        });
        outcome
    }
}

impl<E: Elementwise> From<E> for Optimizer {
    #[inline(always)]
    fn from(rule: E) -> Self {
        Self { config: Config::Elementwise(AnyElementwise::new(rule)), outline: Outline::of(rule) }
    }
}

impl From<Adafactor> for Optimizer {
    fn from(adafactor: Adafactor) -> Self {
        Self { config: Config::Adafactor(adafactor), outline: adafactor.outline() }
    }
}

impl From<Muon> for Optimizer {
    fn from(muon: Muon) -> Self {
        Self { config: Config::Muon(muon), outline: muon.outline() }
    }
}

impl core::fmt::Debug for Optimizer {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        let config: &dyn core::fmt::Debug = match &self.config {
            Config::Elementwise(rule) => rule,
            Config::Adafactor(adafactor) => adafactor,
            Config::Muon(muon) => muon,
        };
        f.debug_tuple(self.name()).field(config).field(&self.outline.options).finish()
    }
}

impl<S> State<S> {
    /// Fresh state in buffers that `backend` allocates.
    pub fn new<B: Storage<Owned = S>>(
        backend: &mut B,
        optimizer: impl Into<Optimizer>,
        shape: Shape,
    ) -> Result<Self, B::Error> {
        Self::planned(backend, &optimizer.into().plan(shape)?)
    }

    pub(crate) fn planned<B: Storage<Owned = S>>(backend: &mut B, plan: &Plan) -> Result<Self, B::Error> {
        let mut zeros = |len: usize| (len > 0).then(|| backend.zeros(len)).transpose();
        let [a, b, c, d] = plan.buffer_lens;
        Ok(Self::from_buffers(plan, [zeros(a)?, zeros(b)?, zeros(c)?, zeros(d)?], zeros(B::LEDGER_LEN)?))
    }
}

impl<'a, R: Real> State<&'a mut [R]> {
    /// Fresh state in `memory`, which must hold exactly [`Optimizer::state_len`] elements.
    ///
    /// ```
    /// use optim_core::{Adam, Cpu, Shape, State, Step};
    ///
    /// let (adam, mut weights, mut memory) = (Adam::default(), [1.0_f32; 3], [0.0; 6]);
    /// let mut state = State::in_memory(adam, Shape::vector(3)?, &mut memory)?;
    /// adam.step(&mut Cpu::new(), &mut state, &mut weights, &[2.0_f32; 3], Step::new(0.25, 1)?)?;
    /// assert!((weights[0] - 0.75).abs() < 1e-6);
    /// # Ok::<(), optim_core::Error>(())
    /// ```
    // Inlined, so that the `Optimizer` vanishes and a firmware links only the rule that it names.
    #[inline(always)]
    pub fn in_memory(
        optimizer: impl Into<Optimizer>,
        shape: Shape,
        memory: &'a mut [R],
    ) -> Result<Self, Error> {
        Self::lent(&optimizer.into().plan(shape)?, memory)
    }

    fn lent(plan: &Plan, mut memory: &'a mut [R]) -> Result<Self, Error> {
        Error::check_length("optimizer state", plan.state_len(), memory.len())?;
        memory.fill(R::default());
        Ok(Self::from_buffers(
            plan,
            plan.buffer_lens.map(|len| (len > 0).then(|| take(&mut memory, len))),
            None,
        ))
    }
}

/// serde for the built-in rules, each under its name: `{"adam": {"weight_decay": 0.1}}`.
#[cfg(feature = "serde")]
macro_rules! serde_for {
    ($($rule:ident),*) => {
        #[derive(serde::Serialize, serde::Deserialize)]
        #[serde(rename_all = "snake_case")]
        enum BuiltIn {
            $($rule(crate::rules::$rule),)*
        }

        impl serde::Serialize for Optimizer {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                let unknown = || serde::ser::Error::custom("only a built-in rule has a name in serde: serialize its own config");
                None$(.or(self.config().map(BuiltIn::$rule)))*.ok_or_else(unknown)?.serialize(to)
            }
        }

        impl<'de> serde::Deserialize<'de> for Optimizer {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                Ok(match BuiltIn::deserialize(from)? {
                    $(BuiltIn::$rule(config) => config.into(),)*
                })
            }
        }
    };
}
#[cfg(feature = "serde")]
serde_for!(Sgd, Adam, Lion, Adafactor, Muon);
