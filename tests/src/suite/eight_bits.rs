//! Weights and state of one byte, on every backend that has them.

use crate::case::{Case, CaseStep, Config, Kind, StateKind};
use crate::cpu::{dequantized, quantized};
use crate::naive;
use crate::trial::{Delivery, Dtype, Outcome, Runner, Trial};
use optim_core::{Q8Block, Rounding, RoundingKey};
use proptest::prelude::*;
use proptest::test_runner::TestRunner;
use serde_json::json;

use super::extremes::{adams_bound, any_config, any_decay, any_size, any_steps, any_tensor, is_finite};
use super::support::*;

/// Whole blocks, a short last one, a stack, and rows longer than a piece that is widened.
const SHAPES: [&[usize]; 4] = [&[5, 64], &[7, 45], &[3, 4, 70], &[3, 1100]];

pub fn packed(config: Config) -> Config {
    Config {
        state: (config.kind != Kind::Adafactor && config.amsgrad.is_none()).then_some(StateKind::Q8),
        ..config
    }
}

/// The case with weights that blocks hold exactly, and that come back as the same blocks.
pub fn on_the_grid(mut case: Case) -> Case {
    let shape = case.shape().unwrap();
    case.weights = dequantized(shape, &quantized(shape, &case.weights).unwrap()).unwrap();
    case
}

fn in_blocks(runner: &dyn Runner, case: &Case) -> Outcome {
    runner.run(Trial::new(case, Dtype::Q8)).unwrap()
}

fn sgd_step(shape: &[usize], weights: Vec<f64>, gradient: Vec<f64>) -> Case {
    let steps = vec![CaseStep { lr: 1.0, gradient, tokens: 1 }];
    Case::new(config(json!({"kind": "sgd"})), shape, weights, steps)
}

fn largest(values: &[f64]) -> f64 {
    values.iter().fold(0.0, |most, value| value.abs().max(most))
}

fn distance(found: &[f64], expected: &[f64]) -> f64 {
    found.iter().zip(expected).map(|(found, expected)| (found - expected).powi(2)).sum::<f64>().sqrt()
}

pub fn blocks_follow_the_naive_version(runner: &dyn Runner) {
    for shape in SHAPES {
        for config in supported(runner, [every_config(), option_configs()].concat()) {
            let mut case = on_the_grid(random_case(config, shape, 3));
            // The weights rest until the last step, which then moves them by many levels.
            case.steps.iter_mut().zip([0.0, 0.0, 0.5]).for_each(|(step, lr)| step.lr = lr);
            let (found, expected) = (in_blocks(runner, &case), naive::run(&case));
            // A weight is rounded twice at the most: on the old grid, and on the new.
            let levels = largest(&case.weights) / 127.0 + largest(&expected) / 119.0;
            assert_close(&found.weights, &expected, levels, (shape, config));
            assert!(
                distance(&found.weights, &expected) < 0.25 * distance(&case.weights, &expected),
                "{config:?}"
            );
            assert_eq!(found.state, runner.run(Trial::new(&case, Dtype::F32)).unwrap().state);
        }
    }
}

pub fn packed_state_follows_the_naive_version(runner: &dyn Runner) {
    for shape in SHAPES {
        for config in supported(runner, every_config()).filter(|config| config.kind != Kind::Adafactor) {
            let (wide, mut case) = (random_case(config, shape, 5), random_case(packed(config), shape, 5));
            let (found, expected) =
                (runner.run(Trial::new(&case, Dtype::F32)).unwrap().weights, naive::run(&wide));
            let error = distance(&found, &expected) / distance(&case.weights, &expected);
            assert!(error < 0.05 || config.kind == Kind::Lion, "{error} {shape:?} {config:?}");
            if config.kind == Kind::Lion {
                // A sign has no small error. It may flip, but only where the momentum's rounding can decide it.
                case.steps.truncate(2);
                let run = |case: &Case| runner.run(Trial::new(case, Dtype::F32)).unwrap();
                let momentum =
                    &run(&Case { optimizer: config, steps: case.steps[..1].into(), ..case.clone() }).state[0];
                let [found, exact] = [run(&case), run(&Case { optimizer: config, ..case.clone() })];
                for (index, (m, g)) in momentum.iter().zip(&case.steps[1].gradient).enumerate() {
                    let is_close = (0.9 * m + 0.1 * g).abs() < 0.9 * m.abs() / 8.0;
                    assert!(is_close || found.weights[index] == exact.weights[index], "{index} {shape:?}");
                }
            }

            // After one step, each stored value is a neighbour of the exact one.
            case.steps.truncate(1);
            let [found, exact] = [case.clone(), Case { optimizer: config, ..case }]
                .map(|case| runner.run(Trial::new(&case, Dtype::F32)).unwrap().state.concat());
            assert_eq!(found.len(), exact.len());
            assert!(
                found.iter().zip(&exact).all(|(found, exact)| (found - exact).abs() <= exact.abs() / 8.0),
                "{config:?}"
            );
        }
    }
}

