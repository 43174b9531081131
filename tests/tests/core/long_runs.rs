//! Half-lives of millions of steps on the CPU.

use optim_conformance::trial::{Delivery, Dtype, Runner, Trial};
use optim_core::cpu::{Element, Processor};
use optim_core::model::Parameter;
use optim_core::{Adafactor, Adam, Cpu, ModelOptimizer, Optimizer, Shape, State, Step};
use serde_json::json;

use crate::support::*;

#[test]
fn a_slow_average_has_the_same_bits_everywhere() {
    let configs = [
        json!({"kind": "adam", "t1": 1e6, "t2": 1e7}),
        json!({"kind": "sgd", "t1": 1e6, "nesterov": true}),
        json!({"kind": "adafactor", "t2": 1e7}),
        json!({"kind": "adafactor", "t2": 1e7, "min_dim_to_factor": 999}),
    ];
    for config in configs.map(config) {
        let mut case = random_case(config, &[1031, 131], 3);
        case.steps[0].tokens = u64::MAX;
        let trial = Trial::new(&case, Dtype::F32);
        let alone = Processor::detect().with_threads(1).run(trial).unwrap();
        for (processor, delivery) in processors()
            .zip([Delivery::Dense, Delivery::Blocks(50), Delivery::RepeatedRows].into_iter().cycle())
        {
            assert!(
                on_threads(3, || processor.run(Trial { delivery, ..trial }).unwrap()) == alone,
                "{config:?}"
            );
        }
    }
}

#[test]
fn a_slow_average_resumes_to_the_same_bits() {
    let run = |resumes: bool| {
        let (mut cpu, mut weights) = (Cpu::new(), [0.0_f32; 40]);
        let fresh = || {
            ModelOptimizer::new(
                &mut Cpu::new(),
                [Parameter::new("w", Shape::vector(40).unwrap())],
                Adam::default(),
            )
            .unwrap()
        };
        let mut optimizer = fresh();
        for (index, tokens) in [u64::MAX].into_iter().chain([1; 20]).enumerate() {
            let gradient = [1.0 + index as f32 / 16.0; 40];
            optimizer
                .step(&mut cpu, &mut [("w", &mut weights, &gradient)], Step::new(0.1, tokens).unwrap())
                .unwrap();
            if resumes {
                let saved = optimizer.save(&mut cpu).unwrap();
                optimizer = fresh();
                optimizer.load(&mut cpu, &saved).unwrap();
            }
        }
        optimizer.save(&mut cpu).unwrap()
    };
    assert_eq!(run(true), run(false));
}

/// The mean size of the last step from zero, on gradients whose size halves half way through.
fn last_step<E: Element<Real = E> + optim_core::cpu::Real + optim_conformance::cpu::Number>(
    optimizer: Optimizer,
    tokens: u64,
) -> f64 {
    const TOKENS: u64 = 80_000_000;
    let (mut cpu, mut weights, shape) = (Cpu::<E>::new(), [E::default(); 16], Shape::matrix(4, 4).unwrap());
    let mut state = State::new(&mut cpu, optimizer, shape).unwrap();
    let gradient = |size: f64, phase: usize| {
        optim_conformance::cpu::narrowed::<E>(
            &(0..16).map(|lane| size * (1.0 + lane as f64 / 16.0) * [0.9, 1.1][phase]).collect::<Vec<_>>(),
        )
    };
    let gradients = [1.0, 0.5].map(|size| [0, 1].map(|phase| gradient(size, phase)));
    for seen in (0..TOKENS).step_by(tokens as usize) {
        let step = Step::new(f64::from(seen + tokens == TOKENS), tokens).unwrap();
        let gradient = &gradients[(2 * seen / TOKENS) as usize][(seen / tokens % 2) as usize];
        optimizer.step(&mut cpu, &mut state, &mut weights, gradient, step).unwrap();
    }
    optim_conformance::cpu::widened(&weights).iter().sum::<f64>() / 16.0
}

#[test]
#[ignore = "takes minutes"]
fn eighty_million_tokens_in_f32_step_as_in_f64() {
    let adafactor = Adafactor::default().with_update_clipping(false).with_weight_scaling(false);
    let optimizers: [Optimizer; 3] =
        [Adam::default().into(), adafactor.into(), adafactor.with_min_dim_to_factor(1).into()];
    std::thread::scope(|scope| {
        for (optimizer, tokens) in
            optimizers.into_iter().flat_map(|optimizer| [(optimizer, 1), (optimizer, 8)])
        {
            scope.spawn(move || {
                let ratio = last_step::<f32>(optimizer, tokens) / last_step::<f64>(optimizer, tokens);
                println!("{} at {tokens} tokens a step: {ratio}", optimizer.name());
                assert_close(&[ratio], &[1.0], 0.005, (optimizer, tokens));
            });
        }
    });
}
