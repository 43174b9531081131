//! What a CPU or a GPU gives the model: kernels, a store of weights, and a queue of losses.

mod filling;
mod kernels;
mod lease;
mod recipe;
mod store;
mod updater;

use anyhow::Result;
pub use filling::{FILL_CHUNK, Fill, FillBlocks, fill_rows, quantizing};
pub use kernels::{
    Attending, BatchedKvCache, Direction, Kernels, KvCacheSlot, Lookup, LowMemoryKernels, Sequences,
    StreamedLmHead,
};
pub use recipe::{EmaDecaySetting, OptimizerKind, OptimizerSettings, StateKind};
pub use store::{WeightGradient, WeightStore};
pub use updater::{OptimizerState, Training, Updater, is_non_finite_gradient};

pub trait Device: Kernels + WeightStore + LossQueue + Send {}

impl<D: Kernels + WeightStore + LossQueue + Send> Device for D {}

/// Sums of losses, which a GPU hands over a step or two late.
pub trait LossQueue {
    /// Closes the running sum, and starts another.
    fn close_loss(&mut self) -> Result<()>;
    /// Forgets the running sum.
    fn drop_loss(&mut self);
    /// The closed sums that are ready and have not been taken yet, oldest first. With `wait`, all of them.
    fn take_losses(&mut self, wait: bool) -> Result<Vec<f64>>;
}
