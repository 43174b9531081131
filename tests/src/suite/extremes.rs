//! The edges of f32, and averages too slow for it, on every backend.

use crate::case::{Case, CaseStep, Config, Kind};
use crate::naive;
use crate::trial::{Delivery, Dtype, Outcome, Runner, Trial};
use optim_core::{Rounding, bf16, f16};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::TestRunner;
use serde_json::json;

use super::support::*;

fn guarded(runner: &dyn Runner, case: &Case) -> Outcome {
    runner.run(Trial { guarded: true, ..Trial::new(case, Dtype::F32) }).unwrap()
}

pub fn repeated_rows_are_summed_in_the_states_type(runner: &dyn Runner) {
    for dtype in narrow_dtypes(runner) {
        // bf16 stops counting at 256 and f16 at 2048, and f16 overflows at 65,504.
        for (parts, value) in [(1000, 1.0), (3000, 64.0)] {
            for config in supported(runner, every_config()) {
                let case = uniform_case(config, &[2, 2], 1.0, 1.0 / 64.0, &[parts as f64 * value]);
                let whole = Trial { guarded: true, ..Trial::new(&case, dtype) };
                let in_parts =
                    Trial { narrow_gradient: true, delivery: Delivery::RowsInParts(parts), ..whole };
                assert_eq!(runner.run(in_parts).unwrap(), runner.run(whole).unwrap(), "{dtype:?} {config:?}");
            }
        }
    }
}

pub fn adam_moves_at_most_its_rate_on_tiny_and_huge_gradients(runner: &dyn Runner) {
    for (epsilon, g) in
        [(0.0, 1e-17), (1e-20, 1e-17), (0.0, 1e-21), (0.0, 1e-30), (1e-8, 1e20), (1e-8, 1e25), (0.0, 3e38)]
    {
        for (beta1, steps, tokens) in [(0.9, 1, 512), (0.9, 60, 512), (0.0, 60, 1), (0.9, 60, 1_000_000)] {
            let adam = config(json!({"kind": "adam", "beta1": beta1, "t2": 1e7, "epsilon": epsilon}));
            let mut case = uniform_case(adam, &[1], 0.0, 1e-3, &vec![g; steps]);
            case.steps.iter_mut().for_each(|step| step.tokens = tokens);
            let moved = -guarded(runner, &case).weights[0] / (1e-3 * steps as f64);
            assert!(
                moved > 0.0 && moved < 1.001,
                "{moved} of the rate: {epsilon} {g} {beta1} {steps} {tokens}"
            );
            assert!(g < 1e25 || moved > 0.999, "{moved}");
        }
    }
}

pub fn adafactor_is_right_on_huge_gradients_and_weights(runner: &dyn Runner) {
    let adafactor = config(json!({"kind": "adafactor", "t2": 1e7}));
    for shape in [&[128, 128][..], &[200], &[2, 128, 128]] {
        for (weight, usual, one) in
            [(1.0, 1.0, 1e20), (1.0, 1.0, 3e38), (1.0, 1e30, 1e30), (1e25, 1.0, 1.0), (3e37, 0.5, 0.0)]
        {
            let mut case = uniform_case(adafactor, shape, weight, 0.1, &[usual]);
            case.steps[0].gradient[7] = one;
            if shape.len() < 3 || usual == one || one < 2.0 {
                assert_close(
                    &guarded(runner, &case).weights,
                    &naive::run(&case),
                    5e-6 * weight,
                    (shape, weight, usual, one),
                );
            }
            case.steps.extend(uniform_case(adafactor, shape, 0.0, 0.1, &[1.0, 0.0]).steps);
            for outcome in [guarded(runner, &case), runner.run(Trial::new(&case, Dtype::F32)).unwrap()] {
                assert!(is_finite(&outcome), "{shape:?} {weight} {usual} {one}");
            }
        }
    }
}

