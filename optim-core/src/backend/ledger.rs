//! The ledger: a few numbers beside a tensor's state, in which a device notes what the host cannot wait for.
//!
//! The host counts every step that it records, and a device may then skip one. So a slot's true bias correction is
//! the host's times `1 − lost`, which the device's kernels take into account.
//!
//! A page has [`PAGE`] numbers, which start at zero. A backend keeps one page, or two that odd and even steps
//! write in turn, so that a kernel can read the last step's while it writes this step's.

use crate::counters::Counters;

/// The numbers of one page. The first four are each slot's `lost`.
pub const PAGE: usize = 8;
/// The place of the count of steps that skipped anything, before the page's own step.
pub const SKIPPED: usize = 4;
/// The place of the count of such steps in a row, before the page's own step.
pub const SKIPPED_IN_A_ROW: usize = 5;
/// The place of Adafactor's floor for a tensor that started at zero.
pub const RMS_FLOOR: usize = 6;
/// The place of the [`stamp`] of the latest step of this page that skipped anything.
pub const SKIP_STAMP: usize = 7;

/// A step's number as one that f32 holds, and that is not zero.
pub fn stamp(step: u64) -> f64 {
    (step % (1 << 24) + 1) as f64
}

/// The true counters, from the host's and a copy of the ledger.
pub fn settled(mut counters: Counters, ledger: &[f64]) -> Counters {
    let pages = ledger.as_chunks::<PAGE>().0;
    let Some(page) = pages.get(counters.steps as usize % pages.len().max(1)) else { return counters };
    for (correction, lost) in counters.bias_correction.iter_mut().zip(page) {
        *correction *= (1.0 - lost).clamp(0.0, 1.0);
    }
    counters.rms_floor = counters.rms_floor.max(page[RMS_FLOOR]);
    counters.skipped = counters.skipped.saturating_add(page[SKIPPED] as u64);
    counters.skipped_in_a_row = page[SKIPPED_IN_A_ROW] as u64;
    counters.count_skip(page[SKIP_STAMP] == stamp(counters.steps));
    // A device refuses by itself, and a resume elsewhere should still be able to recover.
    counters.skipped_in_a_row = counters.skipped_in_a_row.min(crate::error::MOST_SKIPS_IN_A_ROW);
    counters
}
