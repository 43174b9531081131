//! Any bytes, as JSON or as a table, are refused or become rows, each of which is refused or has an answer. The stored
//! readings then give the same rows, as a resume needs.

#![no_main]

use std::ops::ControlFlow;

use gpt_formats::examples::{Columns, Fields, Row, for_questions};
use gpt_formats::options::TextOptions;
use gpt_formats::{rows, text};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    for is_lenient in [false, true] {
        let (fields, options) = (Fields::default(), TextOptions { is_lenient, ..TextOptions::default() });
        let read = |columns: &mut Columns<'_>| {
            let mut found = Vec::new();
            _ = text::open_text(file, None).and_then(|text| {
                rows::read(text, &options, &mut |_, row| {
                    _ = row.as_ref().map(|row| {
                        for_questions(&fields, &[], row)
                            .and_then(|shape| shape.question(row.clone(), &options))
                    });
                    found.push(row.and_then(|row| columns.read(row)).ok());
                    Ok(ControlFlow::Continue(()))
                })
            });
            found
        };
        let mut columns = Columns::new(&fields, &options, None);
        let found = read(&mut columns);
        assert!(found.iter().all(
            |row| !matches!(row, Some(Row::Talk(talk)) if talk.turns.iter().all(|turn| !turn.has_loss))
        ));
        assert_eq!(read(&mut Columns::new(&fields, &options, Some(&columns.readings))), found);
    }
});
