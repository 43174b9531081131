//! A model on some device, with a batch to train on.

use std::ops::Range;

use gpt_engine::decoder::{Batch, Decoder, initialize};
use gpt_engine::device::{Device, Training};
use gpt_engine::model::{ModelConfig, WeightSpec, WeightType};
use gpt_engine::workspace::Purpose;
use optim_core::{Adafactor, Adam, Beta, Layout, Muon, Optimizer, Q8Block, Sgd, Step, bf16};
use safetensors::SafeTensors;

const VECTORS: &[u8] = include_bytes!("../../../tests/vectors/gpt.safetensors");
pub const REFERENCE: ModelConfig = ModelConfig::paper(16, 2, 8, 9, 23);
/// Several blocks of queries, sizes that fill no vector, and heads that do not fill the width.
pub const AWKWARD: ModelConfig = ModelConfig::paper(50, 2, 22, 128 + 9, 301);

pub fn stored<T: bytemuck::Pod>(name: &str) -> Vec<T> {
    stored_in(VECTORS, name)
}

pub fn stored_in<T: bytemuck::Pod>(file: &[u8], name: &str) -> Vec<T> {
    let file = SafeTensors::deserialize(file).unwrap();
    file.tensor(name).unwrap().data().chunks(size_of::<T>()).map(bytemuck::pod_read_unaligned).collect()
}

pub fn training(hidden: impl Into<Optimizer>) -> Training {
    let hidden = hidden.into();
    let embeddings = if hidden.name() == "muon" { adam().into() } else { hidden };
    Training::new(hidden, embeddings)
}

pub fn adam() -> Adam {
    Adam::new(Beta::new(0.9).unwrap(), Beta::new(0.99).unwrap())
}

/// The four runs of the vectors, with their learning rates.
pub fn runs() -> [(Training, f64); 4] {
    [
        (training(Sgd::new()), 0.1),
        (training(adam()), 0.01),
        (training(Adafactor::new(Beta::new(0.99).unwrap()).with_min_dim_to_factor(4)), 0.03),
        (training(Muon::new(Layout::InOut).with_momentum(Beta::new(0.9).unwrap())), 0.02),
    ]
}

pub type Open = fn(ModelConfig, WeightType, Training) -> Box<dyn Device>;

pub struct Rig {
    pub config: ModelConfig,
    pub weight_type: WeightType,
    pub device: Box<dyn Device>,
    pub batch: Batch,
    /// The bytes of a lean workspace.
    pub budget: Option<usize>,
}

impl Rig {
    pub fn random(
        open: Open,
        config: ModelConfig,
        weight_type: WeightType,
        training: Training,
        sequences: usize,
    ) -> Self {
        let mut device = open(config, weight_type, training);
        initialize(device.as_mut(), &config, 1).unwrap();
        let tokens: Vec<u32> = (0..=sequences * config.context)
            .map(|place| ((place * place / 3 + place) % config.vocabulary) as u32)
            .collect();
        Self {
            budget: None,
            config,
            weight_type,
            device,
            batch: Batch::new(&tokens[..tokens.len() - 1], &tokens[1..]),
        }
    }

    pub fn reference(open: Open, training: Training) -> Self {
        let mut rig = Self::random(open, REFERENCE, WeightType::F32, training, 2);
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
            tokens.chunks(10).flat_map(|window| window[range.clone()].to_vec()).collect::<Vec<_>>()
        };
        Self { batch: Batch::new(part(0..9), part(1..10)), ..rig }
    }

    pub fn set_weights(&mut self, weights: &[Vec<f32>]) {
        for (id, weights) in weights.iter().enumerate() {
            let fill = |offset: usize, values: &mut [f32]| {
                values.copy_from_slice(&weights[offset..][..values.len()]);
                Ok(())
            };
            self.device.fill_weights(id, &fill).unwrap();
        }
    }

    pub fn weights(&mut self) -> Vec<Vec<f32>> {
        let read = |(id, spec): (_, &WeightSpec)| {
            let mut bytes = Vec::new();
            self.device
                .read_weights(id, &mut |more| Ok(std::io::Write::write_all(&mut bytes, more)?))
                .unwrap();
            match self.weight_type.of(spec) {
                WeightType::F32 => {
                    bytes.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect()
                }
                WeightType::Bf16 => {
                    bytes.as_chunks().0.iter().map(|&bytes| bf16::from_le_bytes(bytes).to_f32()).collect()
                }
                WeightType::Q8 => {
                    let blocks: Vec<_> =
                        bytes.chunks(size_of::<Q8Block>()).map(bytemuck::pod_read_unaligned).collect();
                    let mut values = vec![0.0; spec.shape.len()];
                    Q8Block::widen(spec.shape, &blocks, &mut values).map(|()| values).unwrap()
                }
            }
        };
        self.config.weights().unwrap().iter().enumerate().map(read).collect()
    }

    /// Steps on the batch, `sequences` at a time, and returns each step's loss.
    pub fn train(
        &mut self,
        purpose: Purpose,
        sequences: usize,
        learning_rate: f64,
        steps: usize,
    ) -> Vec<f64> {
        let (device, tokens, at_once) =
            (self.device.as_mut(), self.batch.inputs.len(), sequences * self.config.context);
        let model = match self.budget {
            Some(bytes) => Decoder::within(device, self.config, at_once.into(), purpose, bytes).unwrap(),
            None => Decoder::new(device, self.config, at_once, purpose).unwrap(),
        };
        for _ in 0..steps {
            let fill = |index: u64, batch: &mut Batch| {
                let part = index as usize * at_once..tokens.min((index as usize + 1) * at_once);
                *batch = if at_once < tokens {
                    Batch::new(&self.batch.inputs[part.clone()], &self.batch.targets[part])
                } else {
                    self.batch.clone()
                };
                Ok(())
            };
            let step = Step::new(learning_rate, tokens as u64).unwrap();
            model.step(device, step, tokens.div_ceil(at_once) as u64, fill).unwrap();
        }
        device.take_losses(true).unwrap().iter().map(|sum| sum / tokens as f64).collect()
    }

    /// What one step of plain SGD at rate 1 takes off the weights.
    pub fn gradients(&mut self, purpose: Purpose, sequences: usize) -> Vec<Vec<f32>> {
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
pub fn assert_close<T: Copy + Into<f64>>(found: &[T], expected: &[T], tolerance: f64, what: &str) {
    assert_eq!(found.len(), expected.len());
    let errors = found.iter().zip(expected).map(|(&found, &expected)| (found.into() - expected.into()).abs());
    let worst = errors.max_by(f64::total_cmp).unwrap();
    assert!(worst <= tolerance, "{what} is off by {worst}");
}