pub fn gradient_forms_give_the_same_blocks(runner: &dyn Runner) {
    for shape in [&[150, 45][..], &[2, 70, 32]] {
        for config in supported(runner, every_config()) {
            let case = random_case(packed(config), shape, 9);
            let trial = Trial { guarded: true, ..Trial::new(&case, Dtype::Q8) };
            let dense = runner.run(trial).unwrap();
            for delivery in [Delivery::RepeatedRows, Delivery::Blocks(7)] {
                assert!(runner.run(Trial { delivery, ..trial }).unwrap() == dense, "{delivery:?} {config:?}");
            }
        }
    }
}

/// Also where the draws decide whether a block gets a new scale.
pub fn rounding_to_a_level_is_unbiased(runner: &dyn Runner) {
    const COPIES: usize = 4000;
    let start: Vec<f64> = (0..32).map(|place| f64::from(127 - 7 * place) / 128.0).collect();
    let factors = prop_oneof![Just(1.0), 0.99..1.02, 0.24..0.26, 1e-3..1e3];
    let property = |(factor, nudge, seed): (f64, f64, u64)| {
        let target: Vec<f64> =
            start.iter().map(|weight| f64::from((weight * factor + nudge / 128.0) as f32)).collect();
        let gradient: Vec<f64> = start.iter().zip(&target).map(|(start, target)| start - target).collect();
        let case = sgd_step(&[COPIES, 32], start.repeat(COPIES), gradient.repeat(COPIES));
        let rounding = Rounding::Stochastic(RoundingKey::from_seed(seed));
        let found = runner.run(Trial { rounding, ..Trial::new(&case, Dtype::Q8) }).unwrap().weights;
        // Two roundings have a variance of at most a quarter of each level's square.
        let level = (largest(&target) / 30.0).min(0.008_f64.max(largest(&target) / 119.0));
        for (place, target) in target.iter().enumerate() {
            let mean = found[place..].iter().step_by(32).sum::<f64>() / COPIES as f64;
            prop_assert!(
                (mean - target).abs() < 4.5 * level * (0.5 / COPIES as f64).sqrt(),
                "{mean} is not {target}"
            );
        }
        Ok(())
    };
    TestRunner::new(seeded(16)).run(&(factors, -0.5..0.5, any::<u64>()), property).unwrap();
}

pub fn a_zero_update_changes_no_block(runner: &dyn Runner) {
    for config in supported(runner, every_config()).filter(|config| config.weight_decay.is_none()) {
        // Down to scales that are subnormal in f16, or zero.
        for size in [1e6, 1.0, 1e-3, 1e-5, 1e-8] {
            let mut case = uniform_case(packed(config), &[6, 45], 0.0, 0.1, &[0.0; 2]);
            case.weights = random_values(1, 6 * 45).iter().map(|value| value * size).collect();
            assert_eq!(in_blocks(runner, &case).weights, on_the_grid(case).weights, "{size} {config:?}");
        }
    }
}

pub fn a_blocks_scale_follows_its_weights(runner: &dyn Runner) {
    let pattern = random_values(2, 4 * 40);
    for [from, to] in [[1.0, 1e3], [1.0, 1e-3], [0.0, 1e-2], [1e-3, 8e6], [1.0, 0.4], [1.0, 0.1]] {
        let mut case =
            on_the_grid(sgd_step(&[4, 40], pattern.iter().map(|value| value * from).collect(), vec![]));
        let target: Vec<f64> = pattern.iter().map(|value| value * to).collect();
        case.steps[0].gradient =
            case.weights.iter().zip(&target).map(|(start, target)| start - target).collect();
        assert_close(&in_blocks(runner, &case).weights, &target, to / 31.0, [from, to]);
    }
    // A change that fits leaves the grid, and so the other weights, where they were.
    let start: Vec<f64> = (0..32).map(|place| f64::from(127 - 7 * place) / 128.0).collect();
    let case = sgd_step(&[1, 32], start.clone(), [&[0.3][..], &[0.0; 31]].concat());
    assert_eq!(in_blocks(runner, &case).weights[1..], start[1..]);
}

