use std::io::Write;

use serde_json::{Value, json};

use crate::pretrained::{EVALUATE, gemma};
use crate::sandbox::*;

const TUNE: &str = "finetune --model gemma/folder --data gemma/examples.jsonl --val-data gemma/test.jsonl --answer-tokens 24";

#[test]
fn the_papers_four_methods_learn_and_export_what_they_learnt() {
    let sandbox = gemma();
    let methods = [
        ("--lr 0.03", 24),
        ("--method lora --rank 4 --lr 0.01", 24),
        ("--optimizer adam --weights f32 --lr 0.01", 24),
        ("--optimizer adam --weights f32 --batch-size 5 --lr 0.03", 5),
    ];
    for (method, steps) in methods {
        let result =
            sandbox.json(&format!("{TUNE} {method} --epochs 2 --accuracy-examples 1 --out run --overwrite"));
        let [before, after] = ["val_loss_before", "val_loss"].map(|key| result[key].as_f64().unwrap());
        assert!(after < before - 0.5 && result["steps"] == steps, "{method}: {result}");
        let evaluate = format!("{} --model run", EVALUATE.replace("examples.jsonl", "test.jsonl"));
        let from_checkpoint = sandbox.json(&evaluate);
        std::fs::remove_file(sandbox.path("run/checkpoint.safetensors")).unwrap();
        assert_eq!(sandbox.json(&evaluate)["val_loss"], from_checkpoint["val_loss"]);
        // Merged or f32 weights are rounded to bf16 here.
        assert_near(&from_checkpoint["val_loss"], after, 0.02);
    }
}

#[test]
fn answers_that_were_learnt_by_heart_are_marked_correct() {
    let sandbox = gemma();
    sandbox.notes(&format!(
        "{TUNE} --pick first --examples 1 --val-examples 0 --epochs 150 --lr 0.03 --out run"
    ));
    let result = sandbox.json(
        "finetune --model run --val-data gemma/examples.jsonl --epochs 0 --pick first --val-examples 2",
    );
    assert_eq!((&result["accuracy"], &result["accuracy_examples"]), (&json!(0.5), &json!(2)));
    assert_eq!(result["sample"], "<bos>Problem: What is 0 plus 0?\nSolution: It is 0 €.\n#### 0");
    let mut sample = sandbox.launch("", "sample run --temperature 0 --json --prompt");
    let sample = last_json(&sample.arg("Problem: What is 0 plus 0?\nSolution: ").output().unwrap());
    assert!(sample["text"].as_str().unwrap().ends_with("It is 0 €.\n#### 0"));
}

#[test]
fn a_run_of_train_can_be_fine_tuned() {
    let sandbox = gemma();
    sandbox.notes(&format!("train {SMALL} --data text.txt --tokens 4096 --out base"));
    let tune = "finetune --model base --data gemma/examples.jsonl --epochs 3 --lr 0.01 --pick first";
    sandbox.refuses(tune, "it is longer than 16 tokens: the model's context is no longer");
    for method in ["full", "lora"] {
        let result =
            sandbox.json(&format!("{tune} --context 99 --method {method} --weights f32 --out {method}"));
        assert!(result["val_loss"].as_f64() < result["val_loss_before"].as_f64());
        assert_eq!([&result["examples"], &result["val_examples"]], [11, 1]);
        let again = sandbox.json(&format!(
            "{EVALUATE} --model {method} --weights f32 --val-examples 1 --pick first --context 99"
        ));
        assert_near(&again["val_loss"], result["val_loss"].as_f64().unwrap(), 1e-4);
    }
    sandbox.refuses("finetune --resume base", "is a run of `train`");
    sandbox.refuses("train --resume lora", "is a run of `finetune`");
}

#[test]
fn examples_read_the_same_in_every_form() {
    let sandbox = gemma();
    let lines = sandbox.text("gemma/examples.jsonl");
    let renamed =
        |prompt: &str, answer: &str| lines.replace("question", prompt).replace("answer", answer).into_bytes();
    let array: Vec<Value> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let windows = format!("\u{feff}{}", lines.replace("}\n", "}\r\n\r\n"));
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(lines.as_bytes()).unwrap();
    let forms = [
        (renamed("problem", "solution"), ""),
        (renamed("prompt", "completion"), ""),
        (renamed("in", "out"), "--prompt-field in --answer-field out"),
        (serde_json::to_vec_pretty(&array).unwrap(), ""),
        (windows.encode_utf16().flat_map(u16::to_le_bytes).collect(), ""),
        (encoding_rs::WINDOWS_1252.encode(&lines).0.into(), "--encoding windows-1252"),
        (gzip.finish().unwrap(), ""),
    ];
    let loss = |flags: &str| {
        sandbox.json(&format!(
            "finetune --model gemma/folder --epochs 0 --val-examples 3 --accuracy-examples 0 {flags}"
        ))["val_loss"]
            .clone()
    };
    let expected = loss("--val-data gemma/examples.jsonl");
    for (bytes, flags) in forms {
        sandbox.write("form", bytes);
        assert_eq!(loss(&format!("--val-data form {flags}")), expected);
    }
}

