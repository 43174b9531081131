//! What a run will take in memory, worked out before any of it is allocated.

use anyhow::{Result, bail};
use gpt_engine::choice::DeviceChoice;
use gpt_engine::cpu::working_bytes;
use gpt_engine::model::{ModelConfig, WeightType};
use gpt_engine::workspace::{Budget, LmHeadLayout, Room, Workspace};
use gpt_formats::tokenizer::TokenizerChoice;
use gpt_formats::units::Bytes;
use serde::Serialize;

use crate::settings::{BatchSchedule, EmaDecaySetting, Keep, OptimizerKind, Settings, Task};

// Measured as the peak resident size of runs with a model of a few kilobytes.
const PROGRAM_BYTES: u64 = 10_500_000;
const GPT2_TOKENIZER_BYTES: u64 = 15_500_000;
/// A large `tokenizer.json` without indentation takes this many times the file once it is loaded.
const TOKENIZER_FILE_FACTOR: u64 = 27;
/// What fine-tuning keeps of a tokenizer, for each token and in all: its texts, and the heap's pages that stay.
const SPELLING_BYTES: [u64; 2] = [70, 10_000_000];

type Change = fn(&mut Settings);

/// In bytes.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Estimate {
    pub weights: u64,
    pub optimizer_state: u64,
    /// The whole gradient, which only accumulation needs.
    pub gradients: u64,
    pub activations: u64,
    /// Scratch memory, the tokenizer, tokenized text and the program itself.
    pub other: u64,
}

impl Estimate {
    /// With `saves`, room for the copy of the optimizer's state that a checkpoint is written from.
    pub fn of(settings: &Settings, device: DeviceChoice, data_bytes: u64, saves: bool) -> Result<Self> {
        let (model, training) = (&settings.model, settings.training()?);
        let is_finetuning = settings.task != Task::Pretraining;
        let streamed = (is_finetuning && device == DeviceChoice::Cpu).then(|| settings.room().targets);
        let [optimizer_state, scratch] = working_bytes(model, &training, settings.machines > 1, streamed)?;
        // The average, and the weights on their way into it.
        let average = settings.average.map_or(0, |_| 8 * model.parameters());
        let tokenizer = match &settings.tokenizer {
            // Fine-tuning lets go of its tokenizer before it loads the weights, and keeps the tokens' texts.
            _ if is_finetuning => SPELLING_BYTES[0] * model.vocabulary as u64 + SPELLING_BYTES[1],
            TokenizerChoice::Bytes => 0,
            TokenizerChoice::Gpt2 => GPT2_TOKENIZER_BYTES,
            // A token takes about 40 bytes of the file.
            TokenizerChoice::Bpe(size) => TOKENIZER_FILE_FACTOR * 40 * *size as u64,
            TokenizerChoice::File(path) => {
                path.metadata().map_or(0, |file| TOKENIZER_FILE_FACTOR * file.len())
            }
        };
        // Checked first, since an absurd batch would overflow the workspace's own sums.
        let least = (settings.room().tokens as u64)
            .saturating_mul((4 * model.layers * (model.width + model.attention_width())) as u64);
        let activations = if least >> 54 > 0 {
            1 << 60
        } else if streamed.is_some() {
            let (room, skips) = (settings.room(), training.skips_vocabulary(model));
            let budget =
                Budget::new(model, room, settings.purpose(), (settings.weights, skips), Budget::USUAL_BYTES);
            4 * (budget.elements + if skips { LmHeadLayout::sampled_len(model, room) } else { 0 }) as u64
        } else {
            4 * Workspace::new(model, settings.room(), settings.purpose()).elements() as u64
        };
        Ok(Self {
            weights: weight_bytes(model, settings.weights)?,
            optimizer_state,
            gradients: if training.accumulates { 4 * model.trained_parameters() } else { 0 },
            activations,
            other: scratch
                + average
                + PROGRAM_BYTES
                + tokenizer
                + data_bytes
                + if saves { optimizer_state } else { 0 },
        })
    }

    pub fn total(&self) -> u64 {
        self.weights + self.optimizer_state + self.gradients + self.activations + self.other
    }
}

fn weight_bytes(model: &ModelConfig, weights: WeightType) -> Result<u64> {
    Ok(model.weights()?.iter().map(|spec| weights.bytes_of(spec) as u64).sum())
}

/// Gives freed memory back to the system. glibc would keep a tokenizer's million small blocks for good.
pub fn release_freed() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        // SAFETY: this is glibc's signature, and the function may be called at any time with any value.
        unsafe extern "C" {
            safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
        }
        malloc_trim(0);
    }
}

/// This process's largest resident size so far, where the system tells it, as Linux does.
pub fn peak() -> Option<u64> {
    status("VmHWM:")
}

pub fn resident() -> Option<u64> {
    status("RssAnon:")
}

fn status(key: &str) -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix(key))?.strip_suffix("kB")?;
    Some(1024 * kibibytes.trim().parse::<u64>().ok()?)
}

