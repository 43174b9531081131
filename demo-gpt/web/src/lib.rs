//! What the page's workers call. Settings and results cross as JSON, and errors as their message.

mod corpus;
mod recipe;
mod run;
mod settings;
mod vocabulary;

use std::cell::RefCell;

use anyhow::Result;
use optim_conformance::trial::{Dtype, Outcome, Runner, Trial};
use optim_core::cpu::Processor;
use optim_wgpu::Gpu;
use serde_json::json;
use toy_quadratic::{Loss, Setting};
use wasm_bindgen::prelude::*;

/// Enough for medians that hold still, and few enough to follow a slider.
const TOY_RUNS: usize = 2000;

thread_local! {
    /// Kept between replays, so that each shader is compiled once.
    static REPLAYING: RefCell<Option<Gpu>> = const { RefCell::new(None) };
}

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(js_namespace = console, js_name = error)]
    fn log_error(message: &str);
}

#[wasm_bindgen(start)]
fn start() {
    std::panic::set_hook(Box::new(|panic| log_error(&panic.to_string())));
}

fn to_page<T>(result: Result<T>) -> Result<T, JsError> {
    result.map_err(|error| JsError::new(&format!("{error:#}")))
}

/// The line that `replay` prints for this one.
#[wasm_bindgen]
pub async fn replay(line: String, on_gpu: bool) -> String {
    async fn outcome(trial: Trial<'_>, on_gpu: bool) -> Result<Outcome> {
        if !on_gpu {
            return Processor::detect().run(trial);
        }
        let mut gpu = match REPLAYING.take() {
            Some(gpu) => gpu,
            None => Gpu::open_async().await?,
        };
        let outcome = optim_conformance::gpu_runner::run(&mut gpu, trial).await?;
        // After an error the next case gets a new device, as this one may be lost.
        REPLAYING.set(Some(gpu));
        Ok(outcome)
    }
    use optim_conformance::replay::{answer, case, trial, unsupported};
    let case = match case(line.as_bytes()) {
        Ok(case) => case,
        Err(error) => return answer(Err(error)),
    };
    let trial = trial(&case, Dtype::F32);
    match unsupported(trial, optim_conformance::gpu_runner::DTYPES).filter(|_| on_gpu) {
        Some(line) => line,
        None => answer(outcome(trial, on_gpu).await),
    }
}

/// The name and the WGSL of each variant of each shader.
#[wasm_bindgen]
pub fn shaders() -> String {
    let kernels =
        optim_conformance::gpu_runner::kernels().into_iter().chain(gpt_engine::gpu::KERNELS.iter().copied());
    let variants = kernels.flat_map(|kernel| {
        optim_conformance::gpu_runner::variants(kernel)
            .into_iter()
            .map(|code| json!({ "name": kernel.name(), "code": code }))
    });
    json!(variants.collect::<Vec<_>>()).to_string()
}

/// The toy's median path, its quartiles, and its final loss.
#[wasm_bindgen]
pub fn toy(snr: f64, steps: u32, lr: f64, momentum: f64) -> Result<String, JsError> {
    let setting = Setting { batch: "", snr, steps, lr, momentum };
    let panel = to_page(toy_quadratic::run(Loss::Valley, setting, TOY_RUNS, 0))?;
    let path = panel.path.iter().map(|point| point.map(|axis| [axis.lower, axis.median, axis.upper]));
    Ok(json!({ "loss": panel.median_loss, "path": path.collect::<Vec<_>>() }).to_string())
}
