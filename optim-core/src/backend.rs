//! The tensor traits: what a device or a tensor library implements to run these optimizers.
//!
//! Implement [`Backend`], [`Weights`], [`Gradients`] and the kernel of each optimizer that you
//! want. `W` and `G` are your weight and gradient types. A kernel is one fused update. It is given
//! finished scalars, and holds no counter, schedule or bias correction of its own. Lengths have been
//! checked before it runs, and it is never given an empty tensor. If it can fail, it should do so
//! before it writes.
//!
//! Scalars are f64. Decay rates come as `1 − β`, which keeps its digits in f32 where β would not.
//!
//! An option that changes what a kernel must compute is a [`Capability`]. A step that needs one is refused
//! unless the backend says that it has it, so no backend ignores an option that is newer than itself.

use core::borrow::BorrowMut;

use crate::rounding::Dice;
pub use crate::rounding::Noise;
pub use crate::rules::{
    AdafactorKernel, AdafactorScalars, AdamKernel, AdamScalars, MuonKernel, MuonScalars, SgdKernel,
    SgdScalars,
};
use crate::{DecayForm, Error, Optimizer, Shape};

/// A place where optimizer state lives and kernels run.
pub trait Backend {
    /// A flat array of optimizer state.
    type Buffer: ?Sized;
    /// What can go wrong here, which includes this crate's own refusals.
    type Error: From<Error>;

    /// Whether the backend clips by global norm itself, through [`clip`](Self::clip) and
    /// [`Gradients::add_to_joint_norm`], so that no norm has to reach the host.
    const CLIPS_ON_DEVICE: bool = false;

    /// The largest number that the kernels' arithmetic holds. A guarded step refuses a gradient that its
    /// scale, or SGD's rate, would take past this.
    const LARGEST_NUMBER: f64 = f64::MAX;

    /// Whether the kernels implement `capability`. Match those that you know, and say no to the rest.
    fn has_capability(&self, _capability: Capability) -> bool {
        false
    }

    /// The number of elements in `buffer`.
    fn buffer_len(&self, buffer: &Self::Buffer) -> usize;

    /// Moves on to this phase of a clipped step. Only a backend that clips on its device is asked.
    fn clip(&mut self, _phase: Clipping) -> Result<(), Self::Error> {
        Ok(())
    }
}

/// Something beyond the plain rules that a backend's kernels may implement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Capability {
    /// [`DecayForm::Coupled`], in [`Update::decay_form`].
    CoupledDecay,
    /// [`DecayForm::Cautious`], in [`Update::decay_form`].
    CautiousDecay,
    /// [`StateType::Q8`](crate::StateType::Q8), in [`Update::packed_state`].
    PackedState,
}

/// The phases of a step that is clipped on the device, in order.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Clipping {
    /// Start the joint norm at zero.
    Measure,
    /// Until `Done`, multiply every gradient by `min(1, this / joint norm)`. If that norm is not finite,
    /// write nothing.
    Apply(f64),
    /// Go back to plain steps.
    Done,
}

/// A backend that can update weights of type `W`.
pub trait Weights<W: ?Sized>: Backend {
    /// Refuses weights that do not fit `shape`.
    fn check_weights(&self, shape: Shape, weights: &W) -> Result<(), Self::Error>;
}

/// A backend that can read gradients of type `G`.
pub trait Gradients<G: ?Sized>: Backend {
    /// Refuses a gradient that does not fit `shape`.
    fn check_gradient(&self, shape: Shape, gradient: &G) -> Result<(), Self::Error>;

    /// The Euclidean norm, which must be finite exactly when every element is.
    ///
    /// Only the non-finite guard and clipping call it.
    fn gradient_norm(&mut self, shape: Shape, gradient: &G) -> Result<f64, Self::Error>;

    /// Takes a gradient into the joint norm. Only a backend that clips on its device is asked.
    fn add_to_joint_norm(&mut self, _shape: Shape, _gradient: &G) -> Result<(), Self::Error> {
        Ok(())
    }

    /// Makes sure of whatever this step's kernel could run out of, such as scratch memory.
    ///
    /// A whole-model step calls it for every tensor before it writes to any.
    fn prepare(&mut self, _optimizer: &Optimizer, _shape: Shape, _gradient: &G) -> Result<(), Self::Error> {
        Ok(())
    }
}

/// A backend with the kernels of all four optimizers.
pub trait Kernels<W: ?Sized, G: ?Sized>:
    SgdKernel<W, G> + AdamKernel<W, G> + AdafactorKernel<W, G> + MuonKernel<W, G>
{
}

impl<B, W: ?Sized, G: ?Sized> Kernels<W, G> for B where
    B: SgdKernel<W, G> + AdamKernel<W, G> + AdafactorKernel<W, G> + MuonKernel<W, G>
{
}

/// A backend that can make buffers, for [`State::new`](crate::State::new).
pub trait Allocate: Backend {
    /// A buffer that owns its memory.
    type Owned: BorrowMut<Self::Buffer>;

    /// A buffer of `len` zeros. `len` may be 0.
    fn zeros(&mut self, len: usize) -> Result<Self::Owned, Self::Error>;
}

