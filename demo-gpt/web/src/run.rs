//! One training run, a few steps at a time.

use anyhow::{Result, ensure};
use gpt_engine::cpu::CpuDevice;
use gpt_engine::decoder::{Decoder, initialize};
use gpt_engine::device::{Device, Kernels, LossQueue};
use gpt_engine::generate::{Generator, Sampling, Text};
use gpt_engine::gpu::GpuDevice;
use gpt_engine::model::{ModelConfig, WeightType};
use gpt_engine::workspace::{Purpose, Span};
use optim_core::Schedule;
use optim_wgpu::Gpu;
use wasm_bindgen::prelude::*;

use crate::corpus::Corpus;
use crate::settings::Settings;
use crate::to_page;

const CONTEXT: usize = 64;
const HELD_OUT_AT_ONCE: usize = 16;
const MOST_HELD_OUT: u64 = 48;
const MOST_BATCH_SIZE: u16 = 256;
/// Ten times the loss of guessing a byte. The normalised model keeps a finite loss long after it is ruined.
const RUINED: f64 = 55.0;

enum Machine {
    Cpu(Box<CpuDevice>),
    Gpu(Box<GpuDevice>),
}

impl Machine {
    fn device(&mut self) -> &mut dyn Device {
        match self {
            Self::Cpu(device) => device.as_mut(),
            Self::Gpu(device) => device.as_mut(),
        }
    }

    /// The mean over so many `tokens` of the losses since the last call.
    async fn mean_loss(&mut self, tokens: u64) -> Result<f64> {
        self.device().close_loss()?;
        let sums = match self {
            Self::Cpu(device) => device.take_losses(true)?,
            Self::Gpu(device) => device.take_losses_async().await?,
        };
        let loss = sums.iter().sum::<f64>() / tokens as f64;
        ensure!(loss <= RUINED, "the run diverged: try a lower rate");
        Ok(loss)
    }

    async fn read(&mut self, span: Span) -> Result<Vec<f32>> {
        match self {
            Self::Cpu(device) => device.read(span),
            Self::Gpu(device) => device.read_async(span).await,
        }
    }
}

#[wasm_bindgen]
pub struct Run {
    machine: Machine,
    model: Decoder,
    corpus: Corpus,
    schedule: Schedule,
    batch_size: u64,
    /// The windows that have been trained on, and that will be.
    seen: u64,
    windows: u64,
}

/// demo-gpt's `micro`.
fn config(corpus: &Corpus) -> ModelConfig {
    ModelConfig::paper(64, 2, 32, CONTEXT, corpus.vocabulary.size())
}

fn decoder(device: &mut dyn Device, config: ModelConfig, batch_size: u64) -> Result<Decoder> {
    Decoder::new(device, config, (batch_size as usize).max(HELD_OUT_AT_ONCE) * CONTEXT, Purpose::Training)
}

impl Run {
    async fn new(settings: &str, text: Vec<u8>, on_gpu: bool) -> Result<Self> {
        let (settings, corpus) = (serde_json::from_str::<Settings>(settings)?, Corpus::new(text, CONTEXT)?);
        ensure!(
            (1..=MOST_BATCH_SIZE).contains(&settings.batch_size),
            "the batch size must be from 1 to {MOST_BATCH_SIZE}"
        );
        let (training, windows) = (Some(settings.optimizer.training()?), settings.tokens / CONTEXT as u64);
        let tokens = windows * CONTEXT as u64;
        let schedule = Schedule::warmup_cosine(settings.optimizer.lr, tokens / 20, tokens)?;
        let config = config(&corpus);
        let mut machine = if on_gpu {
            Machine::Gpu(GpuDevice::new(Gpu::open_async().await?, config, WeightType::F32, training)?.into())
        } else {
            Machine::Cpu(CpuDevice::new(config, WeightType::F32, training, None)?.into())
        };
        initialize(machine.device(), &config, 0)?;
        let batch_size = settings.batch_size.into();
        let model = decoder(machine.device(), config, batch_size)?;
        Ok(Self { machine, model, corpus, schedule, batch_size, seen: 0, windows })
    }

    async fn take_steps(&mut self, steps: u32) -> Result<f64> {
        ensure!(steps > 0 && !self.has_ended(), "there is no step to take");
        let (start, context, device) = (self.seen, CONTEXT as u64, self.machine.device());
        let end = self.windows.min(start + u64::from(steps) * self.batch_size);
        while self.seen < end {
            let places = self.seen..end.min(self.seen + self.batch_size);
            let step = self.schedule.step(places.start * context, (places.end - places.start) * context)?;
            self.model.step_on(device, step, &self.corpus.training_batch(places.clone()))?;
            self.seen = places.end;
        }
        self.machine.mean_loss((end - start) * context).await
    }

    async fn validate(&mut self) -> Result<f64> {
        let windows = (self.windows / 8).clamp(1, MOST_HELD_OUT);
        let batches = self.corpus.held_out(windows as usize, HELD_OUT_AT_ONCE);
        batches.iter().try_for_each(|batch| self.model.evaluate(self.machine.device(), batch))?;
        self.machine.mean_loss(batches.iter().map(|batch| batch.targets.len() as u64).sum()).await
    }

    async fn generate(&mut self, tokens: usize) -> Result<String> {
        let config = config(&self.corpus);
        let sampling = Sampling { tokens, temperature: 0.7, top_k: None, seed: self.seen, stops: &[] };
        let mut generator = Generator::new(self.machine.device(), config, config.vocabulary, CONTEXT)?;
        let mut text = Text::new(&[b'\n'.into()], sampling)?;
        while let Some(logits) = generator.record_next(self.machine.device(), &mut text)? {
            generator.extend(&mut text, &self.machine.read(logits).await?)?;
        }
        // The generator has taken the device's workspace.
        self.model = decoder(self.machine.device(), config, self.batch_size)?;
        Ok(self.corpus.vocabulary.decode(text.generated()))
    }
}

#[wasm_bindgen]
impl Run {
    pub async fn start(settings: String, text: Vec<u8>, on_gpu: bool) -> Result<Run, JsError> {
        to_page(Self::new(&settings, text, on_gpu).await)
    }

    /// Takes up to so many steps, and gives their mean loss.
    pub async fn advance(&mut self, steps: u32) -> Result<f64, JsError> {
        to_page(self.take_steps(steps).await)
    }

    #[wasm_bindgen(js_name = heldOutLoss)]
    pub async fn held_out_loss(&mut self) -> Result<f64, JsError> {
        to_page(self.validate().await)
    }

    pub async fn sample(&mut self, tokens: usize) -> Result<String, JsError> {
        to_page(self.generate(tokens).await)
    }

    #[wasm_bindgen(getter)]
    pub fn tokens(&self) -> f64 {
        (self.seen * CONTEXT as u64) as f64
    }

    #[wasm_bindgen(getter, js_name = tokensPerStep)]
    pub fn tokens_per_step(&self) -> f64 {
        (self.batch_size * CONTEXT as u64) as f64
    }

    #[wasm_bindgen(getter, js_name = tokensInText)]
    pub fn tokens_in_text(&self) -> usize {
        self.corpus.tokens.len()
    }

    #[wasm_bindgen(getter, js_name = hasEnded)]
    pub fn has_ended(&self) -> bool {
        self.seen == self.windows
    }
}
