//! Any elementwise rule, as one fused shader that is printed from its formula.

use std::collections::HashMap;
use std::fmt::Write;
use std::sync::{LazyLock, Mutex, PoisonError};

use optim_core::backend::{Formula, Job, MOST_SLOTS, Node, Operands};

use super::staging::{Staging, Use, tensors_of};
use super::words::{average_words, ledger_words, quad_groups, update_words};
use crate::error::{Error, Result};
use crate::gradient::Cut;
use crate::{Gpu, Gradient, Kernel, Tensor, Word};

/// The room in `elementwise.wgsl`'s parameters.
const MOST_EMAS: usize = 6;
const MOST_CONSTANTS: usize = 36;

impl Gpu {
    pub(super) fn step_elementwise(
        &mut self,
        weights: &Tensor,
        gradient: Gradient<'_>,
        operands: Operands<'_, Tensor>,
        job: &Job<'_, f32>,
    ) -> Result<()> {
        let (formula, update, shape) = (job.formula(), job.update(), operands.shape);
        Error::check_size("a rule's moving averages", formula.emas.len(), MOST_EMAS)?;
        Error::check_size("a rule's constants", formula.constants.len(), MOST_CONSTANTS)?;
        let mut scalars: Vec<Word> = formula.emas.iter().flat_map(|ema| average_words(ema, update)).collect();
        scalars.resize(8 * MOST_EMAS, Word(0));
        scalars.extend(formula.constants.iter().map(|&constant| Word::from(constant)));

        let (kernel, ([gate, ledger], state)) = (Kernel::of_formula(&formula), tensors_of(self, &operands)?);
        let staging = Staging { shape, update, weights, gate: &gate };
        gradient.visit_to_write(
            self,
            (shape, staging.cut(Cut::Anywhere)),
            false,
            operands.remaining,
            |gpu, run, gradient| {
                let parameters =
                    [&ledger_words(update)[..], &update_words(update, run.start), &scalars].concat();
                staging.run(gpu, (run, Use::Writes), state.each_ref(), |gpu, weights, [a, b, c, d]| {
                    gpu.dispatch(
                        kernel,
                        &parameters,
                        &[weights, gradient, a, b, c, d, &gate, &ledger],
                        quad_groups(gradient.len),
                    )
                })
            },
        )
    }
}

impl Kernel {
    /// The shader of an elementwise rule. Formulas that differ only in their numbers share one.
    pub fn of_formula(formula: &Formula) -> &'static Self {
        type Structure = (&'static str, Vec<Node>, usize, [usize; MOST_SLOTS]);
        // A program has a few rules with a few options each, so their shaders are kept for good.
        static PRINTED: LazyLock<Mutex<HashMap<Structure, &'static Kernel>>> = LazyLock::new(Mutex::default);
        let structure = (formula.name, formula.nodes.clone(), formula.direction, formula.state);
        PRINTED.lock().unwrap_or_else(PoisonError::into_inner).entry(structure).or_insert_with(|| {
            let sources = [
                include_str!("../shaders/average.wgsl"),
                include_str!("../shaders/update.wgsl"),
                include_str!("../shaders/ledger.wgsl"),
                include_str!("../shaders/elementwise.wgsl"),
                wgsl_of(formula).leak(),
            ];
            let tensors = &["weights", "gradient", "slot0", "slot1", "slot2", "slot3", "gate", "ledger"];
            Box::leak(Box::new(Self::new(formula.name, tensors, Vec::from(sources).leak()).first_in_quads(6)))
        })
    }
}

/// The function `rule`. Each result is `settled`, so that a compiler keeps the formula's order of operations.
fn wgsl_of(formula: &Formula) -> String {
    let mut text =
        String::from("\nfn rule(quad: u32, weight: vec4<f32>, gradient: vec4<f32>) -> Stepped {\n");
    for (place, node) in formula.nodes.iter().enumerate() {
        let value = match *node {
            Node::Weight => "weight".into(),
            Node::Gradient => "gradient".into(),
            Node::Slot(slot) => format!("old_slot{slot}(quad)"),
            Node::Constant(place) => {
                format!("vec4(frame.parameters.constants[{}][{}])", place / 4, place % 4)
            }
            Node::Add(a, b) => format!("settled(v{a} + v{b})"),
            Node::Sub(a, b) => format!("settled(v{a} - v{b})"),
            Node::Mul(a, b) => format!("settled(v{a} * v{b})"),
            Node::Div(a, b) => format!("settled(v{a} / v{b})"),
            Node::Abs(a) => format!("abs(v{a})"),
            Node::Sqrt(a) => format!("sqrt(v{a})"),
            Node::SelectLess(a, b, then, otherwise) => format!("select(v{otherwise}, v{then}, v{a} < v{b})"),
            Node::DecayedPlus(average, gained, ema) => format!(
                "decayed_plus(frame.parameters.emas[{ema}], v{average}, v{gained}, first_element(quad))"
            ),
            Node::InRange(a) => format!("in_range(v{a}, frame.parameters.update.saturates != 0u)"),
            Node::SkipsMadeUp(a, slot) => format!("settled(v{a} / earned({slot}u))"),
        };
        _ = writeln!(text, "    let v{place} = {value};");
    }
    let [a, b, c, d] = formula.state;
    _ = writeln!(text, "    return Stepped(v{}, v{a}, v{b}, v{c}, v{d});\n}}", formula.direction);
    for slot in 0..MOST_SLOTS {
        text += &include_str!("../shaders/slot.wgsl").replace("SLOT", &slot.to_string());
    }
    text
}
