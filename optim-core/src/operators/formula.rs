//! Any elementwise rule, by evaluating its formula.

use alloc::vec::Vec;

use super::graph::{Other, Value};
use super::library::{Operand, Operators};
use super::step::{Inputs, Outputs};
use crate::backend::{Formula, Node};
use crate::simd::Real;

/// A node's value. A number becomes a tensor only if an operator needs that.
enum Known<'g, O: Operators, R> {
    Number(f64),
    Tensor(Value<'g, O, R>),
}

impl<O: Operators, R> Other<O> for &Known<'_, O, R> {
    fn operand(&self) -> Option<Operand<'_, O::Tensor>> {
        match self {
            Known::Number(number) => Some(Operand::Number(*number)),
            Known::Tensor(value) => value.operand(),
        }
    }

    fn sizes(&self) -> [usize; 3] {
        if let Known::Tensor(value) = self { value.sizes } else { [1; 3] }
    }
}

impl<'g, O: Operators, R: Real> Inputs<'g, O, R> {
    pub(super) fn elementwise(&self, formula: &Formula) -> Outputs<'g, O, R> {
        let mut readers = alloc::vec![0; formula.nodes.len()];
        let results = formula.state.into_iter().chain([formula.direction]);
        formula
            .nodes
            .iter()
            .flat_map(|node| node.operands())
            .chain(results)
            .for_each(|node| readers[node] += 1);
        let mut values = Vec::with_capacity(formula.nodes.len());
        for &node in &formula.nodes {
            values.push(self.evaluate(formula, node, &values));
            // A temporary is freed after its last use.
            for operand in node.operands() {
                readers[operand] -= 1;
                if readers[operand] == 0 {
                    values[operand] = Known::Number(0.0);
                }
            }
        }
        let sizes = self.gradient.sizes;
        let state = core::array::from_fn(|slot| {
            let (node, old) = (formula.state[slot], self.buffer(slot, sizes)?);
            let new = self.tensor(&values[node]);
            let new = if new.sizes == sizes { new } else { old * 0.0 + new };
            Some(if matches!(formula.nodes[node], Node::InRange(_)) { new } else { new.without_subnormals() })
        });
        Outputs { direction: self.tensor(&values[formula.direction]), state, probe: None, rms_floor: None }
    }

    fn tensor(&self, known: &Known<'g, O, R>) -> Value<'g, O, R> {
        match known {
            Known::Number(number) => self.gradient.graph.number(*number),
            Known::Tensor(value) => value.clone(),
        }
    }

    fn evaluate(&self, formula: &Formula, node: Node, values: &[Known<'g, O, R>]) -> Known<'g, O, R> {
        let tensor = |node: usize| self.tensor(&values[node]);
        let number = |node: usize| if let Known::Number(number) = values[node] { Some(number) } else { None };
        Known::Tensor(match node {
            Node::Weight => self.weights.clone(),
            Node::Gradient => self.gradient.clone(),
            Node::Slot(slot) => {
                return self.buffer(slot, self.gradient.sizes).map_or(Known::Number(0.0), Known::Tensor);
            }
            Node::Constant(place) => return Known::Number(formula.constants[place]),
            Node::Add(a, b) => number(b).map_or_else(|| tensor(a) + tensor(b), |b| tensor(a) + b),
            Node::Sub(a, b) => number(b).map_or_else(|| tensor(a) - tensor(b), |b| tensor(a) + -b),
            Node::Mul(a, b) => number(b).map_or_else(|| tensor(a) * tensor(b), |b| tensor(a).scaled(b)),
            Node::Div(a, b) => tensor(a) / tensor(b),
            Node::Abs(a) => tensor(a).abs(),
            Node::Sqrt(a) => tensor(a).sqrt(),
            Node::SelectLess(a, b, then, otherwise) => match number(a) {
                Some(a) => tensor(b).where_greater(a, &values[then], &tensor(otherwise)),
                None => tensor(a).where_less(&values[b], &values[then], &tensor(otherwise)),
            },
            Node::DecayedPlus(average, gained, ema) => {
                tensor(average).decayed_plus(tensor(gained), &formula.emas[ema])
            }
            Node::InRange(a) => tensor(a).in_range(self.update),
            Node::SkipsMadeUp(a, slot) => tensor(a) / self.earned(slot),
        })
    }
}
