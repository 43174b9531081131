//! What one step, or one optimizer, must not leave behind for the next.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use optim_core::model::ModelError;
use optim_core::{
    Adafactor, Adam, Cpu, HalfLife, ModelOptimizer, Optimizer, Parameter, Q8Block, Sgd, Shape, State, Step,
    WeightAverage, bf16,
};
use optim_wgpu::{Dtype, Error, Gpu, Gradient, StateBuffer, Tensor};

use crate::default_gpu;
use crate::support::{assert_close, every_config};

fn step(learning_rate: f64) -> Step {
    Step::new(learning_rate, 1).unwrap()
}

fn one(gpu: &mut Gpu, shape: &[usize], rule: impl Into<Optimizer>) -> ModelOptimizer<StateBuffer> {
    ModelOptimizer::new(gpu, [Parameter::new("w", Shape::new(shape).unwrap())], rule.into()).unwrap()
}

fn read(gpu: &mut Gpu, tensor: &Tensor) -> Vec<f64> {
    optim_conformance::cpu::widened(&gpu.download::<f32>(tensor).unwrap())
}

pub fn a_handle_on_another_gpu_is_clipped() {
    let mut gpu = default_gpu();
    let (mut optimizer, mut weights) =
        (one(&mut gpu, &[2], Sgd::new()).with_clipping(1.0).unwrap(), gpu.upload(&[0.0_f32; 2]).unwrap());
    for gradient in [[300.0, 400.0], [1.0, f32::NAN]] {
        let (gradient, mut other) = (gpu.upload(&gradient).unwrap(), Gpu::new(gpu.device(), gpu.queue()));
        let mut measuring = optimizer.begin_measuring(step(1.0));
        measuring.handles()[0].measure(&mut other, &gradient).unwrap();
        measuring.finish(&mut gpu).unwrap().handles()[0].update(&mut other, &mut weights, &gradient).unwrap();
        assert_close(&read(&mut gpu, &weights), &[-0.6, -0.8], 1e-6, "clipped");
    }
}

pub fn each_optimizer_has_its_own_clip() {
    let gpu = &mut default_gpu();
    let [mut tight, mut loose] =
        [1.0, 100.0].map(|limit| one(gpu, &[1], Sgd::new()).with_clipping(limit).unwrap());
    let [mut a, mut b, mut c, d_a, d_b, d_c] =
        [0.0_f32, 0.0, 0.0, 30.0, 40.0, 1.0].map(|value| gpu.upload(&[value]).unwrap());
    let [mut first, mut second] =
        [&mut tight, &mut loose].map(|optimizer| optimizer.begin_measuring(step(1.0)));
    first.measure(gpu, 0, &d_a).and_then(|()| second.measure(gpu, 0, &d_b)).unwrap();
    let [mut first, mut second] = [first, second].map(|measuring| measuring.finish(gpu).unwrap());
    first.update(gpu, 0, &mut a, &d_a).and_then(|()| second.update(gpu, 0, &mut b, &d_b)).unwrap();

    let mut abandoned = tight.begin_measuring(step(1.0));
    abandoned.measure(gpu, 0, &d_b).and_then(|()| abandoned.finish(gpu).map(drop)).unwrap();
    let mut unclipped = one(gpu, &[1], Sgd::new());
    (0..100).for_each(|_| _ = unclipped.step(gpu, &mut [(0, &mut c, &d_c)], step(1.0)).unwrap());
    assert_close(&[a, b, c].map(|weight| read(gpu, &weight)[0]), &[-1.0, -40.0, -100.0], 1e-5, "weights");
}

pub fn steps_that_the_clip_skips_are_not_in_the_bias_correction() {
    let gpu = &mut default_gpu();
    // Power decay is a schedule, which like the learning rate's goes on through a skipped step.
    for config in every_config().into_iter().filter(|config| config.decay_power.is_none()) {
        let rule = config.build().unwrap();
        let [skipping, plain] = [60, 0].map(|skips| {
            let (mut optimizer, mut weights) =
                (one(gpu, &[2, 2], rule).with_clipping(9.0).unwrap(), gpu.upload(&[1.0_f32; 4]).unwrap());
            for last in [vec![f32::NAN; skips], vec![1.0], vec![f32::NAN; skips], vec![-2.0]].concat() {
                let gradient = gpu.upload(&[1.0, 0.5, 2.0, last]).unwrap();
                optimizer.step(gpu, &mut [(0, &mut weights, &gradient)], step(0.1)).unwrap();
            }
            assert_eq!(optimizer.counters(gpu).unwrap()[0].1.skipped, 2 * skips as u64);
            // The saved bias correction is the true one too.
            let (mut cpu, mut weights) = (Cpu::new(), gpu.download::<f32>(&weights).unwrap());
            let mut resumed = ModelOptimizer::new(&mut cpu, optimizer.parameters().cloned(), rule).unwrap();
            resumed.load(&mut cpu, &optimizer.save(gpu).unwrap()).unwrap();
            resumed.step(&mut cpu, &mut [(0, &mut weights, &[1.0_f32; 4])], step(0.1)).unwrap();
            optim_conformance::cpu::widened(&weights)
        });
        assert_close(&skipping, &plain, 5e-6, config);
    }
}

