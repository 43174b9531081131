//! Any elementwise rule, by evaluating its formula.

use alloc::vec::Vec;

use super::graph::Value;
use super::step::{Inputs, Outputs, Shared, Tensor};
use crate::backend::{Formula, Node};

impl<'g> Tensor<'g> {
    pub(super) fn elementwise(&self, formula: &Formula) {
        self.write(Shared::default(), |inputs| {
            let mut values = Vec::with_capacity(formula.nodes.len());
            for &node in &formula.nodes {
                values.push(self.evaluate(inputs, formula, node, &values));
            }
            let state = core::array::from_fn(|slot| {
                let node = formula.state[slot];
                let new = self.is_stored(slot).then(|| values[node])?;
                Some(if matches!(formula.nodes[node], Node::InRange(_)) {
                    new
                } else {
                    new.without_subnormals()
                })
            });
            Outputs { direction: values[formula.direction], state }
        });
    }

    fn evaluate(&self, inputs: Inputs<'g>, formula: &Formula, node: Node, values: &[Value<'g>]) -> Value<'g> {
        match node {
            Node::Weight => inputs.weights,
            Node::Gradient => inputs.gradient,
            Node::Slot(slot) => self.old(slot, inputs.piece),
            Node::Constant(place) => self.graph.number(formula.constants[place]),
            Node::Add(a, b) => values[a] + values[b],
            Node::Sub(a, b) => values[a] - values[b],
            Node::Mul(a, b) => values[a] * values[b],
            Node::Div(a, b) => values[a] / values[b],
            Node::Abs(a) => values[a].abs(),
            Node::Sqrt(a) => values[a].sqrt(),
            Node::SelectLess(a, b, then, otherwise) => match values[a].number() {
                Some(_) => values[b].where_greater(values[a], values[then], values[otherwise]),
                None => values[a].where_less(values[b], values[then], values[otherwise]),
            },
            Node::DecayedPlus(average, gained, ema) => {
                values[average].decayed_plus(values[gained], &inputs.piece.ema(formula.emas[ema]))
            }
            Node::InRange(a) => values[a].in_range(self.update),
            Node::SkipsMadeUp(a, slot) => values[a] / self.earned(slot),
        }
    }
}
