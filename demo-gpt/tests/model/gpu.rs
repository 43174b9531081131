//! What only the GPU device has to show.

use std::process::Command;

use gpt_engine::decoder::{Batch, Decoder};
use gpt_engine::device::{Device, Training};
use gpt_engine::gpu::{GpuDevice, KERNELS};
use gpt_engine::model::{Design, ModelConfig, WeightType};
use gpt_engine::workspace::{Purpose, Room};
use optim_conformance::gpu::{cramped, open};
use optim_core::{Adafactor, Layout, Muon, Sgd, Step};
use optim_wgpu::{Counts, Gpu, words};
use serde_json::Value;

use crate::rig::*;

pub fn on_gpu(config: ModelConfig, weights: WeightType, training: Training) -> Box<dyn Device> {
    Box::new(GpuDevice::new(open(Default::default()).unwrap(), config, weights, Some(training)).unwrap())
}

pub fn tensors_larger_than_a_binding_give_the_cpus_gradients() {
    let on_cramped_gpu: Open = |config, weights, training| {
        Box::new(GpuDevice::new(cramped(1 << 16).unwrap(), config, weights, Some(training)).unwrap())
    };
    let config = ModelConfig { context: 50, vocabulary: 701, ..AWKWARD };
    for sequences in [5, 7] {
        let gradients = |open| {
            Rig::random(open, config, WeightType::F32, training(Sgd::new()), sequences)
                .gradients(Purpose::Recomputing, sequences)
                .concat()
        };
        assert_close(&gradients(on_cramped_gpu), &gradients(crate::on_cpu), 1e-6, "the gradient");
    }
}

pub fn wide_heads_that_share_a_key_give_the_cpus_gradients() {
    let design = Design { kv_heads: Some(1), ..Design::PAPER };
    let config = ModelConfig { heads: 2, design, ..ModelConfig::paper(24, 1, 200, 35, 1100) };
    let gradients = |open| {
        Rig::random(open, config, WeightType::F32, training(Sgd::new()), 2)
            .gradients(Purpose::Training, 2)
            .concat()
    };
    assert_close(&gradients(on_gpu), &gradients(crate::on_cpu), 1e-6, "the gradient");
}

/// The counts that `bench/README.md` gives.
pub fn a_large_models_step_takes_few_dispatches_passes_and_submissions() {
    let paper = demo_gpt::settings::Preset::Paper30m.defaults().model;
    let small = crate::families::pretrained("gemma", "folder").config;
    let design = Design { kv_heads: Some(1), mlp_width: Some(2048), window: Some(512), ..small.design };
    let gemma = ModelConfig {
        heads: 4,
        design,
        naming: small.naming,
        ..ModelConfig::paper(640, 18, 256, 1024, 1 << 18)
    };
    assert_eq!(gemma.parameters(), 268_098_176);
    let counted = |config: ModelConfig, weights, training, batch: &Batch, purpose| {
        let required_limits = wgpu::Limits {
            max_buffer_size: 1 << 30,
            max_storage_buffer_binding_size: 1 << 30,
            ..Default::default()
        };
        let (device, queue) =
            wgpu::Device::noop(&wgpu::DeviceDescriptor { required_limits, ..Default::default() });
        let mut device = GpuDevice::new(Gpu::new(&device, &queue), config, weights, Some(training)).unwrap();
        let room = Room { tokens: batch.inputs.len(), targets: batch.targets.len() };
        let model = Decoder::new(&mut device, config, room, purpose).unwrap();
        let in_setup = device.gpu().counts().submissions;
        model.step_on(&mut device, Step::new(0.1, 512).unwrap(), batch).unwrap();
        let Counts { dispatches, passes, submissions, .. } = device.gpu().counts();
        [dispatches, passes, submissions - in_setup]
    };
    let (window, example) = (Batch::new([0; 512], [0; 512]), Batch::new([0; 26], [0; 7]));
    let of_paper = |training| counted(paper, WeightType::F32, training, &window, Purpose::Training);
    let counts = [
        of_paper(training(adam())),
        of_paper(training(Adafactor::default())),
        of_paper(training(Muon::new(Layout::InOut))),
        counted(gemma, WeightType::Bf16, training(Adafactor::default()), &example, Purpose::Recomputing),
        counted(gemma, WeightType::Bf16, training(Adafactor::default()), &example, Purpose::Training),
    ];
    assert_eq!(counts, [[148, 6, 6], [190, 6, 6], [268, 8, 8], [1441, 4, 4], [1171, 3, 3]]);
}

