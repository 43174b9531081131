//! How work becomes bindings, dispatches and submissions.

use std::cell::RefCell;

use optim_conformance::cpu::{narrowed, widened};
use optim_conformance::gpu::cramped;
use optim_conformance::naive;
use optim_core::{Adafactor, Adam, Layout, Muon, Optimizer, Sgd, Shape, State, Step};
use optim_wgpu::{Dtype, Gpu, Gradient, Matmul, Matrix, Tensor};

use crate::support::*;
use crate::{SHARED, default_gpu};

fn random(gpu: &mut Gpu, seed: u64, len: usize) -> Tensor {
    gpu.upload(&narrowed::<f32>(&random_values(seed, len))).unwrap()
}

fn step(gpu: &mut Gpu, optimizer: impl Into<Optimizer>, shape: Shape, weights: &Tensor, gradient: &Tensor) {
    let optimizer = optimizer.into();
    let mut state = State::new(gpu, optimizer, shape).unwrap();
    optimizer.step(gpu, &mut state, &mut weights.clone(), gradient, Step::new(0.1, 1).unwrap()).unwrap();
}

/// The shorter pair shares a binding. The longer one is too large for that, and one of the two takes a detour.
pub fn neighbours_in_one_buffer_step_as_if_apart() {
    let gpu = &mut cramped(1 << 14).unwrap();
    for (len, gradient_is_first, dispatches) in [(1001, false, 1), (3001, false, 2), (3001, true, 3)] {
        let (shape, values) = (Shape::vector(len).unwrap(), narrowed::<f32>(&random_values(1, 2 * len)));
        let mut ranges = [0..len, len..2 * len];
        ranges.rotate_left(gradient_is_first.into());
        let [weights, gradient] = ranges.clone().map(|range| gpu.upload(&values[range]).unwrap());
        step(gpu, Adam::default(), shape, &weights, &gradient);
        let mut expected = values.clone();
        expected[ranges[0].clone()].copy_from_slice(&gpu.download(&weights).unwrap());

        let (both, before) = (gpu.upload(&values).unwrap(), gpu.counts().dispatches);
        let [weights, gradient] = ranges.map(|range| both.slice(range));
        step(gpu, Adam::default(), shape, &weights, &gradient);
        assert_eq!(gpu.counts().dispatches - before, dispatches);
        assert!(gpu.download::<f32>(&both).unwrap() == expected && expected != values);
    }
}

/// The inputs are small multiples of 1/128, so every sum is exact.
pub fn each_tile_size_and_layout_gives_the_exact_product() {
    let gpu = &mut *SHARED.lock().unwrap();
    for [rows, depth, columns] in [[260, 36, 452], [26, 260, 1028], [7, 200, 20], [3, 8300, 5]] {
        let small =
            |seed, len| random_values(seed, len).iter().map(|value| (8.0 * value).round() / 8.0).collect();
        let (left, right): (Vec<f64>, Vec<f64>) = (small(1, rows * depth), small(2, depth * columns));
        let expected = naive::product(&left, &right, depth);
        for is_transposed in [false, true] {
            let [left, right] =
                [(&left, rows, depth), (&right, depth, columns)].map(|(values, rows, columns)| {
                    let stored =
                        if is_transposed { naive::transpose(values, columns) } else { values.clone() };
                    let strides = if is_transposed { [0, 1, rows] } else { [0, columns, 1] };
                    Matrix::strided(
                        &gpu.upload(&narrowed::<f32>(&stored)).unwrap(),
                        [1, rows, columns],
                        strides,
                    )
                    .unwrap()
                });
            let out = gpu.upload(&vec![f32::NAN; rows * columns]).unwrap();
            gpu.matmul(&Matmul::new(left, right), &Matrix::new(&out, rows, columns).unwrap()).unwrap();
            assert_close(
                &widened(&gpu.download::<f32>(&out).unwrap()),
                &expected,
                0.0,
                [rows, depth, columns],
            );
        }
    }
}

pub fn products_share_a_dispatch_only_if_neither_needs_the_other() {
    let gpu = &mut *SHARED.lock().unwrap();
    // Each case multiplies pairs of 2 × 2 blocks, which stand side by side. All hold twos at first.
    let cases = [
        ([[0, 0, 1], [0, 3, 2]], 2, [2.0, 8.0, 8.0, 2.0]),
        ([[0, 0, 1], [1, 0, 2]], 2, [2.0, 8.0, 32.0, 2.0]),
        ([[4, 4, 1], [4, 4, 2]], 1, [2.0, 8.0, 8.0, 2.0]),
        ([[4, 4, 1], [4, 4, 1]], 2, [2.0, 16.0, 2.0, 2.0]),
    ];
    for (products, dispatches, expected) in cases {
        let (all, apart) = (gpu.upload(&[2.0_f32; 16]).unwrap(), gpu.upload(&[2.0_f32; 4]).unwrap());
        let block = |place: usize| match place {
            4 => Matrix::new(&apart, 2, 2).unwrap(),
            _ => Matrix::strided(&all.slice(2 * place..16), [1, 2, 2], [0, 8, 1]).unwrap(),
        };
        let before = gpu.counts().dispatches;
        for (place, [left, right, out]) in products.into_iter().enumerate() {
            let adds = place == 1 && out == products[0][2];
            gpu.matmul(&Matmul::new(block(left), block(right)).added(adds), &block(out)).unwrap();
        }
        let values = gpu.download::<f32>(&all).unwrap();
        assert_eq!(
            (gpu.counts().dispatches - before, [0, 2, 12, 14].map(|at| values[at])),
            (dispatches, expected)
        );
    }
}

