//! The cases that are sent: the shipped vectors, and fresh ones from a seed.
//!
//! Each edge is tried with no option beside it, so that an implementation of the bare rule meets them all.

use optim_conformance::case::{Case, CaseStep, Config, Kind, RoundingKind};
use optim_conformance::{Dtype, vectors};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use serde_json::{Value, json};

use crate::number_type::NumberType;

pub const KINDS: [Kind; 5] = [Kind::Sgd, Kind::Adam, Kind::Lion, Kind::Adafactor, Kind::Muon];

/// A rule with only its decays, in each way to give them.
fn bases(kind: Kind) -> Vec<Config> {
    let keys = match kind {
        Kind::Sgd => json!([{}, {"momentum": 0.9}, {"t1": 2000.0}]),
        Kind::Adam => json!([
            {"beta1": 0.9, "beta2": 0.999}, {"beta1": 0.0, "beta2": 0.95},
            // A β₂ that is given stays below β₁², and one from a half-life does not: here from 61 tokens on.
            {"beta1": 0.75, "beta2": 0.5}, {"beta1": 0.9, "t2": 200.0},
            {"beta1": 0.9, "t2": 1e4}, {"t1": 300.0, "t2": 5000.0}, {"beta1": 0.9, "t2": 1e7},
        ]),
        Kind::Lion => {
            json!([{"beta1": 0.9, "beta2": 0.99}, {"beta1": 0.5, "beta2": 0.75}, {"t1": 500.0, "t2": 3000.0}])
        }
        Kind::Adafactor => json!([
            {"beta2": 0.9}, {"decay_power": 0.8}, {"t2": 3000.0},
            {"beta2": 0.99, "min_dim_to_factor": 0}, {"decay_power": 0.8, "min_dim_to_factor": 0},
            {"t2": 1e5, "min_dim_to_factor": 0},
        ]),
        Kind::Muon => json!([
            {"layout": "out_in"}, {"layout": "in_out"}, {"layout": "out_in", "momentum": 0.5},
            {"layout": "in_out", "t1": 2000.0}, {"layout": "out_in", "t1": 2000.0},
        ]),
    };
    let bare: Config =
        serde_json::from_value(json!({ "kind": kind })).expect("every key but `kind` is optional");
    keys.as_array().into_iter().flatten().map(|keys| with(bare, keys)).collect()
}

fn options(base: Config) -> Vec<Value> {
    let own = match base.kind {
        Kind::Sgd if base.options().is_empty() => json!([]),
        Kind::Sgd => json!([
            {"nesterov": true}, {"momentum_form": "average"}, {"momentum_form": "average", "nesterov": true},
            {"state": "q8"},
        ]),
        Kind::Adam => json!([{"epsilon": 0.0625}, {"epsilon": 0.0}, {"amsgrad": true}, {"state": "q8"}]),
        Kind::Lion => json!([{"state": "q8"}]),
        Kind::Adafactor => json!([
            {"update_clipping": false}, {"weight_scaling": false}, {"clipping_threshold": 0.5},
            {"clipping_threshold": 1.25}, {"axes": "convolution"},
        ]),
        Kind::Muon => json!([
            {"nesterov": true}, {"scale": "match_rms"}, {"ns_steps": 2}, {"ns_coefficients": [1.875, -1.25, 0.375]},
            {"axes": "convolution"}, {"allow_bf16": true}, {"state": "q8"},
        ]),
    };
    let decays = [
        json!({"weight_decay": 0.25}),
        json!({"weight_decay": 0.25, "decay_form": "coupled"}),
        json!({"weight_decay": 0.25, "decay_form": "cautious"}),
    ];
    decays.into_iter().chain(own.as_array().into_iter().flatten().cloned()).collect()
}

fn with(config: Config, keys: &Value) -> Config {
    config.with(keys.clone()).expect("the keys in this file are a config's")
}

