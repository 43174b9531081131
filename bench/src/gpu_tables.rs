//! The tables of `--device gpu`. A software driver gets smaller sizes, so that it ends in minutes.

use anyhow::Result;
use demo_gpt::settings::{Preset, flag_value};
use gpt_engine::gpu::GpuDevice;
use gpt_engine::model::WeightType;
use optim_wgpu::{Gpu, Timing, wgpu};

use crate::gpu::{self, Shared};
use crate::steps::{Case, Sizes};
use crate::tables::{Report, beside};
use crate::timing::race;
use crate::{kernels, training};

const SOFTWARE_SIZES: Sizes = Sizes { width: 128, layers: 2, vocabulary: 8192 };

pub struct GpuTables<'a> {
    report: &'a mut Report,
    shared: Shared,
    is_software: bool,
    sizes: Sizes,
    /// The bytes that a copy reads and writes in a second.
    copy_rate: f64,
}

fn count(shapes: &[[usize; 2]]) -> f64 {
    shapes.iter().map(|[rows, columns]| rows * columns).sum::<usize>() as f64
}

impl<'a> GpuTables<'a> {
    pub fn new(report: &'a mut Report, adapter: &wgpu::Adapter) -> Result<Self> {
        let device = Gpu::open_adapter(adapter, adapter.limits())?;
        let is_software = adapter.get_info().device_type == wgpu::DeviceType::Cpu;
        let sizes = if is_software { SOFTWARE_SIZES } else { Sizes::PAPER };
        let clock = if gpu::has_timestamps(&device) {
            "timestamp queries"
        } else {
            "the host's clock, and so not by kernel"
        };
        let (shared, weights) =
            (Shared::new(device.into()), report.keep("weights", Some(count(&sizes.all()))));
        let [copy] = race([Some(gpu::copying(&shared, sizes)?)])?;
        let copy_rate = 28e3 * weights / copy.unwrap_or(f64::NAN);
        report.line(format!("timed by {clock}; {weights} weights; a copy moves {:.1} GB/s", copy_rate / 1e9));
        Ok(Self { report, shared, is_software, sizes, copy_rate })
    }

    pub fn steps(&mut self) -> Result<()> {
        self.report.heading(&[
            "Step",
            "ms",
            "Dispatches",
            "Bytes bound for each weight",
            "Copying Adam's bytes (ms)",
        ]);
        let mut timings = Vec::new();
        // The GPU has no bf16 products.
        for case in Case::ALL.into_iter().filter(|&case| !matches!(case, Case::AdamQ8 | Case::MuonBf16)) {
            let (step, work) = gpu::stepping(&self.shared, case, self.sizes)?;
            let copying = (case == Case::Adam).then(|| gpu::copying(&self.shared, self.sizes)).transpose()?;
            let [ours, copy] = race([Some(step), copying])?;
            let ours = self.report.keep(case.key(), ours);
            if copy.is_some() {
                self.report.keep("stream_adam", copy);
            }
            let bound = format!("{:.1}", work.bytes_bound as f64 / count(&case.shapes_of(self.sizes)));
            let cells = [
                case.key().into(),
                format!("{ours:.2}"),
                work.dispatches.to_string(),
                bound,
                beside(copy, ours),
            ];
            self.report.row(&cells);
            timings.push((case.key().to_owned(), work.timings));
        }
        self.kernels(&timings);
        Ok(())
    }

    pub fn training(&mut self) -> Result<()> {
        self.report.heading(&["Training", "Tokens/s"]);
        let mut timings = Vec::new();
        for preset in [Preset::Micro, Preset::Tiny, Preset::Paper30m] {
            let (model, name) = (preset.defaults().model, flag_value(preset));
            if self.is_software && preset == Preset::Paper30m {
                self.report.keep(&name, None);
                continue;
            }
            let own = Gpu::new(self.shared.borrow().device(), self.shared.borrow().queue());
            let mut device = GpuDevice::new(own, model, WeightType::F32, Some(training::adam()?))?;
            let mut step = training::stepper(&mut device, model, 1)?;
            step(&mut device)?;
            timings =
                vec![(name.clone(), gpu::profiled(&mut device, GpuDevice::gpu, |device| step(device))?)];
            let [time] = race([Some(crate::timing::contender(move || step(&mut device))?)])?;
            let rate = self.report.keep(&name, time.map(|time| 1e3 * model.context as f64 / time));
            self.report.row(&[format!("`{name}`"), format!("{rate:.0}")]);
        }
        self.kernels(&timings);
        Ok(())
    }

    /// From one step of each.
    fn kernels(&mut self, steps: &[(String, Vec<Timing>)]) {
        if steps.iter().all(|(_, timings)| timings.is_empty()) {
            return;
        }
        self.report.heading(&["In", "Kernel", "Dispatches", "ms", "Share of the copy rate", "GFLOP/s"]);
        for (step, timings) in steps {
            for (name, total) in kernels::totals(timings) {
                let share = total.bytes as f64 / total.seconds / self.copy_rate;
                self.report.keep(&format!("{step}_{name}_share_of_copy"), Some(share));
                let rate =
                    (total.multiply_adds > 0).then(|| 2e-9 * total.multiply_adds as f64 / total.seconds);
                self.report.row(&[
                    step.clone(),
                    name.into(),
                    total.dispatches.to_string(),
                    format!("{:.2}", 1e3 * total.seconds),
                    format!("{:.1}%", 100.0 * share),
                    rate.map_or(String::new(), |rate| format!("{rate:.1}")),
                ]);
            }
        }
    }
}
