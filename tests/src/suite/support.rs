//! The configs, cases and comparisons that the checks share.

use optim_core::Rounding;
use optim_core::cpu::{InstructionSet, Processor};
use proptest::test_runner::RngSeed;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg32;
use serde_json::{Value, json};

use crate::case::{Case, CaseStep, Config, Kind, WeightDecay};
use crate::trial::{Dtype, Runner, Trial};

pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}

pub fn config(json: Value) -> Config {
    serde_json::from_value(json).unwrap()
}

/// The Adam of the pitfalls: β = (0.9, 0.999).
pub fn adam() -> Config {
    config(json!({"kind": "adam", "beta1": 0.9, "beta2": 0.999}))
}

/// Every branch of every kernel.
pub fn every_config() -> Vec<Config> {
    let configs = [
        json!({"kind": "sgd"}),
        json!({"kind": "sgd", "weight_decay": 0.1}),
        json!({"kind": "sgd", "momentum": 0.9, "nesterov": true}),
        json!({"kind": "sgd", "t1": 2.0, "momentum_form": "average", "nesterov": true, "weight_decay": 0.1}),
        json!({"kind": "adam", "beta1": 0.9, "beta2": 0.999}),
        json!({"kind": "adam", "beta1": 0.0, "beta2": 0.3, "weight_decay": 0.1}),
        json!({"kind": "adam", "t1": 5.0, "t2": 1e7}),
        json!({"kind": "adam", "beta1": 0.5, "t2": 1.0, "amsgrad": true}),
        json!({"kind": "lion", "beta1": 0.9, "t2": 7.0}),
        json!({"kind": "adafactor", "beta2": 0.9}),
        json!({"kind": "adafactor", "t2": 100.0, "min_dim_to_factor": 1}),
        json!({"kind": "adafactor", "decay_power": 0.8, "min_dim_to_factor": 2, "weight_decay": 0.1}),
        json!({"kind": "adafactor", "beta2": 0.5, "min_dim_to_factor": 2, "update_clipping": false, "weight_scaling": false}),
        json!({"kind": "muon", "layout": "in_out"}),
        json!({"kind": "muon", "layout": "out_in", "t1": 9.0, "nesterov": true, "weight_decay": 0.1}),
    ];
    configs.map(config).into()
}

/// Each of `every_config` under the two other forms of weight decay, and Muon's options.
pub fn option_configs() -> Vec<Config> {
    let forms = [WeightDecay::Coupled, WeightDecay::Cautious].map(Some);
    let decayed = every_config()
        .into_iter()
        .flat_map(|config| forms.map(|decay_form| Config { decay_form, weight_decay: Some(0.3), ..config }));
    let muons = [
        json!({"kind": "muon", "layout": "in_out", "scale": "match_rms"}),
        json!({"kind": "muon", "layout": "in_out", "axes": "convolution"}),
        json!({"kind": "adafactor", "beta2": 0.9, "min_dim_to_factor": 2, "axes": "convolution"}),
        json!({"kind": "adafactor", "beta2": 0.9, "min_dim_to_factor": 2, "clipping_threshold": 0.5}),
        json!({"kind": "muon", "layout": "in_out", "ns_steps": 2, "ns_coefficients": [1.875, -1.25, 0.375]}),
        json!({"kind": "muon", "layout": "in_out", "ns_steps": 0}),
        json!({"kind": "sgd", "t1": 2.0}),
    ];
    decayed.chain(muons.map(config)).collect()
}

pub fn configs_for(shape: &[usize]) -> impl Iterator<Item = Config> {
    every_config().into_iter().filter(|config| config.kind != Kind::Muon || shape.len() > 1)
}

/// Multiples of 1/128 within ±1, which every weight type holds exactly.
pub fn random_values(seed: u64, len: usize) -> Vec<f64> {
    let mut rng = Pcg32::seed_from_u64(seed);
    (0..len).map(|_| f64::from(rng.random_range(-128..=128)) / 128.0).collect()
}

/// Three steps of uneven length, in each of which a different third of the rows has no gradient.
pub fn random_case(optimizer: Config, shape: &[usize], seed: u64) -> Case {
    let len = shape.iter().product();
    let columns = if shape.len() > 1 { shape[shape.len() - 1].max(1) } else { 1 };
    let step = |step: u64| {
        let mut gradient = random_values(seed * 4 + step + 1, len);
        gradient.chunks_mut(columns).skip(step as usize).step_by(3).for_each(|row| row.fill(0.0));
        CaseStep { lr: 1.0 / 32.0, gradient, tokens: 1 + 3 * step }
    };
    Case::new(optimizer, shape, random_values(seed * 4, len), (0..3).map(step).collect())
}

/// Weights that all start at `weight`, and a step for each value that all gradients then have.
pub fn uniform_case(optimizer: Config, shape: &[usize], weight: f64, lr: f64, gradients: &[f64]) -> Case {
    let len = shape.iter().product();
    let steps = gradients.iter().map(|&g| CaseStep { lr, gradient: vec![g; len], tokens: 1 }).collect();
    Case::new(optimizer, shape, vec![weight; len], steps)
}

pub fn processors() -> impl Iterator<Item = Processor> {
    InstructionSet::available().map(|set| Processor::detect().with_instruction_set(set))
}

pub fn on_threads<T: Send>(threads: usize, work: impl FnOnce() -> T + Send) -> T {
    rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(work)
}

#[track_caller]
pub fn assert_close(found: &[f64], expected: &[f64], tolerance: f64, context: impl std::fmt::Debug) {
    assert_eq!(found.len(), expected.len(), "{context:?}");
    for (index, (found, expected)) in found.iter().zip(expected).enumerate() {
        assert!(
            approx::abs_diff_eq!(found, expected, epsilon = tolerance),
            "element {index} is {found}, not {expected}: {context:?}"
        );
    }
}

/// Shapes that are cut into several bands, blocks and tasks.
pub const LARGE_SHAPES: [&[usize]; 5] =
    [&[140_003], &[1031, 131], &[33, 4500], &[3, 210, 215], &[700, 7, 30]];

/// With one Newton–Schulz step, where a check is not about them: they would be most of its time on a slow backend.
pub fn brief(config: Config) -> Config {
    Config { ns_steps: (config.kind == Kind::Muon).then_some(1), ..config }
}

/// Those of `configs` that the backend has.
pub fn supported(
    runner: &dyn Runner,
    configs: impl IntoIterator<Item = Config>,
) -> std::vec::IntoIter<Config> {
    configs.into_iter().filter(|&config| runner.lack(config, None).is_none()).collect::<Vec<_>>().into_iter()
}

pub fn exact_dtypes(runner: &dyn Runner) -> impl Iterator<Item = (Dtype, f64)> {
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

/// Rounds each value to `dtype`, by an SGD step from zero.
pub fn round(runner: &dyn Runner, values: &[f32], dtype: Dtype, rounding: Rounding) -> Vec<f64> {
    let mut case = uniform_case(config(json!({"kind": "sgd"})), &[values.len()], 0.0, 1.0, &[0.0]);
    case.steps[0].gradient = values.iter().map(|&value| -f64::from(value)).collect();
    runner.run(Trial { rounding, ..Trial::new(&case, dtype) }).unwrap().weights
}
