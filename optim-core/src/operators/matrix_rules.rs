//! Adafactor and Muon. Each keeps the limits at the ends of the range that the CPU's kernel does.

use alloc::vec::Vec;

use super::graph::{Value, sizes_of};
use super::pieces::Piece;
use super::step::{Inputs, Outputs, Shared, Tensor};
use crate::backend::{AdafactorScalars, MuonScalars};
use crate::shape::Shape;
use crate::update::Ema;

/// Beside a root mean square of this size, elements whose squares underflow count for nothing.
const FAR_FROM_UNDERFLOW: f64 = 1e-9;

fn sum<'g>(values: impl IntoIterator<Item = Value<'g>>) -> Value<'g> {
    values.into_iter().reduce(|one, other| one + other).expect("a tensor has a piece")
}

impl<'g> Inputs<'g> {
    /// NaN unless the piece's whole gradient is finite.
    fn probe(self) -> Value<'g> {
        (self.gradient * 0.0).flat().sum(2)
    }
}

impl<'g> Tensor<'g> {
    /// The root mean square of the whole tensor, given that of each piece, and this rank's `share` of its elements.
    fn joint_rms(&self, parts: Vec<Value<'g>>, share: Option<f64>, may_underflow: bool) -> Value<'g> {
        let (greatest, len) =
            (self.graph.precision.greatest, self.pieces.iter().map(|piece| piece.len()).sum::<usize>());
        let rms = if let [only] = parts[..] {
            only
        } else {
            let weighted = parts
                .iter()
                .zip(&self.pieces)
                .map(|(&rms, piece)| rms * libm::sqrt(piece.len() as f64 / len as f64));
            (self.graph.concatenated(weighted).rms(may_underflow) * libm::sqrt(parts.len() as f64))
                .at_most(greatest)
        };
        share.map_or(rms, |share| self.graph.all_reduce([rms.squared() * share])[0].sqrt().at_most(greatest))
    }

    pub(super) fn adafactor(&self, scalars: &AdafactorScalars, shape: Shape) {
        let (AdafactorScalars { second_moment: ema, epsilon, .. }, graph) = (*scalars, self.graph);
        let ([matrices, rows, columns], limit) =
            (sizes_of(shape), scalars.gradient_limit(shape, graph.precision.greatest));
        // The new value's weight holds the bias correction, and so makes up for skipped steps.
        let weight = (graph.number(ema.gain) / self.earned(1)).at_most(1.0);
        let averaged = |slot: usize, start: usize, new: Value<'g>| {
            let piece = Piece { start, sizes: new.sizes };
            let (old, gained) = (self.old(slot, piece), (new + epsilon) * weight);
            let mut average = old * (weight * -1.0 + 1.0) + gained;
            if ema.gain < 0.5 {
                average = old.changed_by(gained - old * weight, &piece.ema(ema)).bounded_like(average);
            }
            average.at_least(epsilon)
        };
        let matrix_of = |piece: Piece| piece.start / (rows * columns);
        let sums = self.pass(|inputs| {
            let squares = inputs.gradient.clipped(limit).squared();
            (matrix_of(inputs.piece), inputs.probe(), squares.sum(2), squares.sum(1))
        });
        let (mut shared, mut probe) = (Shared::default(), sum(sums.iter().map(|of_piece| of_piece.1)));
        // A mean over the whole tensor is the sum of the shards' means, each times its share of the elements.
        let share = scalars.whole.map(|whole| shape.len() as f64 / whole.len() as f64);
        // The shards of one matrix share its columns. Those of a stack hold whole matrices.
        let shares_columns = scalars.factored && scalars.whole.is_some_and(|whole| whole.matrices() == 1);
        if share.is_some() && !shares_columns {
            [probe] = graph.all_reduce([probe]);
        }
        let factors = scalars.factored.then(|| {
            let of_rows =
                graph.concatenated(sums.iter().map(|of_piece| of_piece.2)).reshaped([matrices, rows, 1]);
            let r = averaged(0, 0, of_rows * (1.0 / columns as f64));
            let by_matrix = sums.chunk_by(|one, other| one.0 == other.0);
            let of_columns =
                graph.concatenated(by_matrix.map(|pieces| sum(pieces.iter().map(|of_piece| of_piece.3))));
            let [mut mean_of_r, mut of_columns] =
                [r.sum(1), of_columns.reshaped([matrices, 1, columns])].map(|sum| sum * (1.0 / rows as f64));
            if let Some(share) = share.filter(|_| shares_columns) {
                [probe, mean_of_r, of_columns] =
                    graph.all_reduce([probe, mean_of_r * share, of_columns * share]);
            }
            let c = averaged(1, 0, of_columns);
            shared.state = [Some(r), Some(c), None, None];
            (r.sqrt(), mean_of_r.sqrt() / c.sqrt())
        });
        let unscaled = |Inputs { piece, gradient, .. }: Inputs<'g>| {
            let (g, [own_matrices, own_rows, _]) = (gradient.clipped(limit), piece.sizes);
            let Some((root_r, of_columns)) = factors else {
                let v = averaged(2, piece.start, g.squared());
                return (g / v.sqrt(), Some(v));
            };
            let root_r = root_r.window(piece.start / columns, [own_matrices, own_rows, 1]);
            let of_columns = of_columns.window(matrix_of(piece) * columns, [own_matrices, 1, columns]);
            ((g / root_r * of_columns).saturated(self.update), None)
        };
        let only = (self.pieces.len() == 1).then(|| self.pass(unscaled)[0]);
        let unscaled = |inputs| only.unwrap_or_else(|| unscaled(inputs));