/// A case apart from its rule and its random numbers. Sizes are powers of two.
#[derive(Clone, Copy)]
struct Scene {
    shape: &'static [usize],
    steps: usize,
    weight_size: f64,
    gradient_size: f64,
    /// Whether some elements, some rows, and the whole first and third gradients are zero.
    has_zeros: bool,
    has_even_tokens: bool,
}

const USUAL: Scene = Scene {
    shape: &[3, 5],
    steps: 6,
    weight_size: 1.0,
    gradient_size: 1.0,
    has_zeros: false,
    has_even_tokens: false,
};
const TALL: Scene = Scene { shape: &[6, 4], ..USUAL };
const STACK: Scene = Scene { shape: &[2, 3, 4], ..USUAL };
/// Near ε.
const TINY: Scene = Scene { gradient_size: 1.0 / (1 << 27) as f64, ..USUAL };

fn scenes(dtype: Dtype) -> Vec<Scene> {
    let shapes: [&[usize]; 7] = [&[7], &[67], &[4, 4], &[1, 5], &[5, 1], &[33, 40], &[3, 2, 3, 2]];
    let mut scenes = vec![USUAL, TALL, STACK, TINY];
    scenes.extend(shapes.map(|shape| Scene { shape, steps: 3, ..USUAL }));
    // Near the root of Adafactor's 1e-30, and as large as leaves the product of two squares finite.
    let sizes = [-50, if dtype == Dtype::F64 { 80 } else { 28 }];
    scenes.extend(sizes.map(|power| Scene { gradient_size: 2_f64.powi(power), ..TALL }));
    // Adafactor's floor of 1e-3 lies between the second and the third.
    scenes.extend([0.0, 1.0 / 2048.0, 1.0 / 256.0, 32.0].map(|weight_size| Scene { weight_size, ..USUAL }));
    scenes.extend([
        Scene { has_zeros: true, ..TALL },
        Scene { has_even_tokens: true, ..USUAL },
        Scene { shape: &[2, 2], steps: 300, ..USUAL },
    ]);
    scenes
}

struct Generator {
    rng: Pcg64,
    cases: Vec<Case>,
}

impl Generator {
    /// Odd multiples of `size / 128` within `± 2·size`, which every type holds exactly.
    fn values(&mut self, len: usize, size: f64) -> Vec<f64> {
        (0..len).map(|_| (f64::from(self.rng.random_range(-128..128)) + 0.5) / 64.0 * size + 0.0).collect()
    }

    fn add(&mut self, config: Config, scene: Scene) -> Option<&mut Case> {
        let Scene { shape, steps, weight_size, gradient_size, has_zeros, has_even_tokens } = scene;
        let (len, columns) = (shape.iter().product(), shape[shape.len() - 1]);
        if config.kind == Kind::Muon && shape.len() == 1 || config.axes.is_some() && shape.len() < 3 {
            return None;
        }
        let weights = self.values(len, weight_size);
        // SGD's step is as large as its gradient, and has to stay within the weights' range.
        let lr = if config.kind == Kind::Sgd { 0.125 / gradient_size } else { 0.125 }
            / if steps > 50 { 16.0 } else { 1.0 };
        let step = |number: usize| {
            // Sizes that rise and fall bring clipping and AMSGrad's maximum into play.
            let size = gradient_size * 2_f64.powi(self.rng.random_range(-3..=1));
            let mut gradient = self.values(len, size);
            let is_zero =
                |index: usize| number == 0 || number == 2 || index / columns == 1 || index % 5 == number % 2;
            (0..len).filter(|&index| has_zeros && is_zero(index)).for_each(|index| gradient[index] = 0.0);
            let tokens = match config.t1.or(config.t2) {
                None => 1,
                Some(_) if has_even_tokens => 512,
                Some(_) => 2_f64.powf(self.rng.random_range(2.0..11.0)) as u64,
            };
            let share = if number == 3 { 0.0 } else { 2_f64.powi(self.rng.random_range(-1..=1)) };
            CaseStep { lr: lr * share, gradient, tokens }
        };
        let steps = (0..steps).map(step).collect();
        self.cases.push(Case::new(config, shape, weights, steps));
        self.cases.last_mut()
    }

