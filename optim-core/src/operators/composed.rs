//! The backend's value: a library, and what has been asked of it.

use alloc::vec::Vec;
use core::cell::{Cell, OnceCell};
use core::marker::PhantomData;

use super::library::{Format, Operators};
use crate::simd::Real;

/// What a [`Composed`] backend has asked of its library so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Operations that compute, which are all but `Reshaped`, `Part` and `Transposed`.
    pub operations: u64,
    /// Tensors copied from the host.
    pub uploads: u64,
    /// Tensors copied to the host, each of which waits for the device.
    pub downloads: u64,
}

/// The backend over `O`. `R` is the type of the state: f64 for f64 weights, and f32 for all others.
pub struct Composed<O: Operators, R = f32> {
    pub(super) operators: O,
    counts: Cell<Counts>,
    pub(super) noise_table: OnceCell<O::Tensor>,
    precision: PhantomData<R>,
}

impl<O: Operators, R: Real> Composed<O, R> {
    pub(super) const FORMAT: Format = if size_of::<R>() == 4 { Format::F32 } else { Format::F64 };

    /// Keep one for all the tensors of a device.
    pub fn new(operators: O) -> Self {
        let (counts, noise_table) = Default::default();
        Self { operators, counts, noise_table, precision: PhantomData }
    }

    /// The library.
    pub fn operators(&self) -> &O {
        &self.operators
    }

    /// What has been asked of it so far.
    pub fn counts(&self) -> Counts {
        self.counts.get()
    }

    pub(super) fn count(&self, counter: fn(&mut Counts) -> &mut u64) {
        let mut counts = self.counts.get();
        *counter(&mut counts) += 1;
        self.counts.set(counts);
    }

    pub(super) fn upload(&self, values: &[f64]) -> Result<O::Tensor, O::Error> {
        self.count(|counts| &mut counts.uploads);
        self.operators.upload(values, Self::FORMAT)
    }

    pub(super) fn download(&self, tensor: &O::Tensor) -> Result<Vec<f64>, O::Error> {
        self.count(|counts| &mut counts.downloads);
        self.operators.download(tensor)
    }
}

impl<O: Operators, R> core::fmt::Debug for Composed<O, R> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Composed").field("counts", &self.counts.get()).finish_non_exhaustive()
    }
}
