//! Each rule's arithmetic, beside the vectors and the naive version.

use proptest::prelude::*;
use proptest::test_runner::TestRunner;
use serde_json::json;

use super::support::*;
use crate::case::{CaseStep, Kind};
use crate::trial::{Delivery, Dtype, Runner, Trial};
use crate::{naive, vectors};

pub fn matches_optax_and_pytorch(runner: &dyn Runner) {
    for case in vectors::all().iter().filter(|case| runner.lack(case.optimizer, None).is_none()) {
        assert_follows(runner, case, case.expected.as_ref().unwrap());
    }
}

pub fn matches_the_naive_version_on_every_tail(runner: &dyn Runner) {
    for len in 1..=49 {
        for shape in [&[len][..], &[5, len], &[2, len, 3]] {
            for config in supported(runner, configs_for(shape)) {
                let mut case = random_case(config, shape, len as u64);
                assert_follows(runner, &case, &naive::run(&case));
                // One step, so that a 16-bit weight is within one rounding of the exact result.
                case.steps.drain(..2);
                for (dtype, narrow_gradient) in
                    narrow_dtypes(runner).flat_map(|dtype| [(dtype, false), (dtype, true)])
                {
                    let found =
                        runner.run(Trial { narrow_gradient, ..Trial::new(&case, dtype) }).unwrap().weights;
                    let ulp_below_two = if dtype == Dtype::Bf16 { 1.0 / 128.0 } else { 1.0 / 1024.0 };
                    assert_close(&found, &naive::run(&case), ulp_below_two, (dtype, shape, config));
                }
            }
        }
    }
}

pub fn matches_the_naive_version_on_large_tensors(runner: &dyn Runner) {
    for shape in LARGE_SHAPES {
        for config in supported(runner, configs_for(shape)) {
            let case = random_case(config, shape, 7);
            assert_follows(runner, &case, &naive::run(&case));
        }
    }
}

pub fn decay_depends_on_tokens_and_not_on_steps(runner: &dyn Runner) {
    let inputs = (proptest::collection::vec(1..2000_u64, 1..12), 1e3..1e7);
    let property = |(cuts, half_life): (Vec<u64>, f64)| {
        let mut case = uniform_case(
            config(json!({"kind": "adam", "t1": half_life, "t2": 2.0 * half_life})),
            &[1],
            1.0,
            0.0,
            &[1.0],
        );
        case.steps.extend(cuts.iter().map(|&tokens| CaseStep { lr: 0.0, gradient: vec![0.0], tokens }));
        for (dtype, tolerance) in exact_dtypes(runner) {
            let state = runner.run(Trial::new(&case, dtype)).unwrap().state;
            for (moment, half_life) in state.iter().zip([half_life, 2.0 * half_life]) {
                let entered = -(0.5_f64.ln() / half_life).exp_m1();
                let left = 0.5_f64.powf(cuts.iter().sum::<u64>() as f64 / half_life);
                prop_assert!(approx::relative_eq!(
                    moment[0],
                    entered * left,
                    epsilon = 0.0,
                    max_relative = tolerance
                ));
            }
        }
        Ok(())
    };
    TestRunner::new(seeded(64)).run(&inputs, property).unwrap();
}

pub fn a_rate_near_one_keeps_its_digits(runner: &dyn Runner) {
    let case = uniform_case(
        config(json!({"kind": "adam", "beta1": 0.999999, "beta2": 0.9999999})),
        &[1],
        1.0,
        0.1,
        &[1.0],
    );
    let outcome = runner.run(Trial::new(&case, Dtype::F32)).unwrap();
    assert_close(&outcome.state[1], &[1e-7], 1e-14, "v");
    assert_close(&outcome.weights, &[0.9], 1e-7, "w");
}

pub fn epsilon_sits_outside_the_root(runner: &dyn Runner) {
    assert_follows(runner, &uniform_case(adam(), &[1], 1.0, 1.0, &[1e-8]), &[0.5]);
}

pub fn zero_gradients_change_nothing(runner: &dyn Runner) {
    let no_epsilon = config(json!({"kind": "adam", "beta1": 0.9, "beta2": 0.9, "epsilon": 0.0}));
    for shape in [&[][..], &[5], &[3, 20], &[128, 130], &[2, 9, 4]] {
        for config in supported(
            runner,
            configs_for(shape).filter(|config| config.weight_decay.is_none()).chain([no_epsilon]),
        ) {
            for &dtype in runner.dtypes() {
                let case = uniform_case(config, shape, 1.0, 0.1, &[0.0; 3]);
                let outcome = runner.run(Trial::new(&case, dtype)).unwrap();
                assert_eq!(outcome.weights, case.weights, "{dtype:?} {config:?}");
                assert!(outcome.state.iter().flatten().all(|value| value.is_finite()));
            }
        }
    }
}

pub fn no_subnormal_stays_in_the_state(runner: &dyn Runner) {
    for config in supported(runner, every_config().into_iter().map(brief)) {
        // These start a second moment, and then a first, just above the subnormals.
        for first in [1e-17, 1e-35] {
            let gradients: Vec<f64> = [first].into_iter().chain([0.0; 200]).collect();
            let case = uniform_case(config, &[2, 3], 1.0, 0.1, &gradients);
            let outcome = runner.run(Trial::new(&case, Dtype::F32)).unwrap();
            let is_subnormal = |&value: &f64| (value as f32).is_subnormal();
            assert!(!outcome.state.iter().flatten().any(is_subnormal), "{first:e} {config:?}");
            assert!(outcome.weights.iter().all(|weight| weight.is_finite()), "{first:e} {config:?}");
        }
    }
}

