//! Fine-tuning with int8 matmuls and a sampled vocabulary, beside the exact arithmetic. It needs no files, so it also runs
//! under an emulator.

use gpt_engine::cpu::CpuDevice;
use gpt_engine::decoder::{Batch, Decoder, initialize};
use gpt_engine::device::{LossQueue, Training, WeightStore};
use gpt_engine::model::{ModelConfig, Part, WeightType};
use gpt_engine::workspace::{Purpose, Room};
use optim_core::{Adafactor, Beta, Sgd, Step, bf16};

const WIDTH: usize = 64;
const VOCABULARY: usize = 12_000;
const TOKENS: usize = 12;

struct Run {
    device: CpuDevice,
    model: Decoder,
    head: usize,
    weights: usize,
}

fn training(approximates: bool) -> Training {
    let adafactor = Adafactor::new(Beta::new(0.99).unwrap()).with_min_dim_to_factor(8).into();
    Training { frugal: true, approximates, ..Training::new(adafactor, adafactor) }
}

fn example(number: usize) -> Batch {
    let tokens: Vec<u32> =
        (0..=TOKENS).map(|place| ((place + 5 * number) * 977 % VOCABULARY) as u32).collect();
    Batch::new(&tokens[..TOKENS], &tokens[1..])
}

impl Run {
    /// The logits have about this standard deviation.
    fn new(weights: WeightType, is_tied: bool, training: Training, spread: f32) -> Self {
        let mut config = ModelConfig::paper(WIDTH, 1, 32, TOKENS, VOCABULARY);
        config.design.is_tied = is_tied;
        let mut device = CpuDevice::new(config, weights, Some(training), None).unwrap();
        initialize(&mut device, &config, 1).unwrap();
        let part = if is_tied { Part::Embedding } else { Part::Head };
        let head = config.weights().unwrap().iter().position(|spec| spec.part == part).unwrap();
        let fill = |first: usize, values: &mut [f32]| {
            for (index, value) in (first as u32..).zip(values) {
                let hash = (index ^ index >> 7).wrapping_mul(0x7FEB_352D);
                let uniform = (hash ^ hash >> 15).wrapping_mul(0x846C_A68B) as i32 as f32 / i32::MAX as f32;
                *value = spread * uniform * (3.0 / WIDTH as f32).sqrt();
            }
            Ok(())
        };
        device.fill_weights(head, &fill).unwrap();
        let model =
            Decoder::within(&mut device, config, Room::from(TOKENS), Purpose::Recomputing, 1 << 24).unwrap();
        Self { device, model, head, weights: config.weights().unwrap().len() }
    }

    /// Returns the last step's loss.
    fn train(&mut self, rate: f64, steps: std::ops::Range<usize>) -> f64 {
        let step = Step::new(rate, TOKENS as u64).unwrap();
        steps.for_each(|number| self.model.step_on(&mut self.device, step, &example(number % 2)).unwrap());
        self.device.take_losses(true).unwrap().last().unwrap() / TOKENS as f64
    }

    fn loss(&mut self) -> f64 {
        self.model.evaluate(&mut self.device, &example(0)).unwrap();
        self.device.close_loss().unwrap();
        self.device.take_losses(true).unwrap()[0] / TOKENS as f64
    }

    fn bytes(&mut self, weight: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.device
            .read_weights(weight, &mut |more| Ok(std::io::Write::write_all(&mut bytes, more)?))
            .unwrap();
        bytes
    }

    /// Of bf16 weights.
    fn values(&mut self, weight: usize) -> Vec<f32> {
        self.bytes(weight).as_chunks().0.iter().map(|&bytes| bf16::from_le_bytes(bytes).to_f32()).collect()
    }

    /// The share of the LM head's rows that one step changes.
    fn share_stepped(&mut self) -> f64 {
        let before = self.bytes(self.head);
        self.train(0.05, 0..1);
        let (after, len) = (self.bytes(self.head), before.len() / VOCABULARY);
        before.chunks(len).zip(after.chunks(len)).filter(|(before, after)| before != after).count() as f64
            / VOCABULARY as f64
    }
}

#[test]
fn a_short_run_learns_as_the_exact_one_does() {
    for (weights, is_tied) in [(WeightType::Bf16, true), (WeightType::Q8, false)] {
        let [mut exact, mut fast] = [false, true].map(|own| Run::new(weights, is_tied, training(own), 3.0));
        let before = exact.loss();
        assert_eq!(fast.loss(), before, "evaluation is exact");
        let [exact, fast] = [&mut exact, &mut fast].map(|run| (run.train(0.03, 0..10), run.loss()).1);
        assert!(exact < before / 4.0 && fast < before / 4.0, "{before} became {exact} and {fast}");
    }
}

