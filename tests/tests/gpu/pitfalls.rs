//! The limits of devices and drivers.

use std::sync::Mutex;

use optim_conformance::cpu::{narrowed, widened};
use optim_conformance::gpu::cramped;
use optim_conformance::naive;
use optim_conformance::trial::{self, Delivery, Runner, Trial};
use optim_core::backend::Gradients;
use optim_core::model::Parameter;
use optim_core::{Adafactor, Adam, ModelOptimizer, Optimizer, Sgd, Shape, State, Step, bf16};
use optim_wgpu::{Dtype, Error, Matmul, Matrix};

use crate::default_gpu;
use crate::support::*;

/// With weights and gradients all 1, both optimizers take off the learning rate.
fn assert_each_moves_once(optimizer: Optimizer, shape: Shape) {
    let mut gpu = default_gpu();
    let [mut weights, gradient] = [(); 2].map(|()| gpu.upload(&vec![1.0_f32; shape.len()]).unwrap());
    let mut state = State::new(&mut gpu, optimizer, shape).unwrap();
    optimizer.step(&mut gpu, &mut state, &mut weights, &gradient, Step::new(0.25, 1).unwrap()).unwrap();
    assert!(gpu.download::<f32>(&weights).unwrap().iter().all(|weight| (weight - 0.75).abs() < 1e-5));
}

pub fn each_of_more_elements_than_a_dispatch_axis_holds_is_updated_once() {
    assert_each_moves_once(Sgd::new().into(), Shape::vector(16_777_217).unwrap());
    // Here a workgroup takes a row, so that these really need the second axis.
    assert_each_moves_once(
        Adafactor::default().with_min_dim_to_factor(2).into(),
        Shape::matrix(70_000, 2).unwrap(),
    );
}

pub fn a_tensor_larger_than_a_binding_steps() {
    for optimizer in [Adam::default().into(), Adafactor::default().into()] {
        assert_each_moves_once(optimizer, Shape::matrix(50_257, 768).unwrap());
    }
    assert_each_moves_once(Adafactor::default().into(), Shape::matrix(128, 524_288).unwrap());
}

pub fn every_optimizer_works_across_bindings_and_axes() {
    let gpu = Mutex::new(cramped(1 << 15).unwrap());
    for shape in [&[20_003][..], &[301, 51], &[3, 95, 97], &[200, 7, 10]] {
        for config in configs_for(shape) {
            let case = random_case(config, shape, 7);
            let dense = gpu.run(Trial { guarded: true, ..Trial::new(&case, trial::Dtype::F32) }).unwrap();
            assert_close(&dense.weights, &naive::run(&case), 5e-6, (shape, config));
            assert!(
                gpu.run(Trial { delivery: Delivery::Blocks(9999), ..Trial::new(&case, trial::Dtype::F32) })
                    .unwrap()
                    == dense
            );
        }
    }
    let adafactor = config(serde_json::json!({"kind": "adafactor", "beta2": 0.9, "min_dim_to_factor": 2}));
    let wide = random_case(adafactor, &[70, 200], 1);
    assert_close(
        &gpu.run(Trial::new(&wide, trial::Dtype::F32)).unwrap().weights,
        &naive::run(&wide),
        5e-6,
        "wide",
    );
    let too_wide = random_case(adafactor, &[2, 9000], 1);
    assert!(
        format!("{:#}", gpu.run(Trial::new(&too_wide, trial::Dtype::F32)).unwrap_err())
            .contains("too large for this GPU")
    );
}

