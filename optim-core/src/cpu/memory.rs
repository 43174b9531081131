//! How much memory a step needs, and the buffers that the backend allocates.

#[cfg(feature = "alloc")]
use alloc::vec::Vec;

use super::{GradientForm, Processor, Real, adafactor, muon};
use crate::{Error, Optimizer, Shape};

/// The bytes that optimizing a list of tensors takes on the CPU, beside their weights and gradients.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Footprint {
    /// The state of all tensors together.
    pub state_bytes: u64,
    /// The backend's scratch memory, which all tensors share.
    pub scratch_bytes: u64,
}

impl Footprint {
    /// State and scratch together.
    pub fn total_bytes(self) -> u64 {
        self.state_bytes.saturating_add(self.scratch_bytes)
    }
}

impl Processor {
    /// The elements of scratch memory that one step needs. Dense SGD and Adam need none.
    pub fn scratch_len(self, optimizer: impl Into<Optimizer>, shape: Shape, form: GradientForm) -> usize {
        if shape.is_empty() {
            return 0;
        }
        match optimizer.into() {
            Optimizer::Adafactor(config) if config.factors(shape) => {
                adafactor::factored_scratch_len(self, shape, form)
            }
            Optimizer::Muon(_) => muon::scratch_len(self, shape, form),
            _ => self.reading_len(shape, form),
        }
    }

    /// What these tensors will need with state of type `R`, worked out without allocating any of it.
    ///
    /// ```
    /// use optim_core::cpu::{GradientForm, Processor};
    /// use optim_core::{Adam, Shape};
    ///
    /// let tensors = [(Adam::default().into(), Shape::matrix(1000, 1000)?, GradientForm::Dense)];
    /// assert_eq!(Processor::detect().footprint::<f32>(tensors)?.total_bytes(), 8_000_000);
    /// # Ok::<(), optim_core::Error>(())
    /// ```
    pub fn footprint<R: Real>(
        self,
        tensors: impl IntoIterator<Item = (Optimizer, Shape, GradientForm)>,
    ) -> Result<Footprint, Error> {
        let bytes = |len: usize| (len as u64).saturating_mul(size_of::<R>() as u64);
        tensors.into_iter().try_fold(Footprint::default(), |total, (optimizer, shape, form)| {
            Ok(Footprint {
                state_bytes: total.state_bytes.saturating_add(bytes(optimizer.state_len(shape)?)),
                scratch_bytes: total
                    .scratch_bytes
                    .max(bytes(owned_len::<R>(self.scratch_len(optimizer, shape, form)))),
            })
        })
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

#[cfg(feature = "alloc")]
impl<R: Real> crate::backend::Allocate for super::Cpu<'_, R> {
    type Owned = Vec<R>;

    fn zeros(&mut self, len: usize) -> Result<Vec<R>, Error> {
        zeros(len)
    }
}

#[cfg(feature = "alloc")]
impl<R: Real> crate::backend::Transfer for super::Cpu<'_, R> {
    const PRECISION: crate::backend::Precision = R::PRECISION;

    fn read(&mut self, buffer: &[R], bytes: &mut [u8]) -> Result<(), Error> {
        copy_little_endian::<R>(bytemuck::cast_slice(buffer), bytes)
    }

    fn buffer_from(&mut self, bytes: &[u8]) -> Result<Vec<R>, Error> {
        let mut buffer = zeros(bytes.len() / size_of::<R>())?;
        copy_little_endian::<R>(bytes, bytemuck::cast_slice_mut(&mut buffer))?;
        Ok(buffer)
    }
}

#[cfg(feature = "alloc")]
fn copy_little_endian<R>(source: &[u8], target: &mut [u8]) -> Result<(), Error> {
    Error::check_length("buffer's bytes", source.len(), target.len())?;
    target.copy_from_slice(source);
    if cfg!(target_endian = "big") {
        target.chunks_exact_mut(size_of::<R>()).for_each(<[u8]>::reverse);
    }
    Ok(())
}

/// Owned scratch has room to start on a cache line, so that no vector straddles two.
pub(super) fn owned_len<R>(len: usize) -> usize {
    if len == 0 { 0 } else { len.saturating_add(64 / size_of::<R>()) }
}
