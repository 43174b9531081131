//! No model is lost: nothing is removed unasked, or before its replacement is whole.

use crate::conversations::chatty;
use crate::pretrained::{EVALUATE, gemma};
use crate::sandbox::*;

const TUNE: &str =
    "finetune --model gemma/folder --data gemma/examples.jsonl --examples 2 --accuracy-examples 1";

fn names(sandbox: &Sandbox, folder: &str) -> Vec<String> {
    let mut names = gpt_formats::atomic::names_in(&sandbox.path(folder)).unwrap();
    names.sort();
    names
}

#[test]
fn a_finished_run_without_its_checkpoint_keeps_its_model_and_its_template() {
    let sandbox = chatty();
    sandbox.write("facts.csv", "Ask,Tell\nWho?,Zoë\n");
    sandbox.notes(
        "finetune --model qwen3/folder --data facts.csv --template problem --epochs 80 --lr 0.05 --out run",
    );
    sandbox.remove("run/checkpoint.safetensors");
    let model = sandbox.read("run/model.safetensors");
    sandbox.refuses("finetune --resume run", "has ended");
    assert!(sandbox.read("run/model.safetensors") == model);

    sandbox.notes("export run --to hf --out exported");
    for model in ["run", "exported"] {
        assert_eq!(sandbox.says(&format!("chat {model} --temperature 0 --prompt Who?")), "Zoë\n");
    }
}

#[test]
fn the_old_model_outlasts_a_new_run_that_fails() {
    let sandbox = gemma();
    sandbox.notes(&format!("{TUNE} --out run"));
    let files = || {
        ["model.safetensors", "checkpoint.safetensors", "settings.json", "metrics.jsonl"]
            .map(|name| sandbox.read(&format!("run/{name}")))
    };
    let (old, gguf) = (files(), sandbox.read("gemma/model.gguf"));
    sandbox.write("nan.gguf", [&gguf[..gguf.len() - 100], &[0xFF; 100]].concat());
    sandbox
        .fails(&format!("{} --out run --overwrite", TUNE.replace("gemma/folder", "nan.gguf")), "not finite");
    sandbox.fails(&format!("train {SMALL} --data text.txt --optimizer sgd --lr 1e4 --tokens 1M --save-every 16 --out run --overwrite"), "diverged");
    assert!(files() == old && sandbox.json("finetune --resume run")["steps"] == 2);
    assert!(sandbox.json("eval run/diverged-1")["val_loss"].is_f64());

    sandbox.notes(&format!("train {SMALL} --data text.txt --tokens 64 --out run --overwrite"));
    let left = [
        ".demo-gpt.lock",
        "checkpoint.safetensors",
        "diverged-1",
        "loss.svg",
        "metrics.jsonl",
        "settings.json",
        "summary.json",
    ];
    assert_eq!(names(&sandbox, "run"), left);
}

#[test]
fn a_replacement_that_was_killed_resumes_and_then_takes_over() {
    let (sandbox, train) = (Sandbox::new(), format!("train {SMALL} --data text.txt --threads 1"));
    let old = sandbox.json(&format!("{train} --tokens 64 --out run"));
    let mut child =
        sandbox.launch("", &format!("{train} --tokens 30k --save-every 1k --out run --overwrite"));
    let mut child = child.stderr(std::process::Stdio::null()).spawn().unwrap();
    wait_until(|| sandbox.path("run/.replacement/checkpoint.safetensors").exists());
    child.kill().and_then(|()| child.wait()).unwrap();
    assert_eq!(sandbox.json("eval run")["val_loss"], old["val_loss"]);
    let new = sandbox.json("train --resume run");
    assert!(new["tokens"] == 30_000 && sandbox.json("eval run")["val_loss"] == new["val_loss"]);
}

