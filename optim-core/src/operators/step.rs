//! What lies around every rule: the gradient's scale, the write to the weights, skipping and the ledger.

use half::{bf16, f16};

use super::composed::Composed;
use super::graph::{Graph, Value, sizes_of};
use super::library::{Format, Operators};
use crate::backend::{MOST_SKIPS_IN_A_ROW, MOST_SLOTS, Operands, Outcome, ledger};
use crate::counters::Counters;
use crate::error::Error;
use crate::simd::Real;
use crate::update::{DecayForm, Ema, Update};

/// What a rule starts from.
pub(super) struct Inputs<'g, O: Operators, R> {
    pub update: &'g Update,
    pub weights: Value<'g, O, R>,
    /// Scaled, clipped, and with any coupled weight decay.
    pub gradient: Value<'g, O, R>,
    state: &'g [Option<O::Tensor>; MOST_SLOTS],
    ledger: Value<'g, O, R>,
}

/// What a rule gives.
pub(super) struct Outputs<'g, O: Operators, R> {
    pub direction: Value<'g, O, R>,
    pub state: [Option<Value<'g, O, R>>; MOST_SLOTS],
    /// One number, which is NaN if the whole tensor is to be skipped and otherwise 0. An elementwise rule has none.
    pub probe: Option<Value<'g, O, R>>,
    /// A new value for the ledger's floor.
    pub rms_floor: Option<Value<'g, O, R>>,
}

impl<O: Operators, R: Real> Value<'_, O, R> {
    pub(super) fn saturated(self, update: &Update) -> Self {
        if update.saturates { self.clipped(R::GREATEST.get()) } else { self }
    }

    /// Held finite if the step saturates, and with zero for a subnormal.
    pub(super) fn in_range(self, update: &Update) -> Self {
        self.saturated(update).without_subnormals()
    }

    pub(super) fn without_subnormals(&self) -> Self {
        self.abs().where_less(R::LEAST_NORMAL.get(), 0.0, self)
    }

    /// This average after a step, given the new value already multiplied by the gain.
    pub(super) fn decayed_plus(&self, gained: Self, ema: &Ema) -> Self {
        if ema.one_minus_beta >= 0.5 {
            return self * (1.0 - ema.one_minus_beta) + gained;
        }
        self.changed_by(gained - self * ema.one_minus_beta, ema)
    }

    pub(super) fn changed_by(&self, change: Self, ema: &Ema) -> Self {
        let sum = self + &change;
        match ema.noise.filter(|_| Composed::<O, R>::FORMAT == Format::F32) {
            Some(noise) => sum.or_neighbour(&(change - (&sum - self)), Format::F32, noise),
            None => sum,
        }
    }

    /// `then` where this is 0, and `otherwise` where it is NaN.
    fn unless_nan(&self, then: Self, otherwise: &Self) -> Self {
        self.where_less(1.0, then, otherwise)
    }
}

impl<'g, O: Operators, R: Real> Inputs<'g, O, R> {
    pub fn buffer(&self, slot: usize, sizes: [usize; 3]) -> Option<Value<'g, O, R>> {
        self.state[slot].as_ref().map(|buffer| self.gradient.graph.read(buffer, sizes))
    }

    /// The share of a slot's bias correction that the device's own steps have earned, if it takes this one.
    pub fn earned(&self, slot: usize) -> Value<'g, O, R> {
        self.ledger.at(slot) * (self.update.ledger_shares(slot)[0] - 1.0) + 1.0
    }

    pub fn rms_floor(&self) -> Value<'g, O, R> {
        self.ledger.at(ledger::RMS_FLOOR)
    }

    /// `w − lr·(direction + weight_decay·w)`.
    fn moved(&self, direction: Value<'g, O, R>, largest: f64) -> Value<'g, O, R> {
        let Self { update, weights: old, .. } = self;
        // Held finite before each sum and product that could make NaN of an infinity.
        let mut whole = direction.saturated(update);
        if update.weight_decay != 0.0 && update.decay_form != DecayForm::Coupled {
            let mut decay = old * update.weight_decay;
            if update.decay_form == DecayForm::Cautious {
                // By w's sign alone, as u·w could underflow to zero.
                decay = old.where_less(0.0, &whole * -1.0, &whole).where_less(0.0, 0.0, &decay);
            }
            whole = (whole + decay).saturated(update);
        }
        let new = old - whole * update.learning_rate;
        // A weight that came in infinite is not passed off as a number.
        if update.saturates { old.abs().where_greater(largest, old, &new.clipped(largest)) } else { new }
    }

    /// The ledger after this step, given its `stamp` if it has skipped anything and otherwise 0, and the `probe` of the tensor as a whole.
    fn next_ledger(
        &self,
        stamp: Value<'g, O, R>,
        probe: Option<&Value<'g, O, R>>,
        rms_floor: Option<Value<'g, O, R>>,
    ) -> Value<'g, O, R> {
        let old = &self.ledger;
        let [a, b, c, d] = [0, 1, 2, 3].map(|slot| match (self.update.ledger_shares(slot), probe) {
            ([0.0, _], _) => old.at(slot),
            ([taken, _], None) => old.at(slot) * (1.0 - taken),
            ([taken, skipped], Some(probe)) => {
                probe.unless_nan(old.at(slot) * (1.0 - taken), &(old.at(slot) * (1.0 - skipped) + skipped))
            }
        });
        let had_skipped = old.at(ledger::SKIP_STAMP).at_most(1.0);
        let skipped = old.at(ledger::SKIPPED) + &had_skipped;
        let in_a_row = (old.at(ledger::SKIPPED_IN_A_ROW) + 1.0) * had_skipped;
        old.graph.concatenated(&[
            a,
            b,
            c,
            d,
            skipped,
            in_a_row,
            rms_floor.unwrap_or_else(|| self.rms_floor()),
            stamp,
        ])
    }
}

