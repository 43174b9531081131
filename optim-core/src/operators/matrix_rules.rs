//! Adafactor and Muon. Each keeps the limits at the ends of the range that the CPU's kernel does.

use super::graph::Value;
use super::library::Operators;
use super::step::{Inputs, Outputs};
use crate::backend::{AdafactorScalars, MuonScalars};
use crate::shape::Shape;
use crate::simd::Real;
use crate::update::Ema;

impl<'g, O: Operators, R: Real> Inputs<'g, O, R> {
    /// NaN unless the whole gradient is finite.
    fn probe(&self) -> Value<'g, O, R> {
        (&self.gradient * 0.0).flat().sum(2)
    }

    fn old(&self, slot: usize, sizes: [usize; 3]) -> Value<'g, O, R> {
        self.buffer(slot, sizes).unwrap_or_else(|| self.gradient.graph.zeros(1))
    }

    pub(super) fn adafactor(&self, scalars: &AdafactorScalars, shape: Shape) -> Outputs<'g, O, R> {
        let AdafactorScalars { second_moment: ema, epsilon, .. } = scalars;
        let g = self.gradient.clipped(scalars.gradient_limit(shape, R::GREATEST.get()));
        // The new value's weight holds the bias correction, and so makes up for skipped steps.
        let weight = (g.graph.number(ema.gain) / self.earned(1)).at_most(1.0);
        let averaged = |slot: usize, new: Value<'g, O, R>| {
            let (old, gained) = (self.old(slot, new.sizes), (new + *epsilon) * &weight);
            let average = if ema.gain >= 0.5 {
                &old * (&weight * -1.0 + 1.0) + gained
            } else {
                old.changed_by(gained - &old * &weight, ema)
            };
            average.at_least(*epsilon)
        };
        let (squares, mut probe) = (g.squared(), self.probe());
        let mut means = scalars.factored.then(|| {
            let rows = averaged(0, squares.mean(2));
            (rows.mean(1), rows, squares.mean(1))
        });
        // A mean over the whole tensor is the sum of the shards' means, each times its share of the elements.
        let share = scalars.whole.map(|whole| shape.len() as f64 / whole.len() as f64);
        let whole_rms = |value: &Value<'g, O, R>| {
            let Some(share) = share else { return value.rms() };
            let mut mean_square = value.rms().squared() * share;
            g.graph.all_reduce(&mut [&mut mean_square]);
            mean_square.sqrt().at_most(R::GREATEST.get())
        };
        match (&mut means, scalars.whole.zip(share)) {
            // The shards of one matrix share its columns. Those of a stack hold whole matrices.
            (Some((of_rows, _, columns)), Some((whole, share))) if whole.matrices() == 1 => {
                (*of_rows, *columns) = (&*of_rows * share, &*columns * share);
                g.graph.all_reduce(&mut [&mut probe, of_rows, columns]);
            }
            (_, Some(_)) => g.graph.all_reduce(&mut [&mut probe]),
            (_, None) => {}
        }
        let (mut direction, state) = if let Some((mean_of_rows, rows, columns)) = means {
            let columns = averaged(1, columns);
            let direction = &g / rows.sqrt() * (mean_of_rows.sqrt() / columns.sqrt());
            (direction.saturated(self.update), [Some(rows), Some(columns), None, None])
        } else {
            let v = averaged(2, squares);
            (&g / v.sqrt(), [None, None, Some(v), None])
        };
        if let Some(threshold) = scalars.clipping_threshold {
            direction = &direction / whole_rms(&direction).scaled(1.0 / threshold).at_least(1.0);
        }
        let mut rms_floor = None;
        if let Some(least) = scalars.least_weight_rms {
            let mut rms = whole_rms(&self.weights);
            if scalars.zero_floor > 0.0 {
                let floor = rms.where_less(R::LEAST_NORMAL.get(), scalars.zero_floor, &self.rms_floor());
                (rms, rms_floor) = (rms.at_least(&floor), Some(floor));
            }
            direction = direction * rms.at_least(least);
        }
        Outputs { direction, state, probe: Some(probe), rms_floor }
    }

    pub(super) fn muon(&self, scalars: &MuonScalars) -> Outputs<'g, O, R> {
        let (g, [a, b, c]) = (&self.gradient, scalars.coefficients);
        let blended =
            |old: &Value<'g, O, R>, ema: &Ema| old.decayed_plus(g * ema.gain, ema).in_range(self.update);
        let m = blended(&self.old(0, g.sizes), &scalars.momentum);
        let x =
            if scalars.nesterov { blended(&m, &Ema { noise: None, ..scalars.momentum }) } else { m.clone() };
        let (x, squares) = x.normalized();
        let x = x / (squares.sum.sqrt() + m.graph.number(scalars.epsilon) / squares.scale);
        let is_tall = x.sizes[1] > x.sizes[2];
        let wide = |x: Value<'g, O, R>| if is_tall { x.transposed() } else { x };
        let orthogonal = (0..scalars.steps).fold(wide(x), |x, _| {
            let gram = x.matmul(&x.transposed());
            (&gram * b + gram.matmul(&gram) * c).matmul(&x) + x * a
        });
        let direction = wide(orthogonal).scaled(scalars.direction_scale);
        Outputs { direction, state: [Some(m), None, None, None], probe: Some(self.probe()), rms_floor: None }
    }
}
