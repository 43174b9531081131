//! What fine-tuning a model needs in memory, by each method.

use std::fmt;
use std::path::Path;

use anyhow::{Result, ensure};
use gpt_engine::choice::DeviceChoice;
use gpt_engine::workspace::Room;
use gpt_formats::units::{Bytes, Count};
use serde::Serialize;

use super::Arguments;
use crate::memory::Estimate;
use crate::settings::{BatchSchedule, FinetuneFlags, Method, ModelFlags, OptimizerFlags, flag_value};

#[derive(Serialize)]
struct Row {
    method: String,
    #[serde(flatten)]
    parts: Estimate,
    total: u64,
}

#[derive(Serialize)]
pub struct Table {
    parameters: u64,
    context: usize,
    answer_tokens: usize,
    methods: Vec<Row>,
}

impl Table {
    pub fn new(model: &Path, arguments: &Arguments) -> Result<Self> {
        let ModelFlags { weights, context, recompute, .. } = arguments.model;
        ensure!(
            arguments.model == ModelFlags { weights, context, recompute, ..ModelFlags::default() },
            "a pretrained model has its own sizes"
        );
        let (optimizer, batch_size) = (
            OptimizerFlags { state: None, ..arguments.optimizer.clone() },
            Some(BatchSchedule::fixed(arguments.batch_size)),
        );
        let flags = FinetuneFlags {
            model: Some(model.into()),
            data: vec!["unread".into()],
            weights,
            context,
            optimizer,
            batch_size,
            ..FinetuneFlags::default()
        };
        let origin = flags.open_model()?;
        let context = flags.settings(&origin)?.model.context;
        let answer_tokens = arguments.answer_tokens.unwrap_or(context);
        ensure!(
            (1..=context).contains(&answer_tokens),
            "--answer-tokens must be between 1 and the context of {context}"
        );
        let row = |method| {
            let mut settings = FinetuneFlags { method: Some(method), ..flags.clone() }.settings(&origin)?;
            settings.optimizer.state = arguments.optimizer.state.unwrap_or_default();
            let settings = settings.with_room(Room { tokens: context, targets: answer_tokens });
            let parts = Estimate::of(&settings, DeviceChoice::Cpu, 0, true)?;
            Ok(Row { method: flag_value(method), parts, total: parts.total() })
        };
        let methods = [Method::Full, Method::Lora].into_iter().map(row).collect::<Result<_>>()?;
        Ok(Self { parameters: origin.config.parameters(), context, answer_tokens, methods })
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (parameters, Self { context, answer_tokens, .. }) = (Count(self.parameters), self);
        write!(
            f,
            "{parameters} parameters, examples of up to {context} tokens, answers of up to {answer_tokens}\n\n{:10}",
            "method"
        )?;
        ["weights", "state", "gradients", "activations", "other", "total"]
            .iter()
            .try_for_each(|name| write!(f, "{name:>14}"))?;
        for Row { method, parts, total } in &self.methods {
            write!(f, "\n{method:10}")?;
            let cells = [
                parts.weights,
                parts.optimizer_state,
                parts.gradients,
                parts.activations,
                parts.other,
                *total,
            ];
            cells.into_iter().try_for_each(|bytes| write!(f, "{:>14}", Bytes(bytes)))?;
        }
        Ok(())
    }
}
