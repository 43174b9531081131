//! What comes out of a run, and talking with it.

use safetensors::SafeTensors;
use serde_json::{Value, json};

use crate::conversations::{TEMPLATE, chatty};
use crate::pretrained::{EVALUATE, assert_has_the_loss_of, gemma};
use crate::sandbox::*;

#[test]
fn each_family_comes_back_from_gguf_with_the_loss_of_transformers() {
    for family in ["gemma", "llama", "mistral", "qwen2", "qwen3"] {
        let sandbox = gemma().with_fixture(family);
        sandbox.notes(&format!("export {family}/folder --to gguf --type bf16 --out out/model.gguf"));
        assert_has_the_loss_of(&sandbox, family, "out/model.gguf");
    }
}

#[test]
fn gpt2_is_written_to_gguf_though_it_is_not_read_from_it() {
    let sandbox = gemma().with_fixture("gpt2");
    sandbox.notes("export gpt2/folder --to gguf --out out/model.gguf");
    assert!(sandbox.read("out/model.gguf").starts_with(b"GGUF"));
    sandbox.refuses("sample out/model.gguf", "the architecture `gpt2` is not supported");
}

#[test]
fn a_chat_run_keeps_its_tokenizer_config_and_answers_in_every_form() {
    let sandbox = chatty();
    sandbox.write("qwen3/folder/tokenizer_config.json", json!({ "padding_side": "left" }).to_string());
    sandbox
        .write("qwen3/folder/generation_config.json", json!({ "top_p": 0.9, "eos_token_id": 1 }).to_string());
    sandbox.write("qwen3/folder/tokenizer.model", "pieces");
    sandbox.write("facts.csv", "Ask,Tell\nWho?,Zoë\n");
    sandbox.notes("finetune --model qwen3/folder --data facts.csv --epochs 80 --lr 0.05 --out run");
    let result = sandbox.json("finetune --model run --val-data facts.csv --epochs 0");
    assert_eq!((&result["accuracy"], &result["accuracy_interval"][1]), (&json!(1.0), &json!(1.0)));
    sandbox.notes("export run --to hf --type f16 --out folder");
    sandbox.notes("export run --to gguf --out served/zoe.gguf");
    for folder in ["run", "folder"] {
        let read =
            |name| serde_json::from_slice::<Value>(&sandbox.read(&format!("{folder}/{name}.json"))).unwrap();
        assert_eq!(
            read("generation_config"),
            json!({ "top_p": 0.9, "bos_token_id": 0, "eos_token_id": [1, 3] })
        );
        assert_eq!(read("tokenizer_config")["padding_side"], "left");
        assert_eq!(
            [
                sandbox.text(&format!("{folder}/chat_template.jinja")),
                sandbox.text(&format!("{folder}/tokenizer.model"))
            ],
            [TEMPLATE, "pieces"]
        );
    }
    for model in ["run", "folder", "served/zoe.gguf"] {
        assert_eq!(
            String::from_utf8(sandbox.run(&format!("chat {model} --temperature 0 --prompt Who?")).stdout)
                .unwrap(),
            "Zoë\n"
        );
    }
    assert!(
        sandbox.json("sample served/zoe.gguf --temperature 0 --prompt <|turn|>user:")["token_ids"].is_array()
    );
    let modelfile = sandbox.text("served/Modelfile");
    assert!(
        modelfile.starts_with("FROM \"./zoe.gguf\"\nTEMPLATE")
            && modelfile.contains("PARAMETER stop \"<|done|>\""),
        "{modelfile}"
    );
}

