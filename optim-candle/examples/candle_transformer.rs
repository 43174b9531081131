//! Trains a one-block transformer of candle's own layers on this file's bytes, at batch size 1.
//!
//! `cargo run --release -p optim-candle --example candle_transformer [sgd|adam|adafactor|muon]`

use candle_core::{D, DType, Device, Module, Result, Tensor};
use candle_nn::{Embedding, Linear, Optimizer, RmsNorm, VarBuilder, VarMap, linear_no_bias};
use optim_candle::optim_core::{Adafactor, Adam, Schedule, Sgd};
use optim_candle::{CandleOptimizer, Config, MUON};

const TEXT: &[u8] = include_bytes!("candle_transformer.rs");
const WIDTH: usize = 64;
const CONTEXT: usize = 32;
const STEPS: usize = 600;

struct Transformer {
    tokens: Embedding,
    positions: Embedding,
    norms: [RmsNorm; 3],
    qkv: Linear,
    mix: Linear,
    up: Linear,
    down: Linear,
    head: Linear,
    mask: Tensor,
}

impl Transformer {
    fn new(builder: &VarBuilder) -> Result<Self> {
        let norm = |name| candle_nn::rms_norm(WIDTH, 1e-6, builder.pp(name));
        Ok(Self {
            tokens: candle_nn::embedding(256, WIDTH, builder.pp("embed_tokens"))?,
            positions: candle_nn::embedding(CONTEXT, WIDTH, builder.pp("embed_positions"))?,
            norms: [norm("attention_norm")?, norm("mlp_norm")?, norm("last_norm")?],
            qkv: linear_no_bias(WIDTH, 3 * WIDTH, builder.pp("qkv"))?,
            mix: linear_no_bias(WIDTH, WIDTH, builder.pp("mix"))?,
            up: linear_no_bias(WIDTH, 4 * WIDTH, builder.pp("up"))?,
            down: linear_no_bias(4 * WIDTH, WIDTH, builder.pp("down"))?,
            head: linear_no_bias(WIDTH, 256, builder.pp("head"))?,
            mask: Tensor::tril2(CONTEXT, DType::F32, builder.device())?.log()?,
        })
    }

    fn logits(&self, inputs: &Tensor) -> Result<Tensor> {
        let stream = (self.tokens.forward(inputs)? + self.positions.embeddings())?;
        // `forward_diff`, since the fused `forward` has no backward pass.
        let qkv = self.qkv.forward(&self.norms[0].forward_diff(&stream)?)?.chunk(3, 1)?;
        let scores = (qkv[0].contiguous()?.matmul(&qkv[1].contiguous()?.t()?)? / (WIDTH as f64).sqrt())?;
        let mixed =
            candle_nn::ops::softmax(&(scores + &self.mask)?, D::Minus1)?.matmul(&qkv[2].contiguous()?)?;
        let stream = (&stream + self.mix.forward(&mixed)?)?;
        let stream = (&stream
            + self.down.forward(&self.up.forward(&self.norms[1].forward_diff(&stream)?)?.gelu()?)?)?;
        self.head.forward(&self.norms[2].forward_diff(&stream)?)
    }
}

fn main() -> std::result::Result<(), Box<dyn std::error::Error>> {
    let (variables, tokens) = (VarMap::new(), CONTEXT as u64);
    let model = Transformer::new(&VarBuilder::from_varmap(&variables, DType::F32, &Device::Cpu))?;
    let config = match std::env::args().nth(1).as_deref().unwrap_or("adam") {
        "sgd" => Config::new(Sgd::new(), 0.2, tokens),
        "adam" => Config::new(Adam::default(), 0.003, tokens),
        "adafactor" => Config::new(Adafactor::default(), 0.02, tokens),
        "muon" => Config::muon_with_adam(MUON, Adam::default(), &["embed", "head"], 0.005, tokens),
        other => return Err(format!("`{other}` is not sgd, adam, adafactor or muon").into()),
    };
    let mut optimizer = CandleOptimizer::from_varmap(&variables, config)?;
    let schedule = Schedule::warmup_cosine(optimizer.learning_rate(), 30 * tokens, STEPS as u64 * tokens)?;

    let mut mean_loss = 256_f32.ln();
    for step in 1..=STEPS {
        let window =
            TEXT[step * 997 % (TEXT.len() - CONTEXT)..][..=CONTEXT].iter().map(|&byte| u32::from(byte));
        let window = Tensor::from_iter(window, &Device::Cpu)?;
        let loss = candle_nn::loss::cross_entropy(
            &model.logits(&window.narrow(0, 0, CONTEXT)?)?,
            &window.narrow(0, 1, CONTEXT)?,
        )?;
        optimizer.set_learning_rate(schedule.at(optimizer.tokens_seen()));
        optimizer.backward_step(&loss)?;

        assert_eq!(optimizer.without_gradient(), [""; 0]);
        mean_loss += 0.02 * (loss.to_scalar::<f32>()? - mean_loss);
        if step % 100 == 0 {
            println!("step {step}: loss {mean_loss:.3}");
        }
    }
    assert!(mean_loss < 3.0, "byte frequencies alone give about 3.4");
    Ok(())
}
