//! Any bytes are refused as a checkpoint, or describe a model no larger than themselves, which loads.

#![no_main]

use std::io::Cursor;
use std::path::Path;

use demo_gpt::run::Checkpoint;
use gpt_engine::choice;
use gpt_engine::choice::DeviceChoice;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let Ok(checkpoint) = Checkpoint::from_reader(Cursor::new(file), Path::new("run/checkpoint")) else {
        return;
    };
    let settings = &checkpoint.description.settings;
    assert!(2 * settings.model.parameters() <= file.len() as u64);
    _ = settings.learning_rates();
    let mut device = choice::open(
        DeviceChoice::Cpu,
        settings.model,
        settings.weights,
        Some(settings.training().unwrap()),
        None,
    )
    .unwrap();
    _ = checkpoint.restore(device.as_mut());
});
