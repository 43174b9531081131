//! The models that `finetune` starts from.

use safetensors::SafeTensors;
use serde_json::{Value, json};

use crate::sandbox::*;

pub const EVALUATE: &str = "finetune --val-data gemma/examples.jsonl --epochs 0 --accuracy-examples 0";
const SHARDS: [&str; 2] =
    ["gemma/folder/model-00001-of-00002.safetensors", "gemma/folder/model-00002-of-00002.safetensors"];

/// `gemma/test.jsonl` asks what `gemma/examples.jsonl` does, in other words.
pub fn gemma() -> Sandbox {
    let sandbox = Sandbox::new().with_fixture("gemma");
    sandbox.write("gemma/test.jsonl", sandbox.text("gemma/examples.jsonl").replace("What is", "And"));
    sandbox
}

#[track_caller]
pub fn assert_has_the_loss_of_transformers(sandbox: &Sandbox, model: &str) {
    assert_has_the_loss_of(sandbox, "gemma", model);
}

#[track_caller]
pub fn assert_has_the_loss_of(sandbox: &Sandbox, family: &str, model: &str) {
    let vectors = sandbox.read(&format!("{family}/vectors.safetensors"));
    let vectors = SafeTensors::deserialize(&vectors).unwrap();
    let [loss, tokens]: [f64; 2] = bytemuck::pod_read_unaligned(vectors.tensor("loss").unwrap().data());
    let result = sandbox.json(&format!("{EVALUATE} --weights f32 --model {model}"));
    assert_near(&result["val_loss"], loss, 1e-5);
    assert_eq!((result["val_tokens"].as_f64(), &result["steps"]), (Some(tokens), &json!(0)));
}

fn config(sandbox: &Sandbox) -> Value {
    serde_json::from_slice(&sandbox.read("gemma/folder/config.json")).unwrap()
}

#[test]
fn a_sharded_folder_a_gguf_file_and_its_export_have_the_loss_of_transformers() {
    let sandbox = gemma();
    sandbox.notes(&format!("{EVALUATE} --model gemma/model.gguf --out exported"));
    for model in ["gemma/folder", "gemma/model.gguf", "exported"] {
        assert_has_the_loss_of_transformers(&sandbox, model);
    }
}

#[test]
fn the_text_tower_of_a_model_that_also_sees_is_found() {
    let sandbox = gemma();
    let shards = SHARDS.map(|shard| sandbox.read(shard));
    sandbox.write(
        "tower/config.json",
        json!({ "model_type": "gemma3", "text_config": config(&sandbox) }).to_string(),
    );
    sandbox.write("tower/tokenizer.json", sandbox.read("gemma/folder/tokenizer.json"));
    for prefix in ["language_model.model.", "model.language_model."] {
        let tensors = shards.iter().flat_map(|shard| SafeTensors::deserialize(shard).unwrap().tensors());
        let renamed = tensors.map(|(name, tensor)| (name.replacen("model.", prefix, 1), tensor));
        sandbox.write("tower/model.safetensors", safetensors::serialize(renamed, None).unwrap());
        assert_has_the_loss_of_transformers(&sandbox, "tower");
    }
}

#[test]
fn a_config_that_is_not_supported_or_does_not_fit_is_named() {
    let sandbox = gemma();
    let original = config(&sandbox);
    let cases = [
        ("model_type", json!("falcon"), "the architecture `falcon` is not supported"),
        ("final_logit_softcapping", json!(30.0), "`final_logit_softcapping` is 30.0"),
        ("hidden_size", json!(24), "`model.embed_tokens.weight` has the shape"),
        ("hidden_size", json!("wide"), "`hidden_size` is \"wide\""),
        ("num_key_value_heads", json!(3), "cannot share"),
        ("num_hidden_layers", json!(7), "`layer_types`"),
        ("rope_scaling", json!({ "rope_type": "yarn" }), "`yarn`"),
        ("rope_scaling", json!({ "factor": 8 }), "without the `rope_type`"),
    ];
    for (key, value, cause) in cases {
        let mut changed = original.clone();
        changed[key] = value;
        sandbox.write("gemma/folder/config.json", changed.to_string());
        sandbox.refuses(&format!("{EVALUATE} --model gemma/folder"), cause);
    }
}

#[test]
fn a_missing_or_damaged_file_is_named() {
    let sandbox = gemma();
    let refuses = |model: &str, cause| sandbox.refuses(&format!("{EVALUATE} --model {model}"), cause);
    refuses("nowhere", "cannot use nowhere as a model");
    refuses("gemma", "it has no config.json");
    refuses(SHARDS[0], "give the folder itself");
    let [first, second] = SHARDS.map(|shard| sandbox.read(shard));
    sandbox.write(SHARDS[1], &second[..second.len() - 1]);
    refuses("gemma/folder", "00002.safetensors: it is truncated");
    sandbox.write(SHARDS[1], "version https://git-lfs.github.com/spec/v1\n");
    refuses("gemma/folder", "Git LFS");
    sandbox.write(SHARDS[1], first);
    refuses("gemma/folder", "two of its files have the tensor `model.");

    let gguf = sandbox.read("gemma/model.gguf");
    for len in [0, 3, 20, 3000, gguf.len() - 100] {
        sandbox.write("cut.gguf", &gguf[..len]);
        refuses("cut.gguf", "truncated");
    }
    let place = gguf.windows(6).position(|name| name == b"gemma3").unwrap();
    sandbox.write("other.gguf", [&gguf[..place], b"falcon", &gguf[place + 6..]].concat());
    refuses("other.gguf", "the architecture `falcon` is not supported");
    sandbox.write("nan.gguf", [&gguf[..gguf.len() - 100], &[0xFF; 100]].concat());
    sandbox.fails(&format!("{EVALUATE} --model nan.gguf"), "a weight is not finite in `output_norm.weight`");
}
