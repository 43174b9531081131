//! What a profile holds.

use std::time::Duration;

use crate::kernel::Kernel;

/// What one dispatch did, and how long it took.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Timing {
    /// The kernel.
    pub kernel: &'static Kernel,
    /// The size of each of its tensors.
    pub bytes: Vec<u64>,
    /// The multiply-adds that its [`Groups`](crate::Groups) stated.
    pub multiply_adds: u64,
    /// Its time on the device.
    pub duration: Duration,
}

#[derive(Default)]
pub(crate) struct Profile {
    pub timings: Vec<Timing>,
    pub sets: Vec<wgpu::QuerySet>,
    /// For each pair of timestamps, the timing that it belongs to.
    pub pairs: Vec<usize>,
}
