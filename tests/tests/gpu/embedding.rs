//! The backend inside somebody else's program.

use optim_conformance::case::Case;
use optim_conformance::cpu::{narrowed, widened};
use optim_conformance::trial::{self, Runner, Trial};
use optim_core::cpu::Processor;
use optim_core::model::{Accumulator, Parameter};
use optim_core::{
    Adam, Cpu, ModelOptimizer, Optimizer, Rounding, RoundingKey, Sgd, Shape, State, Step, bf16,
};
use optim_wgpu::{Dtype, Error, Gpu, StateBuffer, Tensor, wgpu};

use crate::support::*;
use crate::{SHARED, default_gpu};

fn step(learning_rate: f64) -> Step {
    Step::new(learning_rate, 1).unwrap()
}

fn scalars(gpu: &mut Gpu, optimizer: impl Into<Optimizer>) -> ModelOptimizer<StateBuffer> {
    ModelOptimizer::new(
        gpu,
        ["a", "b"].map(|name| Parameter::new(name, Shape::vector(1).unwrap())),
        optimizer.into(),
    )
    .unwrap()
}

/// Weights and gradient share one buffer, among values that must not change.
pub fn the_callers_buffers_and_encoder_are_used_at_any_offset() {
    let owner = default_gpu();
    let (device, queue, shape) = (owner.device(), owner.queue(), Shape::matrix(3, 5).unwrap());
    let mut gpu = Gpu::new(device, queue);
    for config in every_config() {
        for start in [2, 8, 130] {
            let (case, mut memory) = (random_case(config, &[3, 5], 1), vec![bf16::from_f32(7.0); 200]);
            let case = Case { steps: case.steps[..1].into(), ..case };
            memory[start..][..15].copy_from_slice(&narrowed(&case.weights));
            memory[start + 16..][..15].copy_from_slice(&narrowed(&case.steps[0].gradient));
            let whole = gpu.upload(&memory).unwrap();
            let [mut weights, gradient] = [start, start + 16]
                .map(|start| Tensor::new(whole.buffer().clone(), 2 * start as u64, 15, Dtype::Bf16).unwrap());

            let (optimizer, mut encoder) =
                (config.build().unwrap(), device.create_command_encoder(&Default::default()));
            let mut state = State::new(&mut gpu, optimizer, shape).unwrap();
            let recorded = gpu.record_into(&mut encoder, |gpu| {
                optimizer.step(gpu, &mut state, &mut weights, &gradient, case.steps[0].step().unwrap())
            });
            assert_eq!((recorded, gpu.download(&whole)), (Ok(Ok(())), Ok(memory.clone())));
            queue.submit([encoder.finish()]);

            let alone = SHARED.run(Trial::new(&case, trial::Dtype::Bf16)).unwrap().weights;
            memory[start..][..15].copy_from_slice(&narrowed(&alone));
            assert_eq!(gpu.download(&whole), Ok(memory), "{config:?}");
        }
    }
}

pub fn recordings_that_are_submitted_late_keep_their_own_scalars() {
    let mut gpu = default_gpu();
    let (mut weights, gradient) = (gpu.upload(&[0.0_f32]).unwrap(), gpu.upload(&[-1.0_f32]).unwrap());
    let mut state = State::new(&mut gpu, Sgd::new(), Shape::vector(1).unwrap()).unwrap();
    let mut record = |gpu: &mut Gpu, step: Step| {
        let mut encoder = gpu.device().create_command_encoder(&Default::default());
        let result = gpu
            .record_into(&mut encoder, |gpu| Sgd::new().step(gpu, &mut state, &mut weights, &gradient, step))
            .unwrap();
        result.map(|()| encoder.finish())
    };
    assert_eq!(record(&mut gpu, step(1.0).guarded()).err(), Some(Error::InsideEncoder));
    let mut late = vec![record(&mut gpu, step(1.0)).unwrap()];
    let buffers = gpu.counts().buffers;
    for power in 1..9 {
        late.push(record(&mut gpu, step(f64::from(1 << power))).unwrap());
        assert_eq!(gpu.counts().buffers == buffers, power < 4);
    }
    gpu.queue().submit(late);
    assert_eq!(gpu.download(&weights), Ok(vec![511.0_f32]));
}

pub fn a_later_step_is_one_submission_that_creates_and_reads_nothing() {
    let mut gpu = default_gpu();
    let shapes = [&[7, 9][..], &[3, 20, 16], &[130, 140]].map(|axes| Shape::new(axes).unwrap());
    for config in every_config() {
        let parameters =
            shapes.iter().enumerate().map(|(index, shape)| Parameter::new(index.to_string(), *shape));
        let mut model = ModelOptimizer::new(&mut gpu, parameters, config.build().unwrap())
            .unwrap()
            .with_clipping(1.0)
            .unwrap();
        let [mut weights, gradients] =
            [(); 2].map(|()| shapes.map(|shape| gpu.upload(&vec![1.0_f32; shape.len()]).unwrap()));
        let mut tensors: Vec<_> =
            weights.iter_mut().zip(&gradients).enumerate().map(|(index, (w, g))| (index, w, g)).collect();
        let [first, _, third] = [(); 3].map(|()| {
            model.step(&mut gpu, &mut tensors, step(0.1)).unwrap();
            gpu.submit().unwrap();
            gpu.counts()
        });
        let unchanged = |counts: optim_wgpu::Counts| {
            [counts.buffers, counts.pipelines, counts.bytes_read, counts.bytes_written]
        };
        assert_eq!(
            (unchanged(third), third.submissions),
            (unchanged(first), first.submissions + 2),
            "{config:?}"
        );
        assert!(gpu.download::<f32>(&weights[2]).unwrap()[0] < 1.0);
    }
}

