//! `smallbatch._native`: optim-core for PyTorch's tensors. It sees them through DLPack, and does not link libtorch.

mod counters;
mod dlpack;
mod failure;
mod in_place;
mod job;
mod operators;
mod rule;
mod rule_source;
mod shape;
mod table;
mod threads;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    const LEDGER_LEN: usize = optim_core::backend::ledger::PAGE;
    #[pymodule_export]
    const MOST_SKIPS_IN_A_ROW: u64 = optim_core::backend::MOST_SKIPS_IN_A_ROW;
    #[pymodule_export]
    const MOST_SLOTS: usize = optim_core::backend::MOST_SLOTS;
    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    /// In the wheel, so that `smallbatch.check` needs no checkout.
    #[pyo3::pyfunction]
    fn vectors() -> String {
        use optim_conformance::vectors::{HALF_LIVES, OPTIMIZERS, OPTIONS, RULES};
        [OPTIMIZERS, OPTIONS, RULES, HALF_LIVES].concat()
    }

    #[pymodule_export]
    use crate::counters::settled;
    #[pymodule_export]
    use crate::in_place::{convert, step_in_place};
    #[pymodule_export]
    use crate::job::Job;
    #[pymodule_export]
    use crate::operators::Composer;
    #[pymodule_export]
    use crate::rule::{Decay, Rule};
    #[pymodule_export]
    use crate::shape::Shape;
    #[pymodule_export]
    use crate::table::{Member, table_rows, triton_source};
}
