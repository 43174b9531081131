//! Settings of versions 1 and 2 in today's terms: what those left to the program, with the values that it then had.

use anyhow::Result;
use gpt_formats::examples::{Pick, Sample};
use gpt_formats::options::{Rules, TextOptions};
use serde_json::{Value, from_value, json};

use super::finetuning::LearntTemplate;
use super::presets::{Defaults, Preset};

pub fn defaults(preset: Preset) -> Defaults {
    let mut defaults = preset.defaults();
    if preset == Preset::Tiny {
        defaults.optimizer.learning_rates[1] = 0.002;
    }
    defaults
}

pub fn text_options(options: TextOptions) -> TextOptions {
    TextOptions { max_bad_rows: 0.5, is_lenient: true, ..options }
}

/// A count took the first rows, and the rows that were held out without one were a sample by place.
pub fn sample(counts: [Option<u64>; 2], pick: Option<Pick>, has_val_data: bool, rules: Rules) -> Sample {
    let [examples, val_examples] = counts;
    let usual = if !has_val_data && val_examples.is_none() && rules != Rules::First {
        Pick::Random
    } else {
        Pick::First
    };
    Sample { examples, val_examples, pick: pick.unwrap_or(Pick::First), val_pick: pick.unwrap_or(usual) }
}

pub fn upgrade(settings: &mut Value) -> Result<()> {
    anyhow::ensure!(settings.is_object(), "it has no settings");
    let (old, rules) = (
        settings["finetune"].take(),
        from_value::<Option<Rules>>(settings["text"]["rules"].clone())?.unwrap_or(Rules::First),
    );
    let [text_field, encoding] = ["text_field", "encoding"]
        .map(|key| from_value(settings.get("text").map_or(Value::Null, |text| text[key].clone())));
    settings["text"] = json!(text_options(TextOptions {
        text_field: text_field?,
        encoding: encoding?,
        rules,
        ..TextOptions::default()
    }));
    settings["validation"] = json!({ "every": 0, "keep": "last" });
    if old.is_null() {
        settings["task"] = json!("pretraining");
        return Ok(());
    }
    let examples = if old["epochs"] == 0 { Some(0) } else { old["examples"].as_u64() };
    let has_val_data = settings["val_data"].as_array().is_some_and(|paths| !paths.is_empty());
    let template = match old["chat_time"].as_i64() {
        Some(time) => LearntTemplate::Chat { time },
        None if old["keeps_template"] == true => LearntTemplate::Unchanged,
        None => LearntTemplate::Problem { rounds: false },
    };
    settings["task"] = json!({ "finetuning": {
        "fields": { "prompt_field": old["prompt_field"], "answer_field": old["answer_field"] },
        "sample": sample([examples, old["val_examples"].as_u64()], from_value(old["pick"].clone())?, has_val_data, rules),
        "template": template,
        "pretrained": old["pretrained"], "accuracy_examples": old["accuracy_examples"], "epochs": old["epochs"], "room": old["room"],
    }});
    Ok(())
}
