//! Two ranks on this machine, under Open MPI.

use std::process::{Command, Stdio};

use crate::sandbox::*;

/// Ranks talk through TCP on the loopback interface, and on no other.
const TWO_RANKS: &str = "mpirun -n 2 --oversubscribe --allow-run-as-root --host localhost:2 --mca pml ob1 --mca btl self,tcp --mca btl_tcp_if_include lo --mca oob_tcp_if_include lo";

/// Each run ends by comparing its replicas' weights, and fails if they differ by a bit.
#[test]
fn two_ranks_at_batch_size_1_follow_one_at_batch_size_2() {
    let sandbox = Sandbox::new();
    let optimizers = [
        "sgd",
        "adam --t2 500",
        "adafactor --t2 500",
        "muon",
        "sgd --clip 0.5",
        "adafactor --weights bf16 --exact",
    ];
    let runs = optimizers.map(|optimizer| format!("{SMALL} --tokens 1600 --optimizer {optimizer}"));
    // An int8 gradient is quantised 64 tokens at a time, so only windows of whole groups round alike on any number of ranks.
    let whole_groups = SMALL.replace("--context 16", "--context 64");
    let in_int8 = format!("{whole_groups} --tokens 6400 --optimizer adafactor --weights bf16");
    for flags in runs.into_iter().chain([in_int8]) {
        let train = format!("train --data text.txt {flags} --threads 1");
        let shared = last_json(&sandbox.launch(TWO_RANKS, &format!("{train} --json")).output().unwrap());
        let alone = sandbox.json(&format!("{train} --batch-size 2"));
        assert_eq!((&shared["steps"], &shared["tokens"]), (&alone["steps"], &alone["tokens"]));
        for key in ["val_loss", "train_loss"] {
            assert!(
                (shared[key].as_f64().unwrap() - alone[key].as_f64().unwrap()).abs() < 1e-4,
                "{flags}: {shared} {alone}"
            );
        }
    }
}

#[test]
fn a_lost_rank_ends_the_job_and_leaves_a_checkpoint_that_resumes() {
    let (sandbox, train) =
        (Sandbox::new(), format!("train {SMALL} --data text.txt --tokens 200k --save-every 1k --threads 1"));
    let mut job = sandbox
        .launch(TWO_RANKS, &format!("{train} --out run"))
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    wait_until(|| sandbox.path("run/loss.svg").exists());
    assert!(
        Command::new("pkill")
            .args(["-KILL", "--newest", "--parent", &job.id().to_string()])
            .status()
            .unwrap()
            .success()
    );
    assert!(!job.wait().unwrap().success());

    for arguments in ["train --resume run --threads 1".into(), format!("{train} --out unbroken")] {
        last_json(&sandbox.launch(TWO_RANKS, &format!("{arguments} --json")).output().unwrap());
    }
    assert!(sandbox.read("run/checkpoint.safetensors") == sandbox.read("unbroken/checkpoint.safetensors"));
}

#[test]
fn ranks_that_accumulate_follow_one_large_batch() {
    let (sandbox, train) =
        (Sandbox::new(), format!("train {SMALL} --data text.txt --tokens 4800 --optimizer sgd --threads 1"));
    let shared = sandbox
        .launch(TWO_RANKS, &format!("{train} --batch-size 3 --micro-batch-size 2 --json"))
        .output()
        .unwrap();
    let losses = [last_json(&shared), sandbox.json(&format!("{train} --batch-size 6"))]
        .map(|report| report["val_loss"].as_f64().unwrap());
    assert!((losses[0] - losses[1]).abs() < 1e-4, "{losses:?}");
}

#[test]
fn ctrl_c_leaves_a_checkpoint() {
    let sandbox = Sandbox::new();
    let train = format!("train {SMALL} --data text.txt --tokens 100M --threads 1 --out run");
    // A busy disk may need more than the one second that mpirun allows by default.
    let patient = format!("{TWO_RANKS} --mca odls_base_sigkill_timeout 5");
    let mut job =
        sandbox.launch(&patient, &train).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    wait_until(|| sandbox.path("run/checkpoint.safetensors").exists());
    let first = sandbox.read("run/checkpoint.safetensors");
    assert!(Command::new("kill").args(["-INT", &job.id().to_string()]).status().unwrap().success());
    job.wait().unwrap();
    assert!(sandbox.read("run/checkpoint.safetensors") != first);
}

#[test]
fn a_signal_to_another_rank_does_not_cut_the_leaders_save_short() {
    let sandbox = Sandbox::new();
    let train = format!("train {SMALL} --data text.txt --tokens 1600 --threads 1 --out run");
    let slow_leader = TWO_RANKS.replace("-n 2", "-n 1")
        + " --mca odls_base_sigkill_timeout 0 strace -qq -o trace -e trace=fsync -e inject=fsync:delay_enter=1s";
    let both = format!("{train} : -n 1 {} {train}", env!("CARGO_BIN_EXE_demo-gpt"));
    let mut job =
        sandbox.launch(&slow_leader, &both).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    wait_until(|| sandbox.path("run/checkpoint.safetensors").exists());
    let first = sandbox.read("run/checkpoint.safetensors");
    // The leader writes its metrics just before it saves, which then takes it seconds.
    let metrics = || std::fs::read_to_string(sandbox.path("run/metrics.jsonl")).unwrap_or_default();
    wait_until(|| metrics().contains(r#""step":50,"#));
    std::thread::sleep(std::time::Duration::from_millis(500));
    Command::new("pkill").args(["-TERM", "--parent", &job.id().to_string(), "demo-gpt"]).status().unwrap();
    job.wait().unwrap();
    assert!(sandbox.read("run/checkpoint.safetensors") != first);
}

#[test]
fn ranks_agree_on_one_instruction_set() {
    let sandbox = Sandbox::new();
    let train = format!("train {SMALL} --data text.txt --tokens 1600 --optimizer muon --threads 1");
    let narrow = format!("{train} --instruction-set sse2");
    let both = format!("{train} --json : -n 1 {} {narrow}", env!("CARGO_BIN_EXE_demo-gpt"));
    let mixed = last_json(&sandbox.launch(&TWO_RANKS.replace("-n 2", "-n 1"), &both).output().unwrap());
    let alike = last_json(&sandbox.launch(TWO_RANKS, &format!("{narrow} --json")).output().unwrap());
    assert_eq!(mixed["val_loss"], alike["val_loss"]);
}
