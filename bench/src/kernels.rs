//! Each GPU kernel's time, and how near it comes to the rate of a plain copy.

use std::collections::BTreeMap;

use optim_wgpu::Timing;

#[derive(Default)]
pub struct Total {
    pub dispatches: usize,
    pub seconds: f64,
    /// Read and written.
    pub bytes: u64,
    pub multiply_adds: u64,
}

/// How often a kernel moves a tensor's bytes, in the steps that are timed here.
fn passes(kernel: &str, tensor: &str) -> u64 {
    match (kernel, tensor) {
        ("muon_read", "weights") | ("embed", "table") | ("scatter", "block") => 0,
        ("adafactor_bands" | "adafactor_full", "weights") => 1,
        (_, "weights" | "momentum" | "slot0" | "slot1" | "slot2" | "slot3")
        | ("adafactor_full", "second")
        | ("muon_normalize", "x")
        | ("norm_backward", "d_input")
        | ("norm_and_rotate", "qkv")
        | ("norm_and_rotate_backward", "d_qkv") => 2,
        ("cross_entropy", "logits") => 3,
        _ => 1,
    }
}

/// By kernel, the slowest first.
pub fn totals(timings: &[Timing]) -> Vec<(&'static str, Total)> {
    let mut totals = BTreeMap::<_, Total>::new();
    for Timing { kernel, bytes, multiply_adds, duration, .. } in timings {
        let (name, total) = (kernel.name(), totals.entry(kernel.name()).or_default());
        total.dispatches += 1;
        total.seconds += duration.as_secs_f64();
        total.bytes += kernel
            .tensors()
            .iter()
            .zip(bytes)
            .map(|(tensor, bytes)| passes(name, tensor) * bytes)
            .sum::<u64>();
        // The others give only a bound.
        total.multiply_adds += if name.starts_with("matmul") { *multiply_adds } else { 0 };
    }
    let mut totals: Vec<_> = totals.into_iter().collect();
    totals.sort_by(|a, b| b.1.seconds.total_cmp(&a.1.seconds));
    totals
}
