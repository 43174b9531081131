//! Each family's files, and the ways in which people's copies differ from them.

use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};
use serde_json::{Value, json};

use crate::pretrained::{EVALUATE, assert_has_the_loss_of, gemma};
use crate::sandbox::*;

fn change_config(sandbox: &Sandbox, family: &str, change: impl FnOnce(&mut Value)) {
    let name = format!("{family}/folder/config.json");
    let mut config = serde_json::from_slice(&sandbox.read(&name)).unwrap();
    change(&mut config);
    sandbox.write(&name, config.to_string());
}

fn change_tensors(sandbox: &Sandbox, family: &str, change: impl FnOnce(&mut Vec<(String, TensorView<'_>)>)) {
    let name = format!("{family}/folder/model.safetensors");
    let bytes = sandbox.read(&name);
    let mut tensors = SafeTensors::deserialize(&bytes).unwrap().tensors();
    change(&mut tensors);
    sandbox.write(&name, safetensors::serialize(tensors, None).unwrap());
}

fn text(text: &str) -> Vec<u8> {
    [&(text.len() as u64).to_le_bytes(), text.as_bytes()].concat()
}

fn number(value: f32) -> Vec<u8> {
    [6_u32.to_le_bytes(), value.to_le_bytes()].concat()
}

fn list(kind: u32, items: &[Vec<u8>]) -> Vec<u8> {
    [&9_u32.to_le_bytes()[..], &kind.to_le_bytes(), &(items.len() as u64).to_le_bytes(), &items.concat()]
        .concat()
}

/// Writes `changed.gguf`: the family's file with more keys, and one more that keeps its tensors aligned.
fn add_keys(sandbox: &Sandbox, family: &str, keys: &[(&str, Vec<u8>)]) {
    let file = sandbox.read(&format!("{family}/model.gguf"));
    let mut added: Vec<u8> =
        keys.iter().flat_map(|(key, value)| [text(key), value.clone()].concat()).collect();
    added.extend([text(&"x".repeat(48 - added.len() % 32 + 32)), number(0.0)].concat());
    let count = u64::from_le_bytes(file[16..24].try_into().unwrap()) + keys.len() as u64 + 1;
    sandbox.write("changed.gguf", [&file[..16], &count.to_le_bytes(), &added, &file[24..]].concat());
}

#[test]
fn each_family_has_the_loss_of_transformers_learns_and_is_written_back() {
    for (place, family) in ["llama", "mistral", "qwen2", "qwen3", "gpt2"].into_iter().enumerate() {
        let sandbox = gemma().with_fixture(family);
        let model = format!("{family}/{}", if family == "gpt2" { "folder" } else { "model.gguf" });
        sandbox.notes(&format!("{EVALUATE} --model {model} --out copy"));
        for model in [&format!("{family}/folder"), "copy"] {
            assert_has_the_loss_of(&sandbox, family, model);
        }
        let method = ["full", "lora"][place % 2];
        let data = "--data gemma/examples.jsonl --val-data gemma/test.jsonl --accuracy-examples 0";
        let result = sandbox.json(&format!(
            "finetune --model {model} {data} --method {method} --weights f32 --lr 0.02 --out run"
        ));
        let after = result["val_loss"].as_f64().unwrap();
        assert!(after < result["val_loss_before"].as_f64().unwrap() - 0.3, "{family}: {result}");
        assert_eq!(sandbox.json("finetune --resume run")["val_loss"], after);
        std::fs::remove_file(sandbox.path("run/checkpoint.safetensors")).unwrap();
        let evaluate =
            format!("{} --weights f32 --model run", EVALUATE.replace("examples.jsonl", "test.jsonl"));
        assert_near(&sandbox.json(&evaluate)["val_loss"], after, 1e-4);
    }
}

#[test]
fn old_spellings_and_old_buffers_change_nothing() {
    let sandbox = gemma().with_fixture("llama").with_fixture("gpt2");
    change_config(&sandbox, "llama", |config| {
        config["rope_scaling"] = config["rope_parameters"].take();
        config["rope_theta"] = config["rope_scaling"].as_object_mut().unwrap().remove("rope_theta").unwrap();
    });
    for (family, prefix, buffer) in [
        ("llama", "model.", "layers.0.self_attn.rotary_emb.inv_freq"),
        ("gpt2", "transformer.", "h.0.attn.bias"),
    ] {
        change_tensors(&sandbox, family, |tensors| {
            tensors.iter_mut().for_each(|(name, _)| *name = name.replacen(prefix, "", 1));
            tensors.push((buffer.into(), TensorView::new(Dtype::U8, vec![1], &[1]).unwrap()));
        });
        assert_has_the_loss_of(&sandbox, family, &format!("{family}/folder"));
    }
}

#[test]
fn the_tensors_decide_whether_a_model_is_tied() {
    let sandbox = gemma().with_fixture("qwen2").with_fixture("qwen3");
    change_config(&sandbox, "qwen3", |config| config["tie_word_embeddings"] = json!(true));
    assert_has_the_loss_of(&sandbox, "qwen3", "qwen3/folder");

    let parameters = || sandbox.json(&format!("{EVALUATE} --model qwen2/folder"))["parameters"].clone();
    let tied = parameters();
    change_tensors(&sandbox, "qwen2", |tensors| {
        let embedding = tensors.iter().find(|(name, _)| name.contains("embed_tokens")).unwrap().1.clone();
        tensors.push(("lm_head.weight".into(), embedding));
    });
    assert_eq!(parameters(), tied);
    change_tensors(&sandbox, "qwen2", |tensors| tensors.retain(|(name, _)| !name.contains("embed_tokens")));
    assert_has_the_loss_of(&sandbox, "qwen2", "qwen2/folder");
}

#[test]
fn a_key_or_a_tensor_that_would_be_ignored_is_refused_by_name() {
    let cases = [
        (
            "llama",
            "attention_bias",
            json!(false),
            "the tensor `model.layers.0.self_attn.k_proj.bias` and 7 more",
        ),
        ("llama", "num_hidden_layers", json!(1), "the tensor `model.layers.1."),
        ("llama", "hidden_act", json!("gelu"), "`hidden_act` is `gelu`"),
        ("llama", "partial_rotary_factor", json!(0.5), "`partial_rotary_factor` is 0.5"),
        ("mistral", "quantization_config", json!({ "bits": 4 }), "`quantization_config`"),
        ("qwen2", "tie_word_embeddings", json!(false), "it has no tensor `lm_head.weight`"),
        ("qwen2", "use_sliding_window", json!(false), "`layer_types` has sliding layers"),
        ("qwen3", "rope_scaling", json!({ "type": "yarn", "factor": 4 }), "`yarn`"),
        ("gpt2", "scale_attn_by_inverse_layer_idx", json!(true), "`scale_attn_by_inverse_layer_idx` is true"),
    ];
    for (family, key, value, cause) in cases {
        let sandbox = gemma().with_fixture(family);
        change_config(&sandbox, family, |config| config[key] = value);
        sandbox.refuses(&format!("{EVALUATE} --model {family}/folder"), cause);
    }
    let sandbox = gemma().with_fixture("gpt2");
    sandbox.refuses(
        &format!("{EVALUATE} --model gpt2/folder --context 129"),
        "--context must be between 1 and 128",
    );
}

#[test]
fn ollamas_keys_are_read_and_unknown_ones_refused() {
    let (sandbox, evaluate) = (gemma(), format!("{EVALUATE} --model changed.gguf"));
    let pattern = |flags: &[u8]| {
        (
            "gemma3.attention.sliding_window_pattern",
            list(7, &flags.iter().map(|&flag| vec![flag]).collect::<Vec<_>>()),
        )
    };
    let cap = ("gemma3.final_logit_softcapping", number(30.0));
    let nested = ("x.nested", list(9, &[list(0, &[vec![1]])[4..].to_vec()]));
    add_keys(
        &sandbox,
        "gemma",
        &[pattern(&[1, 1, 1, 1, 1, 0]), cap.clone(), nested, ("gemma3.rope.global.freq_base", number(1e6))],
    );
    assert_has_the_loss_of(&sandbox, "gemma", "changed.gguf");
    assert!(sandbox.notes(&evaluate).contains("note: `final_logit_softcapping` is left over"));
    let refused = [
        (cap, "`gemma3.final_logit_softcapping` is 30"),
        (pattern(&[1, 0]), "for each of the 6 layers"),
        (("gemma3.logit_scale", number(0.5)), "the key `gemma3.logit_scale` is not supported"),
        (("gemma3.rope.dimension_count", number(2.0)), "`gemma3.rope.dimension_count` is 2"),
        (("x.endless", [9_u32.to_le_bytes(), [0; 4], [255; 4], [255; 4]].concat()), "truncated or damaged"),
    ];
    for (key, cause) in refused {
        add_keys(&sandbox, "gemma", &[key]);
        sandbox.refuses(&evaluate, cause);
    }
}