/// The inputs are small multiples of 1/128, so every sum is exact and the result must be too.
pub fn products_are_exact_across_bindings() {
    let mut gpu = cramped(1 << 14).unwrap();
    for (stack, rows, inner, columns) in
        [(1, 1, 1, 1), (1, 65, 17, 131), (5, 33, 40, 70), (1, 3, 700, 9), (1, 2, 0, 2), (2, 36, 52, 40)]
    {
        let (left, right) =
            (random_values(1, stack * rows * inner), random_values(2, stack * inner * columns));
        let pairs = left.chunks((rows * inner).max(1)).zip(right.chunks((inner * columns).max(1)));
        let mut each: Vec<f64> = pairs.flat_map(|(left, right)| naive::product(left, right, inner)).collect();
        each.resize(stack * rows * columns, 0.0);
        let summed: Vec<f64> =
            (0..rows * columns).map(|place| each[place..].iter().step_by(rows * columns).sum()).collect();

        let flipped: Vec<f64> = right
            .chunks((inner * columns).max(1))
            .flat_map(|matrix| naive::transpose(matrix, columns))
            .collect();
        let (left, flipped) =
            (gpu.upload(&narrowed::<f32>(&left)).unwrap(), gpu.upload(&narrowed::<bf16>(&flipped)).unwrap());
        let stacked = |tensor, stack, rows, columns| {
            Matrix::strided(tensor, [stack, rows, columns], [rows * columns, columns, 1]).unwrap()
        };
        let product = Matmul::new(
            stacked(&left, stack, rows, inner),
            stacked(&flipped, stack, columns, inner).transposed(),
        );
        for (stack, expected) in [(stack, each), (1, summed)] {
            let out = gpu.upload(&vec![f32::NAN; expected.len()]).unwrap();
            let target = Matrix::strided(&out, [stack, rows, columns], [rows * columns, columns, 1]).unwrap();
            gpu.matmul(&product.clone().scaled(0.5), &target).unwrap();
            gpu.matmul(&product.clone().scaled(0.5).added(true), &target).unwrap();
            assert_close(
                &widened(&gpu.download::<f32>(&out).unwrap()),
                &expected,
                0.0,
                (stack, rows, inner, columns),
            );
        }
    }
}

/// Mesa's software driver ends a shader's loops after 65,535 iterations.
pub fn long_sums_and_extreme_norms_are_right() {
    let mut gpu = default_gpu();
    let (ones, sum) = (gpu.upload(&[1.0_f32; 70_000]).unwrap(), gpu.tensor(1, Dtype::F32).unwrap());
    let row = Matrix::new(&ones, 1, 70_000).unwrap();
    gpu.matmul(&Matmul::new(row.clone(), row.transposed()), &Matrix::new(&sum, 1, 1).unwrap()).unwrap();
    assert_eq!(gpu.download(&sum), Ok(vec![70_000.0_f32]));
    assert_each_moves_once(
        Adafactor::default().with_min_dim_to_factor(2).into(),
        Shape::matrix(2, 70_000).unwrap(),
    );

    let mut norm = |values: &[f32]| {
        let tensor = gpu.upload(values).unwrap();
        gpu.gradient_norm(Shape::vector(values.len()).unwrap(), &tensor).unwrap()
    };
    assert_close(&[norm(&vec![1.0; 1 << 25])], &[5792.6188], 1e-3, "ones");
    assert_close(
        &[norm(&[1e20, 1.0, 1.0]) / 1e20, norm(&[3e-30, 4e-30]) / 5e-30],
        &[1.0; 2],
        1e-6,
        "extremes",
    );
}

pub fn a_lost_device_and_a_huge_buffer_are_errors() {
    let mut gpu = default_gpu();
    assert!(matches!(gpu.tensor(1 << 27, Dtype::F32), Err(Error::TooLarge { .. })));
    let [mut weights, gradient] = [(); 2].map(|()| gpu.upload(&[1.0_f32; 4]).unwrap());
    let mut model =
        ModelOptimizer::new(&mut gpu, [Parameter::new("w", Shape::vector(4).unwrap())], Adam::default())
            .unwrap();
    let mut tensors = [("w", &mut weights, &gradient)];
    model.step(&mut gpu, &mut tensors, Step::new(0.1, 1).unwrap()).unwrap();
    gpu.wait().unwrap();
    gpu.device().destroy();

    _ = model.step(&mut gpu, &mut tensors, Step::new(0.1, 1).unwrap());
    assert_eq!(gpu.download::<f32>(&gradient), Err(Error::DeviceLost));
    assert!(model.save(&mut gpu).unwrap_err().to_string().contains("device was lost"));
    assert!(gpu.upload(&[1.0_f32]).and_then(|tensor| gpu.download::<f32>(&tensor)).is_err());
}
