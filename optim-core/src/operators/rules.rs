//! The four kernels. Each keeps the limits at the ends of the range that the CPU's does.

use super::graph::{Graph, Value, sizes_of};
use super::{Composed, Format, Operators};
use crate::backend::{
    AdafactorKernel, AdafactorScalars, AdamKernel, AdamScalars, Average, MuonKernel, MuonScalars, Operands,
    SgdKernel, SgdScalars, Update,
};
use crate::cpu::Real;
use crate::{DecayForm, Shape, bf16, f16};

type Tensors<'a, T> = Operands<'a, T, T, Option<T>>;

/// What a rule starts from.
struct Inputs<'g, O: Operators, R> {
    update: &'g Update,
    weights: Value<'g, O, R>,
    /// Scaled, clipped, and with any coupled decay.
    gradient: Value<'g, O, R>,
    state: &'g [Option<O::Tensor>; 2],
}

/// The direction u, and the new buffers.
type Outputs<'g, O, R> = (Value<'g, O, R>, [Option<Value<'g, O, R>>; 2]);

impl<O: Operators, R: Real> Value<'_, O, R> {
    fn saturated(self, update: &Update) -> Self {
        if update.saturates { self.clipped(R::GREATEST.get()) } else { self }
    }

    fn scaled(self, factor: f64) -> Self {
        if factor == 1.0 { self } else { self * factor }
    }

    /// Infinity stays: an unguarded step must not hide it.
    fn clipped_if_finite(&self, limit: f64) -> Self {
        self.abs().where_greater(R::GREATEST.get(), self, &self.clipped(limit))
    }

    fn without_subnormals(&self) -> Self {
        self.abs().where_less(R::LEAST_NORMAL.get(), 0.0, self)
    }

    /// This average after a step, given the new value already multiplied by the gain.
    fn with_gained(&self, gained: Self, average: Average) -> Self {
        if average.forget >= 0.5 {
            return self * (1.0 - average.forget) + gained;
        }
        let change = gained - self * average.forget;
        let sum = self + &change;
        match average.noise.filter(|_| Composed::<O, R>::FORMAT == Format::F32) {
            Some(noise) => sum.or_neighbour(&(change - (&sum - self)), Format::F32, noise),
            None => sum,
        }
    }

    fn blended(&self, new: &Self, average: Average, update: &Update) -> Self {
        self.with_gained(new.clone().scaled(average.gain), average).saturated(update)
    }
}

impl<'g, O: Operators, R: Real> Inputs<'g, O, R> {
    fn buffer(&self, which: usize, sizes: [usize; 3]) -> Value<'g, O, R> {
        let graph = self.gradient.graph;
        self.state[which].as_ref().map_or_else(|| graph.zeros(1), |buffer| graph.read(buffer, sizes))
    }

    /// What momentum points to, and the new momentum.
    fn momentum(&self, average: Average, nesterov: bool) -> [Value<'g, O, R>; 2] {
        let Self { gradient, update, .. } = self;
        let m = self.buffer(0, gradient.sizes).blended(gradient, average, update).without_subnormals();
        [
            if nesterov {
                m.blended(gradient, Average { noise: None, ..average }, update)
            } else {
                m.clone()
            },
            m,
        ]
    }

    fn sgd(&self, scalars: &SgdScalars) -> Outputs<'g, O, R> {
        let Some(average) = scalars.momentum else { return (self.gradient.clone(), [None, None]) };
        let [direction, m] = self.momentum(average, scalars.nesterov);
        (direction, [Some(m), None])
    }

    fn adam(&self, scalars: &AdamScalars) -> Outputs<'g, O, R> {
        let (g, least) =
            (self.gradient.clipped_if_finite(R::GREATEST_ROOT.get() / 2.0), R::LEAST_NORMAL.get());
        let (mut size, mut first) = (g.abs(), None);
        if let Some(average) = scalars.first_moment {
            let old = self.buffer(0, g.sizes);
            (size, first) =
                (size + old.abs(), Some(old.blended(&g, average, self.update).without_subnormals()));
        }
        // `AdamKernel` says why v is kept in step with m at both ends of its range.
        let gained = (&g * scalars.second_moment.gain * &g).at_least(&size.at_most(least));
        let v = self.buffer(1, g.sizes).with_gained(gained, scalars.second_moment);
        let root = v.sqrt() + (scalars.epsilon / scalars.root_correction).max(least);
        let direction =
            first.as_ref().unwrap_or(&g) / root * (scalars.first_correction / scalars.root_correction);
        (direction, [first, Some(v.where_less(least, 0.0, &v))])
    }

    fn adafactor(&self, scalars: &AdafactorScalars, shape: Shape) -> Outputs<'g, O, R> {
        let AdafactorScalars { second_moment, epsilon, .. } = *scalars;
        let g = self.gradient.clipped_if_finite(scalars.gradient_limit(shape, R::GREATEST.get()));
        let averaged = |which: usize, new: Value<'g, O, R>| {
            self.buffer(which, new.sizes)
                .with_gained((new + epsilon) * second_moment.gain, second_moment)
                .at_least(epsilon)
        };
        let squares = g.squared();
        let (mut direction, state) = if scalars.factored {
            let (rows, columns) = (averaged(0, squares.mean(2)), averaged(1, squares.mean(1)));
            let direction = &g / rows.sqrt() * (rows.mean(1).sqrt() / columns.sqrt());
            (direction.saturated(self.update), [Some(rows), Some(columns)])
        } else {
            let v = averaged(1, squares);
            (&g / v.sqrt(), [None, Some(v)])
        };
        if scalars.clips_update {
            direction = &direction / direction.rms().at_least(1.0);
        }
        if let Some(least) = scalars.least_weight_rms {
            direction = direction * self.weights.rms().at_least(least);
        }
        (direction, state)
    }

    fn muon(&self, scalars: &MuonScalars) -> Outputs<'g, O, R> {
        let ([x, m], [a, b, c]) = (self.momentum(scalars.momentum, scalars.nesterov), scalars.coefficients);
        let (x, squares) = x.normalized();
        let x = x / (squares.sum.sqrt() + (m.graph.zeros(1) + scalars.epsilon) / squares.scale);
        let is_tall = x.sizes[1] > x.sizes[2];
        let turned = |x: Value<'g, O, R>| if is_tall { x.transposed() } else { x };
        let orthogonal = (0..scalars.iterations).fold(turned(x), |x, _| {
            let gram = x.times(&x.transposed());
            (&gram * b + gram.times(&gram) * c).times(&x) + x * a
        });
        (turned(orthogonal).scaled(scalars.direction_scale), [Some(m), None])
    }

    /// `w − lr·(direction + weight_decay·w)`, for weights of `format`.
    fn moved(&self, direction: Value<'g, O, R>, format: Format) -> Value<'g, O, R> {
        let Self { update, weights: old, .. } = self;
        // Held finite before each sum and product that could make NaN of an infinity.
        let mut whole = direction.saturated(update);
        if update.weight_decay != 0.0 && update.decay_form != DecayForm::Coupled {
            let mut decay = old * update.weight_decay;
            if update.decay_form == DecayForm::Cautious {
                // By w's sign alone, as u·w could underflow to zero.
                decay = old.where_less(0.0, &whole * -1.0, &whole).where_less(0.0, 0.0, &decay);
            }
            whole = (whole + decay).saturated(update);
        }
        let new = old - whole * update.learning_rate;
        let largest = match format {
            Format::Bf16 => bf16::MAX.to_f64_const(),
            Format::F16 => f16::MAX.to_f64_const(),
            Format::F32 | Format::F64 => R::GREATEST.get(),
        };
        // A weight that came in infinite is not passed off as a number.
        if update.saturates { old.abs().where_greater(largest, &new, &new.clipped(largest)) } else { new }
    }
}

