//! An exponential moving average of a model's weights.

use alloc::vec::Vec;
use core::borrow::BorrowMut;

use super::error::ModelError;
use super::optimizer::ModelOptimizer;
use super::parameter::{Key, Parameter};
use super::stepping::AnyTensor;
use crate::backend::{Kernels, Storage};
use crate::beta::EmaDecay;
use crate::elementwise::{Clock, Elementwise, Ema, Math, Slot};
use crate::rounding::Rounding;
use crate::step::Step;

/// Weight averaging (an EMA of the weights, after Polyak), with its half-life in tokens.
///
/// ```text
/// average ← average + (1 − β) / (1 − Πβ) · (w − average)      β = ½^(tokens / half-life)
/// ```
///
/// The average is a second copy of the model, which you own and can evaluate as it is. It may be f32, or bf16 or
/// f16, which are rounded stochastically, so it stalls at no half-life in any type. It is bias-corrected: the first
/// update copies the weights, whether the average started as zeros or as a clone.
///
/// ```
/// use optim_core::{Cpu, HalfLife, Parameter, WeightAverage, bf16};
///
/// let (mut cpu, mut averaged) = (Cpu::new(), vec![bf16::ZERO; 4]);
/// let mut average = WeightAverage::new(&mut cpu, [Parameter::vector("w", 4)?], HalfLife::new(512.0)?)?;
/// for weights in [[1.0_f32; 4], [4.0; 4]] {
///     // After each optimizer step, with its tokens:
///     average.update(&mut cpu, &mut [("w", &mut averaged, &weights)], 512)?;
/// }
/// assert_eq!(averaged, [bf16::from_f32(3.0); 4]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct WeightAverage<S = Vec<f32>>(ModelOptimizer<S>);

impl<S> WeightAverage<S> {
    /// An average of these parameters, which has seen no weights yet. It holds only counters.
    pub fn new<B: Storage<Owned = S>>(
        backend: &mut B,
        parameters: impl IntoIterator<Item = Parameter>,
        decay: impl Into<EmaDecay>,
    ) -> Result<Self, ModelError<B::Error>> {
        // The optimizer rounds tensors of the same names in the same steps, with the default key.
        let rounding = Rounding::default().for_tensor(Averaging::NAME);
        Ok(Self(ModelOptimizer::new(backend, parameters, Averaging(decay.into()))?.with_rounding(rounding)))
    }

    /// Takes each `(parameter, average, weights)` into its average, after a step of `tokens`. It is one fused pass.
    pub fn update<B, A: ?Sized, W: ?Sized>(
        &mut self,
        backend: &mut B,
        tensors: &mut [(impl Key, &mut A, &W)],
        tokens: u64,
    ) -> Result<(), ModelError<B::Error>>
    where
        B: Kernels<A, W> + Storage<Owned = S>,
        S: BorrowMut<B::Buffer>,
    {
        self.0.step(backend, tensors, Step::new(1.0, tokens)?).map(drop)
    }

    /// [`update`](Self::update) for tensors of several types, each as `AnyTensor::new(parameter, average, weights)`.
    pub fn update_mixed<'a, B: Storage<Owned = S> + 'a>(
        &mut self,
        backend: &mut B,
        tensors: impl IntoIterator<Item = AnyTensor<'a, B, S>>,
        tokens: u64,
    ) -> Result<(), ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        self.0.step_mixed(backend, tensors, Step::new(1.0, tokens)?).map(drop)
    }

    /// The tokens of all updates so far.
    pub fn tokens_seen(&self) -> u64 {
        self.0.tokens_seen()
    }

    /// The counters, as a state file. With your copy of the averaged weights, they resume to the same bits.
    #[cfg(feature = "save")]
    pub fn save<B: Storage<Owned = S>>(&self, backend: &mut B) -> Result<Vec<u8>, ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        self.0.save(backend)
    }

    /// Replaces the counters by what [`save`](Self::save) wrote, or returns an error and changes nothing.
    #[cfg(feature = "save")]
    pub fn load<B: Storage<Owned = S>>(
        &mut self,
        backend: &mut B,
        file: &[u8],
    ) -> Result<(), ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        self.0.load(backend, file)
    }
}

/// The average as a rule at the learning rate 1: it is the rule's weights, and the model's weights are its gradient.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Averaging(EmaDecay);

impl Elementwise for Averaging {
    const NAME: &'static str = "weight_average";
    const SLOTS: &'static [Slot] = &[];
    type Scalars = Ema;

    fn scalars(&self, clock: &mut Clock) -> Ema {
        let ema = clock.ema(0, self.0);
        clock.uncorrected(0, (ema.one_minus_beta / ema.bias_correction).min(1.0))
    }

    #[inline(always)]
    fn direction<V: Math>(ema: &Ema, average: V, weight: V, _: &mut [V]) -> V {
        average - ema.update(average, weight)
    }
}
