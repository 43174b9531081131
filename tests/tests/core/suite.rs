//! What every backend must do, written once over a [`Runner`].

use conformance::case::{Case, CaseStep, Kind};
use conformance::naive;
use conformance::trial::{Delivery, Dtype, Runner, Trial};
use optim_core::{Rounding, RoundingKey, bf16, f16};
use proptest::prelude::*;
use proptest::test_runner::TestRunner;
use serde_json::json;

use crate::support::*;

/// Calls `$register!` with the module and the name of every check that a backend must pass.
macro_rules! every_check {
    ($register:ident) => {
        suite::checks_of_forms!($register);
        suite::dense_checks!($register);
    };
}
pub(crate) use every_check;

/// The checks that say something only where a gradient has several forms.
macro_rules! checks_of_forms {
    ($register:ident) => {
        $register!(
            suite::gradient_forms_give_the_same_bits,
            extremes::repeated_rows_are_summed_in_the_states_type
        );
    };
}
pub(crate) use checks_of_forms;

macro_rules! dense_checks {
    ($register:ident) => {
        $register!(
            suite::matches_optax_and_pytorch,
            suite::matches_the_naive_version_on_every_tail,
            suite::matches_the_naive_version_on_large_tensors,
            suite::decay_depends_on_tokens_and_not_on_steps,
            suite::a_rate_near_one_keeps_its_digits,
            suite::epsilon_sits_outside_the_root,
            suite::zero_gradients_change_nothing,
            suite::no_subnormal_stays_in_the_state,
            suite::a_huge_gradient_does_not_poison_adam,
            suite::adafactor_moves_a_tensor_by_its_own_rms,
            suite::adafactor_clips_a_tiny_gradient_in_a_quiet_row,
            suite::muon_scales_by_outputs_over_inputs,
            suite::muon_is_accurate_on_ill_conditioned_matrices,
            suite::a_quarter_of_an_ulp_moves_a_quarter_of_the_weights,
            suite::stochastic_rounding_is_unbiased_and_to_a_neighbour,
            suite::rounding_keeps_the_largest_value_and_writes_no_other,
            suite::the_guard_sees_nan_and_infinity,
            suite::empty_tensors_are_fine,
            options::options_match_optax_and_pytorch,
            own_rule::a_rule_from_outside_gets_every_type_and_form,
            options::options_match_the_naive_version,
            options::a_convolution_is_one_matrix_in_either_layout,
            extremes::adam_moves_at_most_its_rate_on_tiny_and_huge_gradients,
            extremes::adafactor_is_right_on_huge_gradients_and_weights,
            extremes::muon_ignores_the_size_of_a_huge_gradient,
            extremes::slow_averages_keep_moving,
            extremes::a_guarded_step_refuses_or_stays_finite,
            extremes::adam_stays_within_its_bound,
            extremes::nan_and_infinity_are_skipped_and_counted,
            extremes::a_long_run_of_skips_is_refused
        );
    };
}
pub(crate) use dense_checks;

fn exact_dtypes(runner: &dyn Runner) -> impl Iterator<Item = (Dtype, f64)> {
    [(Dtype::F64, 1e-12), (Dtype::F32, 5e-6)].into_iter().filter(|(dtype, _)| runner.dtypes().contains(dtype))
}

pub fn narrow_dtypes(runner: &dyn Runner) -> impl Iterator<Item = Dtype> {
    [Dtype::Bf16, Dtype::F16].into_iter().filter(|dtype| runner.dtypes().contains(dtype))
}

pub fn weights(runner: &dyn Runner, case: &Case, dtype: Dtype) -> Vec<f64> {
    runner.run(Trial::new(case, dtype)).unwrap().weights
}

#[track_caller]
pub fn assert_follows(runner: &dyn Runner, case: &Case, expected: &[f64]) {
    for (dtype, tolerance) in exact_dtypes(runner) {
        assert_close(
            &weights(runner, case, dtype),
            expected,
            tolerance,
            (dtype, &case.shape, case.optimizer),
        );
    }
}

pub fn matches_optax_and_pytorch(runner: &dyn Runner) {
    assert_eq!(VECTORS.lines().count(), 42);
    for line in VECTORS.lines() {
        let case: Case = serde_json::from_str(line).unwrap();
        assert_close(&naive::run(&case), &case.expected, 1e-12, "the naive version");
        assert_follows(runner, &case, &case.expected);
    }
}

