//! The `replay` binary, as a user runs it.

use assert_cmd::cargo::cargo_bin_cmd;
use conformance::case::Case;
use serde_json::Value;

use crate::support::*;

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
        let answers = replay(&["--dtype", dtype, "--backend", "cpu"], VECTORS);
        assert_eq!(answers.len(), VECTORS.lines().count());
        for (answer, line) in answers.iter().zip(VECTORS.lines()) {
            let case: Case = serde_json::from_str(line).unwrap();
            let weights: Vec<f64> = serde_json::from_value(answer["weights"].clone()).unwrap();
            assert_close(&weights, &case.expected, tolerance, case.optimizer);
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