/// Each step changes an average by a hundredth of a level, or less.
pub fn packed_averages_do_not_stall(runner: &dyn Runner) {
    const STEPS: usize = 60;
    for config in [
        json!({"kind": "adam", "t1": 500.0, "t2": 500.0}),
        json!({"kind": "sgd", "t1": 500.0, "momentum_form": "average"}),
    ] {
        let mut case =
            uniform_case(packed(super::support::config(config)), &[128, 64], 1.0, 0.0, &[0.25; STEPS + 2]);
        // These leave moments of ½ and 1, far inside Adam's bound.
        case.steps[0] = CaseStep { lr: 0.0, gradient: vec![-1.0; 128 * 64], tokens: u64::MAX };
        case.steps[1] = CaseStep { lr: 0.0, gradient: vec![1.0; 128 * 64], tokens: 1000 };
        // Every other first moment starts from zero, and gains less in a step than the least level.
        case.steps.iter_mut().enumerate().for_each(|(index, step)| {
            step.gradient.iter_mut().step_by(2).for_each(|g| *g = if index < 2 { 0.0 } else { 1e-3 })
        });
        let state = runner.run(Trial::new(&case, Dtype::F32)).unwrap().state;
        let share = 1.0 - 0.5_f64.powf(STEPS as f64 / 500.0);
        for (moment, buffer) in state.iter().enumerate().filter(|(_, buffer)| !buffer.is_empty()) {
            for (place, start, end) in [(0, 0.0, 1e-3_f64), (1, [0.5, 1.0][moment], 0.25)] {
                let mean = buffer[place..].iter().step_by(2).sum::<f64>() / 4096.0;
                let expected = (end.powi(moment as i32 + 1) - start) * share;
                assert_close(&[(mean - start) / expected], &[1.0], 0.08, (moment, place));
            }
        }
    }
}

pub fn packed_adam_stays_within_its_bound(runner: &dyn Runner) {
    let inputs = (any_decay(), any_decay(), any_size(), any_steps(18));
    let check = |optimizer: Config, mut steps: Vec<CaseStep>| {
        steps.iter_mut().rev().enumerate().for_each(|(index, step)| step.lr = f64::from(index == 0));
        let case = Case::new(packed(optimizer), &[1, 18], vec![0.0; 18], steps);
        let (outcome, bound) = (
            runner.run(Trial { guarded: true, ..Trial::new(&case, Dtype::F32) }).unwrap(),
            adams_bound(&case),
        );
        prop_assert!(
            is_finite(&outcome) && largest(&outcome.weights) <= bound * 1.0001,
            "{outcome:?} is past {bound}"
        );
        Ok(())
    };
    let property = |((beta1, t1), (beta2, t2), epsilon, steps)| {
        check(Config { beta1, t1, beta2, t2, epsilon: Some(epsilon), ..adam() }, steps)
    };
    TestRunner::new(seeded(200)).run(&inputs, property).unwrap();
    for (huge, tiny) in [(0.0, 0.0), (1.0, 1.0), (1e6, 1e-6), (3e38, 1e-30)] {
        let step = |first| CaseStep { lr: 0.0, gradient: [&[first][..], &[tiny; 17]].concat(), tokens: 1 };
        check(Config { epsilon: Some(0.0), ..adam() }, [tiny, huge, tiny, 0.0, tiny].map(step).into())
            .unwrap();
    }
}

pub fn a_guarded_step_leaves_blocks_finite(runner: &dyn Runner) {
    let property = |(optimizer, weights, steps): (Config, Vec<f64>, Vec<CaseStep>)| {
        let weights = weights
            .iter()
            .map(|weight| weight.clamp(-f64::from(Q8Block::MAX), Q8Block::MAX.into()))
            .collect();
        let case = Case::new(packed(optimizer), &[2, 12], weights, steps);
        let outcome =
            runner.run(Trial { guarded: true, skips_refused: true, ..Trial::new(&case, Dtype::Q8) }).unwrap();
        prop_assert!(is_finite(&outcome), "{outcome:?}");
        Ok(())
    };
    TestRunner::new(seeded(200)).run(&(any_config(runner), any_tensor(24), any_steps(24)), property).unwrap();
}

pub fn blocks_stay_finite_on_any_gradient(runner: &dyn Runner) {
    for value in [f64::INFINITY, f64::NAN, 1e7] {
        let case = sgd_step(&[1, 40], vec![1.0; 40], [&[value][..], &[0.0; 39]].concat());
        let (found, before) = (in_blocks(runner, &case), on_the_grid(case).weights);
        let first = if value.is_finite() { -f64::from(Q8Block::MAX) } else { before[0] };
        assert_eq!(
            (found.weights[0], found.weights[39], found.skipped),
            (first, before[39], (!value.is_finite()).into())
        );
    }
}
