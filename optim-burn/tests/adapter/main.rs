mod changes;
mod extremes;
mod on_device;

use burn::module::{Param, ParamGroup};
use burn::nn::{Linear, LinearConfig};
use burn::optim::{AdamWConfig, GradientsParams, ModuleOptimizer, Optimizer as _};
use burn::prelude::*;
use burn::tensor::DType;
use optim_burn::optim_core::model::Group;
use optim_burn::optim_core::{
    self, Adafactor, Adam, Beta, Cpu, HalfLife, Layout, Optimizer, Sgd, State, Step,
};
use optim_burn::{BurnOptimizer, MUON, clip_by_global_norm};

fn wave<const D: usize>(axes: [usize; D], phase: f32, device: &Device) -> Tensor<D> {
    let values = (0..axes.iter().product())
        .map(|index: usize| (index as f32 * 1.7 + phase).sin() * ((index * index) as f32).cos());
    Tensor::from_data(TensorData::new(values.collect(), axes), device)
}

fn values<const D: usize>(tensor: Tensor<D>) -> Vec<f32> {
    tensor.into_data().iter().collect()
}

fn all_four() -> [Optimizer; 4] {
    let half_life = HalfLife::new(20.0).unwrap();
    [
        Sgd::new().into(),
        Adam::new(half_life, half_life).into(),
        Adafactor::new(half_life).with_min_dim_to_factor(2).into(),
        MUON.into(),
    ]
}

#[derive(Module, Debug)]
struct Network {
    first: Linear,
    second: Linear,
}

impl Network {
    fn new() -> Self {
        let device = Device::flex().autodiff();
        let layer = |inputs, outputs| Linear {
            weight: Param::from_tensor(wave([inputs, outputs], 0.0, &device)),
            bias: Some(Param::from_tensor(wave([outputs], 1.0, &device))),
        };
        Self { first: layer(8, 5), second: layer(5, 3) }
    }

    fn gradients(&self, step: u8) -> GradientsParams {
        let (device, phase) = (Device::flex().autodiff(), f32::from(step));
        let output = self.second.forward(self.first.forward(wave([4, 8], phase, &device)).tanh());
        GradientsParams::from_grads((output - wave([4, 3], -phase, &device)).square().mean().backward(), self)
    }

    fn train(mut self, optimizer: &mut ModuleOptimizer, steps: std::ops::Range<u8>) -> Self {
        for step in steps {
            let gradients = self.gradients(step);
            self = optimizer.step(0.01, self, gradients);
        }
        self
    }

    fn values(&self) -> Vec<f32> {
        let of = |layer: &Linear| {
            [values(layer.weight.val()), values(layer.bias.as_ref().unwrap().val())].concat()
        };
        [of(&self.first), of(&self.second)].concat()
    }
}

#[test]
fn adamw_follows_burns_for_100_steps() {
    let adamw = Adam::new(Beta::new(0.9).unwrap(), Beta::new(0.999).unwrap())
        .with_epsilon(1e-5)
        .unwrap()
        .with_weight_decay(0.01)
        .unwrap();
    let (mut optimizer, mut reference) =
        (BurnOptimizer::new(adamw, 1).init(), AdamWConfig::new().with_weight_decay(0.01).init());
    let (mut ours, mut theirs) = (Network::new(), Network::new());
    for step in 0..100 {
        (ours, theirs) =
            (ours.train(&mut optimizer, step..step + 1), theirs.train(&mut reference, step..step + 1));
        assert!(
            ours.values().iter().zip(theirs.values()).all(|(ours, theirs)| (ours - theirs).abs() < 1e-5),
            "step {step}"
        );
    }
    assert!(ours.values().iter().zip(Network::new().values()).any(|(now, start)| (now - start).abs() > 0.1));
}

