//! What lies around every rule: the gradient's scale, the write to the weights, skipping and the ledger.

use alloc::vec::Vec;
use core::cell::OnceCell;

use half::{bf16, f16};

use super::clipping::Clip;
use super::execution::Execution;
use super::graph::{Graph, Source, Value};
use super::library::{Format, Operators};
use super::pieces::Piece;
use crate::backend::{MOST_SLOTS, ledger};
use crate::simd::Real;
use crate::update::{DecayForm, Ema, Update};

/// The library's tensors for one step.
pub(super) struct Given<'t, T> {
    pub weights: &'t mut T,
    pub gradient: &'t T,
    pub state: [Option<&'t mut T>; MOST_SLOTS],
    pub ledger: Option<&'t mut T>,
    pub clip: Option<&'t T>,
}

/// One tensor's step, as it is written down.
pub(super) struct Tensor<'g> {
    pub graph: &'g Graph,
    pub update: &'g Update,
    pub pieces: Vec<Piece>,
    pub weights: Source,
    gradient: Source,
    state: [Option<Source>; MOST_SLOTS],
    ledger: Option<Source>,
    old_ledger: Value<'g>,
    clip: Option<Clip<'g>>,
    /// Those of a tensor in one piece, which are kept from one pass over it to the next.
    only_inputs: OnceCell<Inputs<'g>>,
}

/// What a rule starts from, in one piece.
#[derive(Clone, Copy)]
pub(super) struct Inputs<'g> {
    pub piece: Piece,
    pub weights: Value<'g>,
    /// Scaled, clipped, and with any coupled weight decay.
    pub gradient: Value<'g>,
}

/// What a rule gives for one piece.
pub(super) struct Outputs<'g> {
    pub direction: Value<'g>,
    pub state: [Option<Value<'g>>; MOST_SLOTS],
}

/// What a rule gives for the whole tensor. An elementwise rule has none of it.
#[derive(Default)]
pub(super) struct Shared<'g> {
    /// One number, which is NaN if the whole tensor is to be skipped and otherwise 0.
    pub probe: Option<Value<'g>>,
    /// The state that has fewer elements than the weights.
    pub state: [Option<Value<'g>>; MOST_SLOTS],
    /// A new value for the ledger's floor.
    pub rms_floor: Option<Value<'g>>,
}

impl Value<'_> {
    pub(super) fn saturated(self, update: &Update) -> Self {
        if update.saturates { self.clipped(self.graph.precision.greatest) } else { self }
    }

    /// Held finite if the step saturates, and with zero for a subnormal.
    pub(super) fn in_range(self, update: &Update) -> Self {
        self.saturated(update).without_subnormals()
    }

    /// This average after a step, given the new value already multiplied by the gain.
    pub(super) fn decayed_plus(self, gained: Self, ema: &Ema) -> Self {
        let direct = self * (1.0 - ema.one_minus_beta) + gained;
        if ema.one_minus_beta >= 0.5 {
            return direct;
        }
        let plain = self.changed_by(gained - self * ema.one_minus_beta, ema).bounded_like(direct);
        if ema.noise.is_none() { self.lerp(gained, ema.one_minus_beta, plain) } else { plain }
    }

    pub(super) fn changed_by(self, change: Self, ema: &Ema) -> Self {
        let sum = self + change;
        match ema.noise.filter(|_| self.graph.precision.format == Format::F32) {
            Some(noise) => sum.or_neighbour(change - (sum - self), Format::F32, noise),
            None => sum,
        }
    }

    /// `then` where this is 0, and `otherwise` where it is NaN.
    fn unless_nan(self, then: Self, otherwise: Self) -> Self {
        self.where_less(1.0, then, otherwise)
    }
}

