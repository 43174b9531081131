//! A run's folder: what is kept, and what can be done with it.

use serde_json::Value;

use crate::sandbox::*;

const CHECKPOINT: &str = "run/checkpoint.safetensors";

fn metrics(sandbox: &Sandbox) -> Vec<Value> {
    String::from_utf8(sandbox.read("run/metrics.jsonl"))
        .unwrap()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

/// A run that was stopped part of the way, as format version 1 stored it. It must resume in every release.
fn version_1() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write(CHECKPOINT, include_bytes!("../fixtures/run-v1/checkpoint.safetensors"));
    sandbox.write("run/settings.json", include_bytes!("../fixtures/run-v1/settings.json"));
    sandbox.write("run/metrics.jsonl", include_bytes!("../fixtures/run-v1/metrics.jsonl"));
    sandbox
}

#[test]
fn a_version_1_run_resumes_to_the_loss_that_it_was_heading_for() {
    let (sandbox, expected) = (version_1(), 2.591144);
    let stored = metrics(&sandbox);
    assert!((sandbox.json("train --resume run")["val_loss"].as_f64().unwrap() - expected).abs() < 1e-4);
    assert_eq!(metrics(&sandbox)[..2], stored[..2]);
    // From its settings alone it starts again, and comes to the same place.
    std::fs::remove_file(sandbox.path(CHECKPOINT)).unwrap();
    sandbox.write("run/settings.json", include_bytes!("../fixtures/run-v1/settings.json"));
    assert!((sandbox.json("train --resume run")["val_loss"].as_f64().unwrap() - expected).abs() < 1e-4);
}

#[test]
fn a_resume_at_another_batch_size_keeps_the_half_life() {
    let sandbox = version_1();
    assert_eq!(sandbox.json("train --resume run --batch-size 4")["batch_size"], 4);
    let stored: Value = serde_json::from_slice(&sandbox.read("run/settings.json")).unwrap();
    let half_life = stored["settings"]["optimizer"]["second_moment"]["half_life"].as_f64().unwrap();
    assert!((0.5_f64.powf(16.0 / half_life) - 0.99).abs() < 1e-12);
}

#[test]
fn a_finished_run_has_its_files_and_is_not_overwritten_unasked() {
    let (sandbox, train) = (Sandbox::new(), format!("train {SMALL} --data . --tokens 2k --out run"));
    let report = sandbox.json(&train);
    let checkpoint = sandbox.read(CHECKPOINT);
    assert_eq!(
        safetensors::SafeTensors::deserialize(&checkpoint).unwrap().tensor("0.qkv").unwrap().shape(),
        [6, 16, 8]
    );
    assert!(String::from_utf8(sandbox.read("run/loss.svg")).unwrap().contains("validation: "));
    assert_eq!(metrics(&sandbox).last().unwrap()["val_loss"], report["val_loss"]);

    sandbox.refuses(&train, "already holds a run");
    assert_eq!(sandbox.json("train --resume run")["val_loss"], report["val_loss"]);
    assert_eq!(sandbox.json("eval run")["val_loss"], report["val_loss"]);
    assert_eq!(sandbox.json(&format!("eval {CHECKPOINT} --data text.txt --tokens 100"))["tokens"], 112);
    assert!(sandbox.read(CHECKPOINT) == checkpoint);
    assert_ne!(sandbox.json(&format!("{train} --overwrite --seed 1"))["val_loss"], report["val_loss"]);
}

#[test]
fn sampling_follows_its_flags_past_the_end_of_the_context() {
    let sandbox = version_1();
    let sample = |flags: &str| {
        sandbox.json(&format!("sample run --prompt Line --tokens 50 {flags}"))["token_ids"]
            .as_array()
            .unwrap()
            .clone()
    };
    assert!(sample("").len() == 50 && sample("") == sample("") && sample("") != sample("--seed 1"));
    assert_eq!(sample("--temperature 0"), sample("--top-k 1 --seed 1"));
    sandbox.refuses("sample run --temperature -1", "--temperature");
    sandbox.refuses("sample missing", "cannot use missing as a model");
}