    fn add_options(&mut self, base: Config) {
        let options = options(base);
        for option in &options {
            for scene in [USUAL, TALL, STACK] {
                self.add(with(base, option), scene);
            }
        }
        // Where ε decides, the bias correction shows even in a rule that ignores its gradient's size.
        for option in
            options.iter().filter(|option| option.get("nesterov").or(option.get("amsgrad")).is_some())
        {
            self.add(with(base, option), TINY);
        }
        for _ in 0..4 {
            let chosen: Vec<_> =
                options.sample(&mut self.rng, 3).filter(|option| option.get("state").is_none()).collect();
            let config = chosen.into_iter().fold(base, with);
            let scene = *[USUAL, TALL, STACK].choose(&mut self.rng).unwrap_or(&USUAL);
            self.add(config, scene);
        }
    }

    fn add_types(&mut self, base: Config, dtype: Dtype) {
        for own in [Dtype::F64, Dtype::F32, Dtype::Bf16, Dtype::F16] {
            let stochastic = NumberType::of(own).is_16_bit().then_some(Some(RoundingKind::Stochastic));
            for rounding in (own != dtype).then_some(None).into_iter().chain(stochastic) {
                for scene in [Scene { shape: &[6, 9], steps: 1, ..USUAL }, Scene { steps: 3, ..USUAL }] {
                    let Some(case) = self.add(base, scene) else { continue };
                    (case.dtype, case.rounding) = (Some(own), rounding);
                    // Off the grid of the values, so that nearly every result has to be rounded.
                    case.steps.iter_mut().for_each(|step| step.lr *= 1.1875);
                }
            }
        }
    }

    /// Both sides of the size from which Adafactor factors a matrix.
    fn add_thresholds(&mut self, base: Config) {
        let (default, small): ([&[usize]; 2], [&[usize]; 6]) =
            ([&[127, 129], &[129, 128]], [&[3, 6], &[4, 6], &[6, 3], &[6, 4], &[2, 4, 5], &[5, 3, 4]]);
        for shape in default {
            self.add(base, Scene { shape, steps: 1, ..USUAL });
        }
        for shape in small {
            self.add(Config { min_dim_to_factor: Some(4), ..base }, Scene { shape, steps: 3, ..USUAL });
        }
    }
}

pub fn cases(seed: u64, dtype: Dtype) -> Vec<Case> {
    let mut generator = Generator { rng: Pcg64::seed_from_u64(seed), cases: vectors::all() };
    for base in KINDS.into_iter().flat_map(bases) {
        for scene in scenes(dtype) {
            generator.add(base, scene);
        }
        generator.add_options(base);
        generator.add_types(base, dtype);
        if base.kind == Kind::Adafactor && base.min_dim_to_factor.is_none() {
            generator.add_thresholds(base);
        }
    }
    for case in &mut generator.cases {
        let number = NumberType::of(case.dtype.unwrap_or(dtype));
        case.weights.iter_mut().for_each(|weight| *weight = number.nearest(*weight) + 0.0);
        case.optimizer = without_defaults(case.optimizer);
    }
    generator.cases
}

fn without_defaults(config: Config) -> Config {
    let defaults = json!({
        "weight_decay": 0.0, "nesterov": false, "momentum_form": "sum", "epsilon": 1e-8, "ns_steps": 5,
        "ns_coefficients": [3.4445, -4.775, 2.0315], "momentum": if config.kind == Kind::Muon { 0.95 } else { 0.0 },
    });
    let unused = config.options().into_iter().filter(|(key, value)| defaults[key] == *value);
    with(config, &unused.map(|(key, _)| (key, Value::Null)).collect())
}
