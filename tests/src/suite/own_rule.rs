//! A rule that is written outside the crate, on every backend.

use crate::case::Case;
use crate::trial::{Delivery, Dtype, Runner, Trial};
use optim_core::elementwise::{Clock, Elementwise, Ema, Math, Slot};
use optim_core::{HalfLife, Optimizer};

use super::support::*;

/// No real optimizer: it has all four slots, reads the weight, and chooses between two values.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Everything(HalfLife);

impl Elementwise for Everything {
    const NAME: &'static str = "everything";
    const SLOTS: &'static [Slot] = &[
        Slot::signed("exp_avg"),
        Slot::non_negative("variance"),
        Slot::signed("last"),
        Slot::non_negative("largest"),
    ];
    type Scalars = [Ema; 2];

    fn scalars(&self, clock: &mut Clock) -> [Ema; 2] {
        [clock.ema(0, self.0), clock.ema(1, self.0)]
    }

    #[inline(always)]
    fn direction<V: Math>([mean, variance]: &[Ema; 2], weight: V, gradient: V, state: &mut [V]) -> V {
        state[0] = mean.update(state[0], gradient);
        state[1] = variance.update(state[1], gradient * gradient);
        state[3] = state[3].max(gradient.abs());
        let rose = state[2].less_than(gradient);
        state[2] = gradient;
        mean.corrected(state[0]) / (variance.corrected(state[1]).sqrt() + 0.125)
            + V::select(rose, weight, state[3]) * 0.5
    }
}

fn by_hand(case: &Case) -> Vec<f64> {
    let one = |index: usize| {
        let (mut weight, [mut mean, mut variance, mut last, mut largest], mut left) =
            (case.weights[index], [0.0_f64; 4], 1.0);
        for step in &case.steps {
            let (beta, gradient) = (0.5_f64.powf(step.tokens as f64 / 5.0), step.gradient[index]);
            (mean, variance) =
                (beta * mean + (1.0 - beta) * gradient, beta * variance + (1.0 - beta) * gradient * gradient);
            (left, largest) = (left * beta, largest.max(gradient.abs()));
            let extra = if last < gradient { weight } else { largest };
            weight -= step.lr
                * (mean / (1.0 - left) / ((variance / (1.0 - left)).sqrt() + 0.125)
                    + extra * 0.5
                    + 0.25 * weight);
            last = gradient;
        }
        weight
    };
    (0..case.weights.len()).map(one).collect()
}

pub fn rule() -> Option<Optimizer> {
    Optimizer::from(Everything(HalfLife::new(5.0).ok()?)).with_weight_decay(0.25).ok()
}

pub fn a_rule_from_outside_gets_every_type_and_form(runner: &dyn Runner) {
    for shape in [&[19][..], &[301, 131]] {
        let case = random_case(adam(), shape, 3);
        for &dtype in runner.dtypes() {
            let trial = Trial { rule: rule(), ..Trial::new(&case, dtype) };
            let dense = runner.run(trial).unwrap();
            let tolerance = match dtype {
                Dtype::F64 => 1e-12,
                Dtype::F32 => 5e-6,
                // Three roundings.
                _ => 3.0 / 128.0,
            };
            assert_close(&dense.weights, &by_hand(&case), tolerance, dtype);
            for delivery in [Delivery::RepeatedRows, Delivery::Blocks(7)] {
                assert!(runner.run(Trial { delivery, ..trial }).unwrap() == dense, "{delivery:?}");
            }
        }
    }
}