#[test]
fn only_q8_weights_go_forward_in_int8() {
    // Under SGD the whole vocabulary is taken, and attention over one token is exact.
    let first_loss = |weights, approximates| {
        let (sgd, step) = (Sgd::new().into(), Step::new(0.1, 1).unwrap());
        let config = ModelConfig::paper(WIDTH, 1, 32, 1, 256);
        let training = Training { approximates, ..Training::new(sgd, sgd) };
        let mut device = CpuDevice::new(config, weights, Some(training), None).unwrap();
        initialize(&mut device, &config, 1).unwrap();
        let (model, ids) = (Decoder::new(&mut device, config, 32, Purpose::Training).unwrap(), [7; 32]);
        model.step_on(&mut device, step, &Batch::new(ids, ids)).unwrap();
        device.take_losses(true).unwrap()[0]
    };
    let differs = |weights| first_loss(weights, true) != first_loss(weights, false);
    assert!(!differs(WeightType::Bf16) || optim_core::cpu::Processor::detect().has_bf16_matmul::<f32>());
    assert_eq!(differs(WeightType::Q8), optim_core::cpu::Processor::detect().has_int8_matmul());
}

#[test]
fn the_loss_and_the_hidden_gradient_count_the_unlikely_tokens_too() {
    // So flat that most of the probability is in tokens that are only sampled.
    let [exact, fast] = [false, true].map(|approximates| {
        let own = Training { hidden: Sgd::new().into(), ..training(approximates) };
        let mut run = Run::new(WeightType::Bf16, false, own, 1.0);
        let hidden = if run.head == 1 { 2 } else { 1 };
        // At this rate the step is far larger than the weights.
        (run.train(1e4, 0..1), run.values(hidden))
    });
    assert!(exact.0 != fast.0 && (exact.0 - fast.0).abs() < 0.03, "{} and {}", exact.0, fast.0);
    let norm = |values: &mut dyn Iterator<Item = f32>| values.map(|value| value * value).sum::<f32>().sqrt();
    let error = norm(&mut exact.1.iter().zip(&fast.1).map(|(exact, fast)| exact - fast));
    assert!(error < 0.05 * norm(&mut exact.1.iter().copied()), "the error's norm is {error}");
}

#[test]
fn only_likely_rows_move_and_only_where_the_others_would_rest() {
    let share = |training| Run::new(WeightType::Bf16, true, training, 3.0).share_stepped();
    let (fast, sgd) = (training(true), Sgd::new().with_weight_decay(1.0).unwrap().into());
    assert!((0.001..0.2).contains(&share(fast)), "{}", share(fast));
    assert!((0.001..0.2).contains(&share(Training { clip: Some(1.0), ..fast })));
    assert!((0.001..0.2).contains(&share(Training { accumulates: true, ..fast })));
    assert!(share(training(false)) > 0.9 && share(Training { embeddings: sgd, ..fast }) > 0.9);
}

#[test]
fn neither_the_threads_nor_a_resume_change_a_bit() {
    let run = |threads: usize, resumes: bool| {
        rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
            let mut run = Run::new(WeightType::Bf16, true, training(true), 3.0);
            run.train(0.03, 0..2);
            if resumes {
                let mut next = Run::new(WeightType::Bf16, true, training(true), 1.0);
                next.train(0.03, 0..1);
                for weight in 0..run.weights {
                    let values = run.values(weight);
                    let fill = |first: usize, own: &mut [f32]| {
                        own.copy_from_slice(&values[first..][..own.len()]);
                        Ok(())
                    };
                    next.device.fill_weights(weight, &fill).unwrap();
                }
                next.device.optimizer().load(&run.device.optimizer().save().unwrap()).unwrap();
                run = next;
            }
            run.train(0.03, 2..4);
            (run.bytes(run.head), run.device.optimizer().save().unwrap())
        })
    };
    assert!(run(1, false) == run(3, true));
}

#[test]
fn a_weight_that_is_not_a_number_shows_in_the_loss() {
    let mut run = Run::new(WeightType::Bf16, false, training(true), 3.0);
    let values = run.values(run.head);
    let fill = |first: usize, own: &mut [f32]| {
        (first..)
            .zip(own)
            .for_each(|(index, own)| *own = if index == 7777 * WIDTH { f32::NAN } else { values[index] });
        Ok(())
    };
    run.device.fill_weights(run.head, &fill).unwrap();
    assert!(run.train(0.01, 0..1).is_nan());
}