/// Holding a second handle forces a copy.
#[test]
fn a_convolution_kernel_with_a_strided_gradient_gets_the_cores_bits_on_both_routes() {
    let device = Device::flex();
    for optimizer in all_four() {
        for copies in [false, true] {
            let (adapter, mut kernel, mut held) = (
                BurnOptimizer::new(optimizer, 1).with_axes(optim_core::Axes::Convolution),
                wave([20, 2, 3, 3], 0.0, &device),
                None,
            );
            let core =
                if optimizer == MUON.into() { MUON.with_layout(Layout::OutIn).into() } else { optimizer };
            let (mut cpu, mut expected) = (Cpu::new(), values(kernel.clone()));
            let mut state = State::new(&mut cpu, core, optim_core::Shape::matrix(20, 18).unwrap()).unwrap();
            let strided = wave([3, 3, 2, 20], 1.0, &device).permute([3, 2, 1, 0]);
            let at_an_offset = wave([23, 2, 3, 3], 2.0, &device).narrow(0, 3, 20);
            let broadcast = wave([1, 1, 1, 3], 3.0, &device).expand([20, 2, 3, 3]);
            for (tokens, gradient) in [(3, strided), (11, at_an_offset), (5, broadcast)] {
                let other_handle = copies.then(|| (kernel.clone(), expected.clone()));
                core.step(
                    &mut cpu,
                    &mut state,
                    &mut expected,
                    &values(gradient.clone()),
                    Step::new(0.1, tokens).unwrap(),
                )
                .unwrap();
                adapter.set_tokens_per_step(tokens);
                (kernel, held) = adapter.step(0.1, kernel, gradient, held);
                assert!(other_handle.is_none_or(|(tensor, before)| values(tensor) == before));
            }
            assert_eq!((values(kernel), adapter.check()), (expected, Ok(())));
        }
    }
}

#[test]
fn a_modules_weights_stay_where_they_are() {
    let device = Device::flex().autodiff();
    let data = TensorData::new(vec![1.0_f32; 4096], [64, 64]);
    let address = data.as_bytes().as_ptr();
    let mut layer = Linear { weight: Param::from_tensor(Tensor::from_data(data, &device)), bias: None };
    let mut optimizer = BurnOptimizer::new(Adam::default(), 1).init();
    for _ in 0..3 {
        let loss = layer.forward(wave([2, 64], 0.0, &device).require_grad()).sum();
        let gradients = GradientsParams::from_grads(loss.backward(), &layer);
        layer = optimizer.step(0.1, layer, gradients);
    }
    let data = layer.weight.consume().1.inner().into_data();
    assert!(data.as_bytes().as_ptr() == address && data.iter::<f32>().any(|weight| weight != 1.0));
}

#[test]
fn muon_doubles_the_step_of_a_layer_with_2_inputs_and_8_outputs() {
    let moved = |inputs, outputs| {
        let device = Device::flex().autodiff();
        let layer = LinearConfig::new(inputs, outputs).init(&device);
        let before = values(layer.weight.val())[0];
        let gradients = GradientsParams::from_grads(
            layer.forward(Tensor::<2>::ones([1, inputs], &device)).sum().backward(),
            &layer,
        );
        before - values(BurnOptimizer::new(MUON, 1).init().step(1.0, layer, gradients).weight.val())[0]
    };
    approx::assert_abs_diff_eq!(moved(2, 8) / moved(8, 2), 2.0, epsilon = 1e-4);
}

#[test]
fn every_float_type_steps_and_bf16_rounds_stochastically() {
    for dtype in [DType::BF16, DType::F16, DType::F32, DType::F64] {
        let ones = || Tensor::<1>::ones([100_000], (&Device::flex(), dtype));
        let weights = BurnOptimizer::new(Sgd::new(), 1).step(1.0 / 1024.0, ones(), ones(), None).0;
        assert_eq!(weights.dtype(), dtype);
        let moved = values(weights).iter().map(|&weight| 1.0 - f64::from(weight)).sum::<f64>() / 1e5;
        assert!(approx::abs_diff_eq!(moved * 1024.0, 1.0, epsilon = 0.022), "{dtype:?}");
    }
}

#[test]
fn a_resume_through_burns_record_gives_the_same_bits() {
    for optimizer in all_four() {
        let adapter = BurnOptimizer::new(optimizer, 4);
        let mut first = adapter.init();
        let halfway = Network::new().train(&mut first, 0..5);
        let mut second = adapter.init().from_bytes(first.into_bytes().unwrap()).unwrap();
        assert_eq!(
            halfway.train(&mut second, 5..10).values(),
            Network::new().train(&mut adapter.init(), 0..10).values()
        );
        assert_eq!(adapter.check(), Ok(()));
    }
}