#[test]
fn other_peoples_files_are_not_replaced_unasked_and_an_empty_start_is() {
    let (sandbox, train) =
        (gemma().with_fixture("llama"), format!("train {SMALL} --data text.txt --tokens 64"));
    sandbox.refuses(
        &format!("{train} --tokenizer llama/folder/tokenizer.json --out gemma/folder"),
        "already holds a model",
    );
    sandbox.write("own/tokenizer.json", "mine");
    sandbox
        .refuses(&format!("{train} --tokenizer llama/folder/tokenizer.json --out own"), "(tokenizer.json)");

    sandbox.write("own/config.json", "mine");
    for flags in ["", "--overwrite"] {
        sandbox.notes(&format!("{train} --out own {flags}"));
    }
    sandbox.remove("own/checkpoint.safetensors");
    sandbox.notes(&format!("{train} --out own"));
    assert_eq!([sandbox.text("own/config.json"), sandbox.text("own/tokenizer.json")], ["mine"; 2]);
}

#[test]
fn a_model_gets_a_new_folder_unless_it_is_not_wanted() {
    let sandbox = gemma();
    for unsaved in [
        format!("{TUNE} --no-save"),
        format!("train {SMALL} --tokens 64"),
        format!("{EVALUATE} --model gemma/folder"),
    ] {
        assert!(sandbox.json(&unsaved)["folder"].is_null() && !sandbox.path("runs").exists());
    }
    for name in ["finetune-1", "finetune-2"] {
        assert!(
            sandbox.says(TUNE).ends_with(&format!("{name}\n"))
                && sandbox.path(&format!("runs/{name}/model.safetensors")).exists()
        );
    }
    sandbox.notes(&format!("train {SMALL} --data text.txt --tokens 64"));
    assert!(sandbox.path("runs/train-1/checkpoint.safetensors").exists());
}

#[test]
fn an_export_leaves_no_stale_file_and_keeps_an_edited_modelfile() {
    let sandbox = chatty().with_fixture("finetune-v1");
    sandbox.notes("export finetune-v1 --to peft --out folder");
    sandbox.write("folder/notes.md", "mine");
    sandbox.write("folder/model-00001-of-00002.safetensors", "old");
    sandbox.notes("export gemma/folder --to hf --out folder --overwrite");
    assert_eq!(
        names(&sandbox, "folder"),
        [
            "config.json",
            "generation_config.json",
            "model.safetensors",
            "notes.md",
            "tokenizer.json",
            "tokenizer_config.json"
        ]
    );

    let export = "export qwen3/folder --to gguf --out served/a.gguf";
    sandbox.notes(export);
    sandbox.remove("served/a.gguf");
    let edited = format!("# Mine\n{}PARAMETER temperature 0\n", sandbox.text("served/Modelfile"));
    sandbox.write("served/Modelfile", &edited);
    sandbox.refuses(export, "Modelfile is there already");
    sandbox.notes(&export.replace("a.gguf", "b.gguf"));
    assert_eq!(
        (sandbox.text("served/Modelfile"), names(&sandbox, "served").join(" ")),
        (edited, "Modelfile b.gguf b.gguf.Modelfile".into())
    );
}

