//! The flags that say where a model runs.

use anyhow::{Context, Result};
use clap::Args;
use gpt_engine::choice::{self, DeviceChoice};
use gpt_engine::device::Device;

use crate::run::Checkpoint;

#[derive(Args)]
#[command(next_help_heading = "Run")]
pub struct Hardware {
    /// Where the model runs: cpu, gpu, or gpu:N from `demo-gpt devices`
    #[arg(long, default_value = "cpu")]
    pub device: DeviceChoice,
    /// CPU threads. The result does not depend on them [default: all cores]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// A narrower one than the processor's widest, such as avx2
    #[arg(long, value_name = "NAME")]
    pub instruction_set: Option<String>,
}

impl Hardware {
    /// Makes the calling thread one of the workers, so that a short parallel step costs no hand-over.
    pub fn start_threads(&self) -> Result<()> {
        self.instruction_set.as_deref().map_or(Ok(()), gpt_engine::cpu::force_instruction_set)?;
        let threads = self.threads.map_or(0, usize::from);
        rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .use_current_thread()
            .build_global()
            .context("cannot start the threads")
    }

    /// A device that holds the checkpoint's weights, and no optimizer state.
    pub fn load(&self, checkpoint: &Checkpoint) -> Result<Box<dyn Device>> {
        let settings = &checkpoint.description.settings;
        crate::memory::check_weights_fit(
            &settings.model,
            settings.weights,
            crate::memory::available(self.device)?,
        )?;
        let mut device = choice::open(self.device, settings.model, settings.weights, None, None)?;
        checkpoint.load_weights(device.as_mut())?;
        Ok(device)
    }
}
