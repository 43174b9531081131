//! Any bytes, as JSON or as a table, are refused or become rows, each of which is refused or has an answer.

#![no_main]

use std::ops::ControlFlow;

use gpt_formats::examples::{Fields, Row, Shapes};
use gpt_formats::rows;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let fields = Fields::default();
    let mut shapes = Shapes::new(&fields, true);
    _ = rows::read(file, None, &mut |_, row| {
        if let Ok(Row::Talk(conversation)) = row.and_then(|row| shapes.read(row)) {
            assert!(conversation.turns.iter().any(|turn| turn.has_loss));
        }
        Ok(ControlFlow::Continue(()))
    });
});