pub fn muon_ignores_the_size_of_a_huge_gradient(runner: &dyn Runner) {
    let mut case =
        random_case(config(json!({"kind": "muon", "layout": "in_out", "momentum": 0.0})), &[30, 50], 1);
    let ordinary = naive::run(&case);
    case.steps.iter_mut().flat_map(|step| &mut step.gradient).for_each(|g| *g *= 2.0_f64.powi(127));
    assert_close(&guarded(runner, &case).weights, &ordinary, 5e-6, "a norm beyond f32");
}

/// Each step changes an average by a tenth of a unit in its last place, or less.
pub fn slow_averages_keep_moving(runner: &dyn Runner) {
    const STEPS: usize = 150;
    let configs = [
        json!({"kind": "adam", "t1": 1e7, "t2": 1e7}),
        json!({"kind": "sgd", "t1": 1e7, "momentum_form": "average"}),
        json!({"kind": "muon", "t1": 1e7, "layout": "in_out"}),
        json!({"kind": "adafactor", "t2": 1e7}),
        json!({"kind": "adafactor", "t2": 1e7, "min_dim_to_factor": 1}),
    ];
    for (config, (g, rounding)) in supported(runner, configs.map(config))
        .zip([(1.5625, Rounding::Nearest), (1.4375, Rounding::default())].into_iter().cycle())
    {
        // Adafactor's factors need many matrices, which would only slow Muon.
        let shape: &[usize] = if config.kind == Kind::Muon { &[32, 32] } else { &[256, 2, 2] };
        let mut case = uniform_case(config, shape, 1.0, 0.0, &[g; STEPS + 1]);
        case.steps[0] = CaseStep { lr: 0.0, gradient: vec![1.5; 1024], tokens: u64::MAX };
        let state = runner.run(Trial { rounding, ..Trial::new(&case, Dtype::F32) }).unwrap().state;
        for (moment, buffer) in state.iter().enumerate().filter(|(_, buffer)| !buffer.is_empty()) {
            let power = if moment == 1 || config.kind == Kind::Adafactor { 2 } else { 1 };
            let (start, end) = (1.5_f64.powi(power), g.powi(power));
            let expected = (end - start) * (1.0 - 0.5_f64.powf(STEPS as f64 / 1e7));
            let found = buffer.iter().map(|value| value - start).sum::<f64>() / buffer.len() as f64;
            // Five or more units on average, over 512 or more elements: 8% is four standard errors.
            assert_close(&[found / expected], &[1.0], 0.08, (config, moment));
        }
    }
}

pub fn is_finite(outcome: &Outcome) -> bool {
    outcome.weights.iter().chain(outcome.state.iter().flatten()).all(|value| value.is_finite())
}

/// Any finite f32, with the ends of the range more often than their share.
fn any_value() -> impl Strategy<Value = f64> + Clone {
    let bits = prop_oneof![6 => 0..0x7F80_0000_u32, 1 => select(&[0, 1, 0x0080_0000, 0x3F80_0000, 0x5F80_0000, 0x7F7F_FFFF][..])];
    (bits, any::<bool>())
        .prop_map(|(bits, negative)| f64::from(f32::from_bits(bits | u32::from(negative) << 31)))
}

pub fn any_size() -> impl Strategy<Value = f64> + Clone {
    prop_oneof![Just(0.0), Just(1e-3), any_value().prop_map(f64::abs)]
}

/// Values that each have a size of their own, or that share one.
pub fn any_tensor(len: usize) -> impl Strategy<Value = Vec<f64>> + Clone {
    let shared = (any_value(), any::<u32>()).prop_map(move |(size, seed)| {
        random_values(seed.into(), len).iter().map(|value| f64::from((value * size) as f32)).collect()
    });
    prop_oneof![proptest::collection::vec(any_value(), len), shared]
}

