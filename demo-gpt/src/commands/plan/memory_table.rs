//! What a model needs in memory under each optimizer, with and without gradient accumulation.

use std::fmt;

use anyhow::Result;
use clap::ValueEnum;
use gpt_engine::choice::DeviceChoice;
use gpt_engine::model::WeightType;
use gpt_formats::units::{Bytes, Count};
use serde::Serialize;

use crate::inputs::default_tokenizer;
use crate::memory::Estimate;
use crate::settings::{
    BatchSchedule, ModelFlags, OptimizerKind, Settings, StateKind, TrainFlags, flag_value,
};

#[derive(Serialize)]
struct Row {
    optimizer: OptimizerKind,
    #[serde(flatten)]
    parts: Estimate,
    total: u64,
    total_with_accumulation: u64,
}

#[derive(Serialize)]
pub struct Table {
    parameters: u64,
    weights: WeightType,
    batch_size: u64,
    context: usize,
    recompute: bool,
    optimizers: Vec<Row>,
}

impl Table {
    pub fn new(flags: &ModelFlags, batch_size: u64, state: StateKind) -> Result<Self> {
        let model = flags.config(0)?;
        let tokenizer = default_tokenizer(&[], flags.model.unwrap_or_default().defaults().model.vocabulary)?;
        let settings = |optimizer| {
            let mut flags = TrainFlags { model: flags.clone(), ..TrainFlags::default() };
            flags.optimizer.optimizer = Some(optimizer);
            let mut settings = Settings::from_flags(&flags, model, tokenizer.clone(), 1)?;
            settings.optimizer.state = state;
            anyhow::Ok(Settings { batch_size: BatchSchedule::fixed(batch_size), ..settings })
        };
        let row = |&optimizer: &OptimizerKind| {
            let fused = settings(optimizer)?;
            let accumulating = Settings {
                batch_size: BatchSchedule::fixed(2 * batch_size),
                micro_batch_size: Some(batch_size),
                ..fused.clone()
            };
            let parts = Estimate::of(&fused, DeviceChoice::Cpu, 0, false)?;
            Ok(Row {
                optimizer,
                parts,
                total: parts.total(),
                total_with_accumulation: Estimate::of(&accumulating, DeviceChoice::Cpu, 0, false)?.total(),
            })
        };
        let takes_state = |&&kind: &&OptimizerKind| kind != OptimizerKind::Amsgrad || state == StateKind::F32;
        Ok(Self {
            parameters: model.parameters(),
            weights: settings(OptimizerKind::Sgd)?.weights,
            batch_size,
            context: model.context,
            recompute: flags.recompute,
            optimizers: OptimizerKind::value_variants()
                .iter()
                .filter(takes_state)
                .map(row)
                .collect::<Result<_>>()?,
        })
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (parameters, weights, Self { batch_size, context, .. }) =
            (Count(self.parameters), self.weights.name(), self);
        let recompute = if self.recompute { "with" } else { "without" };
        writeln!(
            f,
            "{parameters} parameters in {weights}, batch size {batch_size}, context {context}, {recompute} --recompute\n"
        )?;
        write!(f, "{:10}", "optimizer")?;
        ["weights", "state", "activations", "other", "total", "accumulating"]
            .iter()
            .try_for_each(|name| write!(f, "{name:>14}"))?;
        for Row { optimizer, parts, total, total_with_accumulation } in &self.optimizers {
            write!(f, "\n{:10}", flag_value(*optimizer))?;
            let cells = [
                parts.weights,
                parts.optimizer_state,
                parts.activations,
                parts.other,
                *total,
                *total_with_accumulation,
            ];
            cells.into_iter().try_for_each(|bytes| write!(f, "{:>14}", Bytes(bytes)))?;
        }
        write!(f, "\n\nWriting a checkpoint holds the state a second time, for a moment.")
    }
}
