//! `--weights q8` and `--state q8`.

use safetensors::SafeTensors;
use serde_json::json;

use crate::pretrained::{EVALUATE, gemma};
use crate::sandbox::*;

/// Rows of 40 and of 160 weights, of which only the second are whole blocks.
const TRAIN: &str =
    "train --data text.txt --width 40 --head-size 10 --layers 1 --context 16 --tokens 3200 --sample-tokens 4";

#[test]
fn one_byte_learns_as_f32_does() {
    let sandbox = Sandbox::new();
    let wide = sandbox.json(TRAIN)["val_loss"].as_f64().unwrap();
    assert!(wide < 2.0);
    for flags in ["--weights q8", "--state q8", "--weights q8 --state q8 --clip 1 --batch-size 1"] {
        assert_near(&sandbox.json(&format!("{TRAIN} {flags}"))["val_loss"], wide, 0.1);
    }
    sandbox.refuses(&format!("{TRAIN} --optimizer adafactor --state q8"), "would save nothing");
}

/// The fixture is that of this run, stopped at step 100.
#[test]
fn a_stored_run_resumes_to_the_loss_of_an_unbroken_one() {
    let sandbox = Sandbox::new().with_fixture("run-v2");
    let resumed = sandbox.json("train --resume run-v2 --data text.txt");
    assert_eq!(resumed["steps"], 200);
    assert_near(
        &resumed["val_loss"],
        sandbox.json(&format!("{TRAIN} --weights q8 --state q8"))["val_loss"].as_f64().unwrap(),
        0.05,
    );
    let [blocks, wide] = ["q8", "f32"].map(|weights| {
        sandbox.json(&format!("sample run-v2 --weights {weights} --temperature 0 --tokens 8"))
    });
    assert_eq!(blocks["token_ids"], wide["token_ids"]);
}

#[test]
fn blocks_go_from_gguf_to_gguf_as_they_are() {
    let sandbox = gemma().with_fixture("llama");
    let data = "--data gemma/examples.jsonl --weights q8 --accuracy-examples 1 --answer-tokens 2";
    let tensors = |run: &str| {
        let bytes = sandbox.read(&format!("{run}/checkpoint.safetensors"));
        let file = SafeTensors::deserialize(&bytes).unwrap();
        let blocks = file
            .iter()
            .filter(|(name, tensor)| *name != "optimizer" && tensor.dtype() == safetensors::Dtype::U8);
        blocks
            .map(|(name, tensor)| (name.to_owned(), tensor.data().to_vec()))
            .collect::<std::collections::BTreeMap<_, _>>()
    };
    // A model whose rows are whole blocks, and whose trained blocks no longer have llama.cpp's scales.
    sandbox.write("wide/tokenizer.json", sandbox.read("llama/folder/tokenizer.json"));
    write_llama(&sandbox, "wide");
    let trained = sandbox.json(&format!("finetune --model wide {data} --lr 0.05 --out first"));
    assert!(trained["val_loss"].as_f64() < trained["val_loss_before"].as_f64());
    sandbox.notes("export first --to gguf --out first.gguf");
    let lora = sandbox.json(&format!(
        "finetune --model first.gguf {data} --template problem --method lora --lr 0.01 --out second"
    ));
    assert!(tensors("first").len() == 8 && tensors("first") == tensors("second"));
    assert!(lora["val_loss"].as_f64() < lora["val_loss_before"].as_f64());

    sandbox.notes("export first --to hf --out exported");
    let [blocks, folder] = ["first --weights q8", "exported --weights f32"]
        .map(|model| sandbox.json(&format!("{EVALUATE} --model {model}")));
    assert_near(&folder["val_loss"], blocks["val_loss"].as_f64().unwrap(), 0.01);
}

fn write_llama(sandbox: &Sandbox, folder: &str) {
    let mut config: serde_json::Value =
        serde_json::from_slice(&sandbox.read("llama/folder/config.json")).unwrap();
    let sizes = json!({
        "hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 4,
        "num_key_value_heads": 2, "head_dim": 8, "tie_word_embeddings": true,
    });
    sizes.as_object().unwrap().iter().for_each(|(key, value)| config[key] = value.clone());
    sandbox.write(&format!("{folder}/config.json"), config.to_string());
    let specs = gpt_formats::families::from_json(&config.to_string()).unwrap().0.weights().unwrap();
    let values: Vec<f32> = (0..specs.iter().map(|spec| spec.shape.len()).max().unwrap() + specs.len())
        .map(|index| ((index * index % 1009) as f32).sin() / 5.0)
        .collect();
    let views = specs.iter().enumerate().map(|(id, spec)| {
        let bytes = bytemuck::cast_slice(&values[id..][..spec.shape.len()]);
        (
            &spec.name,
            safetensors::tensor::TensorView::new(safetensors::Dtype::F32, spec.axes.clone(), bytes).unwrap(),
        )
    });
    sandbox.write(&format!("{folder}/model.safetensors"), safetensors::serialize(views, None).unwrap());
}

#[test]
fn the_plan_counts_both() {
    let plan = |flags: &str| {
        Sandbox::new().json(&format!("plan --model gpt3-13b --recompute --context 64 {flags}"))["optimizers"]
            .clone()
    };
    let narrow = plan("--weights q8 --state q8");
    assert_near(&narrow[0]["weights"], 13.18e9 * 34.0 / 32.0, 0.04e9);
    assert_near(&narrow[1]["optimizer_state"], 13.18e9 * 2.25, 0.1e9);
    assert_eq!(plan("--weights q8")[1]["optimizer_state"], 8 * 13_181_601_960_u64);
}

#[test]
fn a_pretrained_model_is_planned_in_blocks() {
    let sandbox = gemma();
    let result = sandbox.json("finetune --model gemma/folder --data gemma/examples.jsonl --weights q8 --accuracy-examples 0 --out run");
    let plan = sandbox.json("plan --finetune gemma/folder --weights q8 --state q8");
    let bytes = sandbox.read("run/checkpoint.safetensors");
    let stored = SafeTensors::deserialize(&bytes).unwrap();
    let weights: usize =
        stored.iter().filter(|(name, _)| *name != "optimizer").map(|(_, tensor)| tensor.data().len()).sum();
    assert_eq!(
        (&plan["methods"][0]["weights"], &plan["parameters"]),
        (&json!(weights), &result["parameters"])
    );
}
