//! The CPU's fused kernel for any elementwise rule: one pass over the weights, the gradient and the state.

use core::ops::{Add, Div, Mul, Sub};

use fearless_simd::prelude::*;

use super::blend::{Blend, in_range};
use super::math::{Math, sealed::Averaging};
use super::rule::Elementwise;
use super::writer::Writer;
use crate::simd::element::MOST_LANES;
use crate::simd::values::{Mask, Options, Place, Values, flush_subnormal, for_lanes, has_plain_copy};
use crate::simd::{Element, Real};
use crate::update::{Ema, MOST_SLOTS};

/// One stretch of each of a kernel's tensors. A slot that is not stored is empty.
pub(crate) struct Run<'a, W, G, R> {
    /// The index of the first element in the whole tensor, on which the rounding noise depends.
    pub offset: usize,
    pub weights: &'a mut [W],
    pub gradient: &'a [G],
    pub state: [&'a mut [R]; MOST_SLOTS],
}

/// A vector as a rule's [`Math`].
#[derive(Clone, Copy)]
struct Lanes<R: Real, S: Simd> {
    values: Values<R, S>,
    /// The index of the first lane in the tensor.
    index: usize,
    saturates: bool,
    /// These two are known at compile time, and each saves a few instructions.
    is_usual: bool,
    is_flushed: bool,
}

impl<R: Real, S: Simd> Lanes<R, S> {
    #[inline(always)]
    fn with(self, values: Values<R, S>) -> Self {
        Self { values, is_flushed: false, ..self }
    }
}

macro_rules! operators {
    ($($operator:ident::$method:ident),*) => {$(
        impl<R: Real, S: Simd> $operator for Lanes<R, S> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                self.with(self.values.$method(other.values))
            }
        }

        impl<R: Real, S: Simd> $operator<f64> for Lanes<R, S> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: f64) -> Self {
                self.$method(self.full_like(other))
            }
        }
    )*};
}
operators!(Add::add, Sub::sub, Mul::mul, Div::div);

impl<R: Real, S: Simd> Math for Lanes<R, S> {
    type Mask = Mask<R, S>;

    #[inline(always)]
    fn full_like(self, value: f64) -> Self {
        self.with(Values::<R, S>::splat(self.values.token(), R::of(value)))
    }

    #[inline(always)]
    fn abs(self) -> Self {
        self.with(self.values.abs())
    }

    #[inline(always)]
    fn sqrt(self) -> Self {
        self.with(self.values.sqrt())
    }

    #[inline(always)]
    fn min(self, other: Self) -> Self {
        self.with(self.values.min(other.values))
    }

    #[inline(always)]
    fn max(self, other: Self) -> Self {
        self.with(self.values.max(other.values))
    }

    #[inline(always)]
    fn less_than(self, other: Self) -> Self::Mask {
        self.values.simd_lt(other.values)
    }

    #[inline(always)]
    fn select(mask: Self::Mask, then: Self, otherwise: Self) -> Self {
        then.with(mask.select(then.values, otherwise.values))
    }

    #[inline(always)]
    fn may_be_set(mask: Self::Mask) -> bool {
        mask.any_true()
    }
}

impl<R: Real, S: Simd> Averaging for Lanes<R, S> {
    #[inline(always)]
    fn decayed_plus(self, ema: &Ema, gained: Self) -> Self {
        if self.is_usual {
            return self.with(self.values + (gained.values - self.values * R::of(ema.one_minus_beta)));
        }
        self.with(Blend::<R>::new(ema, false).add::<S>(self.values, gained.values, self.index))
    }

    #[inline(always)]
    fn in_range(self) -> Self {
        Self { is_flushed: true, ..self.with(in_range::<R, S>(self.values, self.saturates)) }
    }

    #[inline(always)]
    fn with_skips_made_up(self, _: usize) -> Self {
        self
    }

    #[inline(always)]
    fn is_usual(&self) -> bool {
        self.is_usual
    }
}

/// Whether exactly the first two slots are stored, or all of a rule that has fewer. With usual moving averages,
/// that is `USUAL`: a copy of the loop with no test or bounds check for each slot.
pub(crate) fn has_usual_slots<E: Elementwise, T>(state: &[&mut [T]; MOST_SLOTS]) -> bool {
    state.iter().enumerate().all(|(slot, buffer)| buffer.is_empty() != (slot < E::SLOTS.len().min(2)))
}

/// Runs the body for each slot of the rule `E` that is stored. It is unrolled, so that the state stays in registers.
macro_rules! for_slots {
    ($buffers:ident, $slot:ident => $body:expr) => {
        for_slots!(@each $buffers, $slot => $body; 0, 1, 2, 3)
    };
    (@each $buffers:ident, $slot:ident => $body:expr; $($number:literal),*) => {$(
        if const { $number < E::SLOTS.len() } && if USUAL { $number < 2 } else { !$buffers[$number].is_empty() } {
            let $slot = $number;
            $body;
        }
    )*};
}

/// The new weights and state of one vector, before anything is stored.
struct Stepped<R: Real, S: Simd> {
    old: Values<R, S>,
    new: Values<R, S>,
    gradient: Values<R, S>,
    state: [Lanes<R, S>; MOST_SLOTS],
}

