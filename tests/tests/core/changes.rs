//! What a trainer changes in mid-run, and state that comes in part or from elsewhere.

use optim_core::model::{Group, ModelError, Moments, Parameter};
use optim_core::{Adafactor, Adam, Beta, Cpu, Layout, ModelOptimizer, Muon, Sgd, Shape, bf16};
use serde::Deserialize;

use crate::model::{scalars, step};
use crate::support::*;

fn adam_with(beta1: f64) -> Adam {
    Adam::new(Beta::new(beta1).unwrap(), Beta::new(0.999).unwrap())
}

/// How far one step at the rate 0.1 moves a weight of 1.
fn moved(optimizer: &mut ModelOptimizer, name: &str, gradient: f32) -> f64 {
    let mut weight = [1.0_f32];
    optimizer.step(&mut Cpu::new(), &mut [(name, &mut weight, &[gradient])], step(0.1)).unwrap();
    f64::from(weight[0]) - 1.0
}

/// Adam's step on −1 after a gradient of 1. Without that state it is 0.1.
const WITH_STATE: f64 = 0.005263;

#[track_caller]
fn assert_moves(optimizer: &mut ModelOptimizer, name: &str, gradient: f32, expected: f64) {
    assert_close(&[moved(optimizer, name, gradient)], &[expected], 1e-6, name);
}

fn after_one_step(names: &[&str]) -> ModelOptimizer {
    let mut optimizer = scalars(names, adam_with(0.9));
    names.iter().for_each(|name| assert_moves(&mut optimizer, name, 1.0, -0.1));
    optimizer
}

#[test]
fn a_new_rate_and_decay_keep_the_state() {
    let mut optimizer = after_one_step(&["a"]);
    optimizer
        .regroup(&mut Cpu::new(), |_, group| group.with_learning_rate_factor(2.0)?.with_weight_decay(0.5))
        .unwrap();
    assert_moves(&mut optimizer, "a", -1.0, 2.0 * WITH_STATE - 0.1);
}

#[test]
fn what_starts_afresh_has_its_own_bias_correction() {
    let (mut optimizer, mut cpu) =
        (after_one_step(&["reset", "thawed", "other kind", "momentum"]), Cpu::new());
    optimizer.add(&mut cpu, Parameter::new("late", Shape::vector(1).unwrap()), adam_with(0.9)).unwrap();
    optimizer.reset(&mut cpu, "reset").unwrap();
    for (name, between) in
        [("thawed", Group::FROZEN), ("other kind", Sgd::new().into()), ("momentum", adam_with(0.0).into())]
    {
        optimizer.set_group(&mut cpu, name, between).unwrap();
        optimizer.set_group(&mut cpu, name, adam_with(0.9)).unwrap();
    }
    ["late", "reset", "thawed", "other kind"]
        .iter()
        .for_each(|name| assert_moves(&mut optimizer, name, -1.0, 0.1));
    // The second moment has stayed: v̂ is the mean of 1 and 49.
    assert_close(&[moved(&mut optimizer, "momentum", -7.0)], &[0.1 * 7.0 / 5.0], 1e-4, "momentum");
}

#[test]
fn adafactor_starts_afresh_when_its_factoring_changes() {
    let (mut cpu, adafactor) = (Cpu::new(), Adafactor::default());
    let mut optimizer =
        ModelOptimizer::new(&mut cpu, [Parameter::new("w", Shape::matrix(1, 2).unwrap())], adafactor)
            .unwrap();
    optimizer.step(&mut cpu, &mut [("w", &mut [1.0_f32; 2], &[1.0_f32; 2])], step(0.1)).unwrap();
    optimizer.set_group(&mut cpu, "w", adafactor.with_min_dim_to_factor(1)).unwrap();
    assert_eq!(
        Vec::from_iter(optimizer.state("w").unwrap().buffers().map(|(_, buffer)| buffer.clone())),
        [vec![0.0], vec![0.0; 2]]
    );
}

#[test]
fn a_frozen_parameter_keeps_its_state_and_stays_out_of_the_norm() {
    let mut optimizer = after_one_step(&["a"]).with_clipping(10.0).unwrap();
    optimizer.freeze("a").unwrap();
    assert_moves(&mut optimizer, "a", f32::NAN, 0.0);
    assert!(!optimizer.trains("a"));
    optimizer.unfreeze("a").unwrap();
    assert_moves(&mut optimizer, "a", -1.0, WITH_STATE);
    assert_eq!(scalars(&["a"], Group::FROZEN).unfreeze("a"), Err(ModelError::NoOptimizer("a".into())));
}

