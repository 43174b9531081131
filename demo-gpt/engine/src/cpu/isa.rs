//! The instruction set of all kernels: the widest, unless another has been asked for.

use std::sync::OnceLock;

use anyhow::{Context, Result};
use fearless_simd::Level;
use optim_core::cpu::{InstructionSet, Processor};

static FORCED: OnceLock<(Processor, Level)> = OnceLock::new();

/// Only the first call counts.
pub fn force_instruction_set(name: &str) -> Result<()> {
    let names = || InstructionSet::available().map(InstructionSet::name).collect::<Vec<_>>().join(", ");
    let set = InstructionSet::available()
        .find(|set| set.name() == name)
        .with_context(|| format!("this processor has {}, and not {name}", names()))?;
    let best = Level::new();
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    let best = match name {
        "avx2" => best.as_avx2().map(Level::Avx2),
        "sse4.2" => best.as_sse4_2().map(Level::Sse4_2),
        "sse2" => best.as_sse2().map(Level::Sse2),
        _ => None,
    }
    .unwrap_or(best);
    _ = FORCED.set((Processor::detect().with_instruction_set(set), best));
    Ok(())
}

pub fn processor() -> Processor {
    FORCED.get().map_or_else(Processor::detect, |forced| forced.0)
}

pub fn level() -> Level {
    FORCED.get().map_or_else(Level::new, |forced| forced.1)
}