#[inline(always)]
fn compute<
    S: Simd,
    E: Elementwise,
    R: Real,
    W: Element<Real = R>,
    G: Element<Real = R>,
    const USUAL: bool,
>(
    lanes: Place<S>,
    scalars: &E::Scalars,
    writer: Writer<R>,
    largest: R,
    Run { offset, weights, gradient, state: buffers }: &Run<'_, W, G, R>,
) -> Stepped<R, S> {
    let old = lanes.stream(weights);
    let gradient = writer.with_coupled_decay::<S>(writer.scaled::<S>(lanes.stream(gradient)), old);
    let weight = Lanes::<R, S> {
        values: old,
        index: offset + lanes.start,
        saturates: writer.saturates,
        is_usual: USUAL,
        is_flushed: false,
    };
    let mut state = [weight.full_like(0.0); MOST_SLOTS];
    for_slots!(buffers, slot => state[slot] = weight.with(lanes.stream(buffers[slot])));
    let direction = E::direction(scalars, weight, weight.with(gradient), &mut state[..E::SLOTS.len()]);
    Stepped { old, new: writer.moved::<S>(old, direction.values, largest), gradient, state }
}

/// Steps whole vectors with no option in use, up to the first that may hold a number which is not finite.
/// Returns the count of elements that it has stepped.
#[inline(always)]
pub(crate) fn plain<
    S: Simd,
    E: Elementwise,
    R: Real,
    W: Element<Real = R>,
    G: Element<Real = R>,
    const USUAL: bool,
>(
    simd: S,
    scalars: E::Scalars,
    writer: Writer<R>,
    Run { offset, weights, gradient, mut state }: Run<'_, W, G, R>,
) -> usize {
    if const { !has_plain_copy::<S>() } {
        return 0;
    }
    let (writer, len, mut start) = (writer.into_plain(), gradient.len(), 0);
    for_slots!(state, slot => state[slot] = &mut core::mem::take(&mut state[slot])[..len]);
    let mut run = Run { offset, weights: &mut weights[..len], gradient, state };
    while len - start >= R::LANES {
        let lanes = Place::new(simd, start, R::LANES);
        let Stepped { new, gradient: mut sum, state, .. } =
            compute::<S, E, R, W, G, USUAL>(lanes, &scalars, writer, W::LARGEST_STORED, &run);
        let buffers = &mut run.state;
        // Zero times the sum is NaN if any term is not finite. It goes into the limit, which need not wait for `new`.
        for_slots!(buffers, slot => sum += state[slot].values);
        if !new.abs().simd_le(sum * R::default() + W::LARGEST_STORED).all_true() {
            break;
        }
        for_slots!(buffers, slot => {
            let Lanes { values, is_flushed, .. } = state[slot];
            lanes.store(if is_flushed { values } else { flushed::<R, S>(values) }, buffers[slot]);
        });
        lanes.round(new, run.weights, writer.noise, offset);
        start += R::LANES;
    }
    start
}

/// Steps any run under any options, and leaves each element alone whose gradient, new state or new weight is not
/// finite. Returns whether there was one. The weights will be stored in a type that holds up to `largest`.
#[inline(always)]
pub(crate) fn careful<S: Simd, E: Elementwise, R: Real>(
    simd: S,
    scalars: E::Scalars,
    writer: Writer<R>,
    largest: R,
    mut run: Run<'_, R, R, R>,
) -> bool {
    const USUAL: bool = false;
    let (zero, len, mut has_skipped) = (R::default(), run.gradient.len(), false);
    for_lanes!(@once simd, R, 0, len, lanes => {
        let Stepped { old, mut new, gradient, mut state } = compute::<S, E, R, R, R, USUAL>(lanes, &scalars, writer, largest, &run);
        let (buffers, mut probe) = (&mut run.state, gradient * zero + new);
        for_slots!(buffers, slot => probe += state[slot].values * zero);
        let is_finite = probe.abs().simd_le(largest);
        if !is_finite.all_true() {
            new = is_finite.select(new, old);
            for_slots!(buffers, slot => state[slot].values = is_finite.select(state[slot].values, lanes.load(buffers[slot])));
            // Neither the padding counts, nor a weight that came in infinite, such as an attention mask's.
            let zeros = Values::<R, S>::splat(simd, zero);
            let inside = Place::new(simd, 0, R::LANES.min(len - lanes.start)).load(&[R::of(1.0); MOST_LANES]);
            let counted = (gradient * zero).simd_le(zero).select(old.abs().simd_le(largest).select(inside, zeros), inside);
            has_skipped |= is_finite.select(zeros, counted).simd_gt(zero).any_true();
        }
        for_slots!(buffers, slot => lanes.store(flushed::<R, S>(state[slot].values), buffers[slot]));
        lanes.store(new, run.weights);
    });
    has_skipped
}

#[inline(always)]
fn flushed<R: Real, S: Simd>(value: Values<R, S>) -> Values<R, S> {
    flush_subnormal::<R, S>(value, value.abs())
}
