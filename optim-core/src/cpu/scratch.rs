//! The backend's value: a processor, and scratch memory.

#[cfg(feature = "alloc")]
use alloc::vec::Vec;

use crate::error::Error;
use crate::simd::{Processor, Real};

/// Replaces each number of both lists by its sum over all ranks. If that fails, it fills the first with NaN.
pub type AllReduce<'a, R> = &'a (dyn Fn(&mut [f64], &mut [R]) + Sync);

/// The backend for tensors in main memory. `R` is the type of the state: f64 for f64 weights, and
/// f32 for all others.
///
/// It holds the scratch memory that Adafactor, Muon and non-dense gradients need, so keep one for all
/// your tensors.
pub struct Cpu<'a, R = f32> {
    pub(super) processor: Processor,
    pub(super) all_reduce: Option<AllReduce<'a, R>>,
    scratch: Scratch<'a, R>,
    /// Room to sort a sparse gradient's entries in.
    #[cfg(feature = "alloc")]
    entries: Vec<u64>,
}

enum Scratch<'a, R> {
    Lent(&'a mut [R]),
    #[cfg(feature = "alloc")]
    Owned(Vec<R>),
}

impl<'a, R: Real> Cpu<'a, R> {
    /// With `alloc`, scratch memory grows to the largest need so far, so only the first training
    /// step allocates a buffer. Without `alloc` there is none: see [`with_scratch`](Self::with_scratch).
    pub fn new() -> Self {
        #[cfg(feature = "alloc")]
        let scratch = Scratch::Owned(Vec::new());
        #[cfg(not(feature = "alloc"))]
        let scratch = Scratch::Lent(&mut []);
        Self::with(scratch)
    }

    /// A backend that allocates no buffer. [`Processor::scratch_len`] says how much to lend.
    pub fn with_scratch(scratch: &'a mut [R]) -> Self {
        Self::with(Scratch::Lent(scratch))
    }

    fn with(scratch: Scratch<'a, R>) -> Self {
        Self {
            processor: Processor::detect(),
            all_reduce: None,
            scratch,
            #[cfg(feature = "alloc")]
            entries: Vec::new(),
        }
    }

    /// Sets the threads and the instruction set.
    #[must_use]
    pub fn on(self, processor: Processor) -> Self {
        Self { processor, ..self }
    }

    /// Sets how Adafactor sums over the ranks of a [sharded](crate::Optimizer::for_shard_of) tensor.
    #[must_use]
    pub fn with_all_reduce(self, all_reduce: AllReduce<'a, R>) -> Self {
        Self { all_reduce: Some(all_reduce), ..self }
    }

    /// The threads and the instruction set in use.
    pub fn processor(&self) -> Processor {
        self.processor
    }

    #[inline]
    pub(super) fn scratch(&mut self, len: usize) -> Result<&mut [R], Error> {
        if len == 0 { Ok(&mut []) } else { self.some_scratch(len) }
    }

    /// The room for sorting, unless this backend is not to allocate.
    #[cfg(feature = "alloc")]
    pub(super) fn entries(&mut self) -> Option<&mut Vec<u64>> {
        matches!(self.scratch, Scratch::Owned(_)).then_some(&mut self.entries)
    }

    fn some_scratch(&mut self, len: usize) -> Result<&mut [R], Error> {
        match &mut self.scratch {
            Scratch::Lent(lent) => {
                let available = lent.len();
                lent.get_mut(..len).ok_or(Error::ScratchTooSmall { needed: len, available })
            }
            #[cfg(feature = "alloc")]
            Scratch::Owned(owned) => {
                let room = owned_len::<R>(len);
                if owned.len() < room {
                    // Freed first, so that the old and the new never exist together.
                    *owned = Vec::new();
                    *owned = zeros(room)?;
                }
                let start = owned.as_ptr().align_offset(64).min(room - len);
                Ok(&mut owned[start..][..len])
            }
        }
    }
}

impl<R> core::fmt::Debug for Cpu<'_, R> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Cpu").field("processor", &self.processor).finish_non_exhaustive()
    }
}

impl<R: Real> Default for Cpu<'_, R> {
    fn default() -> Self {
        Self::new()
    }
}

#[cfg(feature = "alloc")]
pub(crate) fn zeros<T: Copy + Default>(len: usize) -> Result<Vec<T>, Error> {
    let mut buffer = Vec::new();
    buffer
        .try_reserve_exact(len)
        .map_err(|_| Error::OutOfMemory { bytes: len.saturating_mul(size_of::<T>()) })?;
    buffer.resize(len, T::default());
    Ok(buffer)
}

/// Owned scratch has room to start on a cache line, so that no vector straddles two.
pub(super) fn owned_len<R>(len: usize) -> usize {
    if len == 0 { 0 } else { len.saturating_add(64 / size_of::<R>()) }
}
