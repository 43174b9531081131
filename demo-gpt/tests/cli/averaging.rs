//! `--average`, and a run that is made longer.

use crate::sandbox::*;

fn sandbox() -> (Sandbox, String) {
    (Sandbox::new(), format!("train --data text.txt {SMALL} --lr 0.05"))
}

#[test]
fn the_average_is_the_runs_model_and_changes_no_step() {
    let (sandbox, train) = sandbox();
    let run = |flags: &str| sandbox.json(&format!("{train} --tokens 8000 {flags}"));
    let (plain, averaged) = (run("--schedule constant --no-save"), run("--average 400 --out run"));
    assert_eq!(averaged["train_loss"], plain["train_loss"]);
    let loss = averaged["val_loss"].as_f64().unwrap();
    assert!(loss < plain["val_loss"].as_f64().unwrap(), "{averaged} and {plain}");
    assert_near(&sandbox.json("eval run")["val_loss"], loss, 1e-6);
    // So short a half-life is the last weights.
    assert_near(&run("--average 1 --no-save")["val_loss"], plain["val_loss"].as_f64().unwrap(), 1e-4);
}

#[test]
fn a_run_that_is_made_longer_ends_as_if_it_had_been_that_long() {
    for (weights, [short, long]) in [("f32", [0.0, 0.0]), ("bf16", [0.25, 0.125])] {
        let (sandbox, train) = sandbox();
        let train = format!("{train} --average 2000 --weights {weights}");
        sandbox.json(&format!("{train} --tokens 1600 --warmup {short} --out short"));
        let longer = sandbox.json("train --resume short --tokens 3200");
        let whole = sandbox.json(&format!("{train} --tokens 3200 --warmup {long} --out whole"));
        assert_eq!((&longer["steps"], &longer["val_loss"]), (&whole["steps"], &whole["val_loss"]));
        assert!(
            sandbox.tensor_bytes("short/checkpoint.safetensors")
                == sandbox.tensor_bytes("whole/checkpoint.safetensors")
        );
        sandbox.refuses("train --resume short --tokens 1600", "3,200 tokens long already");
    }
}

/// The fixture is that of this run, with 320 tokens.
#[test]
fn a_stored_average_goes_on() {
    let (sandbox, train) = sandbox();
    let sandbox = sandbox.with_fixture("run-v3-average");
    let resumed = sandbox.json("train --resume run-v3-average --data text.txt --tokens 480");
    let whole = sandbox.json(&format!("{train} --optimizer sgd --tokens 480 --average 200 --no-save"));
    assert_near(&resumed["val_loss"], whole["val_loss"].as_f64().unwrap(), 1e-4);
}

#[test]
fn a_constant_rate_under_an_average_is_half_the_cosines_peak_by_default() {
    let sandbox = Sandbox::new();
    let lr = |flags: &str| {
        sandbox.json(&format!("train {SMALL} --tokens 32 --val-tokens 16 {flags}"))["lr"].clone()
    };
    let rates = ["", "--average 99", "--average 99 --schedule cosine", "--average 99 --lr 0.003"].map(lr);
    assert_eq!(rates, [0.003, 0.0015, 0.003, 0.003]);
}

#[test]
fn what_cannot_be_averaged_or_made_longer_is_refused() {
    let (sandbox, train) = sandbox();
    sandbox.refuses(&format!("{train} --average 0"), "--average must be at least 1");
    sandbox.refuses(&format!("{train} --average 9 --weights q8"), "choose bf16 or f32");
    sandbox.json(&format!("{train} --tokens 160 --out cosine"));
    sandbox.refuses("train --resume cosine --tokens 320", "decays to 0 after 160 tokens");
}
