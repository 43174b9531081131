//! The route that parameters on a GPU take: forced on Flex, or with `--features burn/wgpu` on a GPU.

use optim_burn::clip_without_waiting;

use super::*;

#[test]
fn steps_follow_the_hosts_and_transfer_nothing() {
    let (device, host) = (Device::default(), Device::flex());
    for optimizer in all_four() {
        let [chosen, on_host] =
            [(); 2].map(|()| BurnOptimizer::new(optimizer, 3).with_axes(optim_core::Axes::Convolution));
        let on_device = if device == host { chosen.with_forced_operators() } else { chosen };
        let [ours, reference] = [(&on_device, &device), (&on_host, &host)].map(|(adapter, device)| {
            let (mut kernel, mut state) = (wave([6, 2, 3, 3], 0.0, device), None);
            for step in 0..5_u8 {
                let gradient = wave([3, 3, 2, 6], step.into(), device).permute([3, 2, 1, 0]);
                (kernel, state) = adapter.step(0.1, kernel, gradient, state);
            }
            adapter.check().unwrap();
            values(kernel)
        });
        approx::assert_abs_diff_eq!(ours[..], reference[..], epsilon = 1e-5);
        let counts = on_device.counts();
        assert_eq!((counts.operations > 0, counts.uploads, counts.downloads), (true, 0, 0));
        assert_eq!(on_host.counts().operations, 0);
    }
}

#[test]
fn a_large_tensor_is_written_in_pieces() {
    let device = Device::flex();
    for optimizer in
        [optim_core::Optimizer::from(optim_core::Adam::default()), optim_core::Adafactor::default().into()]
    {
        let adapters =
            [BurnOptimizer::new(optimizer, 512).with_forced_operators(), BurnOptimizer::new(optimizer, 512)];
        let [ours, reference] = adapters.map(|adapter| {
            let (mut weights, mut state) = (wave([1100, 1000], 0.0, &device), None);
            for step in [1.0, 2.0] {
                (weights, state) =
                    adapter.step(0.1, weights, wave([1000, 1100], step, &device).transpose(), state);
            }
            adapter.check().unwrap();
            values(weights)
        });
        approx::assert_abs_diff_eq!(ours[..], reference[..], epsilon = 1e-5);
    }
}

#[test]
fn a_record_moves_between_the_routes() {
    for optimizer in all_four() {
        let adapter = BurnOptimizer::new(optimizer, 3);
        let unbroken = Network::new().train(&mut adapter.init(), 0..6);
        let mut on_device = adapter.clone().with_forced_operators().init();
        let halfway = Network::new().train(&mut on_device, 0..3);
        let resumed = halfway.train(&mut adapter.init().load_record(on_device.to_record()), 3..6);
        adapter.check().unwrap();
        approx::assert_abs_diff_eq!(resumed.values()[..], unbroken.values()[..], epsilon = 1e-5);
    }
}

#[test]
fn two_bf16_tensors_get_noise_of_their_own_from_one_upload() {
    let (adapter, device) = (BurnOptimizer::new(Sgd::new(), 1).with_forced_operators(), Device::flex());
    let ones = || Tensor::<1>::ones([4096], (&device, DType::BF16));
    let [first, second] = [(); 2].map(|()| values(adapter.step(1.0 / 1024.0, ones(), ones(), None).0));
    assert_ne!(first, second);
    let moved = first.iter().chain(&second).filter(|&&weight| weight < 1.0).count();
    assert!((1900..2200).contains(&moved), "{moved}");
    assert_eq!((adapter.counts().uploads, adapter.counts().downloads), (1, 0));
}

#[test]
fn clipping_without_a_wait_gives_the_same_gradients() {
    for limit in [0.01, 1e6] {
        let [waited, not] = [true, false].map(|waits| {
            let network = Network::new();
            let mut gradients = network.gradients(0);
            match waits {
                true => drop(clip_by_global_norm(&network, &mut gradients, limit).unwrap()),
                false => clip_without_waiting(&network, &mut gradients, limit).unwrap(),
            }
            BurnOptimizer::new(Sgd::new(), 1).init().step(1.0, network, gradients).values()
        });
        assert_eq!(waited, not);
    }
}
