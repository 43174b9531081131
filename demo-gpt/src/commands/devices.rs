//! `demo-gpt devices`.

use anyhow::Result;
use gpt_engine::choice::describe_adapter;
use optim_core::cpu::InstructionSet;
use optim_wgpu::Gpu;

use super::output::print;

pub fn run() -> Result<()> {
    let instruction_set = InstructionSet::available().next().map_or("scalar", InstructionSet::name);
    print(format!("cpu    {} threads, {instruction_set}", rayon::current_num_threads()))?;
    let adapters = Gpu::adapters();
    if adapters.is_empty() {
        print("no GPU adapter was found")?;
    }
    adapters
        .iter()
        .enumerate()
        .try_for_each(|(index, adapter)| print(format!("gpu:{index}  {}", describe_adapter(adapter))))
}