/// A rate or a half-life.
pub fn any_decay() -> impl Strategy<Value = (Option<f64>, Option<f64>)> + Clone {
    let rate = prop_oneof![Just(0.0), 0.0..1.0, (1..=53).prop_map(|power| 1.0 - 0.5_f64.powi(power))];
    prop_oneof![
        rate.prop_map(|rate| (Some(rate), None)),
        (-3.0..=24.0).prop_map(|power| (None, Some(10_f64.powf(power).min(1e24))))
    ]
}

pub fn any_config(runner: &dyn Runner) -> impl Strategy<Value = Config> + use<> {
    let bases = select(supported(runner, [every_config(), option_configs()].concat()).collect::<Vec<_>>());
    (bases, any_decay(), any_decay(), any_size(), any_size()).prop_map(
        |(base, (rate, t1), (beta2, t2), epsilon, decay)| {
            let base = Config { weight_decay: base.weight_decay.map(|_| decay), ..base };
            match base.kind {
                Kind::Adam => Config { beta1: rate, t1, beta2, t2, epsilon: Some(epsilon), ..base },
                Kind::Lion => Config { beta1: rate, t1, beta2, t2, ..base },
                Kind::Adafactor if base.decay_power.is_none() => Config { beta2, t2, ..base },
                Kind::Adafactor => base,
                Kind::Sgd | Kind::Muon => Config { momentum: rate, t1, ..base },
            }
        },
    )
}

pub fn any_steps(len: usize) -> impl Strategy<Value = Vec<CaseStep>> {
    let tokens = prop_oneof![Just(1), Just(512), (0..64).prop_map(|power| 1_u64 << power)];
    let step = (any_size(), any_tensor(len), tokens).prop_map(|(lr, gradient, tokens)| CaseStep {
        lr,
        gradient,
        tokens,
    });
    proptest::collection::vec(step, 1..5)
}

pub fn a_guarded_step_refuses_or_stays_finite(runner: &dyn Runner) {
    if supported(runner, every_config()).next().is_none() {
        return;
    }
    let inputs = (any_config(runner), any_tensor(18), any_steps(18), select(runner.dtypes()));
    let property = |(optimizer, weights, steps, dtype): (Config, Vec<f64>, Vec<CaseStep>, Dtype)| {
        let largest = match dtype {
            Dtype::Bf16 => bf16::MAX.to_f64(),
            Dtype::F16 => f16::MAX.to_f64(),
            _ => f64::MAX,
        };
        let weights = weights.iter().map(|weight| weight.clamp(-largest, largest)).collect();
        let mut case = Case::new(optimizer, &[3, 2, 3], weights, steps);
        let run = |case: &Case| {
            runner.run(Trial { guarded: true, skips_refused: true, ..Trial::new(case, dtype) }).unwrap()
        };
        let outcome = run(&case);
        prop_assert!(is_finite(&outcome), "{outcome:?}");
        prop_assert!(outcome.refused.is_empty() || optimizer.kind == Kind::Sgd);
        if !outcome.refused.is_empty() {
            outcome.refused.iter().rev().for_each(|&index| drop(case.steps.remove(index)));
            prop_assert_eq!(run(&case), Outcome { refused: vec![], ..outcome });
        }
        Ok(())
    };
    TestRunner::new(seeded(CASES)).run(&inputs, property).unwrap();
}

const CASES: u32 = 400;

/// With `m = Σ aᵢgᵢ` and `v = Σ bᵢgᵢ²`, Cauchy and Schwarz give `m² ≤ v·Σ aᵢ²/bᵢ`.
pub fn adams_bound(case: &Case) -> f64 {
    let (mut sum, mut filled) = (0.0_f64, [0.0; 2]);
    let Config { beta1, t1, beta2, t2, .. } = case.optimizer;
    for step in &case.steps {
        let [first, second] = [(beta1, t1), (beta2, t2)].map(|(rate, half_life)| {
            half_life.map_or_else(
                || 1.0 - rate.unwrap(),
                |tokens| -(0.5_f64.ln() * step.tokens as f64 / tokens).exp_m1(),
            )
        });
        let carried =
            if sum == 0.0 || first == 1.0 { 0.0 } else { sum * (1.0 - first).powi(2) / (1.0 - second) };
        sum = carried + first * first / second;
        filled = [filled[0] + first * (1.0 - filled[0]), filled[1] + second * (1.0 - filled[1])];
    }
    (sum * filled[1]).sqrt() / filled[0]
}

