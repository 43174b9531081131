//! The model and its fused backward pass, against JAX in f64 and against themselves.

use std::ops::Range;

use demo_gpt::device::{self, Device, DeviceChoice, Training};
use demo_gpt::model::{Batch, Gpt, ModelConfig, Purpose, initialize};
use demo_gpt::settings::WeightType;
use optim_core::{Adafactor, Adam, Beta, Layout, Muon, Optimizer, Rounding, Sgd, Step, bf16};
use safetensors::SafeTensors;

const VECTORS: &[u8] = include_bytes!("../../tests/vectors/gpt.safetensors");
const REFERENCE: ModelConfig =
    ModelConfig { width: 16, layers: 2, heads: 2, head_size: 8, context: 9, vocabulary: 23 };
/// Several blocks of queries, sizes that fill no vector, and heads that do not fill the width.
const AWKWARD: ModelConfig =
    ModelConfig { width: 50, layers: 2, heads: 2, head_size: 22, context: 128 + 9, vocabulary: 301 };

fn stored<T: bytemuck::Pod>(name: &str) -> Vec<T> {
    let file = SafeTensors::deserialize(VECTORS).unwrap();
    file.tensor(name).unwrap().data().chunks(size_of::<T>()).map(bytemuck::pod_read_unaligned).collect()
}

fn training(hidden: impl Into<Optimizer>) -> Training {
    let hidden = hidden.into();
    let embeddings = if hidden.name() == "muon" { adam().into() } else { hidden };
    Training {
        hidden,
        embeddings,
        rounding: Rounding::default(),
        clip: None,
        accumulates: false,
        frugal: false,
    }
}

fn adam() -> Adam {
    Adam::new(Beta::new(0.9).unwrap(), Beta::new(0.99).unwrap())
}

/// The four runs of the vectors, with their learning rates.
fn runs() -> [(Training, f64); 4] {
    [
        (training(Sgd::new()), 0.1),
        (training(adam()), 0.01),
        (training(Adafactor::new(Beta::new(0.99).unwrap()).with_min_dim_to_factor(4)), 0.03),
        (training(Muon::new(Layout::InOut).with_momentum(Beta::new(0.9).unwrap())), 0.02),
    ]
}

struct Rig {
    config: ModelConfig,
    weight_type: WeightType,
    device: Box<dyn Device>,
    batch: Batch,
}

impl Rig {
    fn random(
        choice: DeviceChoice,
        config: ModelConfig,
        weight_type: WeightType,
        training: Training,
        sequences: usize,
    ) -> Self {
        let mut device = device::open(choice, config, weight_type, Some(training), None).unwrap();
        initialize(device.as_mut(), &config, 1).unwrap();
        let tokens: Vec<u32> = (0..=sequences * config.context)
            .map(|place| ((place * place / 3 + place) % config.vocabulary) as u32)
            .collect();
        Self {
            config,
            weight_type,
            device,
            batch: Batch { inputs: tokens[..tokens.len() - 1].into(), targets: tokens[1..].into() },
        }
    }

    fn reference(choice: DeviceChoice, training: Training) -> Self {
        let mut rig = Self::random(choice, REFERENCE, WeightType::F32, training, 2);
        rig.set_weights(
            &REFERENCE
                .weights()
                .unwrap()
                .iter()
                .map(|spec| stored(&format!("weight.{}", spec.name)))
                .collect::<Vec<_>>(),
        );
        let tokens: Vec<u32> = stored("tokens");
        let part = |range: Range<usize>| {
            tokens.chunks(10).flat_map(|window| window[range.clone()].to_vec()).collect()
        };
        Self { batch: Batch { inputs: part(0..9), targets: part(1..10) }, ..rig }
    }

    fn set_weights(&mut self, weights: &[Vec<f32>]) {
        for (id, weights) in weights.iter().enumerate() {
            let fill = |offset: usize, values: &mut [f32]| {
                values.copy_from_slice(&weights[offset..][..values.len()]);
                Ok(())
            };
            self.device.fill_weights(id, &fill).unwrap();
        }
    }

