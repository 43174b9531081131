//! What `finetune` takes where no flag says. `experiments/defaults` has the runs behind the numbers.

use super::{Defaults, FinetuneFlags, Method, OptimizerDefaults, OptimizerKind, ScheduleKind};

/// The paper's β₂ of 0.95 at batch size 16.
const HALF_LIFE_IN_EXAMPLES: f64 = 216.0;

impl FinetuneFlags {
    pub fn schedule(&self) -> ScheduleKind {
        let is_paper = self.defaults == Some(Defaults::Paper);
        self.course.schedule.unwrap_or(if is_paper { ScheduleKind::Constant } else { ScheduleKind::Cosine })
    }

    /// For batch size 1, examples of this mean length, and hidden weights of this root mean square.
    pub fn optimizer_defaults(&self, example_tokens: u64, weight_size: f64) -> OptimizerDefaults {
        // A rate that never decays has to be lower.
        let is_low = self.defaults == Some(Defaults::Paper) || self.schedule() == ScheduleKind::Constant;
        // Adafactor scales its steps by the weights, and Adam does not. LoRA's change is a product of two steps.
        let [adam, lora] = [1e-3 * weight_size, 5e-3 * weight_size.sqrt()].map(to_one_digit);
        let (kind, learning_rates) = match (self.method.unwrap_or(Method::Full), is_low) {
            (Method::Full, true) => (OptimizerKind::Adafactor, [1e-3, 6e-6, 1e-4, 1e-4]),
            (Method::Full, false) => (OptimizerKind::Adafactor, [1e-3, adam, 9e-4, 1e-4]),
            (Method::Lora, true) => (OptimizerKind::Adam, [1e-2, 2e-4, 1e-3, 1e-3]),
            (Method::Lora, false) => (OptimizerKind::Adam, [1e-2, lora, 3e-3, 1e-3]),
        };
        OptimizerDefaults {
            kind,
            learning_rates,
            second_half_life: HALF_LIFE_IN_EXAMPLES * example_tokens as f64,
        }
    }
}

/// The rules are no finer than that, and a user can then type the rate.
fn to_one_digit(rate: f64) -> f64 {
    format!("{rate:.0e}").parse().unwrap_or(rate)
}
