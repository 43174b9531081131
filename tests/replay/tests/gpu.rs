//! `replay --backend wgpu`. It is reported as ignored where there is no adapter.

use assert_cmd::cargo::cargo_bin_cmd;
use libtest_mimic::Arguments;
use optim_conformance::{gpu, vectors};

fn main() {
    let test = gpu::test("the_vectors_pass_and_another_type_is_unsupported", || {
        let in_f64 = vectors::RULES.replace(r#""shape""#, r#""dtype":"f64","shape""#);
        let input = [vectors::OPTIMIZERS, &in_f64].concat();
        let run = cargo_bin_cmd!("replay")
            .args(["--backend", "wgpu", "--check"])
            .write_stdin(input)
            .assert()
            .success();
        let answers = String::from_utf8_lossy(&run.get_output().stdout);
        assert_eq!(["{\"weights\"", "{\"unsupported\""].map(|key| answers.matches(key).count()), [42, 19]);
    });
    libtest_mimic::run(&Arguments::from_args(), vec![test]).exit();
}
