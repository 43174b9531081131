//! Norms that neither overflow nor vanish, and clipping by their joint one on the device.

use alloc::vec::Vec;

use super::composed::Composed;
use super::graph::{Graph, Value, sizes_of};
use super::library::Operators;
use crate::shape::Shape;
use crate::simd::Real;

/// A tensor to write, and its new value.
type Assignment<'t, 'g, O, R> = (Option<&'t mut <O as Operators>::Tensor>, Option<Value<'g, O, R>>);

/// A sum of squares is `sum·scale²`.
#[derive(Clone)]
pub(super) struct Squares<T> {
    pub scale: T,
    pub sum: T,
}

impl<'g, O: Operators, R: Real> Value<'g, O, R> {
    /// Each matrix over a scale near its largest element, and its squares.
    pub(super) fn normalized(&self) -> (Self, Squares<Self>) {
        // The inverse of the scale has to be a normal number too.
        let scale =
            self.abs().max(2).max(1).at_least(R::LEAST_NORMAL.get() * 1e8).at_most(R::GREATEST.get() * 1e-8);
        let scaled = self / &scale;
        let sum = scaled.squared().sum(2).sum(1);
        (scaled, Squares { scale, sum })
    }

    /// The squares of the whole stack.
    pub(super) fn squares(&self) -> Squares<Self> {
        self.reshaped([1, self.sizes[0] * self.sizes[1], self.sizes[2]]).normalized().1
    }

    pub(super) fn rms(&self) -> Self {
        let Squares { scale, sum } = self.squares();
        ((sum * (1.0 / self.len() as f64)).sqrt() * scale).at_most(R::GREATEST.get())
    }
}

/// The clip of one step: two factors on each gradient, since their product may be too small for the type, and the
/// joint squares. Its buffer holds these four, and then zeros.
pub(super) struct Clip<'g, O: Operators, R> {
    pub factors: [Value<'g, O, R>; 2],
    pub joint: Squares<Value<'g, O, R>>,
}

impl<'g, O: Operators, R: Real> Graph<'g, O, R> {
    pub(super) fn clip(&'g self, buffer: &O::Tensor) -> Clip<'g, O, R> {
        let all = self.read(buffer, [1, 1, 8]);
        Clip { factors: [all.at(0), all.at(1)], joint: Squares { scale: all.at(2), sum: all.at(3) } }
    }

    /// The scale and the sum of a gradient's squares, twice over, as a buffer of four.
    fn squares_of(&'g self, shape: Shape, gradient: &O::Tensor) -> Value<'g, O, R> {
        let Squares { scale, sum } = match shape.is_empty() {
            true => Squares { scale: self.number(R::LEAST_NORMAL.get() * 1e8), sum: self.zeros(1) },
            false => self.read(gradient, sizes_of(shape)).squares(),
        };
        self.concatenated(&[scale.clone(), sum.clone(), scale, sum])
    }
}

impl<O: Operators, R: Real> Composed<O, R> {
    /// Scales a gradient, in its own type, by what [`write_clip`](crate::backend::Backend::write_clip) wrote.
    pub fn apply_clip(
        &self,
        clip: &O::Tensor,
        shape: Shape,
        gradient: &mut O::Tensor,
    ) -> Result<(), O::Error> {
        let (graph, format) = (Graph::on(self), self.operators.describe(gradient).1.unwrap_or(Self::FORMAT));
        let [first, second] = graph.clip(clip).factors;
        let clipped = (!shape.is_empty())
            .then(|| (graph.read(gradient, sizes_of(shape)) * first * second).cast(format));
        self.assign_all(&graph, [(Some(gradient), clipped)])
    }

    /// Waits for the norm of the squares that stand at places 2 and 3 of `buffer`.
    pub(super) fn norm_on_host(&self, buffer: &O::Tensor) -> Result<f64, O::Error> {
        let [_, _, scale, sum, ..] = self.download(buffer)?[..] else {
            return Err(crate::error::Error::Unreadable.into());
        };
        let norm = scale * libm::sqrt(sum);
        Ok(if sum.is_finite() { norm.min(f64::MAX) } else { norm })
    }

    pub(super) fn norm(&self, shape: Shape, gradient: &O::Tensor) -> Result<f64, O::Error> {
        let graph = Graph::on(self);
        let [squares] = graph.finish([(!shape.is_empty()).then(|| graph.squares_of(shape, gradient))])?;
        squares.map_or(Ok(0.0), |squares| self.norm_on_host(&squares))
    }

    pub(super) fn write_squares(
        &self,
        shape: Shape,
        gradient: &O::Tensor,
        squares: &mut O::Tensor,
    ) -> Result<(), O::Error> {
        let graph = Graph::on(self);
        self.assign_all(&graph, [(Some(squares), Some(graph.squares_of(shape, gradient)))])
    }

    pub(super) fn join_squares(
        &self,
        clip: &mut O::Tensor,
        squares: &[&O::Tensor],
        max_norm: f64,
    ) -> Result<(), O::Error> {
        let graph = Graph::on(self);
        let one = graph.number(1.0);
        let mut parts: Vec<_> = squares.iter().map(|squares| graph.read(squares, [1, 1, 4])).collect();
        if parts.is_empty() {
            parts.push(graph.zeros(4) + R::LEAST_NORMAL.get() * 1e8);
        }
        let all = graph.concatenated(&parts).reshaped([1, parts.len(), 4]);
        let scale = all.at(0).max(1);
        let sum = (all.at(1) * (all.at(0) / &scale).squared()).sum(1);
        let (root, inverse, limit) = (sum.sqrt(), &one / &scale, &one * max_norm.min(R::GREATEST.get()));
        let allowed = &limit * &inverse;
        let [first, second] =
            [inverse, limit / &root].map(|factor| root.where_greater(&allowed, factor, &one));
        self.assign_all(
            &graph,
            [(Some(clip), Some(graph.concatenated(&[first, second, scale, sum, graph.zeros(4)])))],
        )
    }

    /// Gives each target its value, once all have been computed.
    pub(super) fn assign_all<const N: usize>(
        &self,
        graph: &Graph<'_, O, R>,
        pairs: [Assignment<'_, '_, O, R>; N],
    ) -> Result<(), O::Error> {
        let mut targets = Vec::new();
        let values = graph.finish(pairs.map(|(target, value)| {
            targets.push(target);
            value
        }))?;
        let mut pairs = targets.into_iter().zip(values).filter_map(|(target, value)| target.zip(value));
        pairs.try_for_each(|(target, value)| self.operators.assign(target, value))
    }
}
