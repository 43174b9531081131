//! How much memory a step needs.

use super::gradient::GradientForm;
use super::scratch::owned_len;
use super::{adafactor, muon};
use crate::backend::{Kernel, Plan};
use crate::error::Error;
use crate::optimizer::Optimizer;
use crate::shape::Shape;
use crate::simd::{Processor, Real};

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
    /// The elements of scratch memory that one step needs. An elementwise rule on a dense gradient needs none.
    #[inline(always)]
    pub fn scratch_len(self, optimizer: impl Into<Optimizer>, shape: Shape, form: GradientForm) -> usize {
        optimizer.into().plan(shape).map_or(0, |plan| self.planned_scratch_len(&plan, form))
    }

    #[inline(always)]
    pub(super) fn planned_scratch_len(self, plan: &Plan, form: GradientForm) -> usize {
        match plan.kernel {
            _ if plan.shape.is_empty() => 0,
            Kernel::FactoredAdafactor => adafactor::factored_scratch_len(self, plan.shape, form),
            Kernel::Muon => muon::scratch_len(self, plan.shape, form),
            Kernel::Elementwise | Kernel::FullAdafactor => self.reading_len(plan.shape, form),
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
