//! Small inputs on which an optimizer with no options could go wrong in silence.

use std::ops::Range;
use std::sync::Mutex;

use optim_conformance::cpu::{narrowed, widened};
use optim_core::cpu::Gradient;
use optim_core::model::{Group, ModelError};
use optim_core::{
    Adafactor, Adam, Axes, Beta, Cpu, Error, HalfLife, Layout, ModelOptimizer, MomentumForm, Muon, Optimizer,
    Parameter, Recipe, Rounding, RoundingKey, Sgd, Shape, State, Step, bf16,
};
use rayon::prelude::*;

use crate::model::{scalars, step};
use crate::support::*;

fn beta(beta: f64) -> Beta {
    Beta::new(beta).unwrap()
}

fn one(shape: Shape, group: impl Into<Group>) -> ModelOptimizer {
    ModelOptimizer::new(&mut Cpu::new(), [Parameter::new("w", shape)], group).unwrap()
}

/// How far a step at the rate 1 moves the weight `w`.
fn moved(optimizer: &mut ModelOptimizer, gradient: f32, tokens: u64) -> f64 {
    let mut weight = [0.0_f32];
    optimizer
        .step(&mut Cpu::new(), &mut [("w", &mut weight, &[gradient])], Step::new(1.0, tokens).unwrap())
        .unwrap();
    -f64::from(weight[0])
}

/// Steps bf16 weights by 1/4096, which rounding to nearest loses.
fn nudge(optimizer: &mut ModelOptimizer, weights: &mut Vec<bf16>) {
    let gradient = vec![1.0_f32; weights.len()];
    optimizer.step(&mut Cpu::new(), &mut [("w", weights, &gradient)], step(1.0 / 4096.0)).unwrap();
}

#[test]
fn a_beta2_that_is_derived_never_lets_the_step_grow() {
    let rescaled = Recipe::new(Adam::new(beta(0.9), beta(0.95)), 1.0, 1, 512).unwrap().rescale(16).unwrap();
    assert_close(&[rescaled.beta2().unwrap().get()], &[0.81], 1e-12, "β₂");
    let both = Adam::new(HalfLife::new(1e4).unwrap(), HalfLife::new(1e3).unwrap());
    for (adam, tokens) in
        [(rescaled.optimizer(), 8192), (Adam::default().into(), 4_000_000), (both.into(), 512)]
    {
        let mut optimizer = scalars(&["w"], adam);
        let largest =
            (0..400).map(|index| moved(&mut optimizer, f32::from(index == 0), tokens)).fold(0.0, f64::max);
        assert_close(&[largest], &[1.0], 1e-5, adam);
    }
    assert_eq!(Recipe::new(Adam::new(beta(0.9), beta(0.5)), 1.0, 1, 1).unwrap().beta2(), Some(beta(0.5)));
}

#[test]
fn a_model_counts_its_skips_and_refuses_a_run_that_has_diverged() {
    for rule in [Optimizer::from(Adam::default()), Adafactor::default().into()] {
        let (mut cpu, mut optimizer, mut weights) = (Cpu::new(), scalars(&["a", "b"], rule), [[1.0_f32]; 2]);
        let mut take = |optimizer: &mut ModelOptimizer, gradients: [[f32; 1]; 2]| {
            let (before, [a, b]) = (weights, &mut weights);
            let stepped =
                optimizer.step(&mut cpu, &mut [("a", a, &gradients[0]), ("b", b, &gradients[1])], step(1e-3));
            stepped.map(drop).inspect_err(|_| assert_eq!(weights, before))
        };
        // No one tensor skips twice in a row.
        (0..100).for_each(|index| {
            take(&mut optimizer, [[[f32::NAN], [1.0]], [[1.0], [f32::INFINITY]]][index % 2]).unwrap()
        });
        let mut resumed = scalars(&["a", "b"], rule);
        resumed.load(&mut Cpu::new(), &optimizer.save(&mut Cpu::new()).unwrap()).unwrap();
        assert_eq!(resumed.skipped_steps(), 100);
        assert!(matches!(
            take(&mut resumed, [[1.0], [f32::NAN]]),
            Err(ModelError::Parameter { cause: Error::Diverged, .. })
        ));
        take(&mut resumed, [[1.0], [1.0]]).and_then(|()| take(&mut resumed, [[1.0], [f32::NAN]])).unwrap();
    }
}

#[test]
fn adafactor_trains_a_tensor_that_starts_at_zero_and_remembers_that() {
    for (shape, floor) in
        [(Shape::matrix(256, 16), 0.25), (Shape::matrix(256, 256), 1.0 / 16.0), (Shape::vector(64), 1.0)]
    {
        let (shape, mut cpu) = (shape.unwrap(), Cpu::new());
        let (mut weights, gradient, mut saved) =
            (vec![0.0_f32; shape.len()], vec![-1.0_f32; shape.len()], None);
        for _ in 0..3 {
            let mut optimizer = one(shape, Adafactor::default());
            saved.iter().for_each(|saved: &Vec<u8>| optimizer.load(&mut cpu, saved).unwrap());
            optimizer.step(&mut cpu, &mut [("w", &mut weights, &gradient)], step(0.01)).unwrap();
            saved = optimizer.save(&mut cpu).ok();
        }
        assert_close(&widened(&weights[..1]), &[0.03 * floor], 1e-8, shape);

        let (mut weights, mut powered) =
            (vec![0.0_f32; shape.len()], one(shape, Adafactor::default().with_power_decay(0.8).unwrap()));
        powered.step(&mut cpu, &mut [("w", &mut weights, &gradient)], step(0.01)).unwrap();
        assert_close(&widened(&weights[..1]), &[1e-5], 1e-10, "power decay");
    }
}

