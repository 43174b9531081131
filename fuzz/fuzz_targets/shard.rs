//! A token file that is accepted holds a whole number of tokens, all inside the file.

#![no_main]

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    if let Ok(layout) = gpt_formats::data::shard::layout(file) {
        assert!(file[layout.start..].len().is_multiple_of(layout.token_bytes));
    }
});
