//! Saving and loading a whole model's optimizer state.

use optim_conformance::cpu::{narrowed, widened};
use optim_core::model::{FileError, Group, ModelError, Parameter};
use optim_core::{Adafactor, Adam, Beta, Cpu, HalfLife, Layout, ModelOptimizer, MomentumForm, Muon};
use optim_core::{Rounding, RoundingKey, Sgd, Shape, State, Step, bf16};

use crate::model::{scalars, step};
use crate::support::*;

/// Written by `Sample::new(7)` after five steps. They must load in every release.
const VERSION_1: &[u8] = include_bytes!("../../fixtures/state-v1.safetensors");
const VERSION_3: &[u8] = include_bytes!("../../fixtures/state-v3.safetensors");

/// One bf16 parameter for each kind of state.
struct Sample {
    optimizer: ModelOptimizer,
    weights: Vec<Vec<bf16>>,
}

impl Sample {
    fn new(rounding_seed: u64) -> Self {
        let names = ["sgd", "momentum", "adam", "factored", "unfactored", "muon", "frozen"];
        let parameters = names.map(|name| Parameter::new(name, Shape::new(&[2, 3, 4]).unwrap()));
        let half_life = HalfLife::new(100.0).unwrap();
        let optimizer =
            ModelOptimizer::with_groups(&mut Cpu::new(), parameters, |parameter| match parameter.name() {
                "sgd" => Sgd::new().into(),
                "momentum" => Sgd::new().with_momentum(Beta::new(0.9).unwrap(), MomentumForm::Sum).into(),
                "adam" => Adam::new(Beta::new(0.9).unwrap(), half_life).into(),
                "factored" => Adafactor::new(half_life).with_min_dim_to_factor(2).into(),
                "unfactored" => Adafactor::default().with_power_decay(0.8).unwrap().into(),
                "muon" => Muon::new(Layout::InOut).into(),
                _ => Group::FROZEN,
            });
        let rounding = Rounding::Stochastic(RoundingKey::from_seed(rounding_seed));
        Self {
            optimizer: optimizer.unwrap().with_rounding(rounding),
            weights: vec![vec![bf16::ONE; 24]; names.len()],
        }
    }

    fn train(mut self, steps: u64) -> Self {
        for _ in 0..steps {
            let number = self.optimizer.steps();
            let gradient: Vec<f32> =
                (0..24).map(|index| ((index * 7 + number * 5) % 11) as f32 / 4.0 - 1.0).collect();
            let mut tensors: Vec<_> = self
                .weights
                .iter_mut()
                .enumerate()
                .map(|(index, weights)| (index, weights, &gradient))
                .collect();
            self.optimizer.step(&mut Cpu::new(), &mut tensors, Step::new(0.01, 3 + number).unwrap()).unwrap();
        }
        self
    }

    fn states(&self) -> Vec<Option<State<Vec<f32>>>> {
        (0..self.weights.len()).map(|index| self.optimizer.state(index).cloned()).collect()
    }

    fn saved(&self) -> Vec<u8> {
        self.optimizer.save(&mut Cpu::new()).unwrap()
    }
}

#[test]
fn a_stored_file_resumes_with_the_bits_of_an_unbroken_run() {
    assert_eq!(Sample::new(7).train(5).saved(), VERSION_3);
    for file in [VERSION_1, VERSION_3] {
        let mut resumed = Sample { weights: Sample::new(7).train(5).weights, ..Sample::new(8) };
        resumed.optimizer.load(&mut Cpu::new(), file).unwrap();
        assert_eq!((resumed.optimizer.steps(), resumed.optimizer.tokens_seen()), (5, 25));
        let (resumed, unbroken) = (resumed.train(5), Sample::new(7).train(10));
        assert_eq!((resumed.states(), resumed.weights), (unbroken.states(), unbroken.weights));
    }
}

#[test]
fn state_is_found_by_name_in_any_order() {
    let (adam, mut cpu, mut weight) = (adam().build().unwrap(), Cpu::new(), [1.0_f32]);
    let mut first = scalars(&["w", "other"], adam);
    first
        .step(&mut cpu, &mut [("w", &mut weight, &[1.0_f32]), ("other", &mut [0.0], &[-5.0])], step(0.1))
        .unwrap();
    let mut second = scalars(&["other", "w"], adam);
    second.load(&mut cpu, &first.save(&mut Cpu::new()).unwrap()).unwrap();
    second.step(&mut cpu, &mut [("w", &mut weight, &[-1.0_f32])], step(0.1)).unwrap();
    assert_close(&widened(&weight), &[0.905263], 1e-6, "w");
}

#[test]
fn state_stays_f32_beside_bf16_weights() {
    let (adam, mut cpu) = (Adam::new(Beta::ZERO, Beta::ZERO), Cpu::new());
    let (mut first, mut second, root) = (scalars(&["w"], adam), scalars(&["w"], adam), 1.001_f32.sqrt());
    first.step(&mut cpu, &mut [("w", &mut [bf16::ONE], &[root])], step(0.1)).unwrap();
    second.load(&mut cpu, &first.save(&mut Cpu::new()).unwrap()).unwrap();
    assert_eq!(second.state("w").unwrap().buffer("exp_avg_sq").unwrap(), &[root * root]);
}