pub fn only_token_ids_go_up_and_only_the_loss_comes_down() {
    for (training, learning_rate) in runs() {
        let mut device =
            GpuDevice::new(open(Default::default()).unwrap(), REFERENCE, WeightType::Bf16, Some(training))
                .unwrap();
        let (batch, model) = (
            Rig::reference(crate::on_cpu, training).batch,
            Decoder::new(&mut device, REFERENCE, 18, Purpose::Recomputing).unwrap(),
        );
        let [first, .., sixth] = [(); 6].map(|()| {
            model.step_on(&mut device, Step::new(learning_rate, 18).unwrap(), &batch).unwrap();
            device.gpu().counts()
        });
        let counted = |counts: Counts| {
            [counts.buffers, counts.pipelines, counts.submissions, counts.bytes_written, counts.bytes_read]
        };
        let added: Vec<_> =
            counted(sixth).iter().zip(counted(first)).map(|(sixth, first)| sixth - first).collect();
        assert_eq!(added, [0, 0, 5, 5 * 2 * 18 * 4, 5 * 4]);
    }
}

pub fn gelu_is_right_where_a_drivers_tanh_overflows() {
    let (mut gpu, gelu) = (
        open(Default::default()).unwrap(),
        KERNELS.iter().find(|kernel| kernel.name() == "activate").unwrap(),
    );
    let [linear, cubic] = gpt_engine::model::Activation::Gelu.coefficients();
    let input = gpu.upload(&[44.0_f32, 100.0, 1e20, -14.0, -1e20]).unwrap();
    for (is_backward, expected) in [(false, [44.0, 100.0, 1e20, 0.0, 0.0]), (true, [1.0, 1.0, 1.0, 0.0, 0.0])]
    {
        let output = gpu.upload(&[1.0_f32; 5]).unwrap();
        gpu.dispatch(gelu, &words![is_backward, linear, cubic], &[&input, &output], 1).unwrap();
        assert_close(&gpu.download::<f32>(&output).unwrap(), &expected, 1e-9, "GELU");
    }
}

pub fn fifty_steps_on_real_text_follow_the_cpu_and_resume_on_it() {
    let folder = tempfile::tempdir().unwrap();
    let run = |arguments: String| {
        let output = Command::new(env!("CARGO_BIN_EXE_demo-gpt"))
            .args(arguments.split(' '))
            .current_dir(&folder)
            .output()
            .unwrap();
        let [printed, notes] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        assert!(output.status.success(), "{notes}");
        (printed, notes)
    };
    let losses = |device: &str| -> Vec<f64> {
        let metrics = std::fs::read_to_string(folder.path().join(device).join("metrics.jsonl")).unwrap();
        metrics
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap())
            .map(|line| line["loss"].as_f64().or(line["val_loss"].as_f64()).unwrap())
            .collect()
    };
    let [_, (_, notes)] = ["cpu", "gpu"].map(|device| {
        run(format!(
            "train --tokens 3200 --val-tokens 256 --sample-tokens 3 --device {device} --out {device}"
        ))
    });
    assert_eq!(losses("gpu").len(), 52);
    assert_close(&losses("gpu"), &losses("cpu"), 1e-3, "a loss");

    let listed = run("devices".into()).0;
    assert!(notes.contains(listed.lines().find_map(|line| line.strip_prefix("gpu:0  ")).unwrap()));
    run("train --resume gpu --device cpu".into());
    run("train --resume cpu --device gpu --sample-tokens 0".into());
    assert_close(&losses("gpu"), &losses("cpu"), 1e-3, "a loss after resuming on the other device");
}
