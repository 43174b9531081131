//! A model whose parameters all lie in one buffer.

use alloc::vec::Vec;
use core::borrow::BorrowMut;
use core::ops::Range;

use super::error::ModelError;
use super::optimizer::ModelOptimizer;
use crate::backend::{Kernels, Storage};
use crate::error::Error;
use crate::simd::Element;
use crate::step::Step;

/// A flat buffer that lends its ranges as tensors, for [`ModelOptimizer::step_flat`].
pub trait Flat {
    /// The type of a range.
    type Part: ?Sized;

    /// The number of elements.
    fn flat_len(&self) -> usize;
    /// Lends the elements in `range` for reading.
    fn with_part<T>(&self, range: Range<usize>, read: impl FnOnce(&Self::Part) -> T) -> T;
    /// Lends the elements in `range` for writing.
    fn with_part_mut<T>(&mut self, range: Range<usize>, write: impl FnOnce(&mut Self::Part) -> T) -> T;
}

macro_rules! flat {
    ($buffer:ty $(, const $len:ident)?) => {
        impl<E: Element $(, const $len: usize)?> Flat for $buffer {
            type Part = [E];

            fn flat_len(&self) -> usize {
                self.len()
            }

            fn with_part<T>(&self, range: Range<usize>, read: impl FnOnce(&[E]) -> T) -> T {
                read(&self[range])
            }

            fn with_part_mut<T>(&mut self, range: Range<usize>, write: impl FnOnce(&mut [E]) -> T) -> T {
                write(&mut self[range])
            }
        }
    };
}
flat!([E]);
flat!([E; N], const N);
flat!(Vec<E>);

impl<S> ModelOptimizer<S> {
    /// [`step`](Self::step) for one flat buffer of weights and one of gradients, as llm.c has. The parameters name
    /// its ranges: they lie end to end, in their order, frozen ones too.
    ///
    /// ```
    /// use optim_core::{Adam, Cpu, Layout, ModelOptimizer, Muon, Parameter, Shape, Step};
    ///
    /// let (layers, width, mut cpu) = (2, 8, Cpu::new());
    /// let parameters = [
    ///     Parameter::embedding("wte", Shape::matrix(100, width)?),
    ///     Parameter::vector("ln1w", layers * width)?,
    ///     Parameter::new("qkvw", Shape::new(&[layers, 3 * width, width])?),
    /// ];
    /// let mut optimizer = ModelOptimizer::muon_with_adam(&mut cpu, parameters, Muon::new(Layout::OutIn), Adam::default())?;
    /// println!("{optimizer}");
    ///
    /// let (mut params, grads) = (vec![0.1_f32; 1200], vec![1.0_f32; 1200]);
    /// optimizer.step_flat(&mut cpu, &mut params, &grads, Step::new(1e-3, 512)?)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn step_flat<B, W: Flat + ?Sized, G: Flat + ?Sized>(
        &mut self,
        backend: &mut B,
        weights: &mut W,
        gradients: &G,
        step: Step,
    ) -> Result<Option<f64>, ModelError<B::Error>>
    where
        B: Kernels<W::Part, G::Part> + Storage<Owned = S>,
        S: BorrowMut<B::Buffer>,
    {
        let len =
            self.parameters().fold(0_usize, |len, parameter| len.saturating_add(parameter.shape().len()));
        Error::check_length("flat weights", len, weights.flat_len())?;
        Error::check_length("flat gradients", len, gradients.flat_len())?;
        self.step_all(backend, step, |task, backend, (entries, _), round| {
            let mut range = 0..0;
            entries.iter_mut().try_for_each(|entry| {
                range = range.end..range.end + entry.parameter.shape.len();
                weights.with_part_mut(range.clone(), |weights| {
                    gradients.with_part(range.clone(), |gradient| {
                        task.run(backend, (entry, round), weights, gradient)
                    })
                })
            })
        })
    }
}
