//! The options beyond the paper, on every backend.

use crate::case::Kind;
use crate::naive;
use crate::trial::{Delivery, Runner, Trial};
use serde_json::json;

use super::support::*;

pub fn options_match_the_naive_version(runner: &dyn Runner) {
    for shape in [&[19][..], &[9, 21], &[3, 70, 5]] {
        for config in
            supported(runner, option_configs()).filter(|config| config.kind != Kind::Muon || shape.len() > 1)
        {
            let mut case = random_case(config, shape, 11);
            // Off the gradients' grid, so that no sum is zero but for its rounding, whose sign would then decide.
            for (step, factor) in case.steps.iter_mut().zip([1.0, 1.0 + 1.0 / 256.0, 1.0 - 3.0 / 1024.0]) {
                step.gradient.iter_mut().for_each(|g| *g *= factor);
            }
            assert_follows(runner, &case, &naive::run(&case));
            let trial = Trial { guarded: true, ..Trial::new(&case, runner.full_precision()) };
            let dense = runner.run(trial).unwrap();
            for delivery in [Delivery::SortedRows, Delivery::Blocks(2)] {
                assert!(runner.run(Trial { delivery, ..trial }).unwrap() == dense, "{delivery:?} {config:?}");
            }
        }
    }
}

pub fn a_convolution_is_one_matrix_in_either_layout(runner: &dyn Runner) {
    let moved = |config_json, shape: &[usize]| {
        weights(runner, &random_case(config(config_json), shape, 1), runner.full_precision())
    };
    let flat = moved(json!({"kind": "muon", "layout": "out_in"}), &[40, 18]);
    for layout in ["in_out", "out_in"] {
        let mut case = random_case(
            config(json!({"kind": "muon", "layout": layout, "axes": "convolution"})),
            &[40, 18],
            1,
        );
        case.shape = vec![40, 2, 3, 3];
        assert_eq!(weights(runner, &case, runner.full_precision()), flat);
        case.optimizer.axes = None;
        assert_ne!(weights(runner, &case, runner.full_precision()), flat);
    }
}
