//! `smallbatch._native`: optim-core for PyTorch's tensors. It sees them through DLPack, and does not link libtorch.

mod dlpack;
mod failure;
mod in_place;
mod job;
mod operators;
mod rule;
mod threads;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::in_place::{convert, step_in_place};
    #[pymodule_export]
    use crate::job::{Job, Shape};
    #[pymodule_export]
    use crate::operators::Composer;
    #[pymodule_export]
    use crate::rule::{Decay, Rule};
}