        let (mut clipping, mut scale) = (graph.number(1.0), graph.number(1.0));
        if let Some(threshold) = scalars.clipping_threshold {
            let may_underflow = threshold >= FAR_FROM_UNDERFLOW;
            let rms = self.joint_rms(
                self.pass(|inputs| unscaled(inputs).0.rms(may_underflow)),
                share,
                may_underflow,
            );
            clipping = (rms * (1.0 / threshold)).at_least(1.0);
        }
        if let Some(least) = scalars.least_weight_rms {
            let may_underflow = self.weights.bounds.is_some_and(|all| all.magnitude() >= FAR_FROM_UNDERFLOW);
            let mut rms =
                self.joint_rms(self.pass(|inputs| inputs.weights.rms(may_underflow)), share, may_underflow);
            if scalars.zero_floor > 0.0 {
                // Bounds are met by some element, so these weights are not all zero.
                let floor = match may_underflow {
                    true => self.rms_floor(),
                    false => {
                        rms.where_less(graph.precision.least_normal, scalars.zero_floor, self.rms_floor())
                    }
                };
                (rms, shared.rms_floor) = (rms.at_least(floor), Some(floor));
            }
            scale = rms.at_least(least);
        }
        let both = Some(scale / clipping).filter(|both| both.is_at_least(graph.precision.least_normal));
        self.write(Shared { probe: Some(probe), ..shared }, |inputs| {
            let (u, v) = unscaled(inputs);
            Outputs {
                direction: both.map_or_else(|| u / clipping * scale, |both| u * both),
                state: [None, None, v, None],
            }
        });
    }

    /// Muon's new momentum, and what the Newton–Schulz iteration starts from.
    fn momentum(&self, inputs: Inputs<'g>, scalars: &MuonScalars) -> [Value<'g>; 2] {
        let blended = |old: Value<'g>, ema: Ema| {
            old.decayed_plus(inputs.gradient * ema.gain, &ema).in_range(self.update)
        };
        let ema = inputs.piece.ema(scalars.momentum);
        let m = blended(self.old(0, inputs.piece), ema);
        let (x, squares) =
            if scalars.nesterov { blended(m, Ema { noise: None, ..ema }) } else { m }.normalized();
        [m, x / (squares.sum.sqrt() + self.graph.number(scalars.epsilon) / squares.scale)]
    }

    fn write_muon(&self, scalars: &MuonScalars, mut of_piece: impl FnMut(Inputs<'g>) -> [Value<'g>; 2]) {
        self.write(Shared { probe: Some(sum(self.pass(Inputs::probe))), ..Shared::default() }, |inputs| {
            let [m, orthogonal] = of_piece(inputs);
            Outputs { direction: orthogonal * scalars.direction_scale, state: [Some(m), None, None, None] }
        });
    }

    pub(super) fn muon(&self, scalars: &MuonScalars) {
        self.write_muon(scalars, |inputs| {
            let [m, x] = self.momentum(inputs, scalars);
            [m, newton_schulz(x, scalars)]
        });
    }
}

/// Muon on tensors that are one piece each, of the same sizes. They share each matmul, and so the first one's iteration.
pub(super) fn muon_together<'g>(tensors: &[(Tensor<'g>, &MuonScalars)]) {
    let Some((first, iteration)) = tensors.first() else { return };
    let starts: Vec<_> = tensors
        .iter()
        .map(|(tensor, scalars)| tensor.pass(|inputs| tensor.momentum(inputs, scalars))[0])
        .collect();
    let (piece, stack) = (first.pieces[0], first.graph.concatenated(starts.iter().map(|&[_, x]| x)));
    let [matrices, rows, columns] = piece.sizes;
    let orthogonal =
        newton_schulz(stack.reshaped([tensors.len() * matrices, rows, columns]), iteration).flat();
    for (place, ((tensor, scalars), [m, _])) in tensors.iter().zip(starts).enumerate() {
        tensor.write_muon(scalars, |_| [m, orthogonal.window(place * piece.len(), piece.sizes)]);
    }
}

fn newton_schulz<'g>(x: Value<'g>, scalars: &MuonScalars) -> Value<'g> {
    let ([a, b, c], is_tall) = (scalars.coefficients, x.sizes[1] > x.sizes[2]);
    let wide = |x: Value<'g>| if is_tall { x.transposed() } else { x };
    wide((0..scalars.steps).fold(wide(x), |x, _| {
        let gram = x.matmul(x.transposed());
        (gram * b + gram.matmul(gram) * c).matmul(x) + x * a
    }))
}
