//! Validation during a run, and the model that it keeps.

use serde_json::{Value, json};

use crate::pretrained::gemma;
use crate::sandbox::*;

fn validations(sandbox: &Sandbox, run: &str) -> Vec<(u64, f64)> {
    let score = |line: &Value| Some((line["step"].as_u64()?, line["val_loss"].as_f64()?));
    sandbox.lines(&format!("{run}/metrics.jsonl")).iter().filter_map(score).collect()
}

/// Its held-out loss falls, and then climbs.
fn overfitting() -> (Sandbox, &'static str) {
    let sandbox = gemma();
    sandbox.write("train.csv", "question,answer\na,it is one\nb,it is two\n");
    sandbox.write("test.csv", "question,answer\nc,it is 345\n");
    (
        sandbox,
        "finetune --model gemma/folder --data train.csv --val-data test.csv --epochs 60 --lr 0.03 --threads 1",
    )
}

#[test]
fn each_epoch_is_validated_and_that_changes_no_weight() {
    let (sandbox, tune) = overfitting();
    let output = sandbox.run(&format!("{tune} --out each --json"));
    assert!(String::from_utf8_lossy(&output.stderr).contains("at step 4, epoch 2\n"));
    let (result, scores) = (last_json(&output), validations(&sandbox, "each"));
    assert!(scores.iter().map(|(step, _)| *step).eq((0..=120).step_by(2)));
    assert_eq!([&result["val_loss_before"], &result["val_loss"]], [scores[0].1, scores[60].1]);
    assert_eq!(sandbox.object("each/summary.json"), result);

    sandbox.notes(&format!("{tune} --eval-every 0 --out never"));
    assert!(
        validations(&sandbox, "never").len() == 2
            && sandbox.read("each/model.safetensors") == sandbox.read("never/model.safetensors")
    );

    sandbox.notes(&format!(
        "train {SMALL} --data text.txt --tokens 50k --batch-size 8 --eval-every 20k --out text"
    ));
    assert!(
        validations(&sandbox, "text").len() == 4 && sandbox.text("text/loss.svg").contains("end of an epoch")
    );
}

#[test]
fn the_best_model_is_kept_and_patience_stops_the_run() {
    let (sandbox, tune) = overfitting();
    let result = sandbox.json(&format!("{tune} --keep best --patience 3 --out run"));
    let scores = validations(&sandbox, "run");
    let &(step, loss) = scores.iter().min_by(|one, other| one.1.total_cmp(&other.1)).unwrap();
    assert!(step > 0 && step < 100);
    assert_eq!(
        [&result["kept_step"], &result["steps"], &result["val_loss"]],
        [&json!(step), &json!(step + 6), &json!(loss)]
    );
    assert_eq!(sandbox.json("finetune --resume run")["steps"], step + 6);
    assert_eq!(validations(&sandbox, "run"), scores);

    let evaluate = || sandbox.json("finetune --model run --val-data test.csv --epochs 0");
    assert_eq!([&evaluate()["val_loss"], &evaluate()["sample"]], [&result["val_loss"], &result["sample"]]);
    ["run/checkpoint.safetensors", "run/best.safetensors"].into_iter().for_each(|name| sandbox.remove(name));
    assert_eq!(evaluate()["val_loss"], loss);
}

#[cfg(unix)]
#[test]
fn a_killed_run_keeps_the_same_best_model() {
    let (sandbox, tune) = overfitting();
    let tune = format!("{tune} --keep best --patience 40 --save-every 100");
    sandbox.notes(&format!("{tune} --out unbroken"));
    let mut child = sandbox
        .launch("", &format!("{tune} --out killed"))
        .stderr(std::process::Stdio::null())
        .spawn()
        .unwrap();
    wait_until(|| sandbox.path("killed/checkpoint.safetensors").exists());
    child.kill().and_then(|()| child.wait()).unwrap();
    sandbox.notes("finetune --resume killed");
    assert_eq!(validations(&sandbox, "killed"), validations(&sandbox, "unbroken"));
    for name in ["best.safetensors", "checkpoint.safetensors", "model.safetensors"] {
        let [killed, unbroken] =
            ["killed", "unbroken"].map(|run| sandbox.tensor_bytes(&format!("{run}/{name}")));
        assert!(killed == unbroken, "{name}");
    }
}

#[test]
fn wrong_answers_are_shown_and_kept() {
    let (sandbox, tune) = overfitting();
    let said = sandbox.says(&format!("{tune} --out run"));
    let line = &sandbox.lines("run/predictions.jsonl")[0];
    assert_eq!(
        [&line["prompt"], &line["reference"], &line["correct"]],
        [&json!("c"), &json!("it is 345"), &json!(false)]
    );
    assert!(
        said.contains(&format!(
            "wrong  c\n  wanted  it is 345\n  got     {}\n",
            line["output"].as_str().unwrap()
        )),
        "{said}"
    );
}
