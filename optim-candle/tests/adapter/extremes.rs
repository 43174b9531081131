//! Gradients of other types and shapes, and at the edges of f32.

use approx::assert_abs_diff_eq;
use optim_candle::optim_core::{Axes, DecayForm, MuonScale, Rounding};

use super::*;

fn full(value: f32, axes: &[usize], dtype: DType) -> Tensor {
    Tensor::full(value, axes, &Device::Cpu).unwrap().to_dtype(dtype).unwrap()
}

fn stepped(start: &Tensor, gradient: &Tensor, config: Config) -> candle_core::Result<Vec<f32>> {
    let weights = variable(start.clone());
    one(&weights, config.guarded()).step(&store(&[(&weights, gradient.clone())])).map(|()| values(&weights))
}

#[test]
fn a_gradient_of_another_type_neither_overflows_nor_vanishes() {
    for (dtype, of_gradient) in
        [(DType::F16, DType::F32), (DType::F16, DType::BF16), (DType::BF16, DType::F32)]
    {
        for (gradient, rate) in [(1e5, 1e-6), (2e-8, 5e6)] {
            let config = Config::new(Sgd::new(), rate, 1).with_rounding(Rounding::Nearest);
            let found = stepped(&full(0.0, &[3], dtype), &full(gradient, &[3], of_gradient), config).unwrap();
            assert_abs_diff_eq!(found[..], [-0.1; 3][..], epsilon = 5e-4);
        }
    }
}

#[test]
fn a_transposed_gradient_is_refused() {
    let refusal =
        stepped(&wave(&[3, 4], 0.0), &wave(&[4, 3], 0.0), Config::new(Sgd::new(), 0.1, 1)).unwrap_err();
    assert!(refusal.to_string().contains("`w`: wrong shape for the gradient: expected [3, 4], found [4, 3]"));
}

#[test]
fn tiny_and_huge_gradients_move_by_no_more_than_the_rate() {
    let optimizers: [Optimizer; 3] =
        [Adam::default().with_epsilon(0.0).unwrap().into(), Adafactor::default().into(), MUON.into()];
    for (optimizer, size) in
        optimizers.into_iter().flat_map(|optimizer| [1e-17, 1e25].map(|size| (optimizer, size)))
    {
        let axes = [128, 128];
        let found = stepped(
            &full(1.0, &axes, DType::F32),
            &full(size, &axes, DType::F32),
            Config::new(optimizer, 1e-3, 512),
        );
        assert_abs_diff_eq!(found.unwrap()[..], [1.0; 128 * 128][..], epsilon = 1.001e-3);
    }
}

#[test]
fn the_caller_says_what_the_axes_are_and_options_reach_the_core() {
    let (start, gradient) = (wave(&[4, 6, 5], 0.0), wave(&[4, 6, 5], 1.0));
    for (axes, form) in [(Axes::Stack, DecayForm::Coupled), (Axes::Convolution, DecayForm::Cautious)] {
        let muon = MUON.with_scale(MuonScale::MatchRms).with_weight_decay(0.1).unwrap().with_decay_form(form);
        let (mut cpu, mut expected) = (Cpu::new(), values(&start));
        let mut state = State::new(&mut cpu, muon, Shape::with_axes(&[4, 6, 5], axes).unwrap()).unwrap();
        muon.step(&mut cpu, &mut state, &mut expected, &values(&gradient), Step::new(0.1, 1).unwrap())
            .unwrap();
        assert_eq!(
            stepped(&start, &gradient, Config::new(muon, 0.1, 1).with_axes(move |_| axes)).unwrap(),
            expected
        );
    }
}