#[test]
fn over_long_examples_are_counted_and_half_lives_count_real_tokens() {
    let sandbox = gemma();
    let long = json!({ "question": "why? ".repeat(100), "answer": 7 });
    sandbox.write("mixed.jsonl", format!("{long}\n{}", sandbox.text("gemma/examples.jsonl")));
    let tune = "finetune --model gemma/folder --data mixed.jsonl --examples 3 --val-examples 0 --pick first";
    sandbox
        .refuses(tune, "1 of 3 rows cannot be used: mend them, or leave them out with --max-bad-rows 0.34");
    let tune = &format!("{tune} --max-bad-rows 0.34");
    assert!(sandbox.notes(tune).contains("1 of 3 rows left out: "));
    let result = sandbox.json(&format!("{tune} --out run"));
    assert_eq!([&result["too_long"], &result["examples"], &result["steps"]], [1, 2, 2]);
    let stored: Value = serde_json::from_slice(&sandbox.read("run/settings.json")).unwrap();
    let half_life = &stored["settings"]["optimizer"]["second_moment"]["half_life"];
    assert_eq!(half_life.as_f64(), Some(216.0 * result["tokens"].as_f64().unwrap() / 2.0));
}

#[test]
fn the_papers_defaults_are_a_flag_away_and_a_warm_up_can_be_set() {
    let sandbox = gemma();
    let rates = |flags: &str| -> Vec<f64> {
        sandbox.notes(&format!("{TUNE} --val-examples 0 --out run --overwrite {flags}"));
        let rate = |line: &str| serde_json::from_str::<Value>(line).unwrap()["lr"].as_f64();
        sandbox.text("run/metrics.jsonl").lines().filter_map(rate).collect()
    };
    for (flags, rate) in
        [("--defaults paper", 1e-4), ("--schedule constant", 1e-4), ("--defaults paper --method lora", 2e-4)]
    {
        assert_eq!(rates(flags), [rate; 12], "{flags}");
    }
    let tuned = rates("");
    assert!(tuned[1] > 8e-4 && tuned[11] < 0.1 * tuned[1], "{tuned:?}");
    let warmed = rates("--schedule constant --lr 0.01 --warmup 0.5");
    assert!(
        warmed[..6].is_sorted() && (0.002..0.005).contains(&warmed[2]) && warmed[7..] == [0.01; 5],
        "{warmed:?}"
    );
    sandbox.refuses(&format!("{TUNE} --warmup 100"), "--warmup is a share of the run");
}

/// The folder `even` holds the model with this for every weight.
fn with_every_weight(value: f32) -> Sandbox {
    let sandbox = gemma();
    sandbox.notes("export gemma/folder --to hf --type f32 --out even");
    let mut bytes = sandbox.read("even/model.safetensors");
    let start = 8 + u64::from_le_bytes(bytes[..8].try_into().unwrap()) as usize;
    bytes[start..].chunks_mut(4).for_each(|weight| weight.copy_from_slice(&value.to_le_bytes()));
    sandbox.write("even/model.safetensors", bytes);
    sandbox
}

const TUNE_EVEN: &str =
    "finetune --model even --data gemma/examples.jsonl --examples 1 --accuracy-examples 0";

#[test]
fn adams_default_rates_follow_the_size_of_the_weights() {
    for (size, rates) in [(0.04, [9e-4, 4e-5, 1e-3]), (-0.36, [9e-4, 4e-4, 3e-3]), (0.0, [9e-4, 1e-6, 2e-4])]
    {
        let sandbox = with_every_weight(size);
        for (method, rate) in ["", "--optimizer adam", "--method lora"].into_iter().zip(rates) {
            assert_near(&sandbox.json(&format!("{TUNE_EVEN} {method}"))["lr"], rate, 1e-12);
        }
    }
}

#[test]
fn leaving_out_the_loss_before_changes_nothing_else() {
    let sandbox = gemma();
    let tune = |flags: &str| sandbox.json(&format!("{TUNE} --examples 3 --accuracy-examples 0 {flags}"));
    let (with, without) = (tune(""), tune("--no-loss-before"));
    assert!(without["val_loss_before"].is_null());
    assert!(["val_loss", "train_loss"].iter().all(|key| with[key].is_number() && with[key] == without[key]));
    assert_eq!(tune("--epochs 0 --no-loss-before")["val_loss"], with["val_loss_before"]);
    for flags in ["", "--no-loss-before", "--val-examples 0"] {
        with_every_weight(1e38).fails(&format!("{TUNE_EVEN} {flags}"), "its file is damaged");
    }
}

