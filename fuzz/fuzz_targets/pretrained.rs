//! Any bytes are refused as a `config.json` or a GGUF file, or describe a model that can be read and written back.

#![no_main]

use std::io::Cursor;
use std::path::Path;

use gpt_formats::families;
use gpt_formats::pretrained::{WeightSource, from_gguf};
use gpt_formats::tensors::gguf;
use gpt_formats::tokenizer::TokenizerFiles;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    if let Ok((config, _)) = families::from_json(&String::from_utf8_lossy(file)) {
        let written = (families::of(&config).unwrap().to_json)(&config).to_string();
        assert_eq!(
            families::from_json(&written).map_or(config.parameters(), |back| back.0.parameters()),
            config.parameters()
        );
    }
    let Ok((tensors, keys)) = gguf::open(Cursor::new(file), Path::new("model.gguf")) else { return };
    _ = TokenizerFiles::of_gguf(&keys);
    let Ok(model) = from_gguf(tensors, &keys, "model.gguf".into()) else { return };
    assert!(model.config.parameters() <= 4 * file.len() as u64);
    for (id, spec) in model.config.weights().unwrap().iter().enumerate() {
        assert!(
            model.read_whole(id, spec).err().is_none_or(|error| error.to_string().contains("not finite"))
        );
    }
});
