//! Any bytes are refused as a `config.json` or a GGUF file, or describe a model whose tensors can be read.

#![no_main]

use std::io::Cursor;
use std::path::Path;

use demo_gpt::pretrained::{config_from_json, describe_gguf, tokenizer_json};
use demo_gpt::tensors::gguf;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    if let Ok(config) = config_from_json(&String::from_utf8_lossy(file)) {
        _ = config.weights();
    }
    let Ok((tensors, keys)) = gguf::open(Cursor::new(file), Path::new("model.gguf")) else { return };
    _ = tokenizer_json(&keys);
    let Ok((config, weights)) = describe_gguf(&tensors, &keys) else { return };
    for (spec, tensor) in config.weights().unwrap().iter().zip(weights) {
        let read = tensors.read_values(&tensor, 0, &mut vec![0.0; spec.shape.len()]);
        assert!(read.err().is_none_or(|error| error.to_string().contains("not finite")));
    }
});
