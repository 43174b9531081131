//! Any bytes, as text or as JSON Lines, are refused or become UTF-8. Clean text comes through unchanged.

#![no_main]

use std::path::Path;

use gpt_formats::data::Encoder;
use gpt_formats::options::TextOptions;
use gpt_formats::tokenizer::Tokenizer;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    for (name, encoding) in
        [("a.txt", None), ("a.jsonl", None), ("a.csv", None), ("a.txt", Some("shift_jis".into()))]
    {
        let (options, mut bytes) = (TextOptions { encoding, ..TextOptions::default() }, Vec::new());
        let result =
            Encoder::new(&Tokenizer::Bytes, &options).unwrap().encode(file, Path::new(name), &mut |tokens| {
                bytes.extend(tokens.iter().map(|&token| token as u8));
                Ok(())
            });
        assert!(result.is_err() || str::from_utf8(&bytes).is_ok());
        let is_clean =
            file.starts_with(b" ") && file.iter().all(|byte| (b' '..=b'~').contains(byte) || *byte == b'\n');
        if is_clean && name == "a.txt" {
            assert_eq!((result.is_ok(), &bytes[..]), (true, file));
        }
    }
});