pub fn adam_stays_within_its_bound(runner: &dyn Runner) {
    let inputs = (any_decay(), any_decay(), any_size(), any_steps(18));
    let property = |((beta1, t1), (beta2, t2), epsilon, mut steps): (_, _, f64, Vec<CaseStep>)| {
        // Only the last step moves, from zero, so the weights are its direction.
        steps.iter_mut().rev().enumerate().for_each(|(index, step)| step.lr = f64::from(index == 0));
        let optimizer = Config { beta1, t1, beta2, t2, epsilon: Some(epsilon), ..adam() };
        let case = Case::new(optimizer, &[18], vec![0.0; 18], steps);
        let (moved, bound) = (guarded(runner, &case).weights, adams_bound(&case));
        prop_assert!(moved.iter().all(|moved| moved.abs() <= bound * 1.0001), "{moved:?} is past {bound}");
        Ok(())
    };
    TestRunner::new(seeded(CASES)).run(&inputs, property).unwrap();
}

pub fn nan_and_infinity_are_skipped_and_counted(runner: &dyn Runner) {
    let deliveries = [Delivery::Dense, Delivery::SortedRows, Delivery::Blocks(7)];
    let configs = supported(runner, every_config().into_iter().map(brief));
    for (config, delivery) in configs.flat_map(|config| deliveries.map(|each| (config, each))) {
        for (value, shape) in
            [(f64::INFINITY, [3, 4]), (f64::NAN, [130, 131]), (f64::NEG_INFINITY, [130, 131])]
        {
            let run = |case: &_| {
                runner.run(Trial { delivery, ..Trial::new(case, runner.full_precision()) }).unwrap()
            };
            let (mut case, last) = (random_case(config, &shape, 1), shape[0] * shape[1] - 1);
            let clean = run(&case);
            case.steps[2].gradient[last] = value;
            let (found, bad_step) = (run(&case), case.steps.pop().unwrap());
            let before = run(&case);
            assert_eq!((clean.skipped, found.skipped), (0, 1), "{config:?} {delivery:?}");
            if !matches!(config.kind, Kind::Adafactor | Kind::Muon) {
                assert_eq!(
                    (&found.weights[..last], found.weights[last]),
                    (&clean.weights[..last], before.weights[last])
                );
                assert!(found.state.iter().flatten().all(|value| value.is_finite()), "{config:?}");
                continue;
            }
            assert_eq!(
                (&found.weights, &found.state),
                (&before.weights, &before.state),
                "{config:?} {delivery:?}"
            );
            // Power decay is a schedule, which on a device goes on through a skipped step.
            if config.decay_power.is_some() {
                continue;
            }
            // Nor does a skipped step count in the bias correction.
            let mut case = random_case(config, &shape, 1);
            case.steps.insert(1, bad_step);
            assert_close(&run(&case).weights, &clean.weights, 5e-6, (config, delivery));
        }
    }
}

pub fn a_long_run_of_skips_is_refused(runner: &dyn Runner) {
    for config in supported(runner, every_config()).step_by(2) {
        let run = |gradients: &[f64]| {
            runner
                .run(Trial::new(&uniform_case(config, &[2, 2], 1.0, 0.1, gradients), runner.full_precision()))
        };
        let recovers = run(&[&[f64::NAN; 100][..], &[1.0], &[f64::NAN; 100]].concat()).unwrap();
        assert!(recovers.skipped == 200 && recovers.weights.iter().all(|&weight| weight < 1.0), "{config:?}");
        let message = format!("{:#}", run(&[f64::NAN; 101]).unwrap_err());
        assert!(message.contains("diverged"), "{message} {config:?}");
    }
}
