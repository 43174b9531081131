//! One parameter's state as plain numbers, for moving a run between libraries.

use alloc::vec::Vec;
use core::borrow::BorrowMut;

use num_traits::AsPrimitive;

use super::{Entry, Key, ModelError, ModelOptimizer};
use crate::backend::{Precision, Transfer};
use crate::cpu::q8::state::Conversion;
use crate::cpu::zeros;
use crate::state::Counters;
use crate::{Beta, Error, Optimizer};

/// One parameter's averages before bias correction, with what the correction needs. `R` is `f32` or `f64`.
/// They are wide here, whatever the [`StateType`](crate::StateType).
///
/// | Optimizer | `first` | `second` |
/// |---|---|---|
/// | [`Sgd`](crate::Sgd), [`Muon`](crate::Muon) | PyTorch's `momentum_buffer` | empty |
/// | [`Adam`](crate::Adam) | `exp_avg`, or empty at β₁ = 0 | `exp_avg_sq` |
/// | [`Adafactor`](crate::Adafactor), factored | `row_var` | `col_var` |
/// | [`Adafactor`](crate::Adafactor), otherwise | empty | `variance` |
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Moments<R = f32> {
    /// The steps that this parameter has taken: PyTorch's `step`.
    pub steps: u64,
    /// The first buffer, row-major.
    pub first: Vec<R>,
    /// The second buffer, row-major.
    pub second: Vec<R>,
    /// `1 − Πβ` of the first and of the second moment.
    pub filled: [f64; 2],
}

impl<R> Moments<R> {
    /// Averages that have taken `steps` steps at these two rates, which need not be those of the next step.
    ///
    /// Give [`Beta::ZERO`] for an average that has no rate or needs no correction.
    pub fn new(steps: u64, first: Vec<R>, second: Vec<R>, betas: [Beta; 2]) -> Self {
        let filled = |beta: Beta| {
            if steps == 0 { 0.0 } else { -libm::expm1(steps as f64 * libm::log1p(-beta.complement())) }
        };
        Self { steps, first, second, filled: betas.map(filled) }
    }
}

impl<S> ModelOptimizer<S> {
    /// A copy of one parameter's state.
    pub fn moments<R, B>(&self, backend: &mut B, key: impl Key) -> Result<Moments<R>, ModelError<B::Error>>
    where
        R: Copy + 'static,
        f64: AsPrimitive<R>,
        B: Transfer<Owned = S>,
        S: BorrowMut<B::Buffer>,
    {
        let Entry { parameter, training, .. } = &self.entries[self.index_of(&key)?];
        let training = training.as_ref().ok_or_else(|| ModelError::NoOptimizer(parameter.name.clone()))?;
        let state = &training.state;
        let [first, second] = [0, 1].map(|moment| {
            let buffer: &B::Buffer = state.buffers[moment].borrow();
            let mut bytes = zeros(backend.buffer_len(buffer) * B::PRECISION.bytes())?;
            backend.read(buffer, &mut bytes)?;
            if training.is_packed() {
                bytes = Conversion { shape: state.shape, moment }.widened(&bytes)?;
            }
            Ok(match B::PRECISION {
                Precision::F32 => bytes
                    .as_chunks()
                    .0
                    .iter()
                    .map(|&word| f64::from(f32::from_le_bytes(word)).as_())
                    .collect(),
                Precision::F64 => {
                    bytes.as_chunks().0.iter().map(|&word| f64::from_le_bytes(word).as_()).collect()
                }
            })
        });
        let (Counters { steps, filled, .. }, named) =
            (state.counters, |cause: B::Error| parameter.error(cause));
        Ok(Moments { steps, first: first.map_err(named)?, second: second.map_err(named)?, filled })
    }

    /// Replaces one parameter's state, or returns an error and changes nothing.
    ///
    /// ```
    /// use optim_core::model::{ModelOptimizer, Moments, Parameter};
    /// use optim_core::{Adam, Beta, Cpu, Shape, Step};
    ///
    /// let (mut cpu, betas) = (Cpu::new(), [Beta::new(0.9)?, Beta::new(0.999)?]);
    /// let adam = Adam::new(betas[0], betas[1]);
    /// let mut optimizer = ModelOptimizer::new(&mut cpu, [Parameter::new("w", Shape::vector(1)?)], adam)?;
    ///
    /// // PyTorch's state after one step on a gradient of 1.
    /// let (step, exp_avg, exp_avg_sq) = (1, vec![0.1_f32], vec![0.001]);
    /// optimizer.set_moments(&mut cpu, "w", &Moments::new(step, exp_avg, exp_avg_sq, betas))?;
    ///
    /// let mut weights = [0.9_f32];
    /// optimizer.step(&mut cpu, &mut [("w", &mut weights, &[-1.0_f32])], Step::new(0.1, 1)?)?;
    /// assert!((weights[0] - 0.905263).abs() < 1e-6);
    /// let back: Moments = optimizer.moments(&mut cpu, "w")?;
    /// assert_eq!(back.steps, 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn set_moments<R: AsPrimitive<f64>, B: Transfer<Owned = S>>(
        &mut self,
        backend: &mut B,
        key: impl Key,
        moments: &Moments<R>,
    ) -> Result<(), ModelError<B::Error>> {
        let Entry { parameter, training, .. } = self.entry_mut(&key)?;
        let training = training.as_mut().ok_or_else(|| ModelError::NoOptimizer(parameter.name.clone()))?;
        let counters = Counters { steps: moments.steps, filled: moments.filled, bound: 0.0 };
        let mut buffers = || {
            let [first, second] = training.buffer_lens_if(false);
            Error::check_length("first moment", first, moments.first.len())?;
            Error::check_length("second moment", second, moments.second.len())?;
            counters.check()?;
            let first_holds_squares = matches!(training.optimizer, Optimizer::Adafactor(_));
            let first = encode(&moments.first, B::PRECISION, first_holds_squares)?;
            let first = training.buffer_from(backend, 0, &first, false)?;
            Ok([
                first,
                training.buffer_from(backend, 1, &encode(&moments.second, B::PRECISION, true)?, false)?,
            ])
        };
        training.state.buffers = buffers().map_err(|cause: B::Error| parameter.error(cause))?;
        training.state.counters = counters;
        Ok(())
    }
}

/// The little-endian bytes of `values`, which must be finite at this precision.
fn encode<R: AsPrimitive<f64>>(
    values: &[R],
    precision: Precision,
    are_squares: bool,
) -> Result<Vec<u8>, Error> {
    let mut bytes = zeros(values.len() * precision.bytes())?;
    for (value, target) in values.iter().zip(bytes.chunks_exact_mut(precision.bytes())) {
        let (wide, narrow) = (value.as_(), value.as_() as f32);
        match precision {
            _ if are_squares && wide < 0.0 => return Err(Error::InvalidMoment),
            Precision::F32 if narrow.is_finite() => target.copy_from_slice(&narrow.to_le_bytes()),
            Precision::F64 if wide.is_finite() => target.copy_from_slice(&wide.to_le_bytes()),
            _ => return Err(Error::InvalidMoment),
        }
    }
    Ok(bytes)
}