#[test]
fn what_cannot_be_stepped_is_left_alone_and_reported() {
    let adam = BurnOptimizer::new(Adam::default(), 1);
    for (mut other, message) in [
        (BurnOptimizer::new(Sgd::new(), 1).init(), "the file has sgd"),
        (AdamWConfig::new().init(), "not saved optimizer state"),
    ] {
        let network = Network::new().train(&mut other, 0..1);
        let before = network.values();
        assert_eq!(
            network.train(&mut adam.init().from_bytes(other.into_bytes().unwrap()).unwrap(), 1..2).values(),
            before
        );
        assert!(adam.check().unwrap_err().to_string().contains(message));
    }
    let (guarded, ones) = (adam.guarded(), Tensor::<1>::ones([2], &Device::flex()));
    for (rate, gradient, message) in [(-1.0, 1.0, "learning rate"), (0.1, f32::NAN, "NaN")] {
        assert_eq!(values(guarded.step(rate, ones.clone(), ones.clone() * gradient, None).0), [1.0; 2]);
        assert!(guarded.check().unwrap_err().to_string().contains(message));
    }
}

#[test]
fn groups_are_chosen_by_path() {
    let adam = BurnOptimizer::new(Adam::default(), 1);
    let mut frozen_first =
        adam.init().with_group(ParamGroup::from_predicate("first"), adam.sibling(Group::FROZEN), None);
    let (start, trained) = (Network::new().values(), Network::new().train(&mut frozen_first, 0..1).values());
    assert!(start[..45] == trained[..45] && start[45..] != trained[45..]);

    // Adam's first step moves every weight by the learning rate, and Muon's does not.
    let mut mix = BurnOptimizer::muon_with_adam(MUON, Adam::default(), &["first"], 1).1;
    let moved: Vec<f32> = Network::new()
        .train(&mut mix, 0..1)
        .values()
        .iter()
        .zip(start)
        .map(|(now, start)| (now - start).abs())
        .collect();
    let is_adam =
        |range: std::ops::Range<usize>| moved[range].iter().all(|moved| (moved - 0.01).abs() < 1e-5);
    assert!(is_adam(0..45) && !is_adam(45..60) && is_adam(60..63));
}

#[test]
fn clipping_is_by_the_global_norm() {
    let (device, network) = (Device::flex(), Network::new());
    let ids = [&network.first, &network.second].map(|layer| layer.bias.as_ref().unwrap().id);
    let mut gradients = GradientsParams::new();
    ids.iter()
        .zip([3e20, 4e20])
        .for_each(|(id, value)| gradients.register(*id, Tensor::<1>::from_floats([value], &device)));
    assert!((clip_by_global_norm(&network, &mut gradients, 1.0).unwrap() / 5e20 - 1.0).abs() < 1e-6);
    assert!(
        ids.iter()
            .zip([0.6, 0.8])
            .all(|(id, clipped)| (values(gradients.get::<1>(*id).unwrap())[0] - clipped).abs() < 1e-6)
    );
    gradients.register(ids[0], Tensor::<1>::from_floats([f32::NAN, 1.0], &device));
    assert!(clip_by_global_norm(&network, &mut gradients, 1.0).is_err());
}

#[test]
fn a_record_without_the_models_is_an_error() {
    let adam = BurnOptimizer::new(Adam::default(), 1);
    let mut optimizer = adam.init();
    let trained = Network::new().train(&mut optimizer, 0..2);
    trained.train(&mut adam.init().load_record(optimizer.to_record()), 2..3);
    assert_eq!(adam.check(), Ok(()));
    for steps in [2..3, 2..5] {
        let mut resumed = adam.init().load_record(optimizer.to_record());
        Network::new().train(&mut resumed, steps);
        assert_eq!(adam.check(), Err(optim_burn::Error::UnusedRecord));
    }
}