#[cfg(unix)]
#[test]
fn a_last_checkpoint_that_cannot_be_written_is_saved_elsewhere() {
    let (sandbox, train) =
        (Sandbox::new(), format!("train {SMALL} --data text.txt --tokens 30k --save-every 10k --threads 1"));
    let unbroken = sandbox.json(&format!("{train} --out unbroken"));
    let child = sandbox
        .launch("", &format!("{train} --out run"))
        .stderr(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    wait_until(|| sandbox.path("run/settings.json").exists());
    sandbox.write("run/checkpoint.safetensors/obstacle", "");
    let error = String::from_utf8(child.wait_with_output().unwrap().stderr).unwrap();
    assert!(error.contains("the run goes on") && error.contains("--resume ./rescued-run-1"), "{error}");
    assert_eq!(sandbox.json("train --resume rescued-run-1")["val_loss"], unbroken["val_loss"]);
}

/// Makes each call of each kind fail, and kills the process at each, on a fresh copy of the old model. `found` names the
/// model that is there afterwards.
fn survives_every_fault(old: &str, new: &str, found: impl Fn(&Sandbox) -> Vec<u8>) {
    let sandbox = chatty();
    let copy = |from: &str, to: &str| {
        _ = std::fs::remove_dir_all(sandbox.path(to));
        names(&sandbox, from)
            .iter()
            .for_each(|name| sandbox.write(&format!("{to}/{name}"), sandbox.read(&format!("{from}/{name}"))));
    };
    sandbox.notes(old);
    copy("out", "old");
    let before = found(&sandbox);
    let traced = |options: &str| {
        sandbox.launch(&format!("strace -qq -o trace {options}"), new).output().unwrap().status.success()
    };
    assert!(traced("-y -e trace=%file,write,fsync,fdatasync"));
    let (after, trace) = (found(&sandbox), sandbox.text("trace"));
    assert!(before != after);

    let (mut counts, mut outcomes) = (std::collections::HashMap::new(), [0, 0]);
    for line in trace.lines() {
        let call = line.split('(').next().unwrap();
        let number = *counts.entry(call).and_modify(|count| *count += 1).or_insert(1);
        let is_on_the_folder = line.contains("\"out") || line.contains("/out");
        // A write like the one before it adds nothing.
        let changes = !["statx", "newfstatat", "statfs", "readlink", "execve"].contains(&call)
            && (call != "write" || number % 4 == 0);
        for fault in ["error=EIO", "signal=KILL"].into_iter().filter(|_| is_on_the_folder && changes) {
            copy("old", "out");
            let has_ended = traced(&format!("-e trace={call} -e inject={call}:{fault}:when={number}"));
            let model = found(&sandbox);
            assert!(model == after || (model == before && !has_ended), "{fault} at {line}");
            outcomes[usize::from(model == after)] += 1;
        }
    }
    assert!(outcomes[0] > 5 && outcomes[1] > 5, "{outcomes:?}");
}

/// What the model says, and these of its files.
fn contents(sandbox: &Sandbox, model: &str, files: &[&str]) -> Vec<u8> {
    let mut all = sandbox.says(&format!("sample {model} --tokens 6 --threads 1")).into_bytes();
    files.iter().for_each(|name| all.extend(sandbox.read(&format!("out/{name}"))));
    all
}

#[test]
#[ignore = "exhaustive, and needs strace"]
fn exhaustive_a_fault_at_any_file_operation_of_train_leaves_the_old_model_or_the_new() {
    let train = format!("train {SMALL} --data text.txt --val-tokens 16 --threads 1 --out out");
    let new =
        format!("{train} --tokens 32 --save-every 16 --tokenizer gemma/folder/tokenizer.json --overwrite");
    survives_every_fault(&format!("{train} --tokens 16"), &new, |sandbox| {
        contents(sandbox, "out", &["settings.json", "checkpoint.safetensors"])
    });
}

#[test]
#[ignore = "exhaustive, and needs strace"]
fn exhaustive_a_fault_at_any_file_operation_of_finetune_leaves_the_old_model_or_the_new() {
    let old = format!("{TUNE} --val-examples 1 --threads 1 --out out");
    let new = old.replace("gemma/folder", "qwen3/folder") + " --overwrite";
    survives_every_fault(&old, &new, |sandbox| {
        contents(sandbox, "out", &["model.safetensors", "config.json", "tokenizer.json"])
    });
}

#[test]
#[ignore = "exhaustive, and needs strace"]
fn exhaustive_a_fault_at_any_file_operation_of_export_leaves_the_old_model_or_the_new() {
    for (flags, model, files) in [
        ("hf --out out", "out", ["model.safetensors", "tokenizer.json"]),
        ("gguf --out out/a.gguf", "out/a.gguf", ["a.gguf", "Modelfile"]),
    ] {
        let [old, new] =
            ["gemma", "qwen3"].map(|family| format!("export {family}/folder --to {flags} --overwrite"));
        survives_every_fault(&old, &new, |sandbox| contents(sandbox, model, &files));
    }
}
