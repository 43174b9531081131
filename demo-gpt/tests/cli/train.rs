use crate::sandbox::*;

#[test]
fn every_optimizer_learns_with_its_defaults_on_the_embedded_text() {
    let sandbox = Sandbox::new();
    for optimizer in
        ["sgd", "adam", "amsgrad", "lion", "adafactor", "muon", "adafactor --weights bf16 --recompute"]
    {
        let report = sandbox.json(&format!("train --optimizer {optimizer} --tokens 64k --val-tokens 4096"));
        assert!(report["val_loss"].as_f64().unwrap() < 2.7, "{optimizer}: {report}");
        assert_eq!([&report["steps"], &report["tokens"], &report["parameters"]], [1000, 64_000, 131_072]);
        assert!(
            report["tokens_per_second"].as_f64().unwrap() > 0.0
                && report["sample"].as_str().unwrap().len() > 100
        );
    }
}

#[test]
fn the_seed_decides_the_result_and_the_threads_do_not() {
    let sandbox = Sandbox::new();
    for optimizer in ["adam", "adafactor --weights bf16", "muon"] {
        let run = |flags: &str| {
            sandbox.notes(&format!("train --data text.txt --model tiny --layers 1 --optimizer {optimizer} --tokens 512 --val-tokens 0 --sample-tokens 0 --out run --overwrite {flags}"));
            sandbox.tensor_bytes("run/checkpoint.safetensors")
        };
        let alone = run("--threads 1");
        assert!(
            run("--threads 2") == alone && run("--threads 3") == alone && run("--seed 1") != alone,
            "{optimizer}"
        );
    }
}

#[test]
fn the_default_length_suits_the_text_and_the_run_says_what_it_is() {
    let sandbox = Sandbox::new();
    sandbox.write("short.txt", &text()[..5000]);
    let output = sandbox.run("train --data short.txt --json");
    assert!(String::from_utf8_lossy(&output.stderr).contains("the run is 6.00 epochs"));
    assert!(last_json(&output)["val_loss"].as_f64() < Some(1.0));
    assert!(sandbox.notes(&format!("train {SMALL} --data text.txt --tokens 1k")).contains("% of them"));

    sandbox.write("long.txt", text().repeat(100));
    let mut child = sandbox
        .launch("", "train --data long.txt --no-save")
        .stderr(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    let first = std::io::BufRead::lines(std::io::BufReader::new(child.stderr.take().unwrap()))
        .next()
        .unwrap()
        .unwrap();
    child.kill().and_then(|()| child.wait()).unwrap();
    assert!(text().len() * 100 > 1 << 21 && first.ends_with("the run is one epoch"), "{first}");
}

#[test]
fn a_batch_schedule_and_a_short_last_batch_are_counted() {
    let report =
        Sandbox::new().json(&format!("train {SMALL} --data text.txt --tokens 330 --batch-size 1,4@160"));
    assert_eq!([&report["steps"], &report["tokens"]], [10 + 3, 320]);
}

#[test]
fn accumulation_follows_the_whole_batch_and_states_its_cost() {
    let (sandbox, train) =
        (Sandbox::new(), format!("train {SMALL} --data text.txt --tokens 4k --batch-size 5"));
    let loss = |flags: &str| sandbox.json(&format!("{train} {flags}"))["val_loss"].as_f64().unwrap();
    assert!((loss("") - loss("--micro-batch-size 2")).abs() < 1e-4);
    assert!(
        sandbox
            .notes(&format!("{train} --micro-batch-size 2"))
            .contains("accumulation keeps the whole gradient, which costs")
    );
}

#[test]
fn the_automatic_batch_size_is_one_that_was_timed() {
    let output =
        Sandbox::new().run(&format!("train {SMALL} --data text.txt --tokens 20k --batch-size auto --json"));
    assert!(
        String::from_utf8_lossy(&output.stderr)
            .contains(&format!("batch size {:>4}: ", last_json(&output)["batch_size"].as_u64().unwrap()))
    );
}

#[test]
fn a_diverged_run_names_its_step() {
    let sandbox = Sandbox::new();
    for flags in [
        "--optimizer sgd --lr 1e30",
        "--lr 1000",
        "--lr 1e30 --clip 1",
        "--optimizer sgd --lr 1e9 --tokens 16",
    ] {
        sandbox.fails(&format!("train {SMALL} --data text.txt {flags}"), "diverged at step");
    }
}

#[test]
fn bad_flags_get_one_line() {
    let sandbox = Sandbox::new();
    sandbox.write("empty.txt", "");
    sandbox.write("short.txt", "too short");
    let faults = [
        ("--data missing.txt", "cannot read missing.txt"),
        ("--data empty.txt", "empty.txt is empty"),
        ("--data short.txt", "short.txt is too short: it has 9 tokens"),
        ("--data text.txt --val-tokens 1M", "lower --val-tokens"),
        ("--beta2 0.9 --t2 1M", "--beta2 and --t2"),
        ("--beta1 0.9 --t1 1M", "--beta1 and --t1"),
        ("--beta2 1", "below 1"),
        ("--lr -1", "--lr"),
        ("--lr nan", "--lr"),
        ("--weight-decay -1", "weight decay"),
        ("--optimizer sgd --t2 1M", "no second moment"),
        ("--optimizer adafactor --beta1 0.9", "no first moment"),
        ("--optimizer lamb", "possible values: sgd, adam, "),
        ("--rounding nearest", "--weights bf16"),
        ("--tokens 2X", "whole number"),
        ("--tokens 0", "less than one step"),
        ("--batch-size 0", "--batch-size"),
        ("--batch-size 2 --micro-batch-size 3", "larger than --batch-size"),
        ("--context 0", "--context"),
        ("--width 100", "not a multiple"),
        ("--width 0", "--width"),
        ("--head-size 0", "--head-size"),
        ("--head-size 1", "even"),
        ("--vocab 100", "smaller than the tokenizer"),
        ("--clip 0", "--clip"),
        ("--threads 0", "--threads"),
        ("--save-every 1k --no-save", "cannot be used with"),
        ("--patience 1 --val-tokens 0", "nothing is held out"),
        ("--out text.txt", "cannot write to text.txt"),
        ("--width 65536 --layers 1000", "choose a smaller --model"),
        ("--batch-size 1M --context 1024 --layers 200", "--batch-size 1 it would need"),
    ];
    for (flags, cause) in faults {
        sandbox.refuses(&format!("train {flags}"), cause);
    }
}