    fn weights(&mut self) -> Vec<Vec<f32>> {
        let read = |id| {
            let mut bytes = Vec::new();
            self.device
                .read_weights(id, &mut |more| Ok(std::io::Write::write_all(&mut bytes, more)?))
                .unwrap();
            match self.weight_type {
                WeightType::F32 => {
                    bytes.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect()
                }
                WeightType::Bf16 => {
                    bytes.as_chunks().0.iter().map(|&bytes| bf16::from_le_bytes(bytes).to_f32()).collect()
                }
            }
        };
        (0..2 + 4 * self.config.layers).map(read).collect()
    }

    /// Steps on the batch, `sequences` at a time, and returns each step's loss.
    fn train(&mut self, purpose: Purpose, sequences: usize, learning_rate: f64, steps: usize) -> Vec<f64> {
        let (device, tokens, at_once) =
            (self.device.as_mut(), self.batch.inputs.len(), sequences * self.config.context);
        let model = Gpt::new(device, self.config, at_once, purpose).unwrap();
        for _ in 0..steps {
            device.begin_step(Step::new(learning_rate, tokens as u64).unwrap()).unwrap();
            for (inputs, targets) in self.batch.inputs.chunks(at_once).zip(self.batch.targets.chunks(at_once))
            {
                model.train(device, &Batch { inputs: inputs.into(), targets: targets.into() }).unwrap();
            }
            device.close_loss().unwrap();
            device.end_step().unwrap();
        }
        device.take_losses(true).unwrap().iter().map(|sum| sum / tokens as f64).collect()
    }

    /// What one step of plain SGD at rate 1 takes off the weights.
    fn gradients(&mut self, purpose: Purpose, sequences: usize) -> Vec<Vec<f32>> {
        let before = self.weights();
        self.train(purpose, sequences, 1.0, 1);
        before
            .iter()
            .zip(self.weights())
            .map(|(before, after)| before.iter().zip(after).map(|(before, after)| before - after).collect())
            .collect()
    }
}

#[track_caller]
fn assert_close<T: Copy + Into<f64>>(found: &[T], expected: &[T], tolerance: f64, what: &str) {
    assert_eq!(found.len(), expected.len());
    let errors = found.iter().zip(expected).map(|(&found, &expected)| (found.into() - expected.into()).abs());
    let worst = errors.max_by(f64::total_cmp).unwrap();
    assert!(worst <= tolerance, "{what} is off by {worst}");
}

fn gradients_match_jax(choice: DeviceChoice) {
    for purpose in [Purpose::Training, Purpose::Recomputing] {
        let gradients = Rig::reference(choice, training(Sgd::new())).gradients(purpose, 2);
        for (spec, gradient) in REFERENCE.weights().unwrap().iter().zip(gradients) {
            assert_close(&gradient, &stored(&format!("gradient.{}", spec.name)), 1e-5, &spec.name);
        }
    }
}

fn the_four_loss_trajectories_match_jax(choice: DeviceChoice) {
    for (training, learning_rate) in runs() {
        let (name, losses) = (
            training.hidden.name(),
            Rig::reference(choice, training).train(Purpose::Training, 2, learning_rate, 6),
        );
        assert_close(&losses, &stored(&format!("losses.{name}")), 1e-4, name);
    }
}

/// The vectors are one small block in every kernel, so larger sizes are held against the loss's own slope.
fn gradients_of_an_awkward_model_match_finite_differences(choice: DeviceChoice) {
    // With three sequences the logits go in blocks, and with one they are kept whole.
    for sequences in [1, 3] {
        let mut rig = Rig::random(choice, AWKWARD, WeightType::F32, training(Sgd::new()), sequences);
        let (weights, gradients) = (rig.weights(), rig.gradients(Purpose::Training, sequences));
        for (id, gradient) in gradients.iter().enumerate() {
            let norm = gradient.iter().map(|g| g * g).sum::<f32>().sqrt();
            let [ahead, behind] = [0.02, -0.02].map(|distance: f32| {
                let mut moved = weights.clone();
                moved[id].iter_mut().zip(gradient).for_each(|(weight, g)| *weight += distance * g / norm);
                rig.set_weights(&moved);
                rig.train(Purpose::Training, sequences, 0.0, 1)[0]
            });
            assert_close(
                &[(ahead - behind) / 0.04 / f64::from(norm)],
                &[1.0],
                3e-3,
                &format!("the slope along weight {id}"),
            );
        }
    }
}

