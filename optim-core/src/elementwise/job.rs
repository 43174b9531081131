//! One step of any elementwise rule, with the rule's type erased, so that a backend needs one kernel for all.

use core::any::TypeId;
use core::marker::PhantomData;

use bytemuck::{Pod, cast_slice, cast_slice_mut, try_cast_slice, try_cast_slice_mut};
use fearless_simd::{Level, dispatch};
use half::{bf16, f16};

#[cfg(feature = "alloc")]
use super::formula::Formula;
use super::kernel::{self, Run};
use super::rule::Elementwise;
use super::writer::Writer;
use crate::error::Error;
use crate::noise::Noise;
use crate::simd::values::{HAS_VECTORS, Options, for_lanes};
use crate::simd::{Element, Processor, Real, split};
use crate::update::{MOST_SLOTS, Update};

/// The 16-bit elements that are converted on the stack at a time. Without `std` the stack may be tiny.
const PIECE: usize = if cfg!(feature = "std") { 256 } else { 16 };

/// One step of an elementwise rule on one tensor, whose state has the type `R`.
///
/// A backend either calls [`apply`](Self::apply) on slices, or translates the rule's `formula`.
pub struct Job<'a, R> {
    pub(crate) update: &'a Update,
    pub(crate) rule: &'a dyn Compiled,
    /// Whether a zero gradient changes nothing, so that a sparse gradient's other rows can be passed over.
    pub(crate) rests_at_zero: bool,
    pub(crate) precision: PhantomData<R>,
}

impl<R: Real> Job<'_, R> {
    /// The learning rate, the weight decay, the rounding and the rest that lies around the rule.
    pub fn update(&self) -> &Update {
        self.update
    }

    /// The rule as a computation graph.
    #[cfg(feature = "alloc")]
    pub fn formula(&self) -> Formula {
        self.rule.formula(false)
    }

    /// Takes the whole step for a stretch of elements: the gradient's scale, the rule, the weight decay and the
    /// rounding. Returns whether it skipped an element because of NaN or infinity.
    ///
    /// `offset` is the row-major index of the first element in its tensor. Each slice of `state` has the weights'
    /// length, or is empty where the slot has no buffer.
    pub fn apply<W: Element<Real = R>, G: Element<Real = R>>(
        &self,
        offset: usize,
        weights: &mut [W],
        gradient: &[G],
        state: [&mut [R]; MOST_SLOTS],
    ) -> Result<bool, Error> {
        Error::check_length("gradient", weights.len(), gradient.len())?;
        for buffer in state.iter().filter(|buffer| !buffer.is_empty()) {
            Error::check_length("optimizer state", weights.len(), buffer.len())?;
        }
        Ok(self.run(Processor::detect().level, Run { offset, weights, gradient, state }))
    }

    #[inline(always)]
    pub(crate) fn run<W: Element<Real = R>, G: Element<Real = R>>(
        &self,
        level: Level,
        mut run: Run<'_, W, G, R>,
    ) -> bool {
        let types = [TypeId::of::<W>(), TypeId::of::<G>()];
        let done = if HAS_VECTORS { self.rule.plain(level, self.update, types, run.cast()) } else { 0 };
        done < run.gradient.len() && self.run_carefully(level, run, done)
    }

    /// Steps the elements from `done` on.
    fn run_carefully<W: Element<Real = R>, G: Element<Real = R>>(
        &self,
        level: Level,
        mut run: Run<'_, W, G, R>,
        done: usize,
    ) -> bool {
        let (len, largest) = (run.gradient.len(), W::LARGEST_STORED.get());
        if const { size_of::<W>() == size_of::<R>() && size_of::<G>() == size_of::<R>() } {
            return self.rule.careful(level, self.update, largest, run.bytes(done..len));
        }
        let (mut rooms, mut has_skipped) = ([[R::default(); PIECE]; 2], false);
        for piece in split(done..len, PIECE) {
            let [weights, gradient] = rooms.each_mut().map(|room| &mut room[..piece.len()]);
            convert(level, &run.weights[piece.clone()], weights, None, 0);
            convert(level, &run.gradient[piece.clone()], gradient, None, 0);
            let Run { offset, state, .. } = run.bytes(piece.clone());
            let converted =
                Run { offset, weights: cast_slice_mut(weights), gradient: cast_slice(gradient), state };
            has_skipped |= self.rule.careful(level, self.update, largest, converted);
            convert(level, weights, &mut run.weights[piece], self.update.noise, offset);
        }
        has_skipped
    }
}

impl<R> core::fmt::Debug for Job<'_, R> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Job").field("update", self.update).finish_non_exhaustive()
    }
}

