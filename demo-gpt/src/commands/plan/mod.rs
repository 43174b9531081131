//! `demo-gpt plan`: the paper's advice as a tool.

mod finetuning;
mod memory_table;
mod recipe;

use anyhow::{Result, ensure};
use serde_json::json;

use super::output::print;
use crate::settings::{ModelFlags, OptimizerFlags};

#[derive(clap::Args)]
pub struct Arguments {
    /// The batch size of the recipe, or of the run whose memory is wanted
    #[arg(long, value_name = "SIZE", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=1 << 20))]
    batch_size: u64,
    /// Print the recipe at this batch size. Without it, print the memory that each optimizer needs
    #[arg(long, value_name = "SIZE", visible_alias = "to", value_parser = clap::value_parser!(u64).range(1..=1 << 20))]
    new_batch_size: Option<u64>,
    /// Print the memory that fine-tuning this model needs, where --context is the longest example
    #[arg(long, value_name = "MODEL", conflicts_with = "new_batch_size")]
    finetune: Option<std::path::PathBuf>,
    /// The longest answer, with --finetune [default: as long as the example]
    #[arg(long, value_name = "TOKENS", requires = "finetune")]
    answer_tokens: Option<usize>,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    optimizer: OptimizerFlags,
    #[command(flatten)]
    model: ModelFlags,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let (text, json) = if let Some(model) = &arguments.finetune {
        let table = finetuning::Table::new(model, arguments)?;
        (table.to_string(), json!(table))
    } else if let Some(new_batch_size) = arguments.new_batch_size {
        let plan =
            recipe::Plan::new(&arguments.optimizer, &arguments.model, arguments.batch_size, new_batch_size)?;
        (plan.to_string(), json!(plan))
    } else {
        ensure!(
            arguments.optimizer
                == OptimizerFlags { state: arguments.optimizer.state, ..OptimizerFlags::default() },
            "a recipe needs --new-batch-size, and the memory table covers every optimizer"
        );
        let table = memory_table::Table::new(
            &arguments.model,
            arguments.batch_size,
            arguments.optimizer.state.unwrap_or_default(),
        )?;
        (table.to_string(), json!(table))
    };
    if arguments.json { print(json) } else { print(text) }
}
