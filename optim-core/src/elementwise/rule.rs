//! The trait of an elementwise rule.

use core::fmt::Debug;

use super::clock::Clock;
use super::math::Math;
use crate::beta::EmaDecay;
use crate::state_type::StateType;
use crate::update::DecayForm;

/// An update rule in which each weight's step depends only on its own gradient and state.
///
/// The type is the rule's config, of at most 128 bytes. It gives the direction `u`, and a step is then
/// `w ← w − lr·(u + λ·w)`. An element whose gradient, new state or new weight is not finite is skipped.
///
/// ```
/// use optim_core::elementwise::{Clock, Elementwise, Ema, Math, Slot};
/// use optim_core::{Cpu, HalfLife, Optimizer, Shape, State, Step};
///
/// #[derive(Clone, Copy, Debug, PartialEq)]
/// struct Signum(HalfLife);
///
/// impl Elementwise for Signum {
///     const NAME: &'static str = "signum";
///     const SLOTS: &'static [Slot] = &[Slot::signed("exp_avg")];
///     type Scalars = Ema;
///
///     fn scalars(&self, clock: &mut Clock) -> Ema {
///         clock.ema(0, self.0)
///     }
///
///     #[inline(always)]
///     fn direction<V: Math>(momentum: &Ema, _weight: V, gradient: V, state: &mut [V]) -> V {
///         state[0] = momentum.update(state[0], gradient);
///         state[0].sign()
///     }
/// }
///
/// let (signum, mut weights, mut memory) = (Optimizer::from(Signum(HalfLife::new(100.0)?)), [1.0_f32; 2], [0.0; 2]);
/// let mut state = State::in_memory(signum, Shape::vector(2)?, &mut memory)?;
/// signum.step(&mut Cpu::new(), &mut state, &mut weights, &[3.0_f32, -0.1], Step::new(0.5, 8)?)?;
/// assert_eq!(weights, [0.5, 1.5]);
/// # Ok::<(), optim_core::Error>(())
/// ```
pub trait Elementwise: Copy + Debug + PartialEq + Send + Sync + 'static {
    /// The rule's name. Saved state loads only into a rule of the same name.
    const NAME: &'static str;
    /// Up to four buffers of state. Each has the weights' shape, and starts at zero.
    const SLOTS: &'static [Slot];
    /// The numbers that all elements of one step share.
    type Scalars: Copy + Sync;

    /// Works out one step's scalars on the host, in f64: each β, bias corrections and the like.
    fn scalars(&self, clock: &mut Clock) -> Self::Scalars;

    /// Updates `state`, which has a value for each slot, and returns the direction `u`.
    ///
    /// The gradient has been scaled and clipped. With `#[inline(always)]`, this is compiled into the vector
    /// kernel of each instruction set.
    fn direction<V: Math>(scalars: &Self::Scalars, weight: V, gradient: V, state: &mut [V]) -> V;

    /// Whether this config stores `slot`. One that it does not is zero in every step, and takes no memory.
    fn stores(&self, _slot: usize) -> bool {
        true
    }

    /// The decays for [`Recipe::rescale`](crate::Recipe::rescale): one that keeps its β at another batch size, as
    /// Adam's first moment does, and one that keeps its half-life.
    fn decays(&mut self) -> [Option<&mut EmaDecay>; 2] {
        [None, None]
    }

    /// The options in this config, if it has fields for them. Otherwise the `Optimizer` around it keeps them.
    #[doc(hidden)]
    fn options(&mut self) -> Option<OptionsMut<'_>> {
        None
    }

    /// What sets SGD apart from the other rules.
    #[doc(hidden)]
    fn descent(&self) -> Option<Descent> {
        None
    }
}

/// One named buffer of a rule's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    pub(crate) name: &'static str,
    pub(crate) is_signed: bool,
}

impl Slot {
    /// State of either sign, such as a first moment.
    pub const fn signed(name: &'static str) -> Self {
        Self { name, is_signed: true }
    }

    /// State that is never negative, such as a second moment. In 8 bits it has twice the range, and is never
    /// rounded to zero.
    pub const fn non_negative(name: &'static str) -> Self {
        Self { name, is_signed: false }
    }

    /// The name under which it is saved.
    pub fn name(self) -> &'static str {
        self.name
    }
}

/// The options that every rule has.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Options {
    pub weight_decay: f64,
    pub decay_form: DecayForm,
    pub state_type: StateType,
}

/// A config's fields for the weight decay, its form, and the type of the state if it has a choice.
#[derive(Debug)]
pub struct OptionsMut<'a>(
    pub(crate) &'a mut f64,
    pub(crate) &'a mut DecayForm,
    pub(crate) Option<&'a mut StateType>,
);

impl OptionsMut<'_> {
    #[inline]
    pub(crate) fn get(self) -> Options {
        Options {
            weight_decay: *self.0,
            decay_form: *self.1,
            state_type: self.2.copied().unwrap_or_default(),
        }
    }

    pub(crate) fn set(self, options: Options) {
        (*self.0, *self.1) = (options.weight_decay, options.decay_form);
        self.2.into_iter().for_each(|state_type| *state_type = options.state_type);
    }
}

/// A rule whose step is in proportion to the gradient, and so can overflow with it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Descent {
    /// A zero gradient changes nothing.
    Plain,
    /// With momentum that is a sum of gradients.
    Sum,
    /// With momentum that is their average.
    Average,
}
