use std::process::Output;

use assert_cmd::cargo::cargo_bin_cmd;
use serde_json::Value;

fn run(arguments: &str) -> (Output, String) {
    let folder = tempfile::tempdir().unwrap();
    let output =
        cargo_bin_cmd!("toy-quadratic").current_dir(&folder).args(arguments.split(' ')).output().unwrap();
    (output, std::fs::read_to_string(folder.path().join("toy-quadratic.svg")).unwrap_or_default())
}

fn medians(arguments: &str) -> Vec<f64> {
    let report: Value = serde_json::from_slice(&run(arguments).0.stdout).unwrap();
    report["panels"].as_array().unwrap().iter().map(|panel| panel["median_loss"].as_f64().unwrap()).collect()
}

#[test]
fn the_medians_match_an_independent_simulation() {
    let valley = medians("--json --runs 50000");
    let bowl = medians("--json --runs 50000 --loss bowl");
    assert_eq!((valley.len(), bowl.len()), (4, 4));
    for (found, expected) in valley.iter().zip([-1.858, -2.118, -2.201, -2.194]) {
        assert!(approx::abs_diff_eq!(found - expected, 0.0, epsilon = 0.01), "{valley:?}");
    }
    for (found, expected) in bowl.iter().zip([0.0325, 0.0023, 0.0039, 0.0036]) {
        assert!(approx::abs_diff_eq!(found / expected, 1.0, epsilon = 0.06), "{bowl:?}");
    }
}

#[test]
fn the_seed_decides_the_result() {
    assert_eq!(medians("--json --runs 99 --seed 1"), medians("--json --runs 99 --seed 1"));
    assert_ne!(medians("--json --runs 99 --seed 1"), medians("--json --runs 99 --seed 2"));
}

#[test]
fn the_figure_has_four_panels_of_each_kind() {
    let (output, svg) = run("--runs 1");
    assert!(String::from_utf8_lossy(&output.stdout).contains("median"));
    assert_eq!(svg.matches(" batch, ").count(), 4);
    assert!(["no momentum, lr 0.09:", "momentum 0.4, lr 0.12:"].iter().all(|title| svg.contains(title)));
    assert_eq!(svg.matches(" batch size").count(), 4);
}

#[test]
fn with_tuned_rates_momentum_gains_only_at_the_large_batch_size() {
    let report: Value = serde_json::from_slice(&run("--json --runs 50000").0.stdout).unwrap();
    let medians: Vec<_> = report["tuned"]
        .as_array()
        .unwrap()
        .iter()
        .map(|each| each["median_loss"].as_f64().unwrap())
        .collect();
    let &[[a, b], [c, d], [e, f], [g, h]] = medians.as_chunks().0 else { panic!("{medians:?}") };
    assert!(b < a - 0.5 && (c - d).abs() < 0.15, "x + 10y²: {medians:?}");
    assert!(f < e / 10.0 && h > g, "x² + 10y²: {medians:?}");
}

#[test]
fn a_bad_setting_is_one_clear_line() {
    let faults = [
        ("--momentum 1", "below 1"),
        ("--small-lr -1", "learning rate"),
        ("--large-snr 0", "signal-to-noise"),
        ("--small-lr 50", "diverged at step"),
        ("--out missing/toy.svg", "cannot write missing/toy.svg"),
    ];
    for (flags, message) in faults {
        let output = run(&format!("--runs 10 {flags}")).0;
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && error.contains(message) && error.lines().count() == 1,
            "{error}"
        );
    }
}
