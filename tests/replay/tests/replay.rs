//! The `replay` binary, as a user runs it.

use assert_cmd::cargo::cargo_bin_cmd;
use optim_conformance::case::Case;
use serde_json::Value;

use optim_conformance::suite::support::assert_close;
use optim_conformance::vectors::{HALF_LIVES, OPTIMIZERS, OPTIONS, RULES};

fn replay(arguments: &[&str], input: &str) -> Vec<Value> {
    let run = cargo_bin_cmd!("replay").args(arguments).write_stdin(input).assert().success();
    String::from_utf8_lossy(&run.get_output().stdout)
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[test]
fn the_vectors_come_back_within_tolerance() {
    for (dtype, tolerance) in [("f32", 5e-6), ("f64", 1e-12)] {
        let answers = replay(&["--dtype", dtype, "--backend", "cpu"], OPTIMIZERS);
        assert_eq!(answers.len(), OPTIMIZERS.lines().count());
        for (answer, line) in answers.iter().zip(OPTIMIZERS.lines()) {
            let case: Case = serde_json::from_str(line).unwrap();
            let weights: Vec<f64> = serde_json::from_value(answer["weights"].clone()).unwrap();
            assert_close(&weights, &case.expected.unwrap(), tolerance, case.optimizer);
        }
    }
}

#[test]
fn a_bad_case_gets_an_error_and_the_next_still_runs() {
    let good = r#"{"optimizer":{"kind":"adam","beta1":0,"t2":10},"shape":[1],"weights":[1],"steps":[{"lr":0.5,"gradient":[1],"tokens":4}]}"#;
    let faults = [
        (r#""beta1":0"#, r#""beta1":1"#, "`beta1`: beta must be at least 0 and below 1"),
        (r#""t2":10"#, r#""t2":10,"beta2":0.9"#, "not both"),
        (r#""t2":10"#, r#""t2":10,"layout":"in_out""#, "no setting `layout`"),
        (r#""t2""#, r#""t3""#, "unknown field `t3`"),
        (r#""shape""#, r#""weight_decay":0.5,"shape""#, "unknown field `weight_decay`"),
        (r#""shape""#, r#""dtype":"q8","shape""#, "unknown variant `q8`"),
        ("adam", "lamb", "unknown variant `lamb`"),
        (r#""tokens":4"#, r#""tokens":0"#, "token count must be at least 1"),
        ("0.5", "-0.5", "learning rate"),
        (r#""shape":[1]"#, r#""shape":[100000,100000,1000]"#, "wrong length for the weights"),
        (r#""gradient":[1]"#, r#""gradient":[1,2]"#, "wrong length for the gradient"),
        (r#""gradient":[1]"#, r#""gradient":[1e39]"#, "NaN or infinity"),
        (r#""weights":[1]"#, r#""weights":[1e39]"#, "overflowed"),
        ("}]}", "", "not a replay case"),
    ];
    for (from, to, message) in faults {
        let answers = replay(&[], &format!("\u{feff}{}\r\n\n{good}", good.replace(from, to)));
        assert!(answers[0]["error"].as_str().unwrap().contains(message), "{}", answers[0]);
        assert_close(&[answers[1]["weights"][0].as_f64().unwrap()], &[0.5], 1e-6, "the good case");
        assert_eq!(answers.len(), 2);
    }
}

#[test]
fn a_case_chooses_its_type_and_its_rounding() {
    let moved = |keys: &str| {
        let (ones, step) = (vec![1; 4000], 1.0 / 1024.0);
        let case = format!(
            r#"{{"optimizer":{{"kind":"sgd"}},{keys}"note":[1],"shape":[4000],"weights":{ones:?},"steps":[{{"lr":{step},"gradient":{ones:?}}}]}}"#
        );
        let answers = replay(&[], &case);
        answers[0]["weights"].as_array().unwrap().iter().filter(|&weight| weight != 1.0).count()
    };
    assert_eq!([moved(""), moved(r#""dtype":"bf16","#)], [4000, 0]);
    assert!((880..1120).contains(&moved(r#""dtype":"bf16","rounding":"stochastic","#)));
}

/// The status, and all that was printed.
fn run(arguments: &[&str], input: &str) -> (i32, String) {
    let output = cargo_bin_cmd!("replay").args(arguments).write_stdin(input).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into())
}

#[test]
fn check_fails_on_an_error_and_on_a_wrong_expectation() {
    for dtype in ["f32", "f64"] {
        assert_eq!(
            run(&["--check", "--dtype", dtype], &[OPTIMIZERS, OPTIONS, RULES, HALF_LIVES].concat()).0,
            0
        );
    }
    let good = r#"{"optimizer":{"kind":"sgd"},"shape":[1],"weights":[1],"steps":[{"lr":0.5,"gradient":[1]}],"expected":[0.5]}"#;
    for (from, to, message) in [
        ("[0.5]", "[0.5001]", "line 2: in `expected`, weight 0 is 0.5001, and should be 0.5"),
        ("[0.5]", "[]", "line 2: in `expected`, there are 0 weights"),
        ("sgd", "lamb", "line 2: not a replay case"),
    ] {
        let (status, text) = run(&["--check"], &format!("{good}\n{}\n{good}", good.replace(from, to)));
        assert!(status == 1 && text.contains(message), "{text}");
    }
    assert_eq!(run(&["--check"], "\n").0, 2);
}

#[test]
fn our_own_kernels_agree_in_each_type() {
    for dtype in ["f64", "f32", "bf16", "f16"] {
        let own = format!("\"{}\" --dtype {dtype}", env!("CARGO_BIN_EXE_replay"));
        let (status, text) = run(&["--dtype", dtype, "--against", &own], "");
        assert!(status == 0 && text.contains("rounding statistics"), "{text}");
    }
}

#[cfg(unix)]
#[test]
#[ignore = "exhaustive"]
fn exhaustive_a_broken_command_gets_a_clear_error() {
    let answering = |answer: &str| format!("sed 's/.*/{answer}/'");
    let skipping = answering(r#"{"unsupported":"no"}"#);
    for (command, status, message) in [
        ("no-such-program".into(), 2, "not found"),
        ("true".into(), 2, r#"must print a line such as {"weights":[…]}"#),
        ("echo sorry >&2; exit 3".into(), 2, "ended with exit status: 3 after 0 of"),
        (format!("head -n 3 | {skipping}"), 2, "after 3 of"),
        (format!("{skipping}; exit 4"), 2, "exit status: 4 after its last answer"),
        ("sleep 600; true".into(), 2, "silent for 2 s"),
        ("yes ''".into(), 2, "silent for 2 s"),
        ("echo loading".into(), 2, "\"loading\", is no answer"),
        ("cat /dev/zero".into(), 2, "is no answer"),
        (answering("{}"), 2, "exactly one of"),
        (r#"yes '{"weights":[]}'"#.into(), 2, "more answers"),
        (skipping.clone(), 2, "nothing was checked"),
        (answering(r#"{"error":"no"}"#), 1, "valid case is the error \"no\""),
        (answering(r#"{"weights":[NaN]}"#), 1, "weight 0 is NaN"),
    ] {
        let (found, text) = run(&["--timeout", "2", "--against", &command], "");
        assert!(found == status && text.contains(message), "{command}: {found} {text}");
    }
}
