//! The whole-model optimizer: groups, clipping, accumulation and fused steps.

use optim_conformance::cpu::widened;
use optim_core::model::{Accumulator, Group, ModelError, Parameter};
use optim_core::{Adam, Cpu, Error, Layout, ModelOptimizer, Muon, Sgd, Shape, Step, bf16};

use crate::support::*;

pub fn scalars(names: &[&str], group: impl Into<Group>) -> ModelOptimizer {
    let parameters = names.iter().map(|name| Parameter::new(*name, Shape::vector(1).unwrap()));
    ModelOptimizer::new(&mut Cpu::new(), parameters, group).unwrap()
}

pub fn step(learning_rate: f64) -> Step {
    Step::new(learning_rate, 1).unwrap()
}

#[test]
fn each_group_has_its_own_rate_and_decay_and_frozen_weights_rest() {
    let parameters =
        ["plain", "fast", "decayed", "frozen"].map(|name| Parameter::new(name, Shape::vector(1).unwrap()));
    let (mut cpu, sgd) = (Cpu::new(), Group::new(Sgd::new()));
    let mut optimizer =
        ModelOptimizer::with_groups(&mut cpu, parameters, |parameter| match parameter.name() {
            "fast" => sgd.with_learning_rate_factor(2.0).unwrap(),
            "decayed" => sgd.with_weight_decay(0.5).unwrap(),
            "frozen" => Group::FROZEN,
            _ => sgd,
        })
        .unwrap();
    let mut weights = [[1.0_f32]; 4];
    let mut tensors: Vec<_> =
        weights.iter_mut().enumerate().map(|(index, weight)| (index, weight, &[1.0_f32])).collect();
    assert_eq!(optimizer.step(&mut cpu, &mut tensors, step(0.25)), Ok(None));
    assert_eq!(weights, [[0.75], [0.5], [0.625], [1.0]]);
    assert!(optimizer.state("frozen").is_none());
}

#[test]
fn the_papers_mix_gives_muon_only_the_hidden_matrices() {
    let (matrix, vector) = (Shape::matrix(2, 3).unwrap(), Shape::vector(6).unwrap());
    let parameters = [
        Parameter::embedding("embedding", matrix),
        Parameter::new("hidden", matrix),
        Parameter::new("gain", vector),
    ];
    let optimizer = ModelOptimizer::muon_with_adam(
        &mut Cpu::<f32>::new(),
        parameters,
        Muon::new(Layout::InOut),
        Adam::default(),
    )
    .unwrap();
    assert_eq!(
        [0, 1, 2].map(|index: usize| optimizer.state(index).unwrap().buffer("exp_avg_sq").is_some()),
        [true, false, true]
    );
}

#[test]
fn clipping_is_by_the_global_norm_and_refuses_a_fused_step() {
    for (limit, expected) in [(1.0, [-0.6, -0.8]), (5.5, [-3.0, -4.0])] {
        let mut optimizer = scalars(&["a", "b"], Sgd::new()).with_clipping(limit).unwrap();
        let (mut a, mut b) = ([0.0_f32], [0.0_f32]);
        let norm = optimizer.step(
            &mut Cpu::new(),
            &mut [("a", &mut a, &[3.0_f32]), ("b", &mut b, &[4.0])],
            step(1.0),
        );
        assert_eq!(norm, Ok(Some(5.0)));
        assert_close(&widened(&[a[0], b[0]]), &expected, 1e-7, limit);
        assert_eq!(optimizer.begin_step(step(1.0)).err(), Some(ModelError::ClippingNeedsAllGradients));
    }
    assert!(scalars(&["a"], Sgd::new()).with_clipping(0.0).is_err());
}

#[test]
fn one_tensor_at_a_time_gives_the_bits_of_all_at_once() {
    let shape = Shape::matrix(6, 20).unwrap();
    let gradients = [1, 2].map(|seed| optim_conformance::cpu::narrowed::<f32>(&random_values(seed, 120)));
    for config in every_config() {
        let parameters = ["a", "b"].map(|name| Parameter::new(name, shape));
        let mut cpu = Cpu::new();
        let mut whole = ModelOptimizer::new(&mut cpu, parameters, config.build().unwrap()).unwrap();
        let mut fused = whole.clone();
        let [mut a, mut b, mut fused_a, mut fused_b] = [(); 4].map(|()| vec![bf16::ONE; 120]);
        for _ in 0..3 {
            whole
                .step(&mut cpu, &mut [("a", &mut a, &gradients[0]), ("b", &mut b, &gradients[1])], step(0.01))
                .unwrap();
            let mut stepping = fused.begin_step(step(0.01)).unwrap();
            stepping.update(&mut cpu, "b", &mut fused_b, &gradients[1]).unwrap();
            stepping.update(&mut cpu, "a", &mut fused_a, &gradients[0]).unwrap();
        }
        assert_ne!(a, vec![bf16::ONE; 120]);
        assert_eq!((a, b, whole.save(&mut cpu)), (fused_a, fused_b, fused.save(&mut cpu)));
    }
}