/// Tensor 0 steps twice, and its weights are then tensor 3's gradient.
pub fn tensors_that_wait_for_muon_get_the_bits_of_stepping_alone() {
    let gpu = &mut *SHARED.lock().unwrap();
    let shapes = [&[8, 12][..], &[12, 8], &[3, 8, 12], &[8, 12]].map(|axes| Shape::new(axes).unwrap());
    let [alone, together] = [true, false].map(|submits| {
        let [weights, mut gradients] = [1, 2].map(|seed| shapes.map(|shape| random(gpu, seed, shape.len())));
        gradients[3] = weights[0].clone();
        let before = gpu.counts().dispatches;
        for index in [0, 1, 2, 0, 3] {
            step(gpu, Muon::new(Layout::InOut), shapes[index], &weights[index], &gradients[index]);
            submits.then(|| gpu.submit().unwrap());
        }
        (weights.map(|tensor| gpu.download::<f32>(&tensor).unwrap()), gpu.counts().dispatches - before)
    });
    assert_eq!(alone.0, together.0);
    assert!(together.1 < alone.1);
}

pub fn a_submission_is_bounded_in_work_and_in_passes() {
    let gpu = &mut default_gpu();
    let (ones, out) = (gpu.upload(&[1.0_f32; 256 * 16]).unwrap(), gpu.tensor(256 * 256, Dtype::F32).unwrap());
    let left = Matrix::new(&ones, 256, 16).unwrap();
    gpu.set_most_work(1 << 19);
    let product = Matmul::new(left.clone(), left.transposed()).added(true);
    gpu.matmul(&product, &Matrix::new(&out, 256, 256).unwrap()).and_then(|()| gpu.submit()).unwrap();
    let counts = gpu.counts();
    assert!(counts.work > 1 << 21 && counts.submissions >= counts.work >> 19, "{counts:?}");
    assert!(gpu.download::<f32>(&out).unwrap().iter().all(|&sum| sum == 16.0));

    gpu.set_most_work(u64::MAX);
    for (ends_each_pass, expected) in [(false, [1, 1]), (true, [600, 3])] {
        let before = gpu.counts();
        for _ in 0..300 {
            gpu.clear(&out.slice(0..4));
            ends_each_pass.then(|| gpu.encoder());
            gpu.copy(&ones.slice(0..2), &out.slice(0..2)).unwrap();
            ends_each_pass.then(|| gpu.encoder());
        }
        gpu.submit().unwrap();
        assert_eq!(
            [gpu.counts().passes - before.passes, gpu.counts().submissions - before.submissions],
            expected
        );
    }
    assert_eq!(gpu.download::<f32>(&out.slice(0..5)).unwrap(), [1.0, 1.0, 0.0, 0.0, 16.0]);
}

pub fn a_block_is_made_once_if_it_is_the_whole_gradient() {
    let gpu = &mut *SHARED.lock().unwrap();
    let (shape, adafactor) = (Shape::matrix(128, 128).unwrap(), Adafactor::default());
    for (block_rows, expected) in [(128, &[0][..]), (64, &[0, 64, 0])] {
        let (mut weights, asked) = (random(gpu, 1, shape.len()), RefCell::new(Vec::new()));
        let fill = |gpu: &mut Gpu, rows: std::ops::Range<usize>, block: &Tensor| {
            asked.borrow_mut().push(rows.start);
            gpu.clear(block);
            Ok(())
        };
        let (mut state, step) = (State::new(gpu, adafactor, shape).unwrap(), Step::new(0.1, 1).unwrap());
        adafactor.step(gpu, &mut state, &mut weights, &Gradient::blocks(block_rows, &fill), step).unwrap();
        assert_eq!(*asked.borrow(), expected);
    }
}

pub fn a_profile_times_each_dispatch() {
    for mut gpu in [default_gpu(), cramped(1 << 16).unwrap()] {
        let has_clock = gpu.device().features().contains(optim_wgpu::wgpu::Features::TIMESTAMP_QUERY);
        let [weights, gradient] = [1, 2].map(|seed| random(&mut gpu, seed, 8192));
        let begun = gpu.begin_profile();
        gpu.clear(&gradient);
        step(&mut gpu, Sgd::new(), Shape::vector(8192).unwrap(), &weights, &gradient);
        let summary = begun.and_then(|()| gpu.end_profile()).ok().map(|timings| {
            timings
                .iter()
                .map(|timing| (timing.kernel.name(), timing.bytes[0], timing.duration.is_zero()))
                .collect()
        });
        assert_eq!(summary, has_clock.then(|| vec![("clear", 32768, false), ("sgd", 32768, false)]));
    }
}
