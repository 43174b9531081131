//! Gradients of other types and shapes, at the edges of f32, and from several threads.

use approx::assert_abs_diff_eq;
use optim_burn::optim_core::{Axes, DecayForm, MuonScale, Rounding};
use rayon::prelude::*;

use super::*;

fn full<const D: usize>(value: f32, axes: [usize; D], dtype: DType) -> Tensor<D> {
    Tensor::<D>::full(axes, value, &Device::flex()).cast(dtype)
}

#[test]
fn a_gradient_of_another_type_neither_overflows_nor_vanishes() {
    let sgd = BurnOptimizer::new(Sgd::new(), 1).guarded().with_rounding(Rounding::Nearest);
    for (dtype, of_gradient) in
        [(DType::F16, DType::F32), (DType::F16, DType::BF16), (DType::BF16, DType::F32)]
    {
        for (gradient, rate) in [(1e5, 1e-6), (2e-8, 5e6)] {
            let (found, _) = sgd.step(rate, full(0.0, [3], dtype), full(gradient, [3], of_gradient), None);
            assert_abs_diff_eq!(values(found)[..], [-0.1; 3][..], epsilon = 5e-4);
        }
    }
    sgd.check().unwrap();
}

#[test]
fn clipping_keeps_a_scale_that_the_gradients_type_cannot_hold() {
    let layer = Network::new().first;
    for (size, dtype, limit) in [(6e4, DType::F16, 1e-3), (3e38, DType::F32, 1e-6)] {
        let (id, mut gradients) = (layer.bias.as_ref().unwrap().id, GradientsParams::new());
        gradients.register(id, full(size, [5], dtype));
        clip_by_global_norm(&layer, &mut gradients, limit).unwrap();
        assert_abs_diff_eq!(
            values(gradients.get::<1>(id).unwrap())[0] / limit as f32,
            0.2_f32.sqrt(),
            epsilon = 1e-3
        );
    }
}

#[test]
fn a_transposed_gradient_is_refused() {
    let sgd = BurnOptimizer::new(Sgd::new(), 1);
    let (found, _) = sgd.step(0.1, full(1.0, [3, 4], DType::F32), full(1.0, [4, 3], DType::F32), None);
    assert_eq!(values(found), [1.0; 12]);
    assert!(
        sgd.check().unwrap_err().to_string().contains("a gradient of shape [4, 3] for a parameter of [3, 4]")
    );
}

#[test]
fn tiny_and_huge_gradients_move_by_no_more_than_the_rate() {
    let optimizers: [Optimizer; 3] =
        [Adam::default().with_epsilon(0.0).unwrap().into(), Adafactor::default().into(), MUON.into()];
    for (optimizer, size) in
        optimizers.into_iter().flat_map(|optimizer| [1e-17, 1e25].map(|size| (optimizer, size)))
    {
        let optimizer = BurnOptimizer::new(optimizer, 512).guarded();
        let (found, _) =
            optimizer.step(1e-3, full(1.0, [128, 128], DType::F32), full(size, [128, 128], DType::F32), None);
        optimizer.check().unwrap();
        assert_abs_diff_eq!(values(found)[..], [1.0; 128 * 128][..], epsilon = 1.001e-3);
    }
}

#[test]
fn the_caller_says_what_the_axes_are_and_options_reach_the_core() {
    let [start, gradient] = [0.0, 1.0].map(|phase| wave([4, 6, 5], phase, &Device::flex()));
    for (axes, form) in [(Axes::Stack, DecayForm::Coupled), (Axes::Convolution, DecayForm::Cautious)] {
        let muon = MUON.with_scale(MuonScale::MatchRms).with_weight_decay(0.1).unwrap().with_decay_form(form);
        let (mut cpu, mut expected) = (Cpu::new(), values(start.clone()));
        let mut state =
            State::new(&mut cpu, muon, optim_core::Shape::with_axes(&[4, 6, 5], axes).unwrap()).unwrap();
        muon.step(&mut cpu, &mut state, &mut expected, &values(gradient.clone()), Step::new(0.1, 1).unwrap())
            .unwrap();
        let (found, _) =
            BurnOptimizer::new(muon, 1).with_axes(axes).step(0.1, start.clone(), gradient.clone(), None);
        assert_eq!(values(found), expected);
    }
}

/// With a lock held over the step, a thread that waits for its share takes another job, and hangs.
#[test]
fn one_optimizer_steps_inside_a_parallel_iterator() {
    let (sgd, pool) =
        (BurnOptimizer::new(Sgd::new(), 1), rayon::ThreadPoolBuilder::new().num_threads(4).build().unwrap());
    let step = |_| {
        values(
            sgd.step(0.5, full(1.0, [1 << 18], DType::F32), full(1.0, [1 << 18], DType::F32), None)
                .0
                .slice(0..1),
        )
    };
    assert_eq!(pool.install(|| (0..64).into_par_iter().flat_map(step).collect::<Vec<_>>()), [0.5; 64]);
}
