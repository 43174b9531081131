//! What may not change a bit of a result.

use proptest::prelude::*;
use proptest::test_runner::TestRunner;

use super::support::*;
use crate::case::CaseStep;
use crate::trial::{Delivery, Dtype, Outcome, Runner, Trial};

pub fn threads_give_the_same_bits(runner: &dyn Runner) {
    let dtypes = || [runner.full_precision()].into_iter().chain(narrow_dtypes(runner).take(1));
    for shape in LARGE_SHAPES {
        for (config, dtype) in supported(runner, configs_for(shape))
            .flat_map(|config| dtypes().map(move |dtype| (config, dtype)))
        {
            let case = random_case(config, shape, 3);
            let run = |threads, delivery| {
                let trial =
                    Trial { guarded: true, threads: Some(threads), delivery, ..Trial::new(&case, dtype) };
                on_threads(threads, || runner.run(trial).unwrap())
            };
            let alone = run(1, Delivery::Dense);
            for (threads, delivery) in
                [(2, Delivery::Dense), (3, Delivery::Blocks(50)), (2, Delivery::RepeatedRows)]
            {
                assert!(
                    run(threads, delivery) == alone,
                    "{threads} threads, {delivery:?}, {shape:?}, {config:?}"
                );
            }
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
        for config in supported(runner, configs_for(&shape).map(brief)) {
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

pub fn reloaded_state_gives_the_same_bits(runner: &dyn Runner) {
    for config in supported(runner, every_config()) {
        for &dtype in runner.dtypes() {
            let case = random_case(config, &[2, 9, 21], 2);
            let [unbroken, resumed] =
                [false, true].map(|reloads| runner.run(Trial { reloads, ..Trial::new(&case, dtype) }));
            assert!(unbroken.unwrap() == resumed.unwrap(), "{dtype:?} {config:?}");
        }
    }
}

pub fn a_refused_step_writes_nothing(runner: &dyn Runner) {
    for config in supported(runner, every_config()) {
        for &dtype in runner.dtypes() {
            let mut case = random_case(config, &[9, 21], 4);
            let run = |case: &_| {
                runner.run(Trial { guarded: true, skips_refused: true, ..Trial::new(case, dtype) })
            };
            let clean = run(&case).unwrap();
            for (len, last) in [(9 * 21, f64::NAN), (9 * 21, f64::INFINITY), (8 * 21, 1.0), (10 * 21, 1.0)] {
                let gradient = [vec![1.0; len - 1], vec![last]].concat();
                case.steps.insert(1, CaseStep { lr: 0.5, gradient, tokens: 3 });
                let (found, expected) = (run(&case).unwrap(), Outcome { refused: vec![1], ..clean.clone() });
                assert!(
                    found == expected,
                    "a gradient of {len} values that ends in {last}: {dtype:?} {config:?}"
                );
                case.steps.remove(1);
            }
        }
    }
}
