//! Norms that neither overflow nor vanish, and clipping by their joint one on the device.

use alloc::vec::Vec;

use super::composed::Composed;
use super::graph::{Graph, Source, Value, sizes_of};
use super::library::Operators;
use super::pieces::cut;
use crate::shape::Shape;
use crate::simd::Real;

/// A sum of squares is `sum·scale²`.
#[derive(Clone, Copy)]
pub(super) struct Squares<'g> {
    pub scale: Value<'g>,
    pub sum: Value<'g>,
}

impl<'g> Value<'g> {
    /// Each matrix over a scale near its largest element, and its squares.
    pub(super) fn normalized(self) -> (Self, Squares<'g>) {
        let precision = self.graph.precision;
        // The inverse of the scale has to be a normal number too.
        let scale = self
            .abs()
            .max(2)
            .max(1)
            .at_least(precision.least_normal * 1e8)
            .at_most(precision.greatest * 1e-8);
        let scaled = self / scale;
        (scaled, Squares { scale, sum: scaled.squared().sum(2).sum(1) })
    }

    /// The squares of the whole stack.
    fn squares(self) -> Squares<'g> {
        self.reshaped([1, self.sizes[0] * self.sizes[1], self.sizes[2]]).normalized().1
    }

    /// `may_underflow` says that elements too small to be squared would not matter.
    pub(super) fn rms(self, may_underflow: bool) -> Self {
        let (plain, share) = (self.squared().total(), 1.0 / self.len() as f64);
        if may_underflow && plain.bounds().is_some() {
            return (plain * share).sqrt();
        }
        let Squares { scale, sum } = self.squares();
        ((sum * share).sqrt() * scale).at_most(self.graph.precision.greatest)
    }
}

/// The clip of one step: two factors on each gradient, since their product may be too small for the type, and the
/// joint sum of squares. Its buffer holds the factors, the squares' scale and sum, and then zeros.
#[derive(Clone, Copy)]
pub(super) struct Clip<'g> {
    pub factors: [Value<'g>; 2],
    pub sum: Value<'g>,
}

impl Graph {
    pub(super) fn clip(&self, buffer: Source) -> Clip<'_> {
        let all = self.read(buffer, 0, [1, 1, 8]);
        Clip { factors: [all.at(0), all.at(1)], sum: all.at(3) }
    }

    /// The squares of all `parts`, each of which starts with a scale and a sum.
    fn joined<'g>(&'g self, parts: &[Value<'g>]) -> Squares<'g> {
        match parts {
            [] => Squares { scale: self.number(self.precision.least_normal * 1e8), sum: self.number(0.0) },
            [only] => Squares { scale: only.at(0), sum: only.at(1) },
            [first, ..] => {
                let all = self.concatenated(parts.iter().copied()).reshaped([1, parts.len(), first.len()]);
                let scale = all.at(0).max(1);
                Squares { scale, sum: (all.at(1) * (all.at(0) / scale).squared()).sum(1) }
            }
        }
    }

    /// The scale and the sum of a gradient's squares, twice over, as a buffer of four.
    fn squares_of(&self, shape: Shape, gradient: Source, piece_len: usize) -> Value<'_> {
        let parts = cut(sizes_of(shape), 2, piece_len).into_iter().map(|piece| {
            let Squares { scale, sum } = self.read(gradient, piece.start, piece.sizes).squares();
            self.concatenated([scale, sum, scale, sum])
        });
        match parts.collect::<Vec<_>>()[..] {
            [only] => only,
            ref parts => {
                let Squares { scale, sum } = self.joined(parts);
                self.concatenated([scale, sum, scale, sum])
            }
        }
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
        let (graph, mut execution) = self.start();
        let ([first, second], gradient) =
            (graph.clip(execution.input(clip)).factors, execution.target(gradient));
        for piece in cut([1, 1, shape.len()], 2, self.operators.piece_len()) {
            let clipped = graph.read(gradient, piece.start, piece.sizes) * first * second;
            graph.write(piece.start, [(gradient, clipped.rounded(gradient.format, None))]);
        }
        execution.run(&graph)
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
        if shape.is_empty() {
            return Ok(0.0);
        }
        let (graph, mut execution) = self.start();
        let squares = graph.squares_of(shape, execution.input(gradient), self.operators.piece_len());
        self.norm_on_host(&execution.compute(squares)?)
    }

    pub(super) fn write_squares(
        &self,
        shape: Shape,
        gradient: &O::Tensor,
        squares: &mut O::Tensor,
    ) -> Result<(), O::Error> {
        let (graph, mut execution) = self.start();
        let value = graph.squares_of(shape, execution.input(gradient), self.operators.piece_len());
        graph.write(0, [(execution.target(squares), value)]);
        execution.run(&graph)
    }

    pub(super) fn join_squares(
        &self,
        clip: &mut O::Tensor,
        squares: &[&O::Tensor],
        max_norm: f64,
    ) -> Result<(), O::Error> {
        let (graph, mut execution) = self.start();
        let parts: Vec<_> =
            squares.iter().map(|each| graph.read(execution.input(each), 0, [1, 1, 4])).collect();
        let Squares { scale, sum } = graph.joined(&parts);
        let (one, limit) = (graph.number(1.0), graph.number(max_norm.min(R::GREATEST.get())));
        let (root, inverse) = (sum.sqrt(), one / scale);
        let allowed = limit * inverse;
        let [first, second] = [inverse, limit / root].map(|factor| root.where_greater(allowed, factor, one));
        let value = graph.concatenated([first, second, scale, sum, graph.filled(0.0, [1, 1, 4])]);
        graph.write(0, [(execution.target(clip), value)]);
        execution.run(&graph)
    }
}