#[test]
fn a_change_that_fails_changes_nothing() {
    let (mut optimizer, mut cpu) = (after_one_step(&["a", "b"]), Cpu::new());
    let saved = optimizer.save(&mut cpu).unwrap();
    let muon = Group::new(Muon::new(Layout::InOut));
    assert!(
        optimizer
            .regroup(&mut cpu, |parameter, _| Ok(if parameter.name() == "a" { Group::FROZEN } else { muon }))
            .is_err()
    );
    for (name, group) in [("a", Sgd::new().into()), ("c", muon)] {
        assert!(optimizer.add(&mut cpu, Parameter::new(name, Shape::vector(1).unwrap()), group).is_err());
    }
    for (first, second) in [(vec![f64::NAN], 1.0), (vec![1e39], 1.0), (vec![1.0], -1.0), (vec![], 1.0)] {
        assert!(
            optimizer
                .set_moments(
                    &mut cpu,
                    "a",
                    &Moments::new(1, [Beta::ZERO; 2], [("exp_avg", first), ("exp_avg_sq", vec![second])])
                )
                .is_err()
        );
    }
    assert_eq!((optimizer.save(&mut cpu).unwrap(), optimizer.parameters().len()), (saved, 2));
}

#[test]
fn a_parameter_that_is_reset_before_each_step_still_rounds_without_bias() {
    let (mut cpu, mut weights) = (Cpu::new(), [bf16::ONE; 8]);
    let mut optimizer =
        ModelOptimizer::new(&mut cpu, [Parameter::new("w", Shape::vector(8).unwrap())], Sgd::new()).unwrap();
    for _ in 0..1024 {
        optimizer.reset(&mut cpu, "w").unwrap();
        optimizer.step(&mut cpu, &mut [("w", &mut weights, &[1.0_f32; 8])], step(1.0 / 4096.0)).unwrap();
    }
    assert_close(&weights.map(bf16::to_f64), &[0.75; 8], 0.12, "four standard deviations");
}

#[test]
fn a_part_of_a_file_loads_with_a_report() {
    let mut cpu = Cpu::new();
    let saved = after_one_step(&["kept", "gone", "grown", "sgd"]).save(&mut cpu).unwrap();
    let mut optimizer = scalars(&["new", "kept"], adam_with(0.9));
    optimizer.add(&mut cpu, Parameter::new("grown", Shape::vector(2).unwrap()), adam_with(0.9)).unwrap();
    optimizer.add(&mut cpu, Parameter::new("sgd", Shape::vector(1).unwrap()), Sgd::new()).unwrap();
    assert!(optimizer.load_matching(&mut cpu, &saved[..saved.len() - 1]).is_err());
    let report = optimizer.load_matching(&mut cpu, &saved).unwrap();
    assert_eq!(
        report.to_string(),
        "1 loaded; missing: `new`; unexpected: `gone`; \
         the saved state does not match at `grown`: the file has adam on [1], the optimizer has adam on [2]; \
         the saved state does not match at `sgd`: the file has adam on [1], the optimizer has sgd on [1]"
    );
    assert_eq!((report.is_complete(), optimizer.tokens_seen()), (false, 4));
    assert_moves(&mut optimizer, "kept", -1.0, WITH_STATE);
    assert_moves(&mut optimizer, "new", -1.0, 0.1);
}

#[derive(Deserialize)]
struct Halfway {
    step: u64,
    weights: Vec<f64>,
    first: Vec<f64>,
    second: Vec<f64>,
}

#[test]
fn a_run_moves_here_from_pytorch_half_way() {
    for line in optim_conformance::vectors::OPTIONS.lines() {
        let case: optim_conformance::case::Case = serde_json::from_str(line).unwrap();
        let halfway = serde_json::from_str::<serde_json::Value>(line).unwrap()["halfway"].take();
        let Halfway { step, mut weights, first, second } = serde_json::from_value(halfway).unwrap();
        let (config, mut cpu) = (case.optimizer, Cpu::<f64>::new());
        let betas = [config.beta1.or(config.momentum), config.beta2]
            .map(|beta| Beta::new(beta.unwrap_or(0.0)).unwrap());
        let moments = match second.is_empty() {
            true => Moments::new(step, betas, [("momentum_buffer", first)]),
            false => Moments::new(step, betas, [("exp_avg", first), ("exp_avg_sq", second)]),
        };

        let mut optimizer = ModelOptimizer::new(
            &mut cpu,
            [Parameter::new("w", case.shape().unwrap())],
            config.build().unwrap(),
        )
        .unwrap();
        optimizer.set_moments(&mut cpu, "w", &moments).unwrap();
        assert_eq!(optimizer.moments(&mut cpu, "w"), Ok(moments));
        for later in &case.steps[step as usize..] {
            optimizer
                .step(&mut cpu, &mut [("w", &mut weights, &later.gradient)], later.step().unwrap())
                .unwrap();
        }
        assert_close(&weights, case.expected.as_ref().unwrap(), 1e-12, config);
    }
}
