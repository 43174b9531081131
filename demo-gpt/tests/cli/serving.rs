//! What is trained is what a server shows the model. The templates are our own, with the habits of real ones.

use serde_json::{Value, json};

use crate::conversations::{SEE, TEMPLATE, chatty, shown, talk};
use crate::pretrained::{EVALUATE, gemma};
use crate::sandbox::*;

fn with_system(turns: &[&str]) -> Value {
    let mut all = talk(turns);
    all.as_array_mut().unwrap().insert(0, json!({ "role": "system", "content": "S" }));
    json!({ "messages": all })
}

const CALL: &str = r#"{"tools": [{"name": "f"}], "messages": [{"role": "user", "content": "Q"}, {"role": "assistant", "tool_calls": [{"id": "i", "function": {"name": "f", "arguments": "{\"a\": 12345678901234567890, \"b\": 0.00001, \"c\": 1.50}"}}]}, {"role": "tool", "tool_call_id": "i", "content": "R"}, {"role": "assistant", "content": "A"}]}"#;

#[test]
fn each_answer_is_trained_after_the_prompt_that_a_server_would_show() {
    let sandbox = chatty().with_fixture("templates");
    let pair = |answer: &str| json!({ "question": "Q", "answer": answer }).to_string();
    let cases = [
        ("late-system", with_system(&["Q", "A"]).to_string(), "[S\n\nQ[⟦ A]⟧"),
        ("late-system", json!({ "messages": talk(&["Q", "A", "R", "B"]) }).to_string(), "[Q[⟦ A]⟧[R[⟦ B]⟧"),
        (
            "late-system",
            CALL.into(),
            r#"tools[{"type": "function", "function": {"name": "f"}}][Q[⟦calls{"name": "f", "arguments": {"a": 12345678901234567890, "b": 1e-05, "c": 1.5}}i]⟧result Ri⟦ A]⟧"#,
        ),
        ("open-think", pair("<think>\nT\n</think>\n\nA"), "[u:Q][a:<think>\n⟦T\n</think>\n\nA]⟧"),
        ("open-think", pair("A"), "[u:Q][a:<think>\n</think>\n\n⟦A]⟧"),
        ("empty-think", pair("A"), "[u:\u{a0}Q][a:\u{a0}<think>\n\n</think>\n\n⟦A]⟧"),
        ("empty-think", pair("<think>T</think>A"), "[u:\u{a0}Q][a:\u{a0}⟦<think>T</think>A]⟧"),
    ];
    for (template, row, expected) in cases {
        assert_eq!(shown(&sandbox, row, &format!("--template templates/{template}.jinja")), expected);
    }
    // The empty block is not scored, but the model has to learn to write it.
    sandbox.write("rows", pair("A"));
    assert!(
        sandbox
            .notes("finetune --model qwen3/folder --data rows --template templates/empty-think.jinja")
            .contains("⟦<think>\n\n</think>\n\nA")
    );

    sandbox.write("rows", with_system(&["Q", "A", "R", "B"]).to_string());
    assert_eq!(sandbox.json(&format!("{SEE} --template templates/late-system.jinja"))["val_examples"], 2);
}

#[test]
fn tool_calls_need_a_template_that_shows_them_and_one_for_tools_is_used() {
    let sandbox = chatty().with_fixture("templates");
    sandbox.write("rows", CALL);
    sandbox.write("qwen3/folder/chat_template.jinja", TEMPLATE.replace("{{ call.function | tojson }}", ""));
    sandbox.refuses(SEE, "does not show tool calls: give one that does with --template FILE");
    sandbox.write(
        "qwen3/folder/additional_chat_templates/tool_use.jinja",
        sandbox.read("templates/indented-tools.jinja"),
    );
    assert!(shown(&sandbox, CALL, "").contains("⟦<call>"));
    sandbox.notes("export qwen3/folder --to hf --out folder");
    assert!(sandbox.notes(&SEE.replace("qwen3/folder", "folder")).contains("⟦<call>"));
}

#[test]
fn a_modelfile_that_would_serve_another_prompt_is_not_written() {
    let sandbox = chatty();
    let export = |template: String| {
        sandbox.write("qwen3/folder/chat_template.jinja", template);
        sandbox.notes("export qwen3/folder --to gguf --out served/a.gguf --overwrite")
    };
    assert!(
        export(TEMPLATE.replace("tools | tojson", "tools[0].function.name"))
            .contains("Ollama will refuse tools")
    );
    assert!(!sandbox.text("served/Modelfile").contains(".Tools"));
    for (old, new) in [
        ("message.role }}", "message.role }}{{ loop.index }}"),
        ("message.content }}", "message.content | replace('x\\t', '') }}"),
    ] {
        assert!(
            export(TEMPLATE.replace(old, new)).contains("no Modelfile is written")
                && !sandbox.path("served/Modelfile").exists()
        );
    }
}

