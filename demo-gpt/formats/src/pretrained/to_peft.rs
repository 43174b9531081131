//! A LoRA run's adapters, as PEFT loads them.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result};
use gpt_engine::model::{ModelConfig, Projections};
use serde_json::json;

use super::source::{WeightSource, transposed};
use crate::atomic::write_atomically;
use crate::tensors::{Encoding, safetensors};

/// `source` has the adapters unmerged, and `base` names the model that they belong to.
pub fn write_peft(
    folder: &Path,
    config: &ModelConfig,
    source: &dyn WeightSource,
    encoding: Encoding,
    base: &str,
) -> Result<()> {
    let (rank, specs) =
        (config.lora_rank.context("only a run of `--method lora` has adapters")?, config.weights()?);
    let (mut listed, mut modules, mut bytes) = (Vec::new(), BTreeSet::new(), Vec::new());
    for (spec, [first, second]) in specs.iter().filter_map(|spec| Some((spec, spec.adapter?))) {
        let module = spec.name.trim_end_matches(".weight");
        modules.extend(module.rsplit('.').next());
        for (letter, axes) in [('A', [rank, spec.inputs()]), ('B', [spec.outputs.len(), rank])] {
            listed.push((
                format!("base_model.model.{module}.lora_{letter}.weight"),
                safetensors::dtype(encoding),
                axes.into(),
            ));
        }
        encoding.encode(&transposed(&source.read_whole(first, &specs[first])?, rank), &mut bytes)?;
        encoding.encode(&source.read_whole(second, &specs[second])?, &mut bytes)?;
    }
    write_atomically(&folder.join("adapter_model.safetensors"), |file| {
        safetensors::write_header(file, ("format", "pt".into()), listed.into_iter())?;
        Ok(file.write_all(&bytes)?)
    })?;
    // PEFT scales by alpha over the rank, and we do not scale.
    let json = json!({
        "peft_type": "LORA", "task_type": "CAUSAL_LM", "base_model_name_or_path": base, "target_modules": modules,
        "r": rank, "lora_alpha": rank, "lora_dropout": 0.0, "bias": "none",
        "fan_in_fan_out": config.design.projections != Projections::Separate,
    });
    write_atomically(&folder.join("adapter_config.json"), |file| Ok(writeln!(file, "{json:#}")?))
}
