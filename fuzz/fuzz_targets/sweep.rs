//! Any text is refused as an experiment or as results, or gives runs and figures that can be checked.

#![no_main]

use std::path::Path;

use demo_gpt::sweep::{Experiment, Results};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let text = String::from_utf8_lossy(file);
    _ = Results::parse(&text);
    if let Ok(experiment) = Experiment::parse(text.into(), Path::new("grid.toml")) {
        assert!(experiment.runs(&Results::default()).next().is_some());
        _ = demo_gpt::report::check(&[experiment]);
    }
});