#[test]
fn muon_refuses_axes_that_were_not_stated() {
    let state = |axes| {
        State::new(
            &mut Cpu::<f32>::new(),
            Muon::new(Layout::OutIn),
            Shape::with_axes(&[8, 128, 64], axes).unwrap(),
        )
    };
    assert_eq!(
        [Axes::Unstated, Axes::Stack].map(|axes| state(axes).err()),
        [Some(Error::AmbiguousAxes), None]
    );
}

#[test]
fn momentum_of_the_other_form_is_refused() {
    let [sum, average] =
        [MomentumForm::Sum, MomentumForm::Average].map(|form| Sgd::new().with_momentum(beta(0.99), form));
    for (from, to) in [(sum, average), (average, sum)] {
        let (mut optimizer, mut cpu) = (scalars(&["w"], from), Cpu::new());
        moved(&mut optimizer, 1.0, 1);
        let loaded = scalars(&["w"], to).load(&mut cpu, &optimizer.save(&mut Cpu::new()).unwrap());
        for refusal in [loaded, optimizer.set_group(&mut cpu, "w", to)] {
            assert!(refusal.as_ref().unwrap_err().to_string().contains("form"), "{refusal:?}");
        }
    }
}

#[test]
fn summed_momentum_with_a_half_life_keeps_the_size_of_its_step() {
    let mut optimizer =
        scalars(&["w"], Sgd::new().with_momentum(HalfLife::new(5000.0).unwrap(), MomentumForm::Sum));
    let steady = [(512, 400), (1, 50_000)]
        .map(|(tokens, steps)| (0..steps).fold(0.0, |_, _| moved(&mut optimizer, 1.0, tokens)));
    assert_close(&steady, &[14.595; 2], 0.01, "steady steps");
}

#[test]
fn the_rounding_that_was_asked_for_wins_over_a_files() {
    let build = |rounding| one(Shape::vector(4096).unwrap(), Sgd::new()).with_rounding(rounding);
    for (saved, asked) in [(Rounding::Nearest, Rounding::default()), (Rounding::default(), Rounding::Nearest)]
    {
        let (mut optimizer, mut weights) = (build(asked), vec![bf16::ONE; 4096]);
        optimizer.load(&mut Cpu::new(), &build(saved).save(&mut Cpu::new()).unwrap()).unwrap();
        nudge(&mut optimizer, &mut weights);
        assert_eq!(weights == [bf16::ONE; 4096], asked == Rounding::Nearest);
    }
}

#[test]
fn a_tensor_that_is_unfrozen_after_a_resume_gets_the_unbroken_runs_bits() {
    let build = |seed| {
        one(Shape::vector(4096).unwrap(), Group::FROZEN)
            .with_rounding(Rounding::Stochastic(RoundingKey::from_seed(seed)))
    };
    let (mut unbroken, mut resumed, mut cpu) = (build(1), build(2), Cpu::new());
    nudge(&mut unbroken, &mut vec![bf16::ONE; 4096]);
    resumed.load(&mut cpu, &unbroken.save(&mut Cpu::new()).unwrap()).unwrap();
    let [unbroken, resumed] = [unbroken, resumed].map(|mut optimizer| {
        let mut weights = vec![bf16::ONE; 4096];
        optimizer.set_group(&mut cpu, "w", Sgd::new()).unwrap();
        nudge(&mut optimizer, &mut weights);
        weights
    });
    assert!(unbroken == resumed && resumed != [bf16::ONE; 4096]);
}

#[test]
fn an_optimizer_that_is_rebuilt_at_each_step_gets_fresh_noise() {
    for rule in [Optimizer::from(Sgd::new()), Adam::default().into()] {
        let mut weights = vec![bf16::ONE; 4096];
        for steps in 0..256 {
            let mut optimizer = one(Shape::vector(4096).unwrap(), rule);
            optimizer.set_progress(steps, steps);
            nudge(&mut optimizer, &mut weights);
        }
        assert!(!weights.contains(&bf16::ONE), "{rule:?}");
    }
}

#[test]
fn each_tensor_has_noise_of_its_own() {
    let (mut cpu, parameters) = (Cpu::new(), ["a", "b"].map(|name| Parameter::vector(name, 4096).unwrap()));
    let (mut optimizer, mut weights) =
        (ModelOptimizer::new(&mut cpu, parameters, Sgd::new()).unwrap(), vec![bf16::ONE; 8192]);
    optimizer.step_flat(&mut cpu, &mut weights, &vec![1.0_f32; 8192], step(1.0 / 512.0)).unwrap();
    let same = weights[..4096].iter().zip(&weights[4096..]).filter(|(a, b)| a == b).count();
    assert!(same.abs_diff(2048) < 150, "{same}");
}

