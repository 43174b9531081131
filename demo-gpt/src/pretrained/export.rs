//! The files that transformers loads a Gemma from, beside the run's own `tokenizer.json`.

use std::io::Write;
use std::path::Path;

use anyhow::Result;
use optim_core::bf16;
use rayon::prelude::*;
use serde_json::json;

use super::config;
use super::folder::{CONFIG, WEIGHTS};
use crate::device::{Device, FILL_CHUNK};
use crate::model::{Gemma, Role, WeightId, merge_adapter};
use crate::run::write_atomically;
use crate::settings::{Settings, WeightType};
use crate::tensors::safetensors;

const TOKENIZER_CONFIG: &str = "tokenizer_config.json";
pub const EXPORTED_FILES: [&str; 3] = [WEIGHTS, CONFIG, TOKENIZER_CONFIG];

/// Any adapters are merged into their matrices.
pub fn export(folder: &Path, settings: &Settings, gemma: Gemma, device: &mut dyn Device) -> Result<()> {
    write_atomically(&folder.join(WEIGHTS), |file| write_weights(file, settings, device))?;
    let dtype = match settings.weights {
        WeightType::F32 => "float32",
        WeightType::Bf16 => "bfloat16",
    };
    // The plain class takes `tokenizer.json` as it is, where Gemma's would rebuild it.
    let tokenizer = json!({
        "tokenizer_class": "PreTrainedTokenizerFast",
        "model_input_names": ["input_ids", "attention_mask"],
        "bos_token": "<bos>", "eos_token": "<eos>", "pad_token": "<pad>", "unk_token": "<unk>",
    });
    for (name, contents) in
        [(CONFIG, config::to_json(&settings.model, gemma, dtype)), (TOKENIZER_CONFIG, tokenizer)]
    {
        write_atomically(&folder.join(name), |file| Ok(writeln!(file, "{contents:#}")?))?;
    }
    Ok(())
}

fn write_weights(file: &mut dyn Write, settings: &Settings, device: &mut dyn Device) -> Result<()> {
    let (mut specs, weights) = (settings.model.weights()?, settings.weights);
    specs.retain(|spec| spec.role != Role::Adapter);
    let listed = specs.iter().map(|spec| (spec.name.clone(), weights.dtype(), spec.axes.clone()));
    safetensors::write_header(file, ("format", "pt".into()), listed)?;
    for (id, spec) in specs.iter().enumerate() {
        let Some([first, second]) = spec.adapter else {
            device.read_weights(id, &mut |bytes| Ok(file.write_all(bytes)?))?;
            continue;
        };
        let factors = [read(device, first, WeightType::F32)?, read(device, second, WeightType::F32)?];
        let mut merged = read(device, id, weights)?;
        let chunks = merged.par_chunks_mut(FILL_CHUNK).enumerate();
        chunks.for_each(|(index, chunk)| merge_adapter(spec, &factors, index * FILL_CHUNK, chunk));
        let bytes: Vec<u8> = match weights {
            WeightType::F32 => merged.iter().flat_map(|value| value.to_le_bytes()).collect(),
            WeightType::Bf16 => {
                merged.iter().flat_map(|&value| bf16::from_f32(value).to_le_bytes()).collect()
            }
        };
        file.write_all(&bytes)?;
    }
    Ok(())
}

fn read(device: &mut dyn Device, id: WeightId, weights: WeightType) -> Result<Vec<f32>> {
    let mut values = Vec::new();
    device.read_weights(id, &mut |bytes| {
        values.extend(weights.encoding().decode(bytes));
        Ok(())
    })?;
    Ok(values)
}