/// 64 tokens, a power of two, so that the accumulator's weighting by tokens is exact.
fn fused_unfused_and_recomputed_steps_give_the_same_bits(choice: DeviceChoice) {
    let config = ModelConfig { context: 32, ..AWKWARD };
    for (training, learning_rate) in runs() {
        for weight_type in [WeightType::F32, WeightType::Bf16] {
            let run = |training, purpose| {
                let mut rig = Rig::random(choice, config, weight_type, training, 2);
                (rig.train(purpose, 2, learning_rate, 3), rig.weights())
            };
            let (fused, name) = (run(training, Purpose::Training), training.hidden.name());
            assert!(fused.0[2] < fused.0[0]);
            assert!(
                run(Training { accumulates: true, ..training }, Purpose::Training) == fused,
                "{name}, unfused"
            );
            assert!(
                run(Training { frugal: true, ..training }, Purpose::Recomputing) == fused,
                "{name}, recomputed"
            );
        }
    }
}

fn uneven_micro_batches_give_the_gradient_of_the_whole_batch(choice: DeviceChoice) {
    let gradients = |accumulates, at_once| {
        Rig::random(choice, AWKWARD, WeightType::F32, Training { accumulates, ..training(Sgd::new()) }, 3)
            .gradients(Purpose::Training, at_once)
            .concat()
    };
    assert_close(&gradients(true, 2), &gradients(false, 3), 1e-6, "the accumulated gradient");
}

fn clipping_scales_the_whole_gradient_to_the_limit(choice: DeviceChoice) {
    let whole = Rig::reference(choice, training(Sgd::new())).gradients(Purpose::Training, 2).concat();
    let scale = 0.25 / whole.iter().map(|g| g * g).sum::<f32>().sqrt();
    assert!(scale < 0.5);
    let clipped = Rig::reference(choice, Training { clip: Some(0.25), ..training(Sgd::new()) })
        .gradients(Purpose::Training, 2)
        .concat();
    assert_close(
        &clipped,
        &whole.iter().map(|g| g * scale).collect::<Vec<_>>(),
        1e-6,
        "the clipped gradient",
    );
}

fn the_cache_gives_the_logits_of_a_whole_pass(choice: DeviceChoice) {
    let Rig { mut device, batch, .. } =
        Rig::random(choice, AWKWARD, WeightType::Bf16, training(Sgd::new()), 1);
    let (device, tokens) = (device.as_mut(), &batch.inputs);
    let model = Gpt::new(device, AWKWARD, tokens.len(), Purpose::Generating).unwrap();
    let whole = model.next_logits(device, 0, tokens).unwrap();
    model.next_logits(device, 0, &vec![0; tokens.len()]).unwrap();
    let mut logits = model.next_logits(device, 0, &tokens[..100]).unwrap();
    for place in 100..tokens.len() {
        logits = model.next_logits(device, place, &tokens[place..=place]).unwrap();
    }
    assert_close(&logits, &whole, 1e-5, "the logits");
}

macro_rules! on_the_cpu {
    ($($check:ident),*) => {
        mod cpu {$(
            #[test]
            fn $check() {
                super::$check(super::DeviceChoice::Cpu);
            }
        )*}
    };
}

on_the_cpu!(
    gradients_match_jax,
    the_four_loss_trajectories_match_jax,
    gradients_of_an_awkward_model_match_finite_differences,
    fused_unfused_and_recomputed_steps_give_the_same_bits,
    uneven_micro_batches_give_the_gradient_of_the_whole_batch,
    clipping_scales_the_whole_gradient_to_the_limit,
    the_cache_gives_the_logits_of_a_whole_pass
);

#[test]
fn initial_weights_have_their_variances() {
    let config = ModelConfig { width: 128, vocabulary: 1500, ..AWKWARD };
    let weights = Rig::random(DeviceChoice::Cpu, config, WeightType::F32, training(Sgd::new()), 1).weights();
    let expected =
        [1.0 / 128.0, 1.0 / 128.0, 2.0 / (6.0 * 150.0), 2.0 / (2.0 * 150.0), 2.0 / 640.0, 2.0 / 640.0];
    for (weights, expected) in weights.iter().zip(expected) {
        assert_close(
            &[weights.iter().map(|w| w * w).sum::<f32>() / weights.len() as f32 / expected],
            &[1.0],
            0.04,
            "a variance",
        );
    }
    assert!(weights[0] != weights[1] && weights[0][..99] != weights[0][1 << 16..][..99]);
}