/// Rounds `source`, whose first element is the tensor's `offset`th, into `target`.
#[inline(never)]
fn convert<From: Element, To: Element<Real = From::Real>>(
    level: Level,
    source: &[From],
    target: &mut [To],
    noise: Option<Noise>,
    offset: usize,
) {
    dispatch!(level, simd => for_lanes!(@once simd, From::Real, 0, source.len(), lanes => {
        lanes.round(lanes.stream(source), target, noise, offset);
    }));
}

type Bytes<'a> = Run<'a, u8, u8, u8>;

impl<W: Element, G: Element, R: Real> Run<'_, W, G, R> {
    #[inline(always)]
    fn bytes(&mut self, range: core::ops::Range<usize>) -> Bytes<'_> {
        let state = self.state.each_mut().map(|buffer| {
            cast_slice_mut(if buffer.is_empty() { buffer } else { &mut buffer[range.clone()] })
        });
        let (weights, gradient) = (&mut self.weights[range.clone()], &self.gradient[range.clone()]);
        Run {
            offset: self.offset + range.start,
            weights: cast_slice_mut(weights),
            gradient: cast_slice(gradient),
            state,
        }
    }
}

impl<W: Pod, G: Pod, R: Pod> Run<'_, W, G, R> {
    /// The same memory, to or from bytes.
    #[inline(always)]
    fn cast<X: Pod, H: Pod, S: Pod>(&mut self) -> Run<'_, X, H, S> {
        let Self { offset, weights, gradient, state: [a, b, c, d] } = self;
        // `cast_slice` would link the text of its errors into a firmware.
        let cast = try_cast_slice_mut;
        match (try_cast_slice_mut(weights), try_cast_slice(gradient), [cast(a), cast(b), cast(c), cast(d)]) {
            (Ok(weights), Ok(gradient), [Ok(a), Ok(b), Ok(c), Ok(d)]) => {
                Run { offset: *offset, weights, gradient, state: [a, b, c, d] }
            }
            _ => unreachable!(),
        }
    }
}

/// A rule's kernels and its formula, with this step's scalars.
pub(crate) trait Compiled: Sync {
    /// [`kernel::plain`], if there is one for these options and these types of weights and gradient.
    fn plain(&self, level: Level, update: &Update, types: [TypeId; 2], run: Bytes<'_>) -> usize;
    /// [`kernel::careful`].
    fn careful(&self, level: Level, update: &Update, largest: f64, run: Bytes<'_>) -> bool;
    #[cfg(feature = "alloc")]
    fn formula(&self, is_unfused: bool) -> Formula;
}

/// The scalars of the rule `E`, for state of type `R`.
pub(crate) struct Scalars<E: Elementwise, R>(pub E::Scalars, pub PhantomData<R>);

impl<E: Elementwise, R: Real> Scalars<E, R> {
    #[inline(never)]
    fn plain_in<W: Element, G: Element<Real = W::Real>>(
        &self,
        level: Level,
        update: &Update,
        mut run: Bytes<'_>,
    ) -> usize {
        let (writer, run) = (Writer::new(update), &mut run);
        if !writer.is_plain() {
            return 0;
        }
        let (scalars, writer) = (&self.0, &writer);
        match update.has_usual_emas && kernel::has_usual_slots::<E, _>(&run.state) {
            true => {
                dispatch!(level, simd => kernel::plain::<_, E, _, W, G, true>(simd, *scalars, *writer, run.cast()))
            }
            false => {
                dispatch!(level, simd => kernel::plain::<_, E, _, W, G, false>(simd, *scalars, *writer, run.cast()))
            }
        }
    }
}

impl<E: Elementwise, R: Real> Compiled for Scalars<E, R> {
    fn plain(&self, level: Level, update: &Update, types: [TypeId; 2], run: Bytes<'_>) -> usize {
        macro_rules! pairs {
            ($(($weights:ty, $gradient:ty)),*) => {$(
                if types == [TypeId::of::<$weights>(), TypeId::of::<$gradient>()] {
                    return self.plain_in::<$weights, $gradient>(level, update, run);
                }
            )*};
        }
        if const { HAS_VECTORS } {
            pairs!((R, R));
        }
        if const { HAS_VECTORS && size_of::<R>() == 4 } {
            pairs!((bf16, f32), (bf16, bf16), (f16, f32), (f16, f16));
        }
        0
    }

    fn careful(&self, level: Level, update: &Update, largest: f64, mut run: Bytes<'_>) -> bool {
        let (writer, run) = (Writer::new(update), run.cast());
        dispatch!(level, simd => kernel::careful::<_, E, R>(simd, self.0, writer, R::of(largest), run))
    }

    #[cfg(feature = "alloc")]
    fn formula(&self, is_unfused: bool) -> Formula {
        Formula::trace::<E>(&self.0, is_unfused)
    }
}