#[test]
fn bad_examples_and_flags_are_refused() {
    let sandbox = gemma();
    let files = [
        ("", "--data holds no examples"),
        ("\n{\"input\":\"a\"}", "line 2: it is not clear which fields are a prompt and its answer"),
        ("{\"question\":\"a\",\"answer\":null}", "line 1: the field `answer` is empty"),
        ("[{\"question\":\"a\",\"answer\":\"b\"}, 3]", "row 2: it is not a JSON object"),
        ("[{", "it is not a valid JSON array"),
    ];
    for (contents, cause) in files {
        sandbox.write("bad.jsonl", contents);
        sandbox.refuses("finetune --model gemma/folder --data bad.jsonl", cause);
    }
    let flags = [
        ("--rank 4", "--rank needs --method lora"),
        ("--method lora --rank 0", "--rank must be"),
        ("--val-data gemma/examples.jsonl", "none is left to train on"),
        ("--examples 0", "--examples must be"),
        ("--batch-size 4 --micro-batch-size 2", "can only be 1"),
        ("--weights f32 --rounding nearest", "--rounding needs"),
        ("--out gemma/folder --overwrite", "holds the model to start from"),
    ];
    flags.iter().for_each(|(flags, cause)| sandbox.refuses(&format!("{TUNE} {flags}"), cause));
    sandbox.refuses("finetune", "needs --model");
    sandbox.refuses("finetune --model gemma/folder", "needs --data");
    sandbox
        .refuses(&format!("{EVALUATE} --model gemma/model.gguf --out gemma/folder"), "already holds a model");
}

#[test]
fn a_killed_run_resumes_to_the_same_bits_without_the_original_model() {
    for method in ["full", "lora"] {
        let sandbox = gemma();
        let tune = format!("{TUNE} --method {method} --epochs 20 --accuracy-examples 0 --save-every 700");
        let unbroken = sandbox.json(&format!("{tune} --out unbroken"));
        let mut child = sandbox
            .launch("", &format!("{tune} --out killed"))
            .stderr(std::process::Stdio::null())
            .spawn()
            .unwrap();
        wait_until(|| sandbox.path("killed/checkpoint.safetensors").exists());
        child.kill().and_then(|()| child.wait()).unwrap();
        std::fs::remove_dir_all(sandbox.path("gemma/folder")).unwrap();

        let resumed = sandbox.json("finetune --resume killed");
        assert!(sandbox.read("killed/model.safetensors") == sandbox.read("unbroken/model.safetensors"));
        assert!(["val_loss_before", "val_loss", "steps"].iter().all(|key| resumed[key] == unbroken[key]));
        sandbox.write("gemma/examples.jsonl", sandbox.text("gemma/examples.jsonl").replace("is 3", "is 4"));
        sandbox.refuses("finetune --resume killed", "has changed since the run began");
    }
}

/// The fixture is LoRA under Adafactor, at step 32, so its state holds the floor of each factor that began at zero.
#[test]
fn a_version_3_run_resumes_to_the_loss_of_an_unbroken_one() {
    let sandbox = gemma().with_fixture("finetune-v3").with_fixture("outputs-v1");
    let result = sandbox.json("finetune --resume finetune-v3 --data gemma/examples.jsonl --answer-tokens 4");
    assert_eq!(result["steps"], 88);
    assert_near(&result["val_loss"], 3.417, 0.02);
    let [old, new] = ["outputs-v1", "finetune-v3"].map(|folder| {
        [
            sandbox.object(&format!("{folder}/summary.json")),
            sandbox.object(&format!("{folder}/predictions.jsonl")),
        ]
    });
    for (old, new) in old.iter().zip(&new) {
        assert!(old.as_object().unwrap().keys().all(|key| new.get(key).is_some()), "{new}");
    }
}

#[test]
fn a_version_1_lora_run_resumes() {
    let sandbox = gemma().with_fixture("finetune-v1");
    let result = sandbox.json("finetune --resume finetune-v1 --data gemma/examples.jsonl --answer-tokens 1");
    assert_eq!(result["steps"], 88);
    assert_near(&result["val_loss_before"], 6.77146, 1e-4);
    assert_near(&result["val_loss"], 4.698, 0.02);
}

#[test]
fn only_narrow_weights_approximate_and_a_profile_changes_nothing() {
    let sandbox = gemma();
    let run = |flags: &str| {
        let notes = sandbox
            .notes(&format!("{TUNE} --examples 3 --accuracy-examples 0 {flags} --out run --overwrite"));
        let approximates = sandbox.object("run/settings.json")["settings"]["approximates"].clone();
        (approximates, sandbox.tensor_bytes("run/checkpoint.safetensors"), notes)
    };
    let (usual, profiled, exact) = (run(""), run("--profile"), run("--exact"));
    assert!(usual.0 == true && exact.0 == false && usual.1 != exact.1 && usual.1 == profiled.1);
    assert!(["forward matmuls", "streamed LM head", "GB/s"].iter().all(|part| profiled.2.contains(part)));
    assert!(run("--weights f32").0 == false && run("--defaults paper").0 == false);
    sandbox.refuses("finetune --resume run --exact", "it takes no --exact");
}