pub fn a_row_past_the_end_is_an_error_at_the_next_wait() {
    let gpu = &mut default_gpu();
    let (mut weights, values, indices) = (
        gpu.upload(&[0.0_f32; 4]).unwrap(),
        gpu.upload(&[1.0_f32; 2]).unwrap(),
        gpu.upload(&[2_u32]).unwrap(),
    );
    one(gpu, &[2, 2], Sgd::new())
        .step(gpu, &mut [(0, &mut weights, &Gradient::rows(&indices, &values))], step(1.0))
        .unwrap();
    assert_eq!([gpu.wait(), gpu.wait()], [Err(Error::RowOutOfRange), Ok(())]);
}

pub fn a_destroyed_device_is_an_error_at_submit_and_at_wait() {
    for finish in [Gpu::submit, Gpu::wait] {
        let gpu = &mut default_gpu();
        let ([mut weights, gradient], mut optimizer) =
            ([(); 2].map(|()| gpu.upload(&[1.0_f32]).unwrap()), one(gpu, &[1], Adam::default()));
        optimizer.step(gpu, &mut [(0, &mut weights, &gradient)], step(0.1)).unwrap();
        gpu.wait().unwrap();
        gpu.device().destroy();
        _ = optimizer.step(gpu, &mut [(0, &mut weights, &gradient)], step(0.1));
        assert_eq!(finish(gpu), Err(Error::DeviceLost));
    }
}

pub fn neither_a_drop_nor_a_panic_loses_commands() {
    let gpu = &mut default_gpu();
    let ([mut weights, gradient, copy], mut optimizer) =
        ([0.0_f32, 1.0, 0.0].map(|value| gpu.upload(&[value]).unwrap()), one(gpu, &[1], Sgd::new()));
    gpu.submit().unwrap();
    optimizer
        .step(&mut Gpu::new(gpu.device(), gpu.queue()), &mut [(0, &mut weights, &gradient)], step(1.0))
        .unwrap();
    assert_eq!(read(gpu, &weights), [-1.0]);

    let mut encoder = gpu.device().create_command_encoder(&Default::default());
    encoder.copy_buffer_to_buffer(gradient.buffer(), gradient.offset(), copy.buffer(), copy.offset(), 4);
    let failing = |gpu: &mut Gpu| -> Result<(), Error> {
        optimizer.step(gpu, &mut [(0, &mut weights, &gradient)], step(1.0)).unwrap();
        std::panic::resume_unwind(Box::new(()))
    };
    assert!(catch_unwind(AssertUnwindSafe(|| gpu.record_into(&mut encoder, failing))).is_err());
    gpu.queue().submit([encoder.finish()]);
    assert_eq!([read(gpu, &weights), read(gpu, &copy)], [[-2.0], [1.0]]);
}

