//! The CPU backend: fused vector kernels on plain slices.
//!
//! Weights are slices, arrays or vectors of any [`Element`], or of [`Q8Block`]s. A gradient is elements too, or a
//! [`Gradient`] in sparse or on-demand form. The two need not have the same element type: bf16
//! weights take an f32 gradient.
//!
//! Results have the same bits on any number of threads and for every form of a gradient. They are
//! also the same on every [`InstructionSet`], except under Muon, whose matrix products use fused
//! multiply-add where the processor has it.

mod adafactor;
mod blend;
#[cfg(feature = "dynamic")]
mod dynamic;
mod element;
mod elementwise;
mod factors;
mod gradient;
mod lanes;
mod matrix;
mod memory;
mod muon;
mod newton_schulz;
mod noise;
mod norm;
mod processor;
pub(crate) mod q8;
mod runs;
mod sixteen_bit;
mod stored;
mod tensors;
mod values;
mod writer;

#[cfg(feature = "alloc")]
use alloc::vec::Vec;

#[cfg(feature = "dynamic")]
pub use dynamic::{AnyGradient, AnyWeights};
pub use element::{Element, Real};
pub use factors::Factors;
pub use gradient::{Gradient, GradientForm};
pub use matrix::{Matrix, MatrixMut, Product};
pub use memory::Footprint;
#[cfg(feature = "alloc")]
pub(crate) use memory::zeros;
pub use processor::{InstructionSet, Processor};
pub use q8::{Q8Block, Q8Matrix, Q8Product};
pub use stored::Unit;
pub use tensors::{CpuGradient, CpuWeights};

use crate::Error;

/// The backend for tensors in main memory. `R` is the type of the state: f64 for f64 weights, and
/// f32 for all others.
///
/// It holds the scratch memory that Adafactor, Muon and non-dense gradients need, so keep one for all
/// your tensors.
#[derive(Debug)]
pub struct Cpu<'a, R = f32> {
    processor: Processor,
    scratch: Scratch<'a, R>,
}

#[derive(Debug)]
enum Scratch<'a, R> {
    Lent(&'a mut [R]),
    #[cfg(feature = "alloc")]
    Owned(Vec<R>),
}

impl<'a, R: Real> Cpu<'a, R> {
    /// With `alloc`, scratch memory grows to the largest need so far, so a training step allocates
    /// nothing after the first. Without `alloc` there is none: see [`with_scratch`](Self::with_scratch).
    pub fn new() -> Self {
        #[cfg(feature = "alloc")]
        let scratch = Scratch::Owned(Vec::new());
        #[cfg(not(feature = "alloc"))]
        let scratch = Scratch::Lent(&mut []);
        Self { processor: Processor::detect(), scratch }
    }

    /// A backend that never allocates. [`Processor::scratch_len`] says how much to lend.
    pub fn with_scratch(scratch: &'a mut [R]) -> Self {
        Self { processor: Processor::detect(), scratch: Scratch::Lent(scratch) }
    }

    /// Sets the threads and the instruction set.
    #[must_use]
    pub fn on(self, processor: Processor) -> Self {
        Self { processor, ..self }
    }

    /// The threads and the instruction set in use.
    pub fn processor(&self) -> Processor {
        self.processor
    }

    #[inline]
    fn scratch(&mut self, len: usize) -> Result<&mut [R], Error> {
        if len == 0 { Ok(&mut []) } else { self.some_scratch(len) }
    }

    fn some_scratch(&mut self, len: usize) -> Result<&mut [R], Error> {
        match &mut self.scratch {
            Scratch::Lent(lent) => {
                let available = lent.len();
                lent.get_mut(..len).ok_or(Error::ScratchTooSmall { needed: len, available })
            }
            #[cfg(feature = "alloc")]
            Scratch::Owned(owned) => {
                let room = memory::owned_len::<R>(len);
                if owned.len() < room {
                    // Freed first, so that the old and the new never exist together.
                    *owned = Vec::new();
                    *owned = memory::zeros(room)?;
                }
                let start = owned.as_ptr().align_offset(64).min(room - len);
                Ok(&mut owned[start..][..len])
            }
        }
    }
}

impl<R: Real> Default for Cpu<'_, R> {
    fn default() -> Self {
        Self::new()
    }
}
