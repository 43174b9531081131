//! The optional features `serde` and `ndarray`.

use ndarray::{Array2, array, s};
use optim_core::{Adam, Beta, Cpu, ModelOptimizer, Optimizer, Parameter, Schedule, Sgd};
use serde_json::{from_str, to_string};

use crate::model::step;
use crate::support::*;

#[test]
fn every_config_and_schedule_comes_back_from_json() {
    for config in [every_config(), option_configs()].concat() {
        let optimizer = config.build().unwrap();
        assert_eq!(from_str::<Optimizer>(&to_string(&optimizer).unwrap()).unwrap(), optimizer);
    }
    let schedules = [
        Schedule::constant(0.1),
        Schedule::warmup_cosine(0.1, 5, 90).unwrap().ending_at(0.01),
        Schedule::warmup_stable_decay(0.1, 5, 20, 90),
    ];
    for schedule in schedules.map(Result::unwrap) {
        assert_eq!(from_str::<Schedule>(&to_string(&schedule).unwrap()).unwrap(), schedule);
    }
    let expected = Adam::default().with_beta2(Beta::new(0.95).unwrap()).with_weight_decay(0.1).unwrap();
    assert_eq!(from_str::<Adam>(r#"{"beta2": {"beta": 0.95}, "weight_decay": 0.1}"#).unwrap(), expected);
}

#[test]
fn json_gets_the_constructors_checks() {
    for (json, cause) in [
        (r#"{"adam": {"beta1": {"beta": 1.0}}}"#, "must be"),
        (r#"{"adam": {"beta2": {"half_life": -1}}}"#, "half-life"),
        (r#"{"adam": {"epsilon": -1}}"#, "must be"),
        (r#"{"adam": {"weight_decy": 0.1}}"#, "weight_decy"),
        (r#"{"lion": {"weight_decay": -0.1}}"#, "must be"),
        (r#"{"adafactor": {"clipping_threshold": 0}}"#, "clipping threshold"),
        (r#"{"muon": {"layout": "out_in", "newton_schulz_steps": 100}}"#, "must be"),
        (r#"{"muon": {}}"#, "layout"),
    ] {
        let message = from_str::<Optimizer>(json).unwrap_err().to_string();
        assert!(message.contains(cause), "{json}: {message}");
    }
    assert!(
        from_str::<Schedule>(r#"{"warmup_cosine": {"peak": 0.1, "warmup_tokens": 9, "total_tokens": 5}}"#)
            .is_err()
    );
}

#[test]
fn arrays_step_by_their_indices_in_any_memory_order() {
    let mut cpu = Cpu::new();
    let mut optimizer =
        ModelOptimizer::new(&mut cpu, [Parameter::matrix("w", 2, 3).unwrap()], Sgd::new()).unwrap();
    let (gradient, mut whole) =
        (array![[1.0_f32, 4.0], [2.0, 5.0], [3.0, 6.0]], Array2::<f32>::zeros((2, 6)));
    optimizer
        .step(&mut cpu, &mut [("w", &mut whole.slice_mut(s![.., ..;2]), &gradient.t())], step(1.0))
        .unwrap();
    assert_eq!(whole, array![[-1.0, 0.0, -2.0, 0.0, -3.0, 0.0], [-4.0, 0.0, -5.0, 0.0, -6.0, 0.0]]);

    let mut weights = Array2::<f32>::zeros((2, 3));
    let transposed = optimizer.step(&mut cpu, &mut [("w", &mut weights, &gradient)], step(1.0));
    assert!(transposed.unwrap_err().to_string().contains("last axis"));
}