#[test]
fn a_run_is_asked_and_exported_in_the_template_of_its_answers() {
    let sandbox = chatty();
    sandbox.write("facts.csv", "Ask,Tell\nWho?,Zoë\n");
    sandbox.write("text.jsonl", json!({ "text": "Some words." }).to_string());
    let tune = |flags: &str| sandbox.notes(&format!("finetune --val-examples 0 {flags}"));
    tune("--model qwen3/folder --data facts.csv --template problem --method lora --out pairs");
    tune("--model qwen3/folder --data text.jsonl --method lora --out text");
    tune("--model pairs --data text.jsonl --method lora --out both");
    for (run, has_problems) in [("pairs", true), ("text", false), ("both", true)] {
        let notes = sandbox.notes(&format!("finetune --model {run} --val-data facts.csv --epochs 0"));
        assert_eq!(notes.contains("in the paper's template"), has_problems, "{notes}");
        assert_eq!(sandbox.text(&format!("{run}/chat_template.jinja")).contains("Problem: "), has_problems);
        for to in ["hf", "peft"] {
            sandbox.notes(&format!("export {run} --to {to} --out {run}-{to}"));
            let template = sandbox.text(&format!("{run}-{to}/chat_template.jinja"));
            assert_eq!((template.contains("Problem: "), template == TEMPLATE), (has_problems, !has_problems));
        }
        sandbox.notes(&format!("export {run} --to gguf --out {run}-gguf/model.gguf"));
        assert_eq!(sandbox.text(&format!("{run}-gguf/Modelfile")).contains("Problem: "), has_problems);
    }
}

#[test]
fn adapters_have_pefts_names_and_a_failed_export_leaves_nothing() {
    let sandbox = gemma().with_fixture("finetune-v1");
    sandbox.notes("export finetune-v1 --to peft --out adapters");
    let (config, bytes): (Value, _) = (
        serde_json::from_slice(&sandbox.read("adapters/adapter_config.json")).unwrap(),
        sandbox.read("adapters/adapter_model.safetensors"),
    );
    let (tensors, rank) = (SafeTensors::deserialize(&bytes).unwrap(), config["r"].as_u64().unwrap() as usize);
    assert_eq!(
        tensors.tensor("base_model.model.model.layers.0.mlp.down_proj.lora_A.weight").unwrap().shape(),
        [rank, 18]
    );
    assert_eq!(config["lora_alpha"], rank);

    sandbox.refuses("export finetune-v1 --to peft --out adapters", "replace it with --overwrite");
    sandbox.refuses("export gemma/folder --to peft --out other", "only a run of `--method lora`");
    sandbox.refuses("export gemma/folder --to hf --type q8_0 --out other", "is for --to gguf");
    let gguf = sandbox.read("gemma/model.gguf");
    sandbox.write("nan.gguf", [&gguf[..gguf.len() - 100], &[0xFF; 100]].concat());
    for flags in ["--to gguf --out failed/model.gguf", "--to hf --out failed"] {
        sandbox.refuses(&format!("export nan.gguf {flags}"), "not finite");
        assert_eq!(sandbox.path("failed").read_dir().unwrap().count(), 0);
    }
}

#[test]
fn a_version_2_chat_run_resumes() {
    let sandbox = gemma().with_fixture("finetune-v2");
    let result = sandbox.json("finetune --resume finetune-v2 --data gemma/examples.jsonl");
    assert_eq!(result["steps"], 22);
    assert_near(&result["val_loss"], 2.877, 0.02);
    assert!(sandbox.notes(&format!("{EVALUATE} --model finetune-v2")).contains("in the chat template"));
}

#[test]
fn a_version_2_run_on_plain_text_resumes_and_keeps_its_models_template() {
    let sandbox = Sandbox::new().with_fixture("finetune-v2-text");
    let template = sandbox.text("finetune-v2-text/chat_template.jinja");
    let result = sandbox.json("finetune --resume finetune-v2-text --data finetune-v2-text/text.jsonl");
    assert_eq!(result["steps"], 12);
    assert_near(&result["val_loss"], 4.590, 0.02);
    sandbox.notes("export finetune-v2-text --to hf --out folder");
    assert_eq!(sandbox.text("folder/chat_template.jinja"), template);
}
