mod changes;
mod extremes;
mod on_device;

use candle_core::backprop::GradStore;
use candle_core::{DType, Device, Module, Storage, Tensor, Var};
use candle_nn::{AdamW, Optimizer as _, ParamsAdamW, VarBuilder, VarMap};
use optim_candle::optim_core::model::Group;
use optim_candle::optim_core::{
    Adafactor, Adam, Axes, Beta, Cpu, HalfLife, Optimizer, Sgd, Shape, State, Step,
};
use optim_candle::{CandleOptimizer, Config, MUON};

fn wave(axes: &[usize], phase: f32) -> Tensor {
    let values = (0..axes.iter().product())
        .map(|index: usize| (index as f32 * 1.7 + phase).sin() * (index as f32 * index as f32).cos());
    Tensor::from_iter(values, &Device::Cpu).unwrap().reshape(axes).unwrap()
}

fn variable(tensor: Tensor) -> Var {
    Var::from_tensor(&tensor).unwrap()
}

fn values(tensor: &Tensor) -> Vec<f32> {
    tensor.flatten_all().unwrap().to_dtype(DType::F32).unwrap().to_vec1().unwrap()
}

fn store(gradients: &[(&Var, Tensor)]) -> GradStore {
    let mut store = Tensor::new(0_f32, &Device::Cpu).unwrap().backward().unwrap();
    gradients.iter().for_each(|(variable, gradient)| drop(store.insert(variable, gradient.clone())));
    store
}