#[test]
fn a_resume_at_another_batch_size_keeps_the_half_life() {
    let (adam, mut cpu) = (Adam::new(Beta::ZERO, HalfLife::new(1024.0).unwrap()), Cpu::new());
    let (mut large, mut small) = (scalars(&["w"], adam), scalars(&["w"], adam));
    large.step(&mut cpu, &mut [("w", &mut [1.0_f32], &[1.0_f32])], Step::new(0.1, 1024).unwrap()).unwrap();
    small.load(&mut cpu, &large.save(&mut Cpu::new()).unwrap()).unwrap();
    for _ in 0..16 {
        small.step(&mut cpu, &mut [("w", &mut [1.0_f32], &[0.0_f32])], Step::new(0.1, 64).unwrap()).unwrap();
    }
    assert_close(&widened(small.state("w").unwrap().buffer("exp_avg_sq").unwrap()), &[0.25], 1e-7, "v");
}

fn refusal(file: &[u8]) -> FileError {
    let mut sample = Sample::new(1).train(1);
    let before = sample.saved();
    let Err(ModelError::File(error)) = sample.optimizer.load(&mut Cpu::new(), file) else {
        panic!("not refused")
    };
    assert_eq!(sample.saved(), before);
    error
}

fn replaced(from: &str, to: &str) -> Vec<u8> {
    let start = VERSION_1.windows(from.len()).position(|window| window == from.as_bytes()).unwrap();
    [&VERSION_1[..start], to.as_bytes(), &VERSION_1[start + from.len()..]].concat()
}

#[test]
fn a_bad_file_is_named_and_changes_nothing() {
    for file in [VERSION_1, VERSION_3] {
        (0..file.len())
            .for_each(|len| assert!(matches!(refusal(&file[..len]), FileError::Truncated { .. }), "{len}"));
    }
    assert!(matches!(refusal(b"PK\x03\x04 a zip file, as PyTorch writes"), FileError::Foreign(_)));
    assert!(matches!(refusal(include_bytes!("../../vectors/gpt.safetensors")), FileError::Foreign(_)));
    assert!(matches!(
        refusal(&replaced(r#"version":"1""#, r#"version":"4""#)),
        FileError::Newer { version: 4, .. }
    ));
    assert!(matches!(refusal(&replaced(r#"version":"1""#, r#"version":"x""#)), FileError::Damaged(_)));
    assert!(matches!(refusal(&replaced("progress", "progres5")), FileError::Damaged(_)));
    assert!(matches!(refusal(&replaced("dtype", "dtyp3")), FileError::Damaged(_)));
    assert!(matches!(refusal(&[VERSION_1, b"more"].concat()), FileError::Damaged(_)));
    assert!(matches!(
        refusal(&replaced("unfactored:second", "unfactored:sec0nd")),
        FileError::Mismatch { .. }
    ));
}

#[test]
fn another_models_file_is_refused_with_the_difference() {
    let build = |name: &str, axes: &[usize], group: Group| {
        ModelOptimizer::new(&mut Cpu::<f32>::new(), [Parameter::new(name, Shape::new(axes).unwrap())], group)
            .unwrap()
    };
    let adam = Group::new(Adam::default());
    let file = build("w", &[2, 3], adam).save(&mut Cpu::new()).unwrap();
    let others = [
        (build("v", &[2, 3], adam), "`w`: the file has state, the optimizer has no trainable parameter"),
        (build("w", &[2, 3], Group::FROZEN), "no trainable parameter"),
        (build("w", &[3, 2], adam), "the file has adam on [2, 3], the optimizer has adam on [3, 2]"),
        (build("w", &[2, 3], Sgd::new().into()), "the optimizer has sgd on [2, 3]"),
        (build("w", &[2, 3], Adam::new(Beta::ZERO, Beta::ZERO).into()), "the file has `exp_avg` of 6 F32"),
    ];
    for (mut other, message) in others {
        let error = other.load(&mut Cpu::new(), &file).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
    let mut cpu = Cpu::<f64>::new();
    let mut wide =
        ModelOptimizer::new(&mut cpu, [Parameter::new("w", Shape::matrix(2, 3).unwrap())], adam).unwrap();
    assert!(wide.load(&mut cpu, &file).unwrap_err().to_string().ends_with("6 F64"));
    wide.step(&mut cpu, &mut [("w", &mut [1.0; 6], &narrowed::<f64>(&[0.3; 6]))], step(0.1)).unwrap();
    let (before, saved) = (wide.state("w").cloned(), wide.save(&mut cpu).unwrap());
    wide.load(&mut cpu, &saved).unwrap();
    assert_eq!(wide.state("w").cloned(), before);
}
