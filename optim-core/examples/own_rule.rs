//! An optimizer of your own, beside Adam in one `ModelOptimizer`: AdaBelief (Zhuang et al., 2020).
//!
//! The rule is only its state's names and its formula. From that it runs fused in the CPU's vector kernels, and
//! would on a GPU. Half-lives, weight decay, clipping, bf16 weights and saved state come from optim-core.

use optim_core::elementwise::{Clock, Elementwise, Ema, Math, Slot};
use optim_core::model::Group;
use optim_core::{Adam, Beta, Cpu, HalfLife, ModelOptimizer, Parameter, Schedule, bf16};

#[derive(Clone, Copy, Debug, PartialEq)]
struct AdaBelief {
    beta1: Beta,
    half_life: HalfLife,
    epsilon: f64,
}

impl Elementwise for AdaBelief {
    const NAME: &'static str = "adabelief";
    const SLOTS: &'static [Slot] = &[Slot::signed("exp_avg"), Slot::non_negative("exp_avg_var")];
    type Scalars = (Ema, Ema, f64);

    fn scalars(&self, clock: &mut Clock) -> Self::Scalars {
        (clock.ema(0, self.beta1), clock.ema(1, self.half_life), self.epsilon)
    }

    #[inline(always)]
    fn direction<V: Math>(
        (mean, variance, epsilon): &Self::Scalars,
        _weight: V,
        gradient: V,
        state: &mut [V],
    ) -> V {
        state[0] = mean.update(state[0], gradient);
        let surprise = gradient - state[0];
        state[1] = variance.update(state[1], surprise * surprise);
        mean.corrected(state[0]) / (variance.corrected(state[1]).sqrt() + *epsilon)
    }
}

/// Fits `y = 2·x₀ − 3·x₁ + 1` in bf16, one example at a time.
fn main() -> Result<(), Box<dyn std::error::Error>> {
    let own = AdaBelief { beta1: Beta::new(0.9)?, half_life: HalfLife::new(500.0)?, epsilon: 1e-8 };
    let (own, adam) = (Group::new(own).with_weight_decay(1e-4)?, Group::new(Adam::default()));
    let (mut cpu, parameters) =
        (Cpu::new(), [Parameter::vector("weight", 2)?, Parameter::vector("bias", 1)?]);
    let mut optimizer =
        ModelOptimizer::with_groups(&mut cpu, parameters, |p| if p.name() == "bias" { adam } else { own })?
            .with_clipping(1.0)?;
    println!("{optimizer}");

    let (mut weight, mut bias) = (vec![bf16::ZERO; 2], vec![bf16::ZERO]);
    let schedule = Schedule::warmup_cosine(0.05, 100, 2000)?;
    for seen in 0..2000 {
        let x = [(seen as f32).sin(), (seen as f32 * 0.7).cos()];
        let prediction = weight[0].to_f32() * x[0] + weight[1].to_f32() * x[1] + bias[0].to_f32();
        let error = prediction - (2.0 * x[0] - 3.0 * x[1] + 1.0);
        let (d_weight, d_bias) = (vec![error * x[0], error * x[1]], vec![error]);
        let mut tensors = [("weight", &mut weight, &d_weight), ("bias", &mut bias, &d_bias)];
        optimizer.step(&mut cpu, &mut tensors, schedule.step(seen, 1)?)?;
    }

    let saved = optimizer.save(&mut cpu)?;
    optimizer.load(&mut cpu, &saved)?;
    let found = [weight[0], weight[1], bias[0]].map(bf16::to_f32);
    println!("{found:.3?}, and {} bytes of saved state", saved.len());
    approx::assert_abs_diff_eq!(found[..], [2.0, -3.0, 1.0][..], epsilon = 0.04);
    Ok(())
}