fn one(variable: &Var, config: Config) -> CandleOptimizer {
    CandleOptimizer::named([("w", variable.clone())], config).unwrap()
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

#[test]
fn adamw_follows_candles_for_100_steps() {
    let [ours, theirs] = [(); 2].map(|()| [variable(wave(&[8, 5], 0.0)), variable(wave(&[5, 3], 1.0))]);
    let loss = |[first, second]: &[Var; 2], step: f32| {
        let output = wave(&[4, 8], step).matmul(first).unwrap().tanh().unwrap().matmul(second).unwrap();
        candle_nn::loss::mse(&output, &wave(&[4, 3], -step)).unwrap()
    };
    let adamw =
        Adam::new(Beta::new(0.9).unwrap(), Beta::new(0.999).unwrap()).with_weight_decay(0.01).unwrap();
    let mut optimizer = CandleOptimizer::new(ours.to_vec(), Config::new(adamw, 0.01, 1)).unwrap();
    let mut reference =
        AdamW::new(theirs.to_vec(), ParamsAdamW { lr: 0.01, ..ParamsAdamW::default() }).unwrap();
    for step in 0..100 {
        optimizer.backward_step(&loss(&ours, step as f32)).unwrap();
        reference.backward_step(&loss(&theirs, step as f32)).unwrap();
        for (ours, theirs) in ours.iter().zip(&theirs) {
            assert!(
                values(ours).iter().zip(values(theirs)).all(|(ours, theirs)| (ours - theirs).abs() < 1e-5),
                "step {step}"
            );
        }
    }
    assert!(
        values(&ours[1])
            .iter()
            .zip(values(&wave(&[5, 3], 1.0)))
            .any(|(now, start)| (now - start).abs() > 0.1)
    );
}

#[test]
fn a_convolution_kernel_with_a_strided_gradient_gets_the_cores_bits() {
    for optimizer in all_four() {
        let (kernel, config) = (variable(wave(&[6, 2, 3, 3], 0.0)), Config::new(optimizer, 0.1, 1));
        let mut adapter = one(&kernel, config.with_axes(|_| Axes::Convolution).guarded());
        let (mut cpu, mut expected) = (Cpu::new(), values(&kernel));
        let mut state = State::new(&mut cpu, optimizer, Shape::matrix(6, 18).unwrap()).unwrap();
        let strided = wave(&[3, 3, 2, 6], 1.0).permute((3, 2, 1, 0)).unwrap();
        let at_an_offset = wave(&[9, 2, 3, 3], 2.0).narrow(0, 3, 6).unwrap();
        let broadcast = wave(&[3], 3.0).broadcast_as((6, 2, 3, 3)).unwrap();
        for (tokens, gradient) in [(3, strided), (11, at_an_offset), (5, broadcast)] {
            optimizer
                .step(
                    &mut cpu,
                    &mut state,
                    &mut expected,
                    &values(&gradient),
                    Step::new(0.1, tokens).unwrap(),
                )
                .unwrap();
            adapter.set_tokens_per_step(tokens);
            adapter.step(&store(&[(&kernel, gradient)])).unwrap();
        }
        assert_eq!((values(&kernel), adapter.tokens_seen()), (expected, 19));
    }
}

#[test]
fn weights_stay_where_they_are() {
    let address = |variable: &Var| match &*variable.storage_and_layout().0 {
        Storage::Cpu(storage) => storage.as_slice::<f32>().unwrap().as_ptr(),
        _ => unreachable!(),
    };
    let weights = variable(wave(&[4, 4], 0.0));
    let before = (address(&weights), values(&weights));
    one(&weights, Config::new(Adam::default(), 0.1, 1)).backward_step(&weights.sum_all().unwrap()).unwrap();
    assert!(address(&weights) == before.0 && values(&weights) != before.1);
}

#[test]
fn muon_doubles_the_step_of_a_layer_with_2_inputs_and_8_outputs() {
    let moved = |inputs, outputs| {
        let variables = VarMap::new();
        let layer = candle_nn::linear_no_bias(
            inputs,
            outputs,
            VarBuilder::from_varmap(&variables, DType::F32, &Device::Cpu),
        )
        .unwrap();
        let (before, input) =
            (values(layer.weight())[0], Tensor::ones((1, inputs), DType::F32, &Device::Cpu).unwrap());
        let mut optimizer = CandleOptimizer::from_varmap(&variables, Config::new(MUON, 1.0, 1)).unwrap();
        optimizer.backward_step(&layer.forward(&input).unwrap().sum_all().unwrap()).unwrap();
        before - values(layer.weight())[0]
    };
    approx::assert_abs_diff_eq!(moved(2, 8) / moved(8, 2), 2.0, epsilon = 1e-4);
}

#[test]
fn every_float_type_steps_and_bf16_rounds_stochastically() {
    for dtype in [DType::BF16, DType::F16, DType::F32, DType::F64] {
        let config = Config::new(Sgd::new(), 1.0 / 1024.0, 1);
        let weights = Var::ones(100_000, dtype, &Device::Cpu).unwrap();
        one(&weights, config).step(&store(&[(&weights, weights.ones_like().unwrap())])).unwrap();
        let moved = values(&weights).iter().map(|&weight| 1.0 - f64::from(weight)).sum::<f64>() / 1e5;
        assert!(approx::abs_diff_eq!(moved * 1024.0, 1.0, epsilon = 0.022), "{dtype:?}");
    }
}

#[test]
fn a_resume_gives_the_same_bits_and_needs_names() {
    for optimizer in all_four() {
        let train = |weights: &Var, adapter: &mut CandleOptimizer, steps: std::ops::Range<u8>| {
            steps.for_each(|step| {
                adapter
                    .step(&store(&[(weights, wave(&[6, 7], step.into()).to_dtype(DType::BF16).unwrap())]))
                    .unwrap()
            });
        };
        let [unbroken, resumed] =
            [(); 2].map(|()| variable(wave(&[6, 7], 0.5).to_dtype(DType::BF16).unwrap()));
        let config = || Config::new(optimizer, 0.01, 4);
        train(&unbroken, &mut one(&unbroken, config()), 0..10);
        let (mut first, mut second) = (one(&resumed, config()), one(&resumed, config()));
        train(&resumed, &mut first, 0..5);
        second.load(&first.save().unwrap()).unwrap();
        train(&resumed, &mut second, 5..10);
        assert_eq!(values(&resumed), values(&unbroken));
        assert!(
            CandleOptimizer::new(vec![resumed], config())
                .unwrap()
                .save()
                .unwrap_err()
                .to_string()
                .contains("by name")
        );
    }
}

#[test]
fn groups_clipping_and_tied_names_work_together() {
    let [a, b, frozen] = [(); 3].map(|()| Var::zeros(1, DType::F32, &Device::Cpu).unwrap());
    let named = [("a", &a), ("b", &b), ("tied to a", &a), ("frozen", &frozen)]
        .map(|(name, variable)| (name, variable.clone()));
    let config = Config::with_groups(
        |parameter| if parameter.name() == "frozen" { Group::FROZEN } else { Sgd::new().into() },
        1.0,
        1,
    );
    let mut optimizer = CandleOptimizer::named(named, config.with_clipping(1.0)).unwrap();
    let scalar = |value: f32| Tensor::new(&[value], &Device::Cpu).unwrap();
    optimizer.step(&store(&[(&a, scalar(3.0)), (&b, scalar(4.0)), (&frozen, scalar(9.0))])).unwrap();
    assert_eq!(
        ([&a, &b, &frozen].map(|variable| values(variable)[0]), optimizer.gradient_norm()),
        ([-0.6, -0.8, 0.0], Some(5.0))
    );

    let refused = optimizer.step(&store(&[(&a, scalar(1.0)), (&b, scalar(f32::NAN))])).unwrap_err();
    assert!(refused.to_string().contains("`b`: the gradient holds NaN"));
    assert_eq!(values(&a), [-0.6]);
}

#[test]
fn variables_that_a_fused_operator_cuts_off_are_named() {
    let variables = VarMap::new();
    let builder = VarBuilder::from_varmap(&variables, DType::F32, &Device::Cpu);
    let [before, after] =
        ["before", "after"].map(|name| candle_nn::linear_no_bias(4, 4, builder.pp(name)).unwrap());
    let mut optimizer =
        CandleOptimizer::from_varmap(&variables, Config::new(Adam::default(), 0.1, 1)).unwrap();
    let cut = candle_nn::ops::softmax_last_dim(&before.forward(&wave(&[1, 4], 0.0)).unwrap()).unwrap();
    optimizer.backward_step(&after.forward(&cut).unwrap().sum_all().unwrap()).unwrap();
    assert_eq!(optimizer.without_gradient(), ["before.weight"]);
}

#[test]
fn a_variable_may_be_its_own_gradient() {
    let weights = Var::ones(4, DType::F32, &Device::Cpu).unwrap();
    one(&weights, Config::new(Sgd::new(), 0.25, 1))
        .step(&store(&[(&weights, weights.as_tensor().clone())]))
        .unwrap();
    assert_eq!(values(&weights), [0.75; 4]);
}

#[test]
fn muon_refuses_three_axes_until_it_is_told_what_they_are() {
    let experts = [("experts", variable(wave(&[8, 12, 6], 0.0)))];
    let refusal =
        CandleOptimizer::named(experts.clone(), Config::new(MUON, 0.1, 1)).err().unwrap().to_string();
    assert!(refusal.contains("experts") && refusal.contains("stack"), "{refusal}");
    assert!(CandleOptimizer::named(experts, Config::new(MUON, 0.1, 1).with_axes(|_| Axes::Stack)).is_ok());
}
