//! Norms that neither overflow nor vanish, and clipping by their joint one on the device.

use super::graph::{Graph, Value, sizes_of};
use super::{Composed, Operators};
use crate::Shape;
use crate::cpu::Real;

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

    /// Those of the whole stack.
    pub(super) fn squares(&self) -> Squares<Self> {
        self.reshaped([1, self.sizes[0] * self.sizes[1], self.sizes[2]]).normalized().1
    }

    pub(super) fn rms(&self) -> Self {
        let Squares { scale, sum } = self.squares();
        ((sum * (1.0 / self.len() as f64)).sqrt() * scale).at_most(R::GREATEST.get())
    }
}

impl<'g, O: Operators, R: Real> Graph<'g, O, R> {
    fn joint(&'g self) -> Option<Squares<Value<'g, O, R>>> {
        let Squares { scale, sum } = self.backend.joint.as_ref()?;
        Some(Squares { scale: self.read(scale, [1; 3]), sum: self.read(sum, [1; 3]) })
    }

    fn finish_squares(
        &self,
        Squares { scale, sum }: Squares<Value<'_, O, R>>,
    ) -> Result<Option<Squares<O::Tensor>>, O::Error> {
        let [scale, sum] = self.finish([Some(scale), Some(sum)])?;
        Ok(scale.zip(sum).map(|(scale, sum)| Squares { scale, sum }))
    }

    /// `gradient`, times what clipping asks for.
    pub(super) fn through_gate(&'g self, gradient: Value<'g, O, R>) -> Value<'g, O, R> {
        self.backend
            .gate
            .iter()
            .flatten()
            .fold(gradient, |gradient, factor| gradient * self.read(factor, [1; 3]))
    }

    /// `new`, or `old` if clipping has met a norm that is not finite.
    pub(super) fn unless_skipped(&'g self, new: Value<'g, O, R>, old: &Value<'g, O, R>) -> Value<'g, O, R> {
        match self.backend.gate.as_ref().and_then(|_| self.joint()) {
            Some(Squares { sum, .. }) => sum.where_less(R::GREATEST.get(), new, old),
            None => new,
        }
    }
}

impl<O: Operators, R: Real> Composed<O, R> {
    /// The joint norm of the latest clipped step's gradients, before their scale. This waits for the device.
    ///
    /// If it is not finite, that step changed no weight and no moment, though the host has counted it.
    pub fn joint_norm(&self) -> Result<Option<f64>, O::Error> {
        self.joint.as_ref().map(|joint| self.norm_on_host(joint)).transpose()
    }

    /// A gradient as the kernels see it while a step is being clipped, in its own type.
    pub fn clipped(&self, shape: Shape, gradient: &mut O::Tensor) -> Result<(), O::Error> {
        let (graph, format) = (Graph::on(self), self.operators.describe(gradient).1.unwrap_or(Self::FORMAT));
        let clipped = (!shape.is_empty())
            .then(|| graph.through_gate(graph.read(gradient, sizes_of(shape))).cast(format));
        let [clipped] = graph.finish([clipped])?;
        clipped.map_or(Ok(()), |clipped| self.operators.assign(gradient, clipped))
    }

    fn norm_on_host(&self, Squares { scale, sum }: &Squares<O::Tensor>) -> Result<f64, O::Error> {
        let [scale, sum] =
            [self.download(scale)?, self.download(sum)?].map(|values| values.iter().sum::<f64>());
        let norm = scale * libm::sqrt(sum);
        Ok(if sum.is_finite() { norm.min(f64::MAX) } else { norm })
    }

    pub(super) fn norm(&self, shape: Shape, gradient: &O::Tensor) -> Result<f64, O::Error> {
        if shape.is_empty() {
            return Ok(0.0);
        }
        let graph = Graph::on(self);
        let squares = graph.finish_squares(graph.read(gradient, sizes_of(shape)).squares())?;
        squares.map_or(Ok(0.0), |squares| self.norm_on_host(&squares))
    }

    /// The joint squares with one more gradient's.
    pub(super) fn joined(
        &self,
        shape: Shape,
        gradient: &O::Tensor,
    ) -> Result<Option<Squares<O::Tensor>>, O::Error> {
        if shape.is_empty() {
            return Ok(self.joint.clone());
        }
        let graph = Graph::on(self);
        let own = graph.read(gradient, sizes_of(shape)).squares();
        let Some(earlier) = graph.joint() else { return graph.finish_squares(own) };
        let scale = own.scale.at_least(&earlier.scale);
        let [one, other] = [own, earlier].map(|part| part.sum * (part.scale / &scale).squared());
        graph.finish_squares(Squares { scale, sum: one + other })
    }

    /// Two factors, since their product may be too small for the type.
    pub(super) fn gate_for(&self, limit: f64) -> Result<Option<[O::Tensor; 2]>, O::Error> {
        let graph = Graph::on(self);
        let Some(Squares { scale, sum }) = graph.joint() else { return Ok(None) };
        let (one, root) = (graph.zeros(1) + 1.0, sum.sqrt());
        let (inverse, limit) = (&one / scale, &one * limit.min(R::GREATEST.get()));
        let allowed = &limit * &inverse;
        let [first, second] = graph.finish(
            [inverse, limit / &root].map(|factor| Some(root.where_greater(&allowed, factor, &one))),
        )?;
        Ok(first.zip(second).map(Into::into))
    }
}
