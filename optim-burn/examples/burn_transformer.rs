//! Trains a one-block transformer of burn's own layers on this file's bytes, at batch size 1.
//!
//! `cargo run --release -p optim-burn --example burn_transformer [sgd|adam|adafactor|muon]`

use burn::nn::attention::generate_autoregressive_mask;
use burn::nn::loss::CrossEntropyLossConfig;
use burn::nn::transformer::{TransformerEncoder, TransformerEncoderConfig, TransformerEncoderInput};
use burn::nn::{Embedding, EmbeddingConfig, Linear, LinearConfig};
use burn::optim::GradientsParams;
use burn::prelude::*;
use optim_burn::optim_core::{Adafactor, Adam, Optimizer, Schedule, Sgd};
use optim_burn::{BurnOptimizer, MUON};

const TEXT: &[u8] = include_bytes!("burn_transformer.rs");
const WIDTH: usize = 64;
const CONTEXT: usize = 32;
const STEPS: u64 = 600;

#[derive(Module, Debug)]
struct Transformer {
    embed_tokens: Embedding,
    embed_positions: Embedding,
    blocks: TransformerEncoder,
    head: Linear,
}

impl Transformer {
    fn new(device: &Device) -> Self {
        Self {
            embed_tokens: EmbeddingConfig::new(256, WIDTH).init(device),
            embed_positions: EmbeddingConfig::new(CONTEXT, WIDTH).init(device),
            blocks: TransformerEncoderConfig::new(WIDTH, 4 * WIDTH, 2, 1).with_dropout(0.0).init(device),
            head: LinearConfig::new(WIDTH, 256).init(device),
        }
    }

    fn logits(&self, inputs: Tensor<1, Int>) -> Tensor<2> {
        let mask = generate_autoregressive_mask(1, CONTEXT, &inputs.device());
        let stream =
            self.embed_tokens.forward(inputs.unsqueeze()) + self.embed_positions.weight.val().unsqueeze();
        self.head
            .forward(self.blocks.forward(TransformerEncoderInput::new(stream).mask_attn(mask)))
            .reshape([CONTEXT, 256])
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (device, tokens) = (Device::flex().autodiff(), CONTEXT as u64);
    let (mut model, cross_entropy) = (Transformer::new(&device), CrossEntropyLossConfig::new().init(&device));
    let single = |optimizer: Optimizer| {
        let handle = BurnOptimizer::new(optimizer, tokens);
        (handle.clone(), handle.init())
    };
    let ((handle, mut optimizer), peak) = match std::env::args().nth(1).as_deref().unwrap_or("adam") {
        "sgd" => (single(Sgd::new().into()), 0.2),
        "adam" => (single(Adam::default().into()), 0.003),
        "adafactor" => (single(Adafactor::default().into()), 0.02),
        "muon" => (BurnOptimizer::muon_with_adam(MUON, Adam::default(), &["embed", "head"], tokens), 0.005),
        other => return Err(format!("`{other}` is not sgd, adam, adafactor or muon").into()),
    };
    let schedule = Schedule::warmup_cosine(peak, 30 * tokens, STEPS * tokens)?;

    let mut mean_loss = 256_f32.ln();
    for step in 1..=STEPS {
        let start = step as usize * 997 % (TEXT.len() - CONTEXT);
        let window = |start: usize| {
            Tensor::<1, Int>::from_ints(
                std::array::from_fn::<_, CONTEXT, _>(|at| i32::from(TEXT[start + at])),
                &device,
            )
        };
        let loss = cross_entropy.forward(model.logits(window(start)), window(start + 1));
        let gradients = GradientsParams::from_grads(loss.backward(), &model);
        model = optimizer.step(schedule.at(step * tokens), model, gradients);
        handle.check()?;

        mean_loss += 0.02 * (loss.into_scalar::<f32>() - mean_loss);
        if step % 100 == 0 {
            println!("step {step}: loss {mean_loss:.3}");
        }
    }
    assert!(mean_loss < 3.0, "byte frequencies alone give about 3.4");
    Ok(())
}
