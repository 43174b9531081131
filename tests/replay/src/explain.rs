//! The well-known departures from the equations, by which a difference may be explained.

use optim_conformance::Dtype;
use optim_conformance::case::{Case, Config, Kind, MatrixLayout};
use optim_conformance::naive::{self, Noise, Variant};
use serde_json::{Value, json};

use crate::tolerance::Expected;

pub struct Explanation {
    /// It ends the sentence "The answers are those of the rule with …".
    pub text: &'static str,
    how: How,
}

enum How {
    Formula(Variant),
    /// Other keys than the case's own. A key that the rule does not have rules the explanation out.
    Keys(fn(Config) -> Value),
    OneTokenEach,
}

const fn formula(variant: Variant, text: &'static str) -> Explanation {
    Explanation { text, how: How::Formula(variant) }
}

const fn keys(keys: fn(Config) -> Value, text: &'static str) -> Explanation {
    Explanation { text, how: How::Keys(keys) }
}

pub const ALL: &[Explanation] = &[
    formula(Variant::EpsilonInsideRoot, "ε inside the root: √(v̂ + ε)"),
    formula(Variant::EpsilonBeforeCorrection, "ε added before the bias correction, as in TensorFlow"),
    formula(Variant::NoBiasCorrection, "no bias correction"),
    formula(
        Variant::CorrectionByPower,
        "the bias correction 1 − βᵗ of this step's β, and not 1 − Πβ over all steps",
    ),
    formula(Variant::NoBeta2Floor, "a β₂ from a half-life that is not raised to β₁²"),
    formula(
        Variant::MaximumAfterCorrection,
        "AMSGrad's maximum taken after the bias correction, as in Optax",
    ),
    formula(Variant::DecayWithoutLearningRate, "weight decay that is not multiplied by the learning rate"),
    formula(Variant::DecayAfterStep, "weight decay applied to the weight after its step"),
    formula(
        Variant::FirstMomentumIsGradient,
        "the whole first gradient as the momentum, as under PyTorch's dampening",
    ),
    formula(Variant::UnscaledSum, "a sum of gradients that are not scaled to their tokens"),
    formula(Variant::NoRmsFloor, "no floor of 1e-3 under the rms of the weights"),
    formula(Variant::NormClamped, "1e-8 as a floor under Muon's norm, and not added to it"),
    keys(|_| json!({"decay_form": "coupled"}), "coupled decay: the weight decay is added to the gradient"),
    keys(|_| json!({"decay_form": null}), "plain decoupled decay"),
    keys(|_| json!({"weight_decay": null}), "no weight decay"),
    keys(
        |c| json!({"beta2": c.decay_power, "decay_power": null}),
        "Optax's power rule taken for a rate: the power is used as β₂",
    ),
    keys(
        |c| json!({"decay_power": c.beta2, "beta2": null}),
        "Optax's power rule in place of a rate: β₂ is used as the power",
    ),
    keys(
        |c| json!({"layout": if c.layout == Some(MatrixLayout::InOut) { "out_in" } else { "in_out" }}),
        "the other layout",
    ),
    keys(|_| json!({"scale": "match_rms"}), "the scale `match_rms`"),
    keys(|_| json!({"nesterov": true}), "Nesterov's term always on"),
    keys(|_| json!({"nesterov": null}), "no Nesterov term"),
    keys(|_| json!({"momentum_form": "average"}), "momentum as an average"),
    keys(|_| json!({"momentum_form": null}), "momentum as a sum"),
    keys(|_| json!({"amsgrad": null}), "no maximum for AMSGrad"),
    keys(|_| json!({"update_clipping": false}), "no update clipping"),
    keys(|_| json!({"weight_scaling": false}), "no scaling by the rms of the weights"),
    keys(|_| json!({"min_dim_to_factor": 0}), "every matrix factored, as in PyTorch"),
    keys(|_| json!({"min_dim_to_factor": u32::MAX}), "no matrix factored"),
    keys(
        |c| json!({"axes": (c.kind == Kind::Muon).then_some("convolution")}),
        "a stack taken for one matrix",
    ),
    Explanation { text: "each step counted as one token", how: How::OneTokenEach },
];

impl Explanation {
    /// What the case gives under this departure, unless that does not touch it.
    pub fn expected(&self, case: &Case, dtype: Dtype) -> Option<Expected> {
        let (mut other, mut variant) = (case.clone(), None);
        match self.how {
            How::Formula(formula) => variant = Some(formula),
            How::Keys(keys) => {
                other.optimizer =
                    case.optimizer.with(keys(case.optimizer)).ok().filter(|own| own.build().is_ok())?
            }
            How::OneTokenEach => other.steps.iter_mut().for_each(|step| step.tokens = 1),
        }
        let is_touched = naive::run_with(&other, variant, &Noise::default()) != naive::run(case);
        is_touched.then(|| Expected::of(&other, dtype, variant))
    }
}
