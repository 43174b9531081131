//! Any bytes are either refused with the state unchanged, or give an optimizer that steps and saves.

#![no_main]

use optim_core::model::{Group, Parameter};
use optim_core::{
    Adafactor, Adam, Beta, Cpu, Layout, ModelOptimizer, MomentumForm, Muon, Sgd, Shape, Step, bf16,
};

/// The parameters of `tests/fixtures/state-v1.safetensors`, which is the seed to start from.
const NAMES: [&str; 7] = ["sgd", "momentum", "adam", "factored", "unfactored", "muon", "frozen"];

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let (mut cpu, shape) = (Cpu::new(), Shape::new(&[2, 3, 4]).unwrap());
    let mut optimizer =
        ModelOptimizer::with_groups(&mut cpu, NAMES.map(|name| Parameter::new(name, shape)), |parameter| {
            match parameter.name() {
                "sgd" => Sgd::new().into(),
                "momentum" => Sgd::new().with_momentum(Beta::new(0.9).unwrap(), MomentumForm::Sum).into(),
                "adam" => Adam::default().into(),
                "factored" => Adafactor::default().with_min_dim_to_factor(2).into(),
                "unfactored" => Adafactor::default().into(),
                "muon" => Muon::new(Layout::InOut).into(),
                _ => Group::FROZEN,
            }
        })
        .unwrap();
    let fresh = optimizer.save(&mut cpu).unwrap();
    if let Err(error) = optimizer.load(&mut cpu, file) {
        assert!(!error.to_string().is_empty() && optimizer.save(&mut cpu).unwrap() == fresh);
        return;
    }
    let mut stepping = optimizer.begin_step(Step::new(0.1, 7).unwrap()).unwrap();
    for name in NAMES {
        // A file may say that the run has diverged.
        let stepped = stepping.update(&mut cpu, name, &mut [bf16::ONE; 24], &[0.5_f32; 24]);
        assert!(
            stepped.as_ref().err().is_none_or(|error| error.to_string().contains("diverged")),
            "{stepped:?}"
        );
    }
    let saved = optimizer.save(&mut cpu).unwrap();
    optimizer.load(&mut cpu, &saved).unwrap();
});
