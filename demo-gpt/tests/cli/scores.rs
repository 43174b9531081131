//! Nothing that is scored has been trained on, and a score means what it seems to.

use serde_json::json;

use crate::conversations::chatty;
use crate::pretrained::gemma;
use crate::sandbox::*;

const TUNE: &str = "finetune --accuracy-examples 999 --answer-tokens 1";

fn numbered(rows: std::ops::Range<usize>) -> String {
    rows.fold("question,answer\n".into(), |text, row| format!("{text}q{row},a\n"))
}

fn held_out(sandbox: &Sandbox, run: &str) -> Vec<String> {
    sandbox
        .lines(&format!("{run}/predictions.jsonl"))
        .iter()
        .map(|line| line["prompt"].as_str().unwrap().into())
        .collect()
}

#[test]
fn a_test_file_in_the_folder_and_copies_of_its_rows_are_not_trained_on() {
    let sandbox = gemma();
    sandbox.write("set/train.csv", numbered(0..10));
    sandbox.write("set/test.csv", numbered(8..12));
    let output =
        sandbox.run(&format!("{TUNE} --model gemma/folder --data set --val-data set/test.csv --json"));
    assert!(String::from_utf8_lossy(&output.stderr).contains("2 rows are copies of held-out ones"));
    assert_eq!([&last_json(&output)["examples"], &last_json(&output)["val_examples"]], [8, 4]);
    sandbox.write("copy.csv", numbered(0..10));
    sandbox.refuses(
        &format!("{TUNE} --model gemma/folder --data copy.csv --val-data set/train.csv"),
        "none is left to train on",
    );
}

#[test]
fn copies_stay_on_one_side_and_learnt_rows_are_never_held_out_later() {
    let sandbox = gemma();
    sandbox.write("old.csv", numbered(0..40).repeat(3));
    sandbox.write("new.csv", numbered(40..100));
    let first = sandbox.json(&format!("{TUNE} --model gemma/folder --data old.csv --out first"));
    let unseen = held_out(&sandbox, "first");
    assert_eq!([&first["examples"], &first["val_examples"]], [120 - 3 * unseen.len(), 3 * unseen.len()]);

    sandbox.notes(&format!("{TUNE} --model first --data new.csv old.csv --examples 1 --out second"));
    let (new, old): (Vec<_>, Vec<_>) =
        held_out(&sandbox, "second").into_iter().partition(|row| row[1..].parse::<u32>().unwrap() >= 40);
    assert!(old == unseen && !new.is_empty());
}

#[test]
fn every_count_takes_a_sample_of_a_sorted_file_unless_the_first_are_asked_for() {
    let sandbox = gemma();
    let rows = |name: &str| {
        (0..200).fold("text,category\n".to_owned(), |text, row| {
            format!("{text}{name}{row:03},{}\n", "x".repeat(1 + row / 20))
        })
    };
    sandbox.write("train.csv", rows("a"));
    sandbox.write("test.csv", rows("b"));
    let run = |flags: &str| {
        let tune = "finetune --model gemma/folder --data train.csv --val-data test.csv --examples 20 --out run --overwrite";
        let tokens = sandbox.json(&format!("{tune} --answer-tokens 1 {flags}"))["tokens"].as_u64().unwrap();
        let labels =
            sandbox.lines("run/predictions.jsonl").into_iter().map(|line| line["reference"].to_string());
        (tokens, labels.collect::<std::collections::BTreeSet<_>>().len())
    };
    let (first, sample) = (run("--pick first"), run(""));
    assert!(first.1 == 1 && sample.1 >= 7 && sample.0 > first.0 + 20 * 3, "{first:?} {sample:?}");
    assert_eq!(run("--seed 5"), sample);
}

#[test]
fn a_model_may_write_as_much_as_the_reference_needs() {
    let sandbox = chatty();
    let mut config = sandbox.object("qwen3/folder/config.json");
    config["max_position_embeddings"] = json!(2048);
    sandbox.write("qwen3/folder/config.json", config.to_string());
    sandbox.write("train.jsonl", json!({ "question": "Q", "answer": "z".repeat(100) }).to_string());
    sandbox
        .write("test.jsonl", json!({ "question": "Q", "answer": "z".repeat(407) + "\n#### 7" }).to_string());
    sandbox.notes("finetune --model qwen3/folder --data train.jsonl --val-data test.jsonl --epochs 10 --lr 0.1 --out run");
    assert!(sandbox.lines("run/predictions.jsonl")[0]["output"].as_str().unwrap().len() > 410);
}

#[test]
fn a_large_corpus_is_checked_whole_when_its_run_resumes() {
    let (sandbox, mut tokens) = (Sandbox::new(), [101_u8, 0, 102, 0, 103, 0].repeat(11_500_000));
    sandbox.write("large.bin", &tokens);
    sandbox.notes(&format!(
        "train {SMALL} --data large.bin --tokenizer bytes --tokens 16 --val-tokens 16 --out run"
    ));
    assert_eq!(sandbox.path(".cache/demo-gpt/checksums").read_dir().unwrap().count(), 1);
    sandbox.notes("train --resume run");
    tokens[20_000] ^= 4;
    sandbox.write("large.bin", &tokens);
    sandbox.refuses("train --resume run", "has changed since the run began");
}