pub fn adam_is_one_pass_over_memory() {
    let mut gpu = default_gpu();
    let [mut weights, gradient] = [(); 2].map(|()| gpu.upload(&[1.0_f32; 1001]).unwrap());
    let mut state = State::new(&mut gpu, Adam::default(), Shape::vector(1001).unwrap()).unwrap();
    Adam::default().step(&mut gpu, &mut state, &mut weights, &gradient, step(0.1)).unwrap();
    // Four tensors, and the gate's 8 numbers and the ledger's 16.
    assert_eq!((gpu.counts().dispatches, gpu.counts().bytes_bound), (1, 4 * (4 * 1001 + 24)));
}

pub fn state_moves_between_the_gpu_and_the_cpu() {
    let (mut gpu, mut cpu) = (default_gpu(), Cpu::new());
    for config in every_config() {
        let (case, optimizer) = (random_case(config, &[2, 9, 6], 3), config.build().unwrap());
        let parameters = || [Parameter::new("w", Shape::new(&case.shape).unwrap())];
        let (mut weights, mut saved): (Vec<f32>, Option<Vec<u8>>) = (narrowed(&case.weights), None);
        // The first and last steps are the CPU's, and the one between is the GPU's.
        for (index, step) in case.steps.iter().enumerate() {
            let (gradient, step) = (narrowed::<f32>(&step.gradient), step.step().unwrap());
            if index == 1 {
                let (mut model, mut on_device) = (
                    ModelOptimizer::new(&mut gpu, parameters(), optimizer).unwrap(),
                    gpu.upload(&weights).unwrap(),
                );
                model.load(&mut gpu, saved.as_ref().unwrap()).unwrap();
                assert_eq!(model.save(&mut gpu).ok(), saved);
                let gradient = gpu.upload(&gradient).unwrap();
                model.step(&mut gpu, &mut [("w", &mut on_device, &gradient)], step).unwrap();
                (weights, saved) = (gpu.download(&on_device).unwrap(), model.save(&mut gpu).ok());
            } else {
                let mut model = ModelOptimizer::new(&mut cpu, parameters(), optimizer).unwrap();
                saved.iter().for_each(|saved| model.load(&mut cpu, saved).unwrap());
                model.step(&mut cpu, &mut [("w", &mut weights, &gradient)], step).unwrap();
                saved = model.save(&mut cpu).ok();
            }
        }
        assert_close(&widened(&weights), &optim_conformance::naive::run(&case), 5e-6, config);
    }
}

pub fn rounding_has_the_cpus_bits() {
    let values: Vec<f32> = random_values(1, 70_001)
        .iter()
        .enumerate()
        .map(|(index, value)| (value * index as f64 / 7.0) as f32)
        .collect();
    let cramped = std::sync::Mutex::new(optim_conformance::gpu::cramped(1 << 16).unwrap());
    for rounding in [Rounding::Nearest, Rounding::Stochastic(RoundingKey::from_seed(5))] {
        let round = |runner: &dyn Runner| round(runner, &values, trial::Dtype::Bf16, rounding);
        assert!(round(&*SHARED) == round(&Processor::detect()) && round(&cramped) == round(&*SHARED));
    }
}

/// With rates that are powers of two, the arithmetic before each rounding is exact on both.
pub fn blocks_have_the_cpus_bits() {
    let cramped = std::sync::Mutex::new(optim_conformance::gpu::cramped(1 << 15).unwrap());
    let momentum = config(serde_json::json!({"kind": "sgd", "momentum": 0.5, "state": "q8"}));
    for (shape, size) in [(&[301, 45][..], 1.0 / 64.0), (&[3, 5, 32], 1.0 / 64.0), (&[9, 70], 64.0)] {
        let mut case = random_case(momentum, shape, 4);
        case.steps.iter_mut().for_each(|step| step.lr = size);
        let [cpu, gpu] = [&Processor::detect() as &dyn Runner, &cramped]
            .map(|runner| runner.run(Trial::new(&case, trial::Dtype::Q8)).unwrap());
        assert!(cpu.state == gpu.state);
        // Half way between two levels, a division's last bit decides which of them the draw starts from.
        let differing = cpu.weights.iter().zip(&gpu.weights).filter(|(cpu, gpu)| cpu != gpu).count();
        assert!(differing <= cpu.weights.len() / 500, "{differing} of {shape:?}");
    }
}

