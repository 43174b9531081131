//! Where a training step's time goes, phase by phase, beside the least that this machine's limits allow.

use std::cell::RefCell;
use std::time::Instant;

use anyhow::Result;
use fearless_simd::dispatch;
use optim_core::matmul::{Matrix, MatrixMut};
use rayon::prelude::*;

pub use super::weights::Precision;
use super::{CpuDevice, isa};
use crate::device::Attending;
use crate::model::WeightId;

/// The side of the square matmul whose rate counts as the limit.
pub const SIDE: usize = 1536;
/// Far more than any cache.
pub const READ_BYTES: usize = 1 << 29;

#[derive(Clone, Copy)]
pub(super) enum Phase {
    Forward,
    Backward,
    WeightGradients,
    Attention,
    LmHead,
    LmHeadStep,
}

const NAMES: [&str; 6] = [
    "forward matmuls",
    "input gradients",
    "weight gradients and optimizer",
    "attention",
    "streamed LM head",
    "its gradient and optimizer",
];

#[derive(Clone, Copy, Default)]
struct Tally {
    seconds: f64,
    /// For each [`Precision`].
    multiply_adds: [f64; 3],
    /// Of weights and state, which do not fit the cache.
    bytes: f64,
}

thread_local! {
    static TALLIES: RefCell<Option<[Tally; NAMES.len()]>> = const { RefCell::new(None) };
}

/// Times the steps that this thread takes from now on.
pub fn start() {
    TALLIES.set(Some(Default::default()));
}

/// Adds the time until it is dropped to its phase.
pub(super) struct Timer(Phase, Instant);

impl Drop for Timer {
    fn drop(&mut self) {
        TALLIES.with_borrow_mut(|tallies| {
            tallies.iter_mut().for_each(|all| all[self.0 as usize].seconds += self.1.elapsed().as_secs_f64())
        });
    }
}

impl CpuDevice {
    pub(super) fn time(
        &self,
        phase: Phase,
        precision: Precision,
        multiply_adds: usize,
        bytes: usize,
    ) -> Option<Timer> {
        TALLIES.with_borrow_mut(|tallies| {
            let tally = &mut tallies.as_mut().filter(|_| self.updater.is_in_step())?[phase as usize];
            tally.multiply_adds[precision as usize] += multiply_adds as f64;
            tally.bytes += bytes as f64;
            Some(Timer(phase, Instant::now()))
        })
    }

    pub(super) fn time_matmul(
        &self,
        phase: Phase,
        precision: Precision,
        weight: WeightId,
        tokens: usize,
    ) -> Option<Timer> {
        let spec = &self.specs[weight];
        self.time(phase, precision, tokens.saturating_mul(spec.shape.len()), self.weight_type.bytes_of(spec))
    }

    /// A step reads and writes the weights and the state.
    pub(super) fn time_step(&self, phase: Phase, weight: WeightId, tokens: usize) -> Option<Timer> {
        TALLIES.with_borrow(|tallies| tallies.map(drop))?;
        let spec = &self.specs[weight];
        let tensor = (self.training?.optimizer_of(spec)?, spec.shape, optim_core::cpu::GradientForm::Dense);
        let state = isa::processor().footprint::<f32>([tensor]).ok()?.state_bytes as usize;
        let bytes = 2 * (self.weight_type.bytes_of(spec) + state);
        self.time(phase, self.precision(weight), tokens * spec.shape.len(), bytes)
    }

    /// For so many causal matmuls. A sliding window makes it less.
    pub(super) fn time_attention(&self, attending: Attending, matmuls: usize) -> Option<Timer> {
        let each =
            attending.mixed.rows.saturating_mul(attending.sequences.length * attending.mixed.columns / 2);
        self.time(Phase::Attention, self.attention_precision(), each.saturating_mul(matmuls), 0)
    }
}

/// One large square matmul, to be timed.
pub fn square_matmul(precision: Precision) -> impl FnMut() -> Result<()> {
    let values: Vec<f32> = (0..SIDE * SIDE).map(|index| (index * 37 % 101) as f32 / 50.0 - 1.0).collect();
    let mut out = vec![0.0; SIDE * SIDE];
    move || {
        let square = Matrix::new(&values, SIDE, SIDE)?;
        Ok(isa::processor()
            .matmul(precision.matmul::<f32>(square, square), MatrixMut::new(&mut out, SIDE, SIDE)?)?)
    }
}

/// One pass over [`READ_BYTES`] of memory, to be timed.
pub fn reading() -> impl FnMut() -> Result<()> {
    let words = vec![1_u64; READ_BYTES / 8];
    move || {
        let xor = |words: &[u64]| dispatch!(isa::level(), _ => words.iter().fold(0, |sum, word| sum ^ word));
        std::hint::black_box(words.par_chunks(1 << 15).map(xor).reduce(|| 0, |one, other| one ^ other));
        Ok(())
    }
}

/// So many of something a second, at the best of a few tries.
fn rate(amount: usize, mut work: impl FnMut() -> Result<()>) -> Result<f64> {
    (0..5).try_fold(0.0_f64, |best, _| {
        let began = Instant::now();
        work().map(|()| best.max(amount as f64 / began.elapsed().as_secs_f64()))
    })
}

/// The table for the `steps` since [`start`], which took `seconds` in all. It measures the machine's limits first.
pub fn table(steps: u64, seconds: f64) -> Result<String> {
    let (tallies, bandwidth) = (TALLIES.take().unwrap_or_default(), rate(READ_BYTES, reading())?);
    let mut rates = [0.0; 3];
    for precision in [Precision::F32, Precision::Bf16, Precision::Int8] {
        rates[precision as usize] = rate(SIDE.pow(3), square_matmul(precision))?;
    }
    let milliseconds = |seconds: f64| 1e3 * seconds / steps as f64;
    let row = |name: &str, own: f64| {
        format!("\n{name:32}{:>10.2}{:>7.0}%", milliseconds(own), 100.0 * own / seconds)
    };
    let mut table = format!("{:32}{:>10}{:>8}{:>10}  bound by", "phase", "ms a step", "share", "least ms");
    for (name, tally) in NAMES.iter().zip(&tallies).filter(|(_, tally)| tally.seconds > 0.0) {
        let arithmetic: f64 = tally.multiply_adds.iter().zip(rates).map(|(count, rate)| count / rate).sum();
        let memory = tally.bytes / bandwidth;
        let bound = if arithmetic > memory { "arithmetic" } else { "memory" };
        table +=
            &format!("{}{:>10.2}  {bound}", row(name, tally.seconds), milliseconds(arithmetic.max(memory)));
    }
    table += &row(
        "norms, activations and the rest",
        seconds - tallies.iter().map(|tally| tally.seconds).sum::<f64>(),
    );
    let [f32, bf16, int8] = rates.map(|rate| 2.0 * rate / 1e9);
    let limits = format!("{f32:.0} GFLOP/s in f32, {bf16:.0} with bf16 allowed, {int8:.0} with int8");
    Ok(format!("{table}\nlimits: a large matmul has {limits}; memory reads at {:.0} GB/s", bandwidth / 1e9))
}