pub fn a_retry_after_a_failed_block_steps_nothing_twice() {
    let gpu = &mut default_gpu();
    for rule in [
        Optimizer::from(Sgd::new()),
        Adam::default().into(),
        Adafactor::default().with_min_dim_to_factor(2).into(),
    ] {
        // Adafactor asks for each block twice, and writes only in the second round.
        for failing_call in 0..if rule.config::<Adafactor>().is_some() { 7 } else { 4 } {
            let parameters = ["a", "b"].map(|name| Parameter::matrix(name, 256, 64).unwrap());
            let (mut optimizer, calls) =
                (ModelOptimizer::new(gpu, parameters, rule).unwrap(), std::cell::Cell::new(0));
            let [mut a, mut b, ones] = [(); 3].map(|()| gpu.upload(&[1.0_f32; 256 * 64]).unwrap());
            let fill = |gpu: &mut Gpu, _: Range<usize>, block: &Tensor| match calls.replace(calls.get() + 1)
                == failing_call
            {
                true => Err(Error::Tensor("no gradient")),
                false => gpu.write(block, &vec![1.0_f32; block.len()]),
            };
            let mut tensors =
                [("a", &mut a, &Gradient::dense(&ones)), ("b", &mut b, &Gradient::blocks(64, &fill))];
            match optimizer.step(gpu, &mut tensors, step(0.25)) {
                Err(ModelError::Interrupted { name, stepped, .. }) => {
                    assert_eq!((name, stepped), ("b".into(), vec!["a".into()]))
                }
                other => panic!("{other:?} {rule:?}"),
            }
            optimizer.step(gpu, &mut tensors, step(0.25)).unwrap();
            // Adafactor scales the blocks that are left by the rms of the weights as the retry finds them.
            let written = (failing_call as usize).saturating_sub(3);
            let rms = (1.0 - written as f64 / 4.0 * (1.0 - 0.75 * 0.75)).sqrt();
            let mut expected = vec![0.75; (4 + written) * 64 * 64];
            expected.resize(8 * 64 * 64, 1.0 - 0.25 * rms);
            let mut found = [read(gpu, &a), read(gpu, &b)].concat();
            found.sort_by(f64::total_cmp);
            assert_close(&found, &expected, 1e-6, (rule, failing_call));
            assert_eq!(optimizer.steps(), 1);
        }
    }
}

pub fn a_second_tensor_that_is_too_wide_leaves_the_first_unwritten() {
    let gpu = &mut optim_conformance::gpu::cramped(1 << 15).unwrap();
    let shapes = [Shape::matrix(1, 32).unwrap(), Shape::matrix(64, 1 << 14).unwrap()];
    let mut optimizer = ModelOptimizer::new(
        gpu,
        [Parameter::new("a", shapes[0]), Parameter::new("b", shapes[1])],
        Sgd::new(),
    )
    .unwrap();
    let [d_a, d_b] = shapes.map(|shape| gpu.upload(&vec![1.0_f32; shape.len()]).unwrap());
    let (mut a, mut b) = (
        gpu.tensor(32, Dtype::F32).unwrap(),
        gpu.upload(&vec![Q8Block::default(); Q8Block::count(shapes[1])]).unwrap(),
    );
    let refusal = optimizer.step(gpu, &mut [(0, &mut a, &d_a), (1, &mut b, &d_b)], step(1.0)).unwrap_err();
    assert!(refusal.to_string().contains("too large for this GPU"), "{refusal}");
    assert_eq!(read(gpu, &a), [0.0; 32]);
}

pub fn a_zero_tensor_and_an_average_step_as_on_the_cpu() {
    let (gpu, mut cpu) = (&mut default_gpu(), Cpu::new());
    for shape in [Shape::vector(64), Shape::matrix(130, 128)].map(Result::unwrap) {
        let (rule, parameters) = (Adafactor::default(), || [Parameter::new("w", shape)]);
        let (mut weights, gradient, mut averaged) =
            (vec![0.0_f32; shape.len()], vec![1.0_f32; shape.len()], vec![bf16::ZERO; shape.len()]);
        let [mut on_gpu, d_on_gpu] = [&weights, &gradient].map(|values| gpu.upload(values).unwrap());
        let (mut averaged_on_gpu, half_life) = (gpu.upload(&averaged).unwrap(), HalfLife::new(2.0).unwrap());
        let mut states = (
            State::new(&mut cpu, rule, shape).unwrap().with_zero_init_floor(),
            ModelOptimizer::new(gpu, parameters(), rule).unwrap(),
        );
        let mut averages = (
            WeightAverage::new(&mut cpu, parameters(), half_life).unwrap(),
            WeightAverage::new(gpu, parameters(), half_life).unwrap(),
        );
        for _ in 0..3 {
            rule.step(&mut cpu, &mut states.0, &mut weights, &gradient, step(0.1)).unwrap();
            states.1.step(gpu, &mut [(0, &mut on_gpu, &d_on_gpu)], step(0.1)).unwrap();
            averages.0.update(&mut cpu, &mut [(0, &mut averaged, &weights)], 1).unwrap();
            averages.1.update(gpu, &mut [(0, &mut averaged_on_gpu, &on_gpu)], 1).unwrap();
        }
        assert_close(&read(gpu, &on_gpu), &optim_conformance::cpu::widened(&weights), 1e-7, shape);
        let same = gpu
            .download::<bf16>(&averaged_on_gpu)
            .unwrap()
            .iter()
            .zip(&averaged)
            .filter(|(a, b)| a == b)
            .count();
        assert!(
            weights[0] < -0.01 && averaged[0] < bf16::ZERO && same >= shape.len() - shape.len() / 500,
            "{same}"
        );
    }
}