pub fn clipping_and_accumulation_stay_on_the_device() {
    let mut gpu = default_gpu();
    let mut model = scalars(&mut gpu, Sgd::new()).with_clipping(1.0).unwrap();
    let [mut a, mut b] = [(); 2].map(|()| gpu.upload(&[0.0_f32]).unwrap());
    let mut sums = Accumulator::new(&mut gpu, &model).unwrap();
    let steps = [
        ([3.0, 4.0], [-0.6, -0.8], 0),
        ([0.1, f32::NAN], [-0.6, -0.8], 1),
        ([0.3, 0.4], [-0.9, -1.2], 1),
        ([3e20, 4e20], [-1.5, -2.0], 1),
    ];
    for (means, expected, skipped) in steps {
        let read_before = gpu.counts().bytes_read;
        for (tokens, factor) in [(1, 4.0), (3, 0.0)] {
            sums.begin_micro_batch(tokens).unwrap();
            for (index, mean) in means.into_iter().enumerate() {
                let gradient = gpu.upload(&[factor * mean]).unwrap();
                sums.add(&mut gpu, &model, index, &gradient).unwrap();
            }
        }
        sums.step(&mut gpu, &mut model, [("a", &mut a), ("b", &mut b)], step(1.0)).unwrap();
        assert_eq!(gpu.counts().bytes_read, read_before);
        assert_close(
            &[&a, &b].map(|weight| gpu.download::<f32>(weight).unwrap()[0].into()),
            &expected,
            1e-6,
            means,
        );
        assert_eq!(gpu.skipped_steps(), Ok(skipped));
    }

    // A skipped step leaves every optimizer's weights and moments alone.
    for config in every_config() {
        let parameters = [Parameter::new("w", Shape::matrix(2, 3).unwrap())];
        let mut model = ModelOptimizer::new(&mut gpu, parameters, config.build().unwrap())
            .unwrap()
            .with_clipping(1e9)
            .unwrap();
        let mut weights = gpu.upload(&[1.0_f32; 6]).unwrap();
        let [before, after] = [1.0, f32::INFINITY].map(|last| {
            let gradient = gpu.upload(&[1.0, 2.0, 3.0, 4.0, 5.0, last]).unwrap();
            model.step(&mut gpu, &mut [("w", &mut weights, &gradient)], step(0.1)).unwrap();
            let buffers = model.state("w").unwrap().buffers().map(|(_, buffer)| &**buffer);
            Vec::from_iter(buffers.chain([&weights]).map(|tensor| gpu.download::<f32>(tensor).unwrap()))
        });
        assert_eq!(before, after, "{config:?}");
    }
}

pub fn unusable_tensors_are_refused() {
    let mut gpu = default_gpu();
    let (floats, indices) = (gpu.upload(&[1.0_f32; 4]).unwrap(), gpu.upload(&[1_u32]).unwrap());
    let buffer = |usage| {
        gpu.device().create_buffer(&wgpu::BufferDescriptor {
            label: None,
            size: 16,
            usage,
            mapped_at_creation: false,
        })
    };
    let (uniform, unreadable) = (buffer(wgpu::BufferUsages::UNIFORM), buffer(wgpu::BufferUsages::STORAGE));
    for (buffer, offset, len) in [
        (&uniform, 0, 1),
        (floats.buffer(), 2, 1),
        (floats.buffer(), 4, 4),
        (floats.buffer(), u64::MAX - 3, 1),
    ] {
        assert!(matches!(Tensor::new(buffer.clone(), offset, len, Dtype::F32), Err(Error::Tensor(_))));
    }
    let unreadable = Tensor::new(unreadable, 0, 4, Dtype::F32).unwrap();
    assert!(gpu.download::<f32>(&unreadable).is_err() && gpu.write(&unreadable, &[0.0_f32; 4]).is_err());

    let mut model = scalars(&mut gpu, Adam::default());
    let (mut a, one) = (floats.slice(0..1), floats.slice(3..4));
    for (mut b, gradient) in [
        (floats.slice(1..3), &one),
        (indices.clone(), &one),
        (floats.slice(1..2), &indices),
        (floats.slice(1..2), &floats),
    ] {
        assert!(
            model.step(&mut gpu, &mut [("a", &mut a, &one), ("b", &mut b, gradient)], step(0.1)).is_err()
        );
    }
    assert_eq!(gpu.download(&floats), Ok(vec![1.0_f32; 4]));
}

pub fn waiting_for_a_readback_leaves_later_commands_unsubmitted() {
    let mut gpu = default_gpu();
    let (tensor, mut readback) =
        (gpu.upload(&[2.0_f32]).unwrap(), optim_wgpu::Readback::new(&mut gpu, 4).unwrap());
    readback.request(&mut gpu, &tensor).and_then(|()| gpu.submit()).unwrap();
    gpu.clear(&tensor);
    let before = gpu.counts().submissions;
    assert_eq!(readback.take(&mut gpu, true), Ok(Some(2.0_f32.to_le_bytes().into())));
    assert_eq!(gpu.counts().submissions, before);
}
