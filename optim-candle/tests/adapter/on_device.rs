//! The route that variables on a GPU take, forced on the CPU.

use super::*;

fn config_of(optimizer: Optimizer, learning_rate: f64, tokens: u64) -> Config {
    Config::new(optimizer, learning_rate, tokens).with_axes(|_| optim_core::Axes::Convolution)
}

fn gradient(kernel: &Var, step: u8) -> GradStore {
    store(&[(
        kernel,
        wave(&[3, 3, 2, 6], step.into()).permute((3, 2, 1, 0)).unwrap().to_dtype(kernel.dtype()).unwrap(),
    )])
}

fn kernel(dtype: DType) -> Var {
    variable(wave(&[6, 2, 3, 3], 0.0).to_dtype(dtype).unwrap())
}

#[test]
fn clipped_steps_follow_the_hosts_and_transfer_nothing() {
    for optimizer in all_four() {
        let [ours, reference] = [(); 2].map(|()| kernel(DType::F32));
        let config = || config_of(optimizer, 0.1, 3).with_clipping(0.5);
        let (mut on_device, mut on_host) =
            (one(&ours, config().with_forced_operators()), one(&reference, config()));
        for step in 0..5 {
            on_device.step(&gradient(&ours, step)).unwrap();
            on_host.step(&gradient(&reference, step)).unwrap();
        }
        let counts = on_device.counts().unwrap();
        assert_eq!((counts.uploads, counts.downloads, on_host.counts()), (0, 0, None));
        approx::assert_abs_diff_eq!(values(&ours)[..], values(&reference)[..], epsilon = 1e-5);
        approx::assert_relative_eq!(
            on_device.gradient_norm().unwrap(),
            on_host.gradient_norm().unwrap(),
            max_relative = 1e-6
        );
    }
}

#[test]
fn a_large_variable_is_written_in_pieces() {
    for optimizer in [Optimizer::from(Adam::default()), optim_core::Adafactor::default().into()] {
        let [ours, reference] =
            [(); 2].map(|()| variable(wave(&[1100, 1000], 0.0).to_dtype(DType::F32).unwrap()));
        let config = || config_of(optimizer, 0.1, 512).with_clipping(0.5);
        let mut adapters = [one(&ours, config().with_forced_operators()), one(&reference, config())];
        for step in [1.0, 2.0] {
            let gradient = wave(&[1000, 1100], step).t().unwrap().to_dtype(DType::F32).unwrap();
            for (adapter, weights) in adapters.iter_mut().zip([&ours, &reference]) {
                adapter.step(&store(&[(weights, gradient.clone())])).unwrap();
            }
        }
        approx::assert_abs_diff_eq!(values(&ours)[..], values(&reference)[..], epsilon = 1e-5);
    }
}

#[test]
fn a_piece_is_not_written_into_a_clone() {
    use optim_core::operators::Operators;
    let [kept, zeros] = [[1.0_f32; 4], [0.0; 4]].map(|row| Tensor::new(&[[row]], &Device::Cpu).unwrap());
    let (mut target, operators) = (kept.clone(), optim_candle::CandleOperators(Device::Cpu));
    for start in [0, 2] {
        assert!(operators.assign_part(&mut target, start, zeros.narrow(2, 0, 2).unwrap()).is_ok());
    }
    let rows = [kept, target].map(|tensor| tensor.flatten_all().unwrap().to_vec1::<f32>().unwrap());
    assert_eq!(rows, [[1.0; 4], [0.0; 4]]);
}

/// The rustdoc of `optim_core::operators` gives these.
#[test]
fn a_step_takes_a_known_number_of_operators() {
    let counted = [(DType::F32, None), (DType::BF16, None), (DType::F32, Some(1.0))].map(|(dtype, clip)| {
        all_four().map(|optimizer| {
            let kernel = kernel(dtype);
            let mut adapter = one(&kernel, config_of(optimizer, 0.1, 3).with_forced_operators());
            adapter.set_clipping(clip).unwrap();
            let [first, second] = [0, 1].map(|step| {
                adapter.step(&gradient(&kernel, step)).unwrap();
                adapter.counts().unwrap()
            });
            assert_eq!((second.uploads, second.downloads), (u64::from(dtype == DType::BF16), 0));
            second.operations - first.operations
        })
    });
    assert_eq!(counted, [[17, 54, 92, 83], [38, 75, 113, 104], [46, 89, 121, 112]]);
}

#[test]
fn bf16_resumes_with_the_same_bits_and_its_state_opens_on_the_host() {
    for optimizer in all_four() {
        let config = || config_of(optimizer, 0.01, 3).with_forced_operators();
        let [unbroken, resumed] = [(); 2].map(|()| kernel(DType::BF16));
        let (mut whole, mut part) = (one(&unbroken, config()), one(&resumed, config()));
        for step in 0..6 {
            if step == 3 {
                let mut on_host = one(&resumed, config_of(optimizer, 0.01, 3));
                on_host.load(&part.save().unwrap()).unwrap();
                part = one(&resumed, config());
                part.load(&on_host.save().unwrap()).unwrap();
            }
            whole.step(&gradient(&unbroken, step)).unwrap();
            part.step(&gradient(&resumed, step)).unwrap();
        }
        assert_eq!(values(&resumed), values(&unbroken));
        assert_ne!(values(&resumed), values(&kernel(DType::BF16)));
    }
}

#[test]
fn a_gradient_that_is_not_finite_is_skipped_under_clipping_and_refused_under_the_guard() {
    for is_guarded in [false, true] {
        let (kernel, config) =
            (kernel(DType::F32), Config::new(Adam::default(), 0.1, 3).with_forced_operators());
        let mut adapter = one(&kernel, if is_guarded { config.guarded() } else { config.with_clipping(1.0) });
        let before = values(&kernel);
        let stepped = adapter.step(&store(&[(&kernel, kernel.affine(0.0, f64::NAN).unwrap())]));
        assert_eq!(
            (stepped.is_err(), adapter.refused_gradient(), values(&kernel)),
            (is_guarded, true, before)
        );
        adapter.step(&gradient(&kernel, 0)).unwrap();
        assert!(!adapter.refused_gradient() && values(&kernel).iter().all(|weight| weight.is_finite()));
    }
}

#[test]
fn the_optimizer_can_be_shared_between_threads() {
    let adapter = one(&kernel(DType::F32), Config::new(Adam::default(), 0.1, 3).with_forced_operators());
    assert_eq!(std::thread::scope(|scope| scope.spawn(|| adapter.tokens_seen()).join().unwrap()), 0);
}