impl<O: Operators, R: Real> Composed<O, R> {
    /// Writes nothing until all is computed.
    fn step(
        &self,
        Operands { shape, weights, gradient, state }: Tensors<'_, O::Tensor>,
        update: &Update,
        rule: impl for<'g> FnOnce(&Inputs<'g, O, R>) -> Outputs<'g, O, R>,
    ) -> Result<(), O::Error> {
        let (graph, sizes, format) =
            (Graph::on(self), sizes_of(shape), self.operators.describe(weights).1.unwrap_or(Self::FORMAT));
        let (old, buffers) = (graph.read(weights, sizes), [state[0].clone(), state[1].clone()]);
        // In two parts if it is too small for the type.
        let scale = update.gradient_scale;
        let first = if scale < R::LEAST_NORMAL.get() { libm::sqrt(scale) } else { 1.0 };
        let mut seen = graph
            .through_gate(graph.read(gradient, sizes))
            .scaled(first)
            .scaled(if first == 1.0 { scale } else { first });
        if update.weight_decay != 0.0 && update.decay_form == DecayForm::Coupled {
            seen = (seen + &old * update.weight_decay).saturated(update);
        }
        let inputs = Inputs { update, weights: old, gradient: seen, state: &buffers };
        let (direction, [first, second]) = rule(&inputs);
        let new = graph
            .unless_skipped(inputs.moved(direction, format), &inputs.weights)
            .rounded(format, update.noise);
        let [first, second] = [(0, first), (1, second)].map(|(which, new)| {
            new.map(|new| graph.unless_skipped(new.clone(), &inputs.buffer(which, new.sizes)).flat())
        });
        let results = graph.finish([first, second, Some(new)])?;
        let [first, second] = state.map(Option::as_mut);
        let mut pairs = [first, second, Some(weights)]
            .into_iter()
            .zip(results)
            .filter_map(|(target, value)| target.zip(value));
        pairs.try_for_each(|(target, value)| self.operators.assign(target, value))
    }
}

macro_rules! kernel {
    ($kernel_trait:ident :: $kernel:ident ($scalars:ident) $(, $shape:ident)?) => {
        impl<O: Operators, R: Real> $kernel_trait<O::Tensor, O::Tensor> for Composed<O, R> {
            fn $kernel(&mut self, operands: Tensors<'_, O::Tensor>, scalars: &$scalars) -> Result<(), O::Error> {
                $(let $shape = operands.shape;)?
                self.step(operands, &scalars.update, |inputs| inputs.$kernel(scalars $(, $shape)?))
            }
        }
    };
}

kernel!(SgdKernel::sgd(SgdScalars));
kernel!(AdamKernel::adam(AdamScalars));
kernel!(AdafactorKernel::adafactor(AdafactorScalars), shape);
kernel!(MuonKernel::muon(MuonScalars));