#[test]
fn changed_data_and_changed_settings_are_refused_and_moved_data_is_not() {
    let sandbox = version_1();
    sandbox.refuses("train --resume run --lr 0.1", "keeps its settings");
    sandbox.refuses("train --resume elsewhere", "holds no run");
    sandbox.write("text.txt", text().replace("Line 300", "Lime 300"));
    sandbox.refuses("train --resume run", "text.txt has changed since the run began");
    sandbox.write("moved.txt", text());
    sandbox.notes("train --resume run --data moved.txt");
}

#[test]
fn a_damaged_checkpoint_is_named() {
    let sandbox = version_1();
    let whole = sandbox.read(CHECKPOINT);
    let replaced = |from: &str, to: &str| {
        let start = whole.windows(from.len()).position(|window| window == from.as_bytes()).unwrap();
        [&whole[..start], to.as_bytes(), &whole[start + from.len()..]].concat()
    };
    let faults = [
        (Vec::new(), "truncated"),
        (whole[..100].into(), "truncated"),
        (whole[..whole.len() - 1].into(), "truncated"),
        (text().into(), "not a safetensors file"),
        (include_bytes!("../../../tests/vectors/gpt.safetensors").into(), "demo-gpt did not write it"),
        (replaced(r#"version\":1"#, r#"version\":4"#), "newer than this release"),
        (replaced("0.down", "0.dawn"), "no tensor `0.down`"),
        (replaced(r#"layers\":1"#, r#"layers\":0"#), "--layers"),
    ];
    for (file, cause) in faults {
        sandbox.write(CHECKPOINT, file);
        sandbox.refuses("train --resume run", cause);
    }
}

#[test]
fn a_diverged_run_keeps_its_last_good_checkpoint() {
    let sandbox = Sandbox::new();
    sandbox.fails(
        &format!(
            "train {SMALL} --data text.txt --optimizer sgd --lr 1e4 --tokens 1M --save-every 16 --out run"
        ),
        "diverged",
    );
    assert!(sandbox.json("eval run")["val_loss"].as_f64().unwrap() < 60.0);
}

#[cfg(unix)]
#[test]
fn a_run_that_is_killed_and_interrupted_ends_with_the_bits_of_an_unbroken_one() {
    use std::process::{Command, Stdio};

    let sandbox = Sandbox::new();
    let train = format!(
        "train {SMALL} --data text.txt --weights bf16 --batch-size 1,2@50k --tokens 200k --save-every 1k --threads 1"
    );
    sandbox.notes(&format!("{train} --out unbroken"));

    let resume = "train --resume run --threads 1".to_string();
    for (arguments, signal, status) in [
        (format!("{train} --out run"), "-KILL", None),
        (resume.clone(), "-INT", Some(130)),
        (resume, "-KILL", None),
    ] {
        let before = std::fs::read(sandbox.path(CHECKPOINT)).ok();
        let mut child =
            sandbox.launch("", &arguments).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let send = |signal| {
            assert!(
                Command::new("sh")
                    .args(["-c", &format!("kill {signal} {}", child.id())])
                    .status()
                    .unwrap()
                    .success()
            )
        };
        wait_until(|| std::fs::read(sandbox.path(CHECKPOINT)).ok() != before);
        send("-STOP");
        sandbox.refuses("train --resume run", "another demo-gpt is running");
        send(signal);
        send("-CONT");
        assert_eq!(child.wait().unwrap().code(), status);
    }
    sandbox.notes("train --resume run");
    assert!(sandbox.read(CHECKPOINT) == sandbox.read("unbroken/checkpoint.safetensors"));
    let steps: Vec<_> = metrics(&sandbox)
        .iter()
        .filter(|line| line["loss"].is_f64())
        .map(|line| line["step"].as_u64())
        .collect();
    assert!(steps.is_sorted_by(|early, late| early < late));
}

/// The fixture is that of this run, stopped at step 100.
#[test]
fn a_version_3_run_resumes_to_the_loss_of_an_unbroken_one() {
    let sandbox = Sandbox::new().with_fixture("run-v3");
    let resumed = sandbox.json("train --resume run-v3 --data text.txt");
    let unbroken = sandbox
        .json(&format!("train --data text.txt {SMALL} --optimizer amsgrad --weights bf16 --tokens 3200"));
    assert_eq!(resumed["steps"], 200);
    assert_near(&resumed["val_loss"], unbroken["val_loss"].as_f64().unwrap(), 0.02);
}
