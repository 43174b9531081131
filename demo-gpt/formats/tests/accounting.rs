//! Every row is trained on, held out or counted, and every column is used or named, whatever the file.

use std::collections::BTreeSet;

use gpt_engine::model::ModelConfig;
use gpt_formats::chat::Format;
use gpt_formats::examples::{ExampleEncoder, Fields, Pick, RowSet, Sample};
use gpt_formats::options::TextOptions;
use gpt_formats::tokenizer::{Specials, Tokenizer};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    EmptyAnswer,
    ExtraCell,
    StrayQuote,
    TooLong,
}

/// Rows with the same number and text are copies.
fn rows() -> impl Strategy<Value = Vec<(u8, String, Fault)>> {
    let faults = prop_oneof![12 => Just(Fault::None), 1 => Just(Fault::EmptyAnswer), 1 => Just(Fault::ExtraCell), 1 => Just(Fault::StrayQuote), 1 => Just(Fault::TooLong)];
    prop::collection::vec((0..30_u8, prop_oneof!["", "[a-cé ,;\"\n]{1,8}x"], faults), 0..60)
}

/// `separator` is `None` for JSON Lines.
fn line(cells: [&str; 3], separator: Option<char>, fault: Fault) -> String {
    let Some(separator) = separator else {
        let object =
            serde_json::json!({ "remark": cells[0], "question": cells[1], "answer": cells[2] }).to_string();
        return if matches!(fault, Fault::ExtraCell | Fault::StrayQuote) {
            object.replace(':', "") + "\n"
        } else {
            object + "\n"
        };
    };
    let quoted = |cell: &str| {
        if cell.contains([separator, '"', '\n']) {
            format!("\"{}\"", cell.replace('"', "\"\""))
        } else {
            cell.into()
        }
    };
    let (start, end) = (
        if fault == Fault::StrayQuote { "\"" } else { "" },
        if fault == Fault::ExtraCell { format!("{separator}x") } else { String::new() },
    );
    format!("{start}{}{end}\n", cells.map(quoted).join(&separator.to_string()))
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(0), failure_persistence: None, ..Config::default() })]

    #[test]
    fn every_row_and_column_is_accounted_for(
        rows in rows(),
        separator in prop::sample::select(vec![None, Some(','), Some(';')]),
        val_pick in prop::sample::select(vec![Pick::First, Pick::Random, Pick::Content]),
        val_examples in prop::option::of(0..4_u64),
    ) {
        let mut text = separator.map_or(String::new(), |separator| line(["remark", "question", "answer"], Some(separator), Fault::None));
        let mut good = Vec::new();
        let sound = (100..105).map(|number| (number, String::new(), Fault::None));
        let rows: Vec<_> = sound.chain(rows).collect();
        for (number, tail, fault) in &rows {
            let tail = match fault { Fault::TooLong => &"long".repeat(30), Fault::None => tail, _ => "" };
            let (question, answer) = (format!("q{number}{tail}"), if *fault == Fault::EmptyAnswer { "" } else { "a" });
            text += &line(["r", &question, answer], separator, *fault);
            good.extend((*fault == Fault::None).then(|| format!("Problem: {question}\nSolution: a\0")));
        }
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("rows"), text).unwrap();

        let (fields, options) = (Fields::default(), TextOptions { max_bad_rows: 1.0, ..TextOptions::default() });
        let set = RowSet::survey(&[folder.path().join("rows")], &fields, &options, None, usize::MAX).unwrap();
        let split = Sample { examples: None, val_examples, pick: Pick::Random, val_pick }.split(&set.keys, None, false);
        let (tokenizer, model) = (Tokenizer::Bytes, ModelConfig::paper(8, 1, 8, 64, 256));
        let format = Format::problem(&tokenizer, Specials::default());
        let encoder = ExampleEncoder { format: &format, tokenizer: &tokenizer, model: &model, window: None, too_long: "" };
        let sides = [&split.training, &split.held_out].map(|chosen| encoder.encode(&set, chosen, false).unwrap());
        let [trained, held_out] = sides.each_ref().map(|side| side.examples.iter().map(|example| tokenizer.decode(&example.tokens).unwrap()).collect::<Vec<_>>());

        let counted = set.bad_rows as usize + split.copies + sides[0].too_long + sides[1].too_long;
        prop_assert_eq!(trained.len() + held_out.len() + counted, rows.len());
        prop_assert!(held_out.iter().all(|text| !trained.contains(text)));
        let words = |text: &String| text.split_whitespace().collect::<Vec<_>>().join(" ");
        prop_assert!(trained.iter().chain(&held_out).all(|text| good.contains(text)));
        prop_assert_eq!(trained.iter().chain(&held_out).map(words).collect::<BTreeSet<_>>(), good.iter().map(words).collect());
        prop_assert_eq!(Vec::from_iter(set.unused), ["remark"]);
    }
}

#[test]
fn a_stray_quote_far_into_a_tsv_file_costs_no_row() {
    let row = |number| {
        format!(
            "{}q{number}\ta{}\n",
            if [6000, 7000].contains(&number) { "\"" } else { "" },
            if number == 7003 { "\"" } else { "" }
        )
    };
    let (folder, text) =
        (tempfile::tempdir().unwrap(), (0..8005).map(row).collect::<String>().replace("\ta", "\tanswer"));
    std::fs::write(folder.path().join("rows"), format!("question\tanswer\n{text}")).unwrap();
    let (fields, options) = (Fields::default(), TextOptions::default());
    let set = RowSet::survey(&[folder.path().join("rows")], &fields, &options, None, usize::MAX).unwrap();
    assert_eq!((set.keys.len(), set.bad_rows), (8005, 0));
}