pub fn a_huge_gradient_does_not_poison_adam(runner: &dyn Runner) {
    assert!(
        weights(runner, &uniform_case(adam(), &[1], 1.0, 0.1, &[1e22, 1.0, 1.0]), Dtype::F32)[0].is_finite()
    );
    let case = uniform_case(adam(), &[1], 1.0, 0.1, &[1e20, 1.0]);
    assert_follows(runner, &case, &naive::run(&case));
}

pub fn adafactor_moves_a_tensor_by_its_own_rms(runner: &dyn Runner) {
    for (rms, moved) in [(1.0, 0.1), (0.01, 0.001), (1.0, 0.1), (0.0, 0.0001)] {
        for shape in [&[7][..], &[128, 128]] {
            let case =
                uniform_case(config(json!({"kind": "adafactor", "beta2": 0.999})), shape, rms, 0.1, &[1.0]);
            assert_close(
                &weights(runner, &case, runner.full_precision()),
                &vec![rms - moved; case.weights.len()],
                moved * 1e-5,
                shape,
            );
        }
    }
}

pub fn adafactor_clips_a_tiny_gradient_in_a_quiet_row(runner: &dyn Runner) {
    let mut case = uniform_case(
        config(json!({"kind": "adafactor", "beta2": 0.9, "min_dim_to_factor": 2})),
        &[2, 2],
        1.0,
        0.1,
        &[0.0],
    );
    case.steps[0].gradient = vec![1.0, 0.0, 0.0, 1e-25];
    assert_follows(runner, &case, &naive::run(&case));
}

pub fn muon_scales_by_outputs_over_inputs(runner: &dyn Runner) {
    let moved = |layout: &str, shape: &[usize]| {
        -weights(
            runner,
            &uniform_case(config(json!({"kind": "muon", "layout": layout})), shape, 0.0, 1.0, &[1.0]),
            runner.full_precision(),
        )[0]
    };
    let unscaled = moved("in_out", &[8, 2]);
    assert!(unscaled > 0.1);
    assert_close(
        &[moved("in_out", &[2, 8]), moved("out_in", &[8, 2])],
        &[2.0 * unscaled; 2],
        1e-5,
        "2 inputs, 8 outputs",
    );
    assert_close(&[moved("out_in", &[2, 8])], &[unscaled], 1e-5, "8 inputs, 2 outputs");
}

pub fn muon_is_accurate_on_ill_conditioned_matrices(runner: &dyn Runner) {
    for (rows, columns) in [(48, 200), (200, 48), (60, 64)] {
        // The k-th of 48 random directions has the strength `falloff^k`. At 0 the rank is one.
        for (falloff, size) in [(0.0_f64, 1.0), (0.1, 1.0), (0.5, 1e-6), (0.8, 1.0), (0.8, 1e20)] {
            let mut left = random_values(1, rows * 48);
            left.iter_mut()
                .enumerate()
                .for_each(|(index, value)| *value *= size * falloff.powi(index as i32 % 48));
            let gradient = naive::product(&left, &random_values(2, 48 * columns), 48);
            let mut case = uniform_case(
                config(json!({"kind": "muon", "layout": "in_out"})),
                &[rows, columns],
                0.0,
                1.0 / 16.0,
                &[0.0],
            );
            case.steps[0].gradient = gradient.iter().map(|&g| f64::from(g as f32)).collect();
            assert_follows(runner, &case, &naive::run(&case));
        }
    }
}

pub fn the_guard_sees_nan_and_infinity(runner: &dyn Runner) {
    for config in supported(runner, every_config()) {
        for delivery in [Delivery::Dense, Delivery::SortedRows, Delivery::Blocks(2)] {
            for (value, refused) in
                [(f64::NAN, true), (f64::INFINITY, true), (f64::NEG_INFINITY, true), (3e38, false)]
            {
                let mut case = random_case(config, &[70, 33], 1);
                case.steps[2].gradient[70 * 33 - 1] = value;
                let result = runner.run(Trial {
                    guarded: true,
                    delivery,
                    ..Trial::new(&case, runner.full_precision())
                });
                let message = result.err().map(|error| format!("{error:#}"));
                let is_right = |message: &str| {
                    message.starts_with("step 3: ") && message.contains("the gradient holds NaN or infinity")
                };
                assert_eq!(message.as_deref().map(is_right), refused.then_some(true), "{message:?}");
            }
        }
    }
}

pub fn empty_tensors_are_fine(runner: &dyn Runner) {
    for shape in [&[0][..], &[0, 4], &[4, 0], &[0, 200, 200], &[2, 0, 0]] {
        for config in supported(runner, every_config()) {
            for delivery in [Delivery::Dense, Delivery::SortedRows, Delivery::Blocks(2)] {
                let case = random_case(config, shape, 1);
                let result = runner.run(Trial {
                    guarded: true,
                    delivery,
                    ..Trial::new(&case, runner.full_precision())
                });
                let is_muon_on_vector = config.kind == Kind::Muon && shape.len() == 1;
                assert_eq!(result.ok().map(|outcome| outcome.weights), (!is_muon_on_vector).then(Vec::new));
            }
        }
    }
}
