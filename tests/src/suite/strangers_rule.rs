//! One rule in place of every case's own, on the CPU.

use anyhow::Result;
use optim_core::cpu::Processor;
use optim_core::{Cpu, ModelOptimizer, Optimizer, Parameter, Step, bf16};

use super::support::*;
use crate::case::{Config, Kind};
use crate::cpu::narrowed;
use crate::trial::{Dtype, Feature, Outcome, Runner, Trial};

pub struct WithRule(pub Optimizer);

impl Runner for WithRule {
    fn dtypes(&self) -> &'static [Dtype] {
        Processor::detect().dtypes()
    }

    fn features(&self) -> &'static [Feature] {
        Processor::detect().features()
    }

    /// Any instruction set has to give the widest one's bits.
    fn run(&self, trial: Trial<'_>) -> Result<Outcome> {
        let trial = Trial { rule: Some(self.0), ..trial };
        let outcome = Processor::detect().run(trial)?;
        if trial.threads.is_none() && self.0.name() != "muon" {
            for processor in processors() {
                assert!(
                    processor.run(trial)? == outcome,
                    "two runs differ, of which one is on {processor:?}"
                );
            }
        }
        Ok(outcome)
    }

    /// The checks go through the built-in configs, of which one stands for the rule. Muon's gets only matrices.
    fn lack(&self, config: Config, _: Option<Optimizer>) -> Option<String> {
        let stand_in = every_config().into_iter().find(|config| config.kind == Kind::Muon);
        (Some(brief(config)) != stand_in.map(brief)).then(String::new)
    }
}

/// Also that the rule moves the weights and skips nothing, without which no other check could fail.
pub fn resumes_from_a_file(rule: Optimizer) {
    let run = |resumes: bool| -> Result<_> {
        let (mut cpu, start) = (Cpu::new(), narrowed::<bf16>(&random_values(0, 9 * 21)));
        let fresh = |cpu: &mut Cpu<'static, f32>| {
            anyhow::Ok(ModelOptimizer::new(cpu, [Parameter::matrix("w", 9, 21)?], rule)?)
        };
        let (mut optimizer, mut weights) = (fresh(&mut cpu)?, start.clone());
        for number in 1..=8 {
            let mut gradient = narrowed::<f32>(&random_values(number, 9 * 21));
            // An embedding has rows that no token has touched.
            gradient[..21].fill(0.0);
            optimizer.step(
                &mut cpu,
                &mut [("w", &mut weights, &gradient)],
                Step::new(0.125, number * number)?,
            )?;
            if resumes {
                let saved = optimizer.save(&mut cpu)?;
                optimizer = fresh(&mut cpu)?;
                optimizer.load(&mut cpu, &saved)?;
            }
        }
        assert!(optimizer.skipped_steps() == 0, "the rule makes NaN or infinity of ordinary gradients");
        assert!(weights != start, "the rule moves no weight");
        Ok(weights)
    };
    let [unbroken, resumed] =
        [false, true].map(|resumes| run(resumes).unwrap_or_else(|error| panic!("{error:#}")));
    assert!(unbroken == resumed, "a run that is saved and loaded ends elsewhere");
}