/// What a run on `device` could still take, within its container's limit.
///
/// `None` where that is not known, as for a discrete GPU, which says so itself when it is full.
pub fn available(device: DeviceChoice) -> Result<Option<u64>> {
    if !device.uses_main_memory()? {
        return Ok(None);
    }
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    // Slurm and systemd limit the process's own group, and a container the root of all.
    let own = sysinfo::get_current_pid().ok().and_then(|pid| {
        system.refresh_processes_specifics(
            sysinfo::ProcessesToUpdate::Some(&[pid]),
            false,
            sysinfo::ProcessRefreshKind::nothing(),
        );
        system.process(pid)?.cgroup_limits()
    });
    let limits = own.into_iter().chain(system.cgroup_limits());
    let in_container =
        limits.map(|limits| limits.total_memory.saturating_sub(limits.rss)).min().unwrap_or(u64::MAX);
    Ok(Some(system.available_memory().min(in_container)).filter(|&bytes| bytes > 0))
}

/// Refuses a model that could not even be run.
pub fn check_weights_fit(model: &ModelConfig, weights: WeightType, available: Option<u64>) -> Result<()> {
    let (needed, available) = (weight_bytes(model, weights)?, available.unwrap_or(u64::MAX));
    anyhow::ensure!(
        needed <= available,
        "the weights take {}, and {} of memory is available",
        Bytes(needed),
        Bytes(available)
    );
    Ok(())
}

/// Whether fine-tuning on the CPU could take an example of so many tokens.
pub fn fits_context(settings: &Settings, context: usize, available: Option<u64>) -> bool {
    let mut longer = settings.clone().with_room(context.into());
    longer.model.context = context;
    Estimate::of(&longer, DeviceChoice::Cpu, 0, true)
        .is_ok_and(|estimate| estimate.total() <= available.unwrap_or(u64::MAX))
}

/// The bytes that a run's folder takes at its fullest. A new checkpoint stands beside the old one for a moment.
pub fn disk_bytes(settings: &Settings) -> Result<u64> {
    let Estimate { weights, optimizer_state, .. } = Estimate::of(settings, DeviceChoice::Cpu, 0, false)?;
    let weights = weights + settings.average.map_or(0, |_| 4 * settings.model.parameters());
    let (checkpoint, is_finetuning) =
        (u64::from(settings.trains()) * (weights + optimizer_state), settings.task != Task::Pretraining);
    let exported = if settings.weights == WeightType::Q8 { 2 * weights } else { weights };
    let best = if settings.validation.keep == Keep::Best { 2 * weights } else { 0 };
    let beside =
        (u64::from(is_finetuning) * exported).max(u64::from(settings.save_every.is_some()) * checkpoint);
    Ok(checkpoint + beside + best)
}

/// Refuses a run that needs more than `available`, and names the flags that would make it fit.
pub fn check_fits(
    settings: &Settings,
    device: DeviceChoice,
    saves: bool,
    available: Option<u64>,
) -> Result<()> {
    let need =
        |settings: &Settings| Estimate::of(settings, device, 0, saves).map(|estimate| estimate.total());
    let (needed, available) = (need(settings)?, available.unwrap_or(u64::MAX));
    if needed <= available {
        return Ok(());
    }
    // In order of how little each changes the result.
    let savings: [(&str, Change); 6] = [
        ("--recompute", |settings| settings.recompute = true),
        ("--batch-size 1", |settings| settings.batch_size = BatchSchedule::fixed(1)),
        ("--optimizer adafactor", |settings| {
            settings.optimizer.kind = OptimizerKind::Adafactor;
            settings.optimizer.first_moment = EmaDecaySetting::Beta(0.0);
        }),
        ("--weights bf16", |settings| settings.weights = WeightType::Bf16),
        ("--weights q8", |settings| settings.weights = WeightType::Q8),
        ("--context 256", |settings| {
            settings.model.context = settings.model.context.min(256);
            let Room { tokens, targets } = settings.room();
            *settings =
                settings.clone().with_room(Room { tokens: tokens.min(256), targets: targets.min(256) });
        }),
    ];
    let problem =
        format!("this run needs {} of memory, and {} is available", Bytes(needed), Bytes(available));
    let (mut leaner, mut flags, mut least) = (settings.clone(), Vec::new(), needed);
    for (flag, save) in savings {
        let mut tried = leaner.clone();
        save(&mut tried);
        if need(&tried)? < least {
            (least, leaner) = (need(&tried)?, tried);
            flags.push(flag);
        }
        if least <= available {
            bail!("{problem}; with {} it would need {}", flags.join(" "), Bytes(least));
        }
    }
    let even = if flags.is_empty() {
        String::new()
    } else {
        format!("even with {} it would need {}, so ", flags.join(" "), Bytes(least))
    };
    bail!("{problem}; {even}choose a smaller --model")
}
