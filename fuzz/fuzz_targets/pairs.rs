//! Any bytes are refused as examples, or give no more of them than were asked for.

#![no_main]

use gpt_formats::data::pairs::{self, Fields};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    if let Ok(pairs) = pairs::read(file, &Fields::default(), None, 3) {
        assert!(pairs.len() <= 3);
    }
});
