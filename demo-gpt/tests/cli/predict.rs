//! Using what a run has learnt: `predict`, and `chat` on several lines.

use std::io::Write;
use std::process::Stdio;

use serde_json::json;

use crate::conversations::chatty;
use crate::sandbox::*;

/// A model that answers `=1+2` to kind `x`, and `no` to `y`.
fn trained(flags: &str) -> Sandbox {
    let sandbox = chatty();
    sandbox.write("facts.csv", "item,kind,verdict\n1,x,=1+2\n2,y,no\n");
    let tune =
        "finetune --model qwen3/folder --data facts.csv --val-examples 0 --epochs 100 --lr 0.05 --out run";
    sandbox.notes(&format!("{tune} --prompt {{kind}}? --answer-field verdict {flags}"));
    sandbox
}

#[test]
fn rows_get_the_answers_of_chat_in_the_columns_and_the_system_prompt_that_were_learnt() {
    let sandbox = trained("--system Hm");
    sandbox.write("new.csv", "note;kind\n@me;y\n-5;x\n\"a\nb\";\n");
    sandbox.refuses(
        "predict run --data new.csv --out answers.csv",
        "line 4: every field of its prompt is empty",
    );
    sandbox.notes("predict run --data new.csv --out answers.csv --max-bad-rows 0.4");
    assert_eq!(sandbox.text("answers.csv"), "note,kind,verdict\n'@me,y,no\n-5,x,'=1+2\n\"a\nb\",,\n");

    sandbox.notes("predict run --data facts.csv --out answers.jsonl");
    assert_eq!(
        sandbox.lines("answers.jsonl")[0],
        json!({ "item": "1", "kind": "x", "verdict": "=1+2", "prediction": "=1+2" })
    );
    sandbox.notes("export run --to hf --out folder");
    sandbox.write("odd.csv", "question\nzz\ny?\nWhat; then\n");
    sandbox.notes("predict folder --data odd.csv --out odd.jsonl --answer-tokens 9 --weights f32");
    for line in &sandbox.lines("odd.jsonl")[..2] {
        let said = sandbox.says(&format!(
            "chat run --temperature 0 --tokens 9 --weights f32 --prompt {}",
            line["question"].as_str().unwrap()
        ));
        assert_eq!(said.trim(), line["answer"]);
    }

    sandbox.refuses("predict run --data odd.csv --out a.csv", "learnt its prompts from `kind`");
    sandbox.refuses("predict run --data new.csv --out answers.csv", "is there already");
    sandbox.refuses("predict run --data new.csv --out new.csv --overwrite", "is the file to read");
    sandbox.refuses("predict run --data new.csv --out a.xlsx", "must end in .csv");
    sandbox.write("uneven.jsonl", "{\"kind\": \"x\"}\n{\"kind\": \"y\", \"more\": 1}\n");
    sandbox.refuses("predict run --data uneven.jsonl --out a.csv", "line 2: it has the field `more`");
}

#[cfg(unix)]
#[test]
fn a_stopped_prediction_keeps_its_rows_and_goes_on() {
    let sandbox = trained("");
    let rows = |name: &str| {
        (0..1500).fold("note,kind\n".to_owned(), |text, row| {
            format!("{text}={name}{row},{}\n", ["x", "y"][row % 2])
        })
    };
    sandbox.write("new.csv", rows("a"));
    sandbox.write("other.csv", rows("b"));
    sandbox.notes("predict run --data new.csv --out whole.csv");
    sandbox.write("out.csv", "old");
    let mut child =
        sandbox.launch("", "predict run --data new.csv --out out.csv --overwrite").spawn().unwrap();
    wait_until(|| sandbox.path("out.partial.csv").metadata().is_ok_and(|file| file.len() > 0));
    child.kill().and_then(|()| child.wait()).unwrap();
    assert!(
        sandbox.text("out.csv") == "old"
            && sandbox.text("whole.csv").starts_with(&sandbox.text("out.partial.csv"))
    );
    sandbox.refuses("predict run --data other.csv --out out.csv --resume", "holds the answers to other rows");
    sandbox.notes("predict run --data new.csv --out out.csv --resume");
    assert!(
        sandbox.text("out.csv") == sandbox.text("whole.csv") && !sandbox.path("out.partial.csv").exists()
    );
}

#[test]
fn turns_stand_alone_for_a_model_that_learnt_single_problems() {
    let sandbox = trained("--template problem");
    sandbox.notes("export run --to gguf --type bf16 --out model.gguf");
    for model in ["run", "model.gguf"] {
        let mut chat = sandbox.launch("", &format!("chat {model} --temperature 0"));
        let mut child =
            chat.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(b"x?\ny?\n\ny?\nx?\n").unwrap();
        assert_eq!(child.wait_with_output().unwrap().stdout, b"=1+2\nno\nno\n=1+2\n");
    }
}