#[test]
fn saved_moments_that_are_not_finite_are_refused() {
    let (mut optimizer, mut cpu) = (scalars(&["w"], Adam::default()), Cpu::new());
    moved(&mut optimizer, 3.0, 1);
    let (saved, square) =
        (optimizer.save(&mut cpu).unwrap(), optimizer.state("w").unwrap().buffer("exp_avg_sq").unwrap()[0]);
    let at = saved.windows(4).position(|word| word == square.to_le_bytes()).unwrap();
    for value in [f32::NAN, f32::INFINITY, -1.0] {
        let refusal =
            optimizer.load(&mut cpu, &[&saved[..at], &value.to_le_bytes(), &saved[at + 4..]].concat());
        assert!(refusal.unwrap_err().to_string().contains("NaN"));
        assert_eq!(optimizer.save(&mut cpu).unwrap(), saved);
    }
}

#[test]
fn rayon_jobs_may_share_an_optimizer_behind_a_mutex() {
    let shape = Shape::matrix(256, 512).unwrap();
    for rule in [Optimizer::from(Adam::default()), Adafactor::default().into()] {
        let (sender, receiver) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            let mut optimizer = ModelOptimizer::new(
                &mut Cpu::new(),
                (0..16).map(|index| Parameter::new(index.to_string(), shape)),
                rule,
            )
            .unwrap();
            let (mut weights, gradient) = (vec![vec![1.0_f32; shape.len()]; 16], vec![1.0_f32; shape.len()]);
            on_threads(4, || {
                for _ in 0..20 {
                    let shared = Mutex::new((optimizer.begin_step(step(0.01)).unwrap(), Cpu::new()));
                    weights.par_iter_mut().enumerate().for_each(|(index, weights)| {
                        let (stepping, cpu) = &mut *shared.lock().unwrap();
                        stepping.update(cpu, index, weights, &gradient).unwrap();
                    });
                }
            });
            sender.send(weights.iter().flatten().all(|&weight| weight < 0.82))
        });
        assert_eq!(receiver.recv_timeout(std::time::Duration::from_secs(300)), Ok(true));
    }
}

#[test]
fn unsorted_rows_give_the_bits_of_sorted_ones() {
    let (shape, values) = (Shape::matrix(40_000, 4).unwrap(), narrowed::<f32>(&random_values(1, 160_000)));
    let ids: Vec<u32> = (0..40_000).map(|index| index * 7919 % 40_000).collect();
    let mut dense = vec![0.0; shape.len()];
    ids.iter()
        .zip(values.chunks(4))
        .for_each(|(&id, row)| dense[4 * id as usize..][..4].copy_from_slice(row));
    let fill =
        |rows: Range<usize>, block: &mut [f32]| block.copy_from_slice(&dense[4 * rows.start..4 * rows.end]);
    let [sparse, in_blocks] = [Gradient::rows(&ids, &values), Gradient::blocks(999, &fill)].map(|gradient| {
        let mut weights = vec![1.0_f32; shape.len()];
        one(shape, Adam::default())
            .step(&mut Cpu::new(), &mut [("w", &mut weights, &gradient)], step(0.1))
            .unwrap();
        weights
    });
    assert!(sparse == in_blocks);
}

#[test]
fn a_flat_buffer_steps_as_its_ranges_do_and_the_optimizer_prints_them() {
    let parameters = [
        Parameter::embedding("wte", Shape::matrix(10, 4).unwrap()),
        Parameter::vector("gains", 8).unwrap(),
        Parameter::new("qkv", Shape::new(&[2, 12, 4]).unwrap()),
    ];
    let mut cpu = Cpu::new();
    let mut flat =
        ModelOptimizer::muon_with_adam(&mut cpu, parameters, Muon::new(Layout::OutIn), Adam::default())
            .unwrap();
    let [mut weights, gradients] = [1, 2].map(|seed| narrowed::<f32>(&random_values(seed, 144)));
    let (mut expected, ranges) = (weights.clone(), [0..40, 40..48, 48..144]);
    let parts = expected.get_disjoint_mut(ranges.clone()).unwrap().into_iter().zip(ranges).enumerate();
    let mut tensors: Vec<_> =
        parts.map(|(index, (weights, range))| (index, weights, &gradients[range])).collect();
    flat.clone().step(&mut cpu, &mut tensors, step(0.1)).unwrap();
    assert!(flat.step_flat(&mut cpu, &mut weights[1..], &gradients, step(0.1)).is_err());
    flat.step_flat(&mut cpu, &mut weights, &gradients, step(0.1)).unwrap();
    assert_eq!(weights, expected);

    let printed: Vec<_> = flat
        .to_string()
        .lines()
        .skip(1)
        .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect();
    assert_eq!(
        printed,
        ["wte [10, 4] adam 320", "gains [8] adam 64", "qkv [2, 12, 4] muon 384", "total 768"]
    );
}