#[test]
fn a_tied_weight_takes_one_step_on_the_sum_of_its_parts() {
    let (mut optimizer, mut cpu, mut weight) =
        (scalars(&["tied"], adam().build().unwrap()), Cpu::new(), [1.0_f32]);
    let mut sums = Accumulator::new(&mut cpu, &optimizer).unwrap();
    sums.begin_micro_batch(1).unwrap();
    for part in [3.0_f32, -1.0] {
        sums.add(&mut cpu, &optimizer, "tied", &[part]).unwrap();
    }
    sums.step(&mut cpu, &mut optimizer, [("tied", &mut weight)], step(0.1)).unwrap();
    assert_close(
        &widened(&[optimizer.state("tied").unwrap().buffer("exp_avg").unwrap()[0], weight[0]]),
        &[0.2, 0.9],
        1e-7,
        "m and w",
    );

    let mut stepping = optimizer.begin_step(step(0.1)).unwrap();
    stepping.update(&mut cpu, "tied", &mut weight, &[3.0_f32]).unwrap();
    let second = stepping.update(&mut cpu, "tied", &mut weight, &[-1.0_f32]);
    assert_eq!(second, Err(ModelError::DuplicateGradient("tied".into())));
}

#[test]
fn accumulation_weights_micro_batches_by_tokens_and_starts_afresh() {
    let (mut optimizer, mut cpu, mut weight) = (scalars(&["w"], Sgd::new()), Cpu::new(), [0.0_f32]);
    let mut sums = Accumulator::new(&mut cpu, &optimizer).unwrap();
    for expected in [-1.0, -2.0] {
        assert_eq!(sums.add(&mut cpu, &optimizer, "w", &[1.0_f32]), Err(ModelError::NoMicroBatch));
        for (tokens, mean) in [(1, 4.0_f32), (3, 0.0)] {
            sums.begin_micro_batch(tokens).unwrap();
            sums.add(&mut cpu, &optimizer, "w", &[mean]).unwrap();
        }
        let step = Step::new(1.0, sums.tokens()).unwrap();
        sums.step(&mut cpu, &mut optimizer, [("w", &mut weight)], step).unwrap();
        assert_eq!(weight, [expected]);
    }
    assert_eq!((optimizer.steps(), optimizer.tokens_seen()), (2, 8));
}

#[test]
fn a_fault_in_the_last_tensor_leaves_the_first_unwritten() {
    let (mut optimizer, mut cpu) = (scalars(&["a", "b"], Adam::default()), Cpu::new());
    let before = optimizer.save(&mut cpu);
    let faults: [(&str, &[f32], &str); 4] = [
        ("b", &[f32::NAN], "parameter `b`: the gradient holds NaN or infinity"),
        ("b", &[1.0, 2.0], "parameter `b`: wrong length for the gradient: expected 1, found 2"),
        ("c", &[1.0], "there is no parameter `c`"),
        ("a", &[1.0], "`a` got two gradients in one step"),
    ];
    for (name, gradient, message) in faults {
        let (mut a, mut b) = ([1.0_f32], [1.0_f32]);
        let result = optimizer.step(
            &mut cpu,
            &mut [("a", &mut a, &[1.0_f32][..]), (name, &mut b, gradient)],
            step(0.1).guarded(),
        );
        assert!(result.unwrap_err().to_string().starts_with(message));
        assert_eq!((a, b, optimizer.save(&mut cpu)), ([1.0], [1.0], before.clone()));
    }
}

#[test]
fn too_little_scratch_for_the_last_tensor_leaves_the_first_unwritten() {
    let parameters = [
        Parameter::new("gain", Shape::vector(4).unwrap()),
        Parameter::new("hidden", Shape::matrix(2, 2).unwrap()),
    ];
    let mut cpu = Cpu::with_scratch(&mut []);
    let mut optimizer =
        ModelOptimizer::muon_with_adam(&mut cpu, parameters, Muon::new(Layout::InOut), Adam::default())
            .unwrap();
    let (mut gain, mut hidden, gradient) = ([1.0_f32; 4], [1.0_f32; 4], [1.0_f32; 4]);
    let result = optimizer.step(
        &mut cpu,
        &mut [("gain", &mut gain, &gradient), ("hidden", &mut hidden, &gradient)],
        step(0.1),
    );
    assert!(matches!(result, Err(ModelError::Parameter { cause: Error::ScratchTooSmall { .. }, .. })));
    assert_eq!(gain, [1.0; 4]);
}

#[test]
fn parameters_that_got_no_gradient_can_be_named() {
    let (mut optimizer, mut cpu) = (scalars(&["a", "b", "c"], Sgd::new()), Cpu::new());
    optimizer.step(&mut cpu, &mut [("b", &mut [1.0_f32], &[1.0_f32])], step(0.1)).unwrap();
    assert_eq!(optimizer.without_gradient().collect::<Vec<_>>(), ["a", "c"]);
}

#[test]
fn a_repeated_name_is_refused() {
    let parameters = ["w", "w"].map(|name| Parameter::new(name, Shape::vector(1).unwrap()));
    assert_eq!(
        ModelOptimizer::new(&mut Cpu::<f32>::new(), parameters, Sgd::new()).err(),
        Some(ModelError::DuplicateName("w".into()))
    );
}
