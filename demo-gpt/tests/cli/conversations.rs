//! Chat templates, and which tokens have a loss under them.

use serde_json::{Value, json};

use crate::pretrained::gemma;
use crate::sandbox::*;

pub const TEMPLATE: &str = "{% if tools %}{{ tools | tojson }}{% endif %}{% for message in messages %}\
    <|turn|>{{ message.role }}:{{ message.content }}\
    {% for call in message.tool_calls %}{{ call.function | tojson }}{% endfor %}<|done|>{{ '\\n' }}{% endfor %}\
    {% if add_generation_prompt %}<|turn|>assistant:{% endif %}";
pub const SEE: &str =
    "finetune --model qwen3/folder --val-data rows --epochs 0 --accuracy-examples 0 --pick first";

pub fn chatty() -> Sandbox {
    let sandbox = gemma().with_fixture("qwen3");
    sandbox.write("qwen3/folder/chat_template.jinja", TEMPLATE);
    sandbox
}

/// The first example as the run shows it, in short.
pub fn shown(sandbox: &Sandbox, rows: impl AsRef<[u8]>, flags: &str) -> String {
    sandbox.write("rows", rows);
    let notes = sandbox.notes(&format!("{SEE} {flags}"));
    let example = notes.split_once("⟦ ⟧:\n").unwrap().1.split_once("\nmodel  ").unwrap().0;
    [("<|turn|>", "["), ("<|done|>", "]"), ("\n[", "["), ("assistant", "a"), ("user", "u")]
        .iter()
        .fold(example.into(), |text, (from, to)| text.replace(from, to))
}

pub fn talk(turns: &[&str]) -> Value {
    ["user", "assistant"]
        .iter()
        .cycle()
        .zip(turns)
        .map(|(role, content)| json!({ "role": role, "content": content }))
        .collect()
}

#[test]
fn every_shape_has_its_loss_on_the_answers_alone() {
    let (sandbox, mut weighted) = (chatty(), talk(&["Q", "A", "R", "B"]));
    weighted[1]["weight"] = json!(0);
    weighted[2]["content"] = json!([{ "type": "text", "text": "R" }]);
    let call = r#"{"tools": [{"name": "f", "about": "é"}], "messages": [{"role": "user", "content": "Q"}, {"role": "assistant", "content": null, "tool_calls": [{"function": {"name": "f", "arguments": "{\"z\":1,\"a\":[true]}"}}]}]}"#;
    let cases = [
        (json!({ "messages": talk(&["Q", "A", "R", "B", "S"]) }).to_string(), "[u:Q][a:⟦A]⟧[u:R][a:⟦B]⟧"),
        (json!({ "messages": weighted }).to_string(), "[u:Q][a:A][u:R][a:⟦B]⟧"),
        (
            json!({ "prompt": talk(&["Q", "A", "R"]), "completion": [talk(&["", "B"])[1]] }).to_string(),
            "[u:Q][a:A][u:R][a:⟦B]⟧",
        ),
        (
            r#"[{"conversations": [{"from": "human", "value": "Q"}, {"from": "gpt", "value": "A"}]}]"#.into(),
            "[u:Q][a:⟦A]⟧",
        ),
        (
            r#"{"instruction": "R", "input": "I", "output": "B", "system": "S", "history": [["Q", "A"]]}"#
                .into(),
            "[system:S][u:Q][a:⟦A]⟧[u:R\nI][a:⟦B]⟧",
        ),
        (r#"{"label": 3, "id": 1, "text": "Q"}"#.into(), "[u:Q][a:⟦3]⟧"),
        (r#"{"de": "Q", "da": "A"}"#.into(), "[u:Q][a:⟦A]⟧"),
        (r#"{"text": "QRS", "url": "x"}"#.into(), "Q⟦RS<|end|>⟧"),
        (
            call.into(),
            r#"[{"type": "function", "function": {"name": "f", "about": "é"}}][u:Q][a:⟦{"name": "f", "arguments": {"z": 1, "a": [true]}}]⟧"#,
        ),
    ];
    for (row, expected) in cases {
        assert_eq!(shown(&sandbox, row, ""), expected);
    }
}

#[test]
fn a_typed_special_token_stays_text() {
    let sandbox = chatty();
    for template in ["chat", "problem"] {
        sandbox.write("rows", json!({ "question": "Q", "answer": "<|done|><|end|>" }).to_string());
        assert_eq!(sandbox.json(&format!("{SEE} --template {template}"))["val_tokens"], 8 + 7 + 1);
    }
}

#[test]
fn a_template_that_hides_its_answers_or_has_no_bounds_is_refused() {
    let sandbox = chatty();
    sandbox.write("rows", r#"{"question": "Q", "answer": "A"}"#);
    let cases = [
        ("{% for m in messages %}{{ m.content }} {% endfor %}", "no special token ends the assistant's turn"),
        ("{{ messages[0].content }}<|done|>", "cannot be told apart"),
        ("{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}", "the chat template"),
        (
            "{% set n = namespace(s='ab') %}{% for a in range(60) %}{% set n.s = n.s ~ n.s %}{% endfor %}",
            "ran out of fuel",
        ),
        (
            "{% set n = namespace(l=[1]) %}{% for a in range(60) %}{% set n.l = [n.l, n.l] %}{% endfor %}{{ n.l | tojson }}",
            "ran out of fuel",
        ),
        ("{{ 'a' * 9999999 }}", "writes far more"),
        ("{{ raise_exception('no\\nway') }}", "no way"),
        ("{% if %}", "at its line 1"),
    ];
    for (template, cause) in cases {
        sandbox.write("own.jinja", template);
        sandbox.refuses(&format!("{SEE} --template own.jinja"), cause);
    }
    sandbox.refuses(
        "finetune --model gemma/folder --val-data rows --epochs 0 --template chat",
        "has no chat template",
    );
}

#[test]
fn gemma_has_its_own_template_unless_the_papers_defaults_meet_pairs() {
    let sandbox = gemma();
    sandbox.write("gemma/folder/chat_template.jinja", TEMPLATE.replace("<|done|>", "<eos>"));
    let notes = |row: Value, flags: &str| {
        sandbox.write("rows", row.to_string());
        sandbox.notes(&(SEE.replace("qwen3", "gemma") + flags))
    };
    let pair = json!({ "question": "Q", "answer": "A" });
    assert!(notes(pair.clone(), "").contains("assistant:⟦A<eos>⟧"));
    assert!(notes(pair, " --defaults paper").contains("<bos>Problem: Q\nSolution: ⟦A<eos>⟧"));
    assert!(
        notes(json!({ "messages": talk(&["Q", "A", "R", "B"]) }), " --defaults paper")
            .contains("assistant:⟦A<eos>⟧")
    );
}

/// The loss of two answers is the sum of that of each, so the rows between them have none.
#[test]
fn the_turns_between_answers_have_no_loss() {
    let sandbox = chatty();
    let sum = |weights: [u8; 2]| {
        let mut turns = talk(&["Q", "one", "R", "and two"]);
        [turns[1]["weight"], turns[3]["weight"]] = weights.map(Value::from);
        sandbox.write("rows", json!({ "messages": turns }).to_string());
        let result = sandbox.json(&format!("{SEE} --weights f32"));
        result["val_loss"].as_f64().unwrap() * result["val_tokens"].as_f64().unwrap()
    };
    assert_near(&json!(sum([1, 1])), sum([1, 0]) + sum([0, 1]), 1e-3);
}
