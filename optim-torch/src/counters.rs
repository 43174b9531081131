//! [`Counters`] as Python keeps them.

use optim_core::Counters;
use optim_core::backend::ledger;
use pyo3::prelude::*;

/// The fields of `smallbatch._tensors.Counters`. No rule here has more than two bias corrections.
pub type Counted = (u64, [f64; 2], f64, f64, f64, u64, u64);

pub fn from_python(
    (steps, [first, second], bound, momentum_scale, rms_floor, skipped, in_a_row): Counted,
) -> Counters {
    let mut counters = Counters::default();
    (counters.steps, counters.bias_correction, counters.bound) = (steps, [first, second, 0.0, 0.0], bound);
    (counters.momentum_scale, counters.rms_floor) = (momentum_scale, rms_floor);
    (counters.skipped, counters.skipped_in_a_row) = (skipped, in_a_row);
    counters
}

pub fn to_python(counters: Counters) -> Counted {
    let Counters { steps, bias_correction: [first, second, ..], bound, momentum_scale, rms_floor, .. } =
        counters;
    (steps, [first, second], bound, momentum_scale, rms_floor, counters.skipped, counters.skipped_in_a_row)
}

/// The counters with what a device has noted in its ledger.
#[pyfunction]
pub fn settled(counted: Counted, ledger: Vec<f64>) -> Counted {
    to_python(ledger::settled(from_python(counted), &ledger))
}
