//! Steps that come a tensor at a time, from several threads, or in several types.

use std::ops::Range;

use optim_conformance::cpu::narrowed;
use optim_core::cpu::Gradient;
use optim_core::model::{AnyTensor, ModelError, Parameter};
use optim_core::{Cpu, Error, ModelOptimizer, Optimizer, Sgd, Shape, bf16, f16};
use rayon::prelude::*;

use crate::model::{scalars, step};
use crate::support::*;

const COLUMNS: usize = 24;
const LEN: usize = 200 * COLUMNS;

fn eight(optimizer: Optimizer) -> (ModelOptimizer, Vec<Vec<bf16>>, Vec<Vec<f32>>) {
    let parameters =
        (0..8).map(|index| Parameter::new(index.to_string(), Shape::matrix(200, COLUMNS).unwrap()));
    let model =
        ModelOptimizer::new(&mut Cpu::new(), parameters, optimizer).unwrap().with_clipping(1.0).unwrap();
    let weights = (0..8).map(|seed| narrowed(&random_values(seed, LEN))).collect();
    (model, weights, (8..16).map(|seed| narrowed(&random_values(seed, LEN))).collect())
}

#[test]
fn handles_in_a_parallel_iterator_give_the_bits_of_a_whole_clipped_step() {
    for config in every_config() {
        let (mut whole, mut expected, gradients) = eight(config.build().unwrap());
        let mut tensors: Vec<_> =
            expected.iter_mut().zip(&gradients).enumerate().map(|(index, (w, g))| (index, w, g)).collect();
        let norm = whole.step(&mut Cpu::new(), &mut tensors, step(0.1)).unwrap();

        let (mut model, mut weights, _) = eight(config.build().unwrap());
        // Blocks are shared among threads however small the tensor, and a waiting thread then takes other jobs.
        let fills: Vec<_> = gradients
            .iter()
            .map(|dense| {
                |rows: Range<usize>, block: &mut [f32]| {
                    block.copy_from_slice(&dense[rows.start * COLUMNS..rows.end * COLUMNS])
                }
            })
            .collect();
        on_threads(4, || {
            let mut measuring = model.begin_measuring(step(0.1));
            measuring
                .handles()
                .into_par_iter()
                .zip(&fills)
                .try_for_each_init(Cpu::new, |cpu, (mut handle, fill)| {
                    handle.measure(cpu, &Gradient::blocks(8, fill))
                })
                .unwrap();
            let mut stepping = measuring.finish(&mut Cpu::<f32>::new()).unwrap();
            assert_eq!(stepping.norm(), norm);
            stepping
                .handles()
                .into_par_iter()
                .zip(&mut weights)
                .zip(&fills)
                .try_for_each_init(Cpu::new, |cpu, ((mut handle, weights), fill)| {
                    handle.update(cpu, weights, &Gradient::blocks(8, fill))
                })
                .unwrap();
        });
        assert!(weights == expected, "{config:?}");
        assert!(model.save(&mut Cpu::new()) == whole.save(&mut Cpu::new()));
    }
}

#[test]
fn a_measured_step_refuses_what_would_escape_the_norm() {
    let (mut cpu, mut weight) = (Cpu::new(), [0.0_f32]);
    let mut optimizer = scalars(&["a", "b"], Sgd::new()).with_clipping(1.0).unwrap();
    let mut measuring = optimizer.begin_measuring(step(1.0));
    measuring.measure(&mut cpu, "a", &[3.0_f32]).unwrap();
    assert_eq!(measuring.measure(&mut cpu, "a", &[1.0_f32]), Err(ModelError::DuplicateGradient("a".into())));
    let mut stepping = measuring.finish(&mut cpu).unwrap();
    assert_eq!(stepping.norm(), Some(3.0));
    assert_eq!(
        stepping.update(&mut cpu, "b", &mut weight, &[4.0_f32]),
        Err(ModelError::NotMeasured("b".into()))
    );
    assert_eq!(weight, [0.0]);
}

#[test]
fn the_guard_covers_a_whole_step_only_if_it_was_measured() {
    let (mut cpu, mut weights, gradients) = (Cpu::new(), [[0.0_f32]; 2], [[1.0], [f32::NAN]]);
    let mut optimizer = scalars(&["a", "b"], Sgd::new());
    let mut measuring = optimizer.begin_measuring(step(1.0).guarded());
    (0..2).for_each(|index| measuring.measure(&mut cpu, index, &gradients[index]).unwrap());
    let refusal = measuring.finish(&mut cpu).unwrap_err();
    assert_eq!(refusal.to_string(), "parameter `b`: the gradient holds NaN or infinity");
    assert_eq!(optimizer.steps(), 0);

    let mut stepping = optimizer.begin_step(step(1.0).guarded()).unwrap();
    let stepped =
        [0, 1].map(|index| stepping.update(&mut cpu, index, &mut weights[index], &gradients[index]).is_ok());
    assert_eq!((stepped, weights), ([true, false], [[-1.0], [0.0]]));
}

#[test]
fn mixed_types_share_one_norm_and_one_loss_scale() {
    let mut optimizer = scalars(&["a", "b", "c"], Sgd::new()).with_clipping(3.5).unwrap();
    let (mut a, mut b, mut c) = ([bf16::ZERO], [0.0_f32], [f16::ZERO]);
    for (last, norm) in [(f32::INFINITY, None), (6144.0, Some(7.0))] {
        let (d_a, d_b, d_c) = ([2048.0_f32], [bf16::from_f32(3072.0)], [f16::from_f32(last)]);
        let tensors = [
            AnyTensor::new("a", &mut a, &d_a),
            AnyTensor::new("b", &mut b, &d_b),
            AnyTensor::new("c", &mut c, &d_c),
        ];
        let found = optimizer.step_mixed(
            &mut Cpu::new(),
            tensors,
            step(1.0).with_gradient_scale(1.0 / 1024.0).unwrap(),
        );
        assert_eq!(found.ok().flatten().map(|norm| norm as f32), norm);
    }
    assert_eq!((a[0].to_f32(), b[0], c[0].to_f32()), (-1.0, -1.5, -3.0));
}

#[test]
fn a_norm_beyond_f32_is_clipped_and_an_overflow_is_refused() {
    let (mut cpu, mut weights) = (Cpu::new(), [0.0_f32; 4]);
    let mut optimizer =
        ModelOptimizer::new(&mut cpu, [Parameter::new("w", Shape::vector(4).unwrap())], Sgd::new()).unwrap();
    for step in [step(10.0), step(0.1).with_gradient_scale(10.0).unwrap()] {
        let refusal = optimizer.step(&mut cpu, &mut [("w", &mut weights, &[3e38_f32; 4])], step.guarded());
        assert!(matches!(refusal, Err(ModelError::Parameter { cause: Error::Overflow, .. })));
    }
    optimizer.set_clipping(Some(2e-6)).unwrap();
    optimizer.step(&mut cpu, &mut [("w", &mut weights, &[3e38_f32; 4])], step(1e6).guarded()).unwrap();
    assert_close(&weights.map(f64::from), &[-1.0; 4], 1e-6, "clipped");
}