impl<'g> Tensor<'g> {
    pub fn new<'t, O: Operators, R: Real>(
        graph: &'g Graph,
        execution: &mut Execution<'t, O, R>,
        given: Given<'t, O::Tensor>,
        update: &'g Update,
        pieces: Vec<Piece>,
    ) -> Self {
        let ledger = given.ledger.map(|ledger| execution.target(ledger));
        let old_ledger = match ledger.filter(|ledger| ledger.bounds.is_none_or(|all| all.magnitude() != 0.0))
        {
            Some(ledger) => graph.read(ledger, 0, [1, 1, ledger::PAGE]),
            None => graph.filled(0.0, [1, 1, ledger::PAGE]),
        };
        Self {
            graph,
            update,
            pieces,
            weights: execution.target(given.weights),
            gradient: execution.input(given.gradient),
            state: given.state.map(|buffer| buffer.map(|buffer| execution.target(buffer))),
            ledger,
            old_ledger,
            clip: given.clip.map(|clip| graph.clip(execution.input(clip))),
            only_inputs: OnceCell::new(),
        }
    }

    /// One pass over the pieces. What is written down for each is freed before the next.
    pub fn pass<T>(&self, each: impl FnMut(Inputs<'g>) -> T) -> Vec<T> {
        let inputs = |&piece: &Piece| match self.pieces.len() {
            1 => *self.only_inputs.get_or_init(|| self.read(piece)),
            _ => self.read(piece),
        };
        self.pieces.iter().map(inputs).map(each).collect()
    }

    fn read(&self, piece: Piece) -> Inputs<'g> {
        let Self { graph, update, .. } = self;
        let [weights, gradient] =
            [self.weights, self.gradient].map(|each| graph.read(each, piece.start, piece.sizes));
        let mut seen =
            self.clip.iter().flat_map(|clip| clip.factors).fold(gradient, |seen, factor| seen * factor);
        // In two parts if it is too small for the type.
        let scale = update.gradient_scale;
        seen = if scale < graph.precision.least_normal {
            seen * libm::sqrt(scale) * libm::sqrt(scale)
        } else {
            seen * scale
        };
        if update.weight_decay != 0.0 && update.decay_form == DecayForm::Coupled {
            // Zero times the gradient brings back the NaN or infinity that the clip would hide.
            seen = (seen + weights * update.weight_decay).clipped(graph.precision.greatest) + seen * 0.0;
        }
        Inputs { piece, weights, gradient: seen }
    }

    pub fn is_stored(&self, slot: usize) -> bool {
        self.state[slot].is_some()
    }

    /// A slot's old value, or zero if it is not stored.
    pub fn old(&self, slot: usize, piece: Piece) -> Value<'g> {
        let read = |buffer| self.graph.read(buffer, piece.start, piece.sizes);
        self.state[slot].map_or_else(|| self.graph.number(0.0), read)
    }

    /// The share of a slot's bias correction that the device's own steps have earned, if it takes this one.
    pub fn earned(&self, slot: usize) -> Value<'g> {
        self.old_ledger.at(slot) * (self.update.ledger_shares(slot)[0] - 1.0) + 1.0
    }

    pub fn rms_floor(&self) -> Value<'g> {
        self.old_ledger.at(ledger::RMS_FLOOR)
    }

    /// `w − lr·(direction + weight_decay·w)`.
    fn moved(&self, old: Value<'g>, direction: Value<'g>, largest: f64) -> Value<'g> {
        let update = self.update;
        // Held finite before each sum and product that could make NaN of an infinity.
        let mut whole = direction.saturated(update);
        if update.weight_decay != 0.0 && update.decay_form != DecayForm::Coupled {
            let mut decay = old * update.weight_decay;
            if update.decay_form == DecayForm::Cautious {
                // By w's sign alone, as u·w could underflow to zero.
                decay = old.where_less(0.0, whole * -1.0, whole).where_less(0.0, 0.0, decay);
            }
            whole = (whole + decay).saturated(update);
        }
        let new = old - whole * update.learning_rate;
        // A weight that came in infinite is not passed off as a number.
        if update.saturates { old.abs().where_greater(largest, old, new.clipped(largest)) } else { new }
    }

    /// The ledger after this step, given its `stamp` if it has skipped anything and otherwise 0, and the `probe` of the tensor as a whole.
    fn next_ledger(
        &self,
        stamp: Value<'g>,
        probe: Option<Value<'g>>,
        rms_floor: Option<Value<'g>>,
    ) -> Value<'g> {
        let old = self.old_ledger;
        let [a, b, c, d] = [0, 1, 2, 3].map(|slot| match (self.update.ledger_shares(slot), probe) {
            ([0.0, _], _) => old.at(slot),
            ([taken, _], None) => old.at(slot) * (1.0 - taken),
            ([taken, skipped], Some(probe)) => {
                probe.unless_nan(old.at(slot) * (1.0 - taken), old.at(slot) * (1.0 - skipped) + skipped)
            }
        });
        let had_skipped = old.at(ledger::SKIP_STAMP).at_most(1.0);
        let skipped = old.at(ledger::SKIPPED) + had_skipped;
        let in_a_row = (old.at(ledger::SKIPPED_IN_A_ROW) + 1.0) * had_skipped;
        self.graph.concatenated([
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

    /// Each slot's new value, or its old one where `verdict` is NaN.
    fn kept(
        &self,
        state: [Option<Value<'g>>; MOST_SLOTS],
        start: usize,
        verdict: Value<'g>,
    ) -> Vec<(Source, Value<'g>)> {
        let pairs = self.state.into_iter().zip(state).filter_map(|(target, new)| target.zip(new));
        let old = |target, new| self.graph.read(target, start, Value::joint_sizes(&[new, verdict]));
        pairs.map(|(target, new)| (target, verdict.unless_nan(new, old(target, new)))).collect()
    }

    /// The last pass, which writes each piece once all of that piece is computed.
    pub fn write(&self, shared: Shared<'g>, mut rule: impl FnMut(Inputs<'g>) -> Outputs<'g>) {
        let (graph, zero) = (self.graph, self.graph.number(0.0));
        let largest = match self.weights.format {
            Format::Bf16 => bf16::MAX.to_f64_const(),
            Format::F16 => f16::MAX.to_f64_const(),
            Format::F32 | Format::F64 => graph.precision.greatest,
        };
        let is_elementwise = shared.probe.is_none();
        let of_tensor =
            shared.probe.into_iter().chain(self.clip.map(|clip| clip.sum * 0.0)).reduce(|a, b| a + b);
        let (mut of_pieces, mut left, mut last) = (zero, self.pieces.len(), Vec::new());
        self.pass(|inputs| {
            let Outputs { direction, state } = rule(inputs);
            let new = self.moved(inputs.weights, direction, largest);
            // Zero times a number is NaN unless it is finite.
            let watched =
                [inputs.gradient].into_iter().chain(state.into_iter().flatten()).filter(|_| is_elementwise);
            let size =
                watched.map(|value| value * 0.0).chain(of_tensor).fold(new.abs(), |size, probe| size + probe);
            // NaN where the element is skipped, and 0 elsewhere.
            let of_element = size.where_greater(largest, f64::NAN, size) * 0.0;
            let verdict = if is_elementwise { of_element } else { of_tensor.unwrap_or(zero) };
            of_pieces = of_pieces + verdict.flat().sum(2);
            let (mut writes, noise) =
                (self.kept(state, inputs.piece.start, verdict), inputs.piece.share_of(self.update.noise));
            writes.push((
                self.weights,
                of_element.unless_nan(new, inputs.weights).rounded(self.weights.format, noise),
            ));
            left -= 1;
            if left == 0 {
                let stamp = of_pieces.unless_nan(zero, graph.number(ledger::stamp(self.update.step)));
                last = self.kept(shared.state, 0, of_tensor.unwrap_or(zero));
                last.extend(
                    self.ledger.map(|ledger| (ledger, self.next_ledger(stamp, of_tensor, shared.rms_floor))),
                );
            }
            graph.write(inputs.piece.start, writes);
        });
        graph.write(0, last);
    }
}