pub fn matches_the_naive_version_on_every_tail(runner: &dyn Runner) {
    for len in 1..=49 {
        for shape in [&[len][..], &[5, len], &[2, len, 3]] {
            for config in configs_for(shape) {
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

/// Shapes that are cut into several bands, blocks and tasks.
pub const LARGE_SHAPES: [&[usize]; 5] =
    [&[140_003], &[1031, 131], &[33, 4500], &[3, 210, 215], &[700, 7, 30]];

pub fn matches_the_naive_version_on_large_tensors(runner: &dyn Runner) {
    for shape in LARGE_SHAPES {
        for config in configs_for(shape) {
            let case = random_case(config, shape, 7);
            assert_follows(runner, &case, &naive::run(&case));
        }
    }
}

pub fn gradient_forms_give_the_same_bits(runner: &dyn Runner) {
    let shapes = prop_oneof![
        (1..3000_usize).prop_map(|len| vec![len]),
        (1..400_usize, 1..90_usize).prop_map(|(rows, columns)| vec![rows, columns]),
        (1..4_usize, 1..60_usize, 1..300_usize).prop_map(|(stack, rows, columns)| vec![stack, rows, columns]),
    ];
    let inputs = (shapes, proptest::sample::select(runner.dtypes()), 0..70_usize, 0..1000_u64);
    let property = |(shape, dtype, block_rows, seed): (Vec<usize>, Dtype, usize, u64)| {
        for config in configs_for(&shape) {
            let mut case = random_case(config, &shape, seed);
            // A long stretch of zero rows, which a sparse gradient may skip.
            let half = case.weights.len() / 2;
            case.steps[1].gradient[half..].fill(0.0);
            let trial = Trial { guarded: true, ..Trial::new(&case, dtype) };
            let dense = runner.run(trial).unwrap();
            for delivery in [Delivery::SortedRows, Delivery::RepeatedRows, Delivery::Blocks(block_rows)] {
                prop_assert!(
                    runner.run(Trial { delivery, ..trial }).unwrap() == dense,
                    "{delivery:?} {config:?}"
                );
            }
        }
        Ok(())
    };
    TestRunner::new(seeded(24)).run(&inputs, property).unwrap();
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
        for config in configs_for(shape).filter(|config| config.weight_decay.is_none()).chain([no_epsilon]) {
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
    let gradients: Vec<f64> = [1.0].into_iter().chain([0.0; 2000]).collect();
    for config in every_config() {
        let case = uniform_case(config, &[2, 3], 1.0, 0.1, &gradients);
        let outcome = runner.run(Trial::new(&case, Dtype::F32)).unwrap();
        assert!(outcome.state.iter().flatten().all(|&value| !(value as f32).is_subnormal()), "{config:?}");
        assert!(outcome.weights.iter().all(|weight| weight.is_finite()), "{config:?}");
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
                &weights(runner, &case, Dtype::F32),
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
            Dtype::F32,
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

pub fn a_quarter_of_an_ulp_moves_a_quarter_of_the_weights(runner: &dyn Runner) {
    let dtype = narrow_dtypes(runner).next().unwrap();
    let below_one = if dtype == Dtype::Bf16 { 1.0 / 256.0 } else { 1.0 / 2048.0 };
    for config in every_config() {
        let mut case = uniform_case(config, &[100, 1000], 1.0, 1.0, &[1.0]);
        case.steps[0].lr = below_one / 4.0 / (1.0 - naive::run(&case)[0]);
        let stochastic = weights(runner, &case, dtype);
        assert!(stochastic.iter().all(|&weight| weight == 1.0 || weight == 1.0 - below_one));
        let share = stochastic.iter().filter(|&&weight| weight < 1.0).count() as f64 / 1e5;
        assert!(approx::abs_diff_eq!(share, 0.25, epsilon = 0.0055), "{share} {config:?}");
        let nearest = runner.run(Trial { rounding: Rounding::Nearest, ..Trial::new(&case, dtype) }).unwrap();
        assert_eq!(nearest.weights, case.weights);
    }
}

/// Rounds each value to `dtype`, by an SGD step from zero.
pub fn round(runner: &dyn Runner, values: &[f32], dtype: Dtype, rounding: Rounding) -> Vec<f64> {
    let mut case = uniform_case(config(json!({"kind": "sgd"})), &[values.len()], 0.0, 1.0, &[0.0]);
    case.steps[0].gradient = values.iter().map(|&value| -f64::from(value)).collect();
    runner.run(Trial { rounding, ..Trial::new(&case, dtype) }).unwrap().weights
}

pub fn stochastic_rounding_is_unbiased_and_to_a_neighbour(runner: &dyn Runner) {
    const COPIES: usize = 20_000;
    for dtype in narrow_dtypes(runner) {
        // Positive patterns in order of size. f16's subnormals are normal in f32, so they are included.
        let (patterns, value_of): (_, fn(u16) -> f64) = match dtype {
            Dtype::Bf16 => (0x0800..0x7F7F_u16, |bits| bf16::from_bits(bits).to_f64()),
            _ => (0..0x7BFF, |bits| f16::from_bits(bits).to_f64()),
        };
        let inputs = (
            prop_oneof![patterns.clone(), patterns.start..patterns.start + 1100],
            0..256_u32,
            any::<bool>(),
            any::<u64>(),
        );
        let property = |(bits, fraction, negative, seed): (u16, u32, bool, u64)| {
            let (sign, fraction) = (if negative { -1.0 } else { 1.0 }, f64::from(fraction) / 256.0);
            let (inner, outer) = (sign * value_of(bits), sign * value_of(bits + 1));
            let value = (inner + fraction * (outer - inner)) as f32;
            let rounded =
                round(runner, &[value; COPIES], dtype, Rounding::Stochastic(RoundingKey::from_seed(seed)));
            prop_assert!(rounded.iter().all(|&weight| weight == inner || weight == outer));
            let share = rounded.iter().filter(|&&weight| weight == outer).count() as f64 / COPIES as f64;
            prop_assert!(
                (share - fraction).abs() <= 4.5 * (fraction * (1.0 - fraction) / COPIES as f64).sqrt()
            );
            Ok(())
        };
        TestRunner::new(seeded(64)).run(&inputs, property).unwrap();
    }
}

pub fn rounding_keeps_the_largest_value_and_writes_no_other(runner: &dyn Runner) {
    for dtype in narrow_dtypes(runner) {
        let largest = if dtype == Dtype::Bf16 { bf16::MAX.to_f32() } else { f16::MAX.to_f32() };
        for rounding in [Rounding::Nearest, Rounding::default()] {
            for value in [largest, -largest] {
                assert_eq!(round(runner, &[value; 999], dtype, rounding), [f64::from(value); 999]);
            }
            let nans = [0x7FFF_FFFF, 0xFFFF_FFFF, 0x7FC0_0000].map(f32::from_bits);
            for value in [f32::INFINITY, f32::NEG_INFINITY, f32::MAX].into_iter().chain(nans) {
                assert_eq!(round(runner, &[value; 999], dtype, rounding), [0.0; 999], "{value} {dtype:?}");
            }
        }
    }
}

pub fn the_guard_sees_nan_and_infinity(runner: &dyn Runner) {
    for config in every_config() {
        for delivery in [Delivery::Dense, Delivery::SortedRows, Delivery::Blocks(2)] {
            for (value, refused) in
                [(f64::NAN, true), (f64::INFINITY, true), (f64::NEG_INFINITY, true), (3e38, false)]
            {
                let mut case = random_case(config, &[70, 33], 1);
                case.steps[2].gradient[70 * 33 - 1] = value;
                let result = runner.run(Trial { guarded: true, delivery, ..Trial::new(&case, Dtype::F32) });
                let message = result.err().map(|error| format!("{error:#}"));
                assert_eq!(
                    message.as_deref(),
                    refused.then_some("step 3: the gradient holds NaN or infinity")
                );
            }
        }
    }
}

pub fn empty_tensors_are_fine(runner: &dyn Runner) {
    for shape in [&[0][..], &[0, 4], &[4, 0], &[0, 200, 200], &[2, 0, 0]] {
        for config in every_config() {
            for delivery in [Delivery::Dense, Delivery::SortedRows, Delivery::Blocks(2)] {
                let case = random_case(config, shape, 1);
                let result = runner.run(Trial { guarded: true, delivery, ..Trial::new(&case, Dtype::F32) });
                let is_muon_on_vector = config.kind == Kind::Muon && shape.len() == 1;
                assert_eq!(result.ok().map(|outcome| outcome.weights), (!is_muon_on_vector).then(Vec::new));
            }
        }
    }
}