impl<O: Operators, R: Real> Composed<O, R> {
    /// Writes nothing until all is computed.
    pub(super) fn step(
        &self,
        weights: &mut O::Tensor,
        gradient: &O::Tensor,
        Operands { shape, state, ledger, clip, .. }: Operands<'_, O::Tensor>,
        update: &Update,
        rule: impl for<'g> FnOnce(&Inputs<'g, O, R>) -> Outputs<'g, O, R>,
    ) -> Result<Outcome, O::Error> {
        if let Some(ledger) =
            ledger.as_ref().filter(|_| update.step > 1 && update.step % MOST_SKIPS_IN_A_ROW == 1)
            && ledger::settled(
                Counters { steps: update.step - 1, ..Counters::default() },
                &self.download(ledger)?,
            )
            .skipped_in_a_row
                >= MOST_SKIPS_IN_A_ROW
            && !self.norm(shape, gradient)?.is_finite()
        {
            return Err(Error::Diverged.into());
        }
        let (graph, sizes, format) =
            (Graph::on(self), sizes_of(shape), self.operators.describe(weights).1.unwrap_or(Self::FORMAT));
        let largest = match format {
            Format::Bf16 => bf16::MAX.to_f64_const(),
            Format::F16 => f16::MAX.to_f64_const(),
            Format::F32 | Format::F64 => R::GREATEST.get(),
        };
        let (old, clip) = (graph.read(weights, sizes), clip.map(|clip| graph.clip(clip)));
        let mut seen = clip
            .iter()
            .flat_map(|clip| &clip.factors)
            .fold(graph.read(gradient, sizes), |seen, factor| seen * factor);
        // In two parts if it is too small for the type.
        let scale = update.gradient_scale;
        seen = if scale < R::LEAST_NORMAL.get() {
            seen * libm::sqrt(scale) * libm::sqrt(scale)
        } else {
            seen.scaled(scale)
        };
        if update.weight_decay != 0.0 && update.decay_form == DecayForm::Coupled {
            // Zero times the gradient brings back the NaN or infinity that the clip would hide.
            seen = (&seen + &old * update.weight_decay).clipped(R::GREATEST.get()) + seen * 0.0;
        }
        let buffers = state.each_ref().map(|buffer| buffer.as_deref().cloned());
        let old_ledger = ledger
            .as_ref()
            .map_or_else(|| graph.zeros(ledger::PAGE), |ledger| graph.read(ledger, [1, 1, ledger::PAGE]));
        let inputs = Inputs { update, weights: old, gradient: seen, state: &buffers, ledger: old_ledger };

        let Outputs { direction, state: new_state, probe, rms_floor } = rule(&inputs);
        let (is_elementwise, new) = (probe.is_none(), inputs.moved(direction, largest));
        let of_tensor =
            probe.into_iter().chain(clip.map(|clip| clip.joint.sum * 0.0)).reduce(|one, other| one + other);
        // Zero times a number is NaN unless it is finite.
        let probes = [&inputs.gradient]
            .into_iter()
            .chain(new_state.iter().flatten())
            .filter(|_| is_elementwise)
            .map(|value| value * 0.0);
        let size = probes.chain(of_tensor.clone()).fold(new.abs(), |size, probe| size + probe);
        let zero = graph.zeros(1);
        // NaN where the element is skipped, and 0 elsewhere.
        let of_element = size.where_greater(largest, f64::NAN, &size) * 0.0;
        let verdict = if is_elementwise { &of_element } else { of_tensor.as_ref().unwrap_or(&zero) };
        let mut slots = new_state.into_iter().enumerate().map(|(slot, new)| {
            new.and_then(|new| Some(verdict.unless_nan(new.clone(), &inputs.buffer(slot, new.sizes)?).flat()))
        });
        let stamp = verdict.flat().sum(2).unless_nan(zero.clone(), &(&zero + ledger::stamp(update.step)));
        let next_ledger = ledger.is_some().then(|| inputs.next_ledger(stamp, of_tensor.as_ref(), rms_floor));
        let new = of_element.unless_nan(new, &inputs.weights).rounded(format, update.noise);
        let [a, b, c, d] = state.map(|target| (target, slots.next().flatten()));
        self.assign_all(&graph, [a, b, c, d, (ledger, next_ledger), (Some(weights), Some(new))])
            .map(|()| Outcome::Stepped)
    }
}
