//! Bad input is a typed error, and nothing is written.

use optim_core::cpu::Gradient;
use optim_core::model::Group;
use optim_core::{
    Adafactor, Adam, Beta, Cpu, Error, HalfLife, Layout, Muon, Optimizer, Recipe, Schedule, Sgd, Shape,
    State, Step,
};

use crate::support::*;

#[test]
fn wrong_hyperparameters_are_refused() {
    let step = Step::new(0.1, 1).unwrap();
    for bad in [-1e-9, f64::NAN, f64::INFINITY, f64::NEG_INFINITY, 1e39] {
        let errors = [
            Beta::new(bad).err(),
            HalfLife::new(bad).err(),
            Step::new(bad, 1).err(),
            step.with_gradient_scale(bad).err(),
            Sgd::new().with_weight_decay(bad).err(),
            Adam::default().with_epsilon(bad).err(),
            Adafactor::default().with_power_decay(bad).err(),
            Schedule::constant(bad).err(),
            Schedule::warmup_cosine(0.1, 1, 2).unwrap().ending_at(bad).err(),
            Recipe::new(Sgd::new(), bad, 1, 1).err(),
            Group::FROZEN.with_learning_rate_factor(bad).err(),
        ];
        assert!(errors.iter().all(|error| matches!(error, Some(Error::Hyperparameter { .. }))), "{errors:?}");
    }
    let errors = [
        Beta::new(1.0).err(),
        Step::new(0.1, 0).err(),
        Beta::ZERO.half_life(0).err(),
        Beta::ZERO.rescale(1, 0).err(),
        HalfLife::new(1.0).unwrap().beta(0).err(),
        Schedule::warmup_cosine(0.1, 0, 0).err(),
        Schedule::warmup_cosine(0.1, 11, 10).err(),
        Schedule::warmup_stable_decay(0.1, u64::MAX, 2, 10).err(),
        Recipe::new(Sgd::new(), 0.1, u64::MAX, 2).err(),
        Recipe::new(Sgd::new(), 0.1, 1, 1).unwrap().rescale(0).err(),
    ];
    assert!(errors.iter().all(|error| matches!(error, Some(Error::Hyperparameter { .. }))), "{errors:?}");
    assert_eq!(errors[0].unwrap().to_string(), "beta must be at least 0 and below 1, but is 1.0");
}

#[test]
fn a_refused_step_writes_nothing() {
    let (shape, step) = (Shape::matrix(4, 5).unwrap(), Step::new(0.1, 1).unwrap().guarded());
    let mut not_finite = [1.0_f32; 20];
    not_finite[19] = f32::NAN;
    for config in every_config() {
        let (optimizer, mut cpu, mut weights) = (config.build().unwrap(), Cpu::new(), [1.0_f32; 20]);
        let mut state = State::new(&mut cpu, optimizer, shape).unwrap();
        optimizer.step(&mut cpu, &mut state, &mut weights, &[1.0_f32; 20], step).unwrap();
        let before = (weights, state.clone());
        let other: Optimizer =
            if optimizer.name() == "sgd" { Adam::default().into() } else { Sgd::new().into() };
        let mut refusal = |optimizer: Optimizer, len: usize, gradient: Gradient<'_, f32>| {
            optimizer.step(&mut cpu, &mut state, &mut weights[..len], &gradient, step).unwrap_err()
        };
        let ones = [1.0; 21];
        assert!(matches!(
            refusal(optimizer, 19, Gradient::dense(&ones[..20])),
            Error::Length { tensor: "weights", .. }
        ));
        assert!(matches!(
            refusal(optimizer, 20, Gradient::dense(&ones)),
            Error::Length { expected: 20, found: 21, .. }
        ));
        assert!(matches!(
            refusal(optimizer, 20, Gradient::rows(&[0], &ones[..4])),
            Error::Length { expected: 5, .. }
        ));
        assert!(matches!(
            refusal(optimizer, 20, Gradient::rows(&[0, 4], &ones[..10])),
            Error::RowOutOfRange { row: 4, .. }
        ));
        assert_eq!(refusal(optimizer, 20, Gradient::dense(&not_finite)), Error::NonFiniteGradient);
        assert!(matches!(refusal(other, 20, Gradient::dense(&ones[..20])), Error::ForeignState { .. }));
        assert_eq!((weights, state), before);
    }
}

#[test]
fn wrong_memory_is_refused() {
    let (shape, muon, step) =
        (Shape::matrix(2, 3).unwrap(), Muon::new(Layout::InOut), Step::new(0.1, 1).unwrap());
    assert!(matches!(
        State::in_memory(muon, shape, &mut [0.0_f32; 7]),
        Err(Error::Length { expected: 6, found: 7, .. })
    ));

    let mut weights = [1.0_f32; 6];
    let mut short = State::from_buffers(
        &optim_core::Optimizer::from(muon).plan(shape).unwrap(),
        [Some(vec![0.0_f32; 5]), None, None, None],
        None,
    );
    let result = muon.step(&mut Cpu::new(), &mut short, &mut weights, &[1.0_f32; 6], step);
    assert!(matches!(result, Err(Error::Length { tensor: "optimizer state", .. })));

    let mut state = State::new(&mut Cpu::<f32>::new(), muon, shape).unwrap();
    let before = state.clone();
    let result =
        muon.step(&mut Cpu::with_scratch(&mut [0.0; 3]), &mut state, &mut weights, &[1.0_f32; 6], step);
    assert!(matches!(result, Err(Error::ScratchTooSmall { available: 3, .. })));
    assert_eq!((weights, state), ([1.0; 6], before));
}

#[test]
fn impossible_shapes_are_refused() {
    assert_eq!(Shape::new(&[usize::MAX, 2]), Err(Error::ShapeTooLarge));
    assert_eq!(Shape::new(&[usize::MAX / 2, 4, 0]), Err(Error::ShapeTooLarge));
    let mut cpu = Cpu::<f32>::new();
    assert_eq!(
        State::new(&mut cpu, Muon::new(Layout::InOut), Shape::vector(3).unwrap()),
        Err(Error::NotAMatrix)
    );
    let vast = Shape::vector(usize::MAX / 16).unwrap();
    assert!(matches!(State::new(&mut cpu, Adam::default(), vast), Err(Error::OutOfMemory { .. })));
}
