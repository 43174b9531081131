//! An elementwise rule's formula as the text of a Triton function.

use optim_core::backend::{Formula, Node};

/// In a tensor's row, the rule's moving averages come first, and then its constants.
pub const WORDS_OF_AN_EMA: usize = 5;

/// It calls the helpers of `smallbatch/_triton/parts.py`, and returns the direction and the four slots.
pub fn printed(formula: &Formula) -> String {
    let mut text = String::from("def rule(numbers, index, weight, gradient, slot0, slot1, slot2, slot3):\n");
    for (place, &node) in formula.nodes.iter().enumerate() {
        let value = match node {
            Node::Weight => "weight".into(),
            Node::Gradient => "gradient".into(),
            Node::Slot(slot) => format!("slot{slot}"),
            Node::Constant(place) => {
                format!("spread(real(numbers, {}), index)", WORDS_OF_AN_EMA * formula.emas.len() + place)
            }
            Node::Add(a, b) => format!("x{a} + x{b}"),
            Node::Sub(a, b) => format!("x{a} - x{b}"),
            Node::Mul(a, b) => format!("x{a} * x{b}"),
            Node::Div(a, b) => format!("tl.div_rn(x{a}, x{b})"),
            Node::Abs(a) => format!("tl.abs(x{a})"),
            Node::Sqrt(a) => format!("tl.sqrt_rn(x{a})"),
            Node::SelectLess(a, b, then, otherwise) => {
                format!("tl.where(x{a} < x{b}, x{then}, x{otherwise})")
            }
            Node::DecayedPlus(a, b, ema) => {
                format!("decayed_plus(numbers + {}, index, x{a}, x{b})", WORDS_OF_AN_EMA * ema)
            }
            Node::InRange(a) => format!("flushed(x{a})"),
            // Nothing here skips an elementwise rule's whole step, so no bias correction is lost.
            Node::SkipsMadeUp(a, _) => format!("x{a}"),
        };
        text += &format!("    x{place} = {value}\n");
    }
    let [a, b, c, d] = formula.state;
    text + &format!("    return x{}, x{a}, x{b}, x{c}, x{d}\n", formula.direction)
}