fn gguf_keys(sandbox: &Sandbox, name: &str) -> gpt_formats::tensors::gguf::Keys {
    gpt_formats::tensors::gguf::open(std::fs::File::open(sandbox.path(name)).unwrap(), name.as_ref())
        .unwrap()
        .1
}

#[test]
fn a_gguf_file_has_the_window_as_its_context_and_an_added_token_as_it_was_typed() {
    let sandbox = gemma().with_fixture("mistral");
    let mut tokenizer = sandbox.object("mistral/folder/tokenizer.json");
    let vocabulary = tokenizer["model"]["vocab"].as_object_mut().unwrap();
    let id = vocabulary.remove("<|turn|>").unwrap();
    vocabulary.insert("[SEC]".into(), id.clone());
    tokenizer["added_tokens"][2] = json!({ "id": id, "content": "[SEC]", "special": false, "normalized": true, "single_word": false, "lstrip": false, "rstrip": false });
    sandbox.write("mistral/folder/tokenizer.json", tokenizer.to_string());
    sandbox.notes("export mistral/folder --to gguf --out a.gguf");
    let keys = gguf_keys(&sandbox, "a.gguf");
    assert_eq!(
        (keys.number("llama.context_length"), keys.texts("tokenizer.ggml.tokens").unwrap().get(2)),
        (Some(7.0), Some("[SEC]"))
    );
}

#[test]
fn a_space_follows_a_special_token_where_transformers_puts_one_and_gguf_agrees_or_is_refused() {
    let sandbox = gemma().with_fixture("mistral");
    let mut config = sandbox.object("mistral/folder/config.json");
    config["model_type"] = json!("llama");
    sandbox.write("mistral/folder/config.json", config.to_string());
    sandbox.write("mistral/folder/chat_template.jinja", TEMPLATE);
    let loss = |model: &str| {
        sandbox.json(&format!("{EVALUATE} --val-examples 1 --weights f32 --model {model}"))["val_loss"]
            .as_f64()
            .unwrap()
    };
    let losses = [true, false].map(|legacy| {
        sandbox.write(
            "mistral/folder/tokenizer_config.json",
            json!({ "tokenizer_class": "LlamaTokenizer", "legacy": legacy }).to_string(),
        );
        sandbox.notes("export mistral/folder --to gguf --type bf16 --out a.gguf --overwrite");
        assert_eq!(
            gguf_keys(&sandbox, "a.gguf").number("tokenizer.ggml.add_space_prefix"),
            Some(legacy.into())
        );
        assert_near(&json!(loss("a.gguf")), loss("mistral/folder"), 1e-5);
        loss("a.gguf")
    });
    assert!(losses[0] != losses[1]);

    let sandbox = chatty();
    let mut tokenizer = sandbox.object("qwen3/folder/tokenizer.json");
    tokenizer["normalizer"] = json!({ "type": "Lowercase" });
    sandbox.write("qwen3/folder/tokenizer.json", tokenizer.to_string());
    sandbox.refuses("export qwen3/folder --to gguf --out a.gguf", "GGUF cannot hold this tokenizer");
    assert!(!sandbox.path("a.gguf").exists());
}

#[test]
fn other_names_of_known_pre_tokenizers_are_read() {
    let sandbox = gemma().with_fixture("qwen2");
    let (file, string) = (sandbox.read("qwen2/model.gguf"), |text: &str| {
        [&(text.len() as u64).to_le_bytes(), text.as_bytes()].concat()
    });
    let key = [string("tokenizer.ggml.pre"), 8_u32.to_le_bytes().into(), string("qwen2")].concat();
    let place = file.windows(key.len()).position(|bytes| bytes == key).unwrap();
    for name in ["pixtral", "falcon3", "dbrx", "smaug-bpe"] {
        let changed =
            [&file[..place + key.len() - 13], &string(name), &file[place + key.len()..], &[0; 64]].concat();
        sandbox.write("a.gguf", changed);
        let files = gpt_formats::tokenizer::TokenizerFiles::of_gguf(&gguf_keys(&sandbox, "a.gguf")).unwrap();
        assert_eq!(files.json.contains("{1,3}"), name != "pixtral");
    }
}