/// A backend whose buffers can be saved and loaded.
pub trait Transfer: Allocate {
    /// The type of a buffer's elements.
    const PRECISION: Precision;

    /// Copies `buffer` into `bytes`, little-endian. `bytes` has exactly the right length.
    fn read(&mut self, buffer: &Self::Buffer, bytes: &mut [u8]) -> Result<(), Self::Error>;

    /// A new buffer from little-endian `bytes`, which need not be aligned.
    fn buffer_from(&mut self, bytes: &[u8]) -> Result<Self::Owned, Self::Error>;
}

/// A backend that can sum gradients, for accumulation and tied weights.
pub trait Accumulate<G: ?Sized>: Gradients<G> {
    /// `sum ← sum + scale·gradient`, or with `overwrite`, `sum ← scale·gradient`.
    fn accumulate(
        &mut self,
        shape: Shape,
        sum: &mut Self::Buffer,
        gradient: &G,
        scale: f64,
        overwrite: bool,
    ) -> Result<(), Self::Error>;
}

/// The floating-point type of optimizer state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Precision {
    /// For f32, bf16 and f16 weights.
    F32,
    /// For f64 weights.
    F64,
}

impl Precision {
    /// The size of one element.
    pub fn bytes(self) -> usize {
        match self {
            Self::F32 => 4,
            Self::F64 => 8,
        }
    }
}

/// The tensors of one kernel call.
#[derive(Debug)]
pub struct Operands<'a, W: ?Sized, G: ?Sized, Buffer: ?Sized> {
    /// The shape of the weights and of the gradient.
    pub shape: Shape,
    /// Updated in place.
    pub weights: &'a mut W,
    /// To be multiplied by [`Update::gradient_scale`] as it is read.
    pub gradient: &'a G,
    /// The two state buffers. Each kernel says what they hold, and an unused one is empty.
    pub state: [&'a mut Buffer; 2],
}

/// The scalars that every kernel shares. It ends with `w ← w − learning_rate·(u + weight_decay·w)`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Update {
    /// This step's rate.
    pub learning_rate: f64,
    /// The weight decay.
    pub weight_decay: f64,
    /// Where the decay enters. It is [`DecayForm::Decoupled`] unless the backend has another [`Capability`].
    pub decay_form: DecayForm,
    /// What to multiply the gradient by before any other use.
    pub gradient_scale: f64,
    /// The noise for rounding weights of 16 or 8 bits, or `None` to round to nearest.
    pub noise: Option<Noise>,
    /// Whether a weight or a moment that would overflow should stop at its type's largest finite value.
    /// Guarded steps ask for it.
    pub saturates: bool,
    /// Set if the state buffers hold blocks of bytes, which needs [`Capability::PackedState`].
    pub packed_state: Option<PackedState>,
}

impl Update {
    /// Known to be `None` without the feature, so that no code for blocks of state is linked.
    #[inline]
    pub(crate) fn packed(&self) -> Option<&PackedState> {
        self.packed_state.as_ref().filter(|_| cfg!(feature = "q8-state"))
    }

    /// For a pass that is no step, and rounds nothing.
    pub(crate) const NONE: Self = Self {
        learning_rate: 0.0,
        weight_decay: 0.0,
        decay_form: DecayForm::Decoupled,
        gradient_scale: 1.0,
        noise: None,
        saturates: false,
        packed_state: None,
    };
}

/// What a kernel needs for the blocks of [`StateType::Q8`](crate::StateType::Q8).
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct PackedState {
    /// For rounding each buffer, by the element's index in the tensor.
    pub noise: [Noise; 2],
    /// Where there are two moments, the first is held within this times the root of the second before the step.
    pub first_bound: f64,
}

impl PackedState {
    pub(crate) fn of(dice: Dice) -> Self {
        Self { noise: [2, 3].map(|stream| dice.for_moment(stream)), first_bound: f64::INFINITY }
    }
}

/// One step of a moving average: `average ← average − forget·average + gain·new`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Average {
    /// `1 − β`.
    pub forget: f64,
    /// The new value's weight. It equals `forget`, except for momentum in sum form, where it is 1.
    pub gain: f64,
    /// Set when `forget` is so small that an f32 average would stall if it were rounded to nearest. Round
    /// the new average stochastically, with [`Noise::fraction`] of the element's index in its buffer.
    pub noise: Option<Noise>,
}

/// Rounded to nearest, an f32 average ignores values within `2⁻²⁴ / (1 − β)` of itself: 0.4% at this rate.
const LEAST_RATE_TO_NEAREST: f64 = 1.0 / 65536.0;

impl Average {
    /// The step of the average `moment`, 0 or 1, in which the new value has this weight.
    #[inline]
    pub(crate) fn of_moment(moment: usize, weight: f64, dice: Dice) -> Self {
        let noise = (weight < LEAST_RATE_TO_NEAREST).then(|| dice.for_moment(moment));
        Self { forget: weight, gain: weight, noise }
    }

    /// The average after `new` has entered it.
    pub fn blend(self, average: f64, new: f64) -> f64 {
        (average - self.forget * average) + self.gain * new
    }
}
