//! Any sequence of steps follows the naive version in f64, and has the same bits in every gradient form.

#![no_main]

use optim_conformance::case::{Case, CaseStep};
use optim_conformance::naive;
use optim_conformance::trial::{Delivery, Dtype, Runner, Trial};
use optim_core::cpu::{InstructionSet, Processor};
use serde_json::json;

/// Its learning rate, tokens, gradient's power of two, and place among the values.
type Step = (u8, u16, i8, u8);
type Input = ([u8; 6], [bool; 3], [u8; 3], Vec<Step>, Vec<i8>);

libfuzzer_sys::fuzz_target!(|input: Input| {
    let ([kind, first, second, rank, block_rows, variant], flags, axes, steps, values) = input;
    let (beta, half_life, decay) =
        (f64::from(first) / 256.0, f64::from(second).powi(3), if flags[0] { 0.1 } else { 0.0 });
    let mut config = match kind % 5 {
        0 => {
            json!({"kind": "sgd", "momentum": beta, "nesterov": flags[1], "momentum_form": if flags[2] { "sum" } else { "average" }})
        }
        1 => json!({"kind": "adam", "beta1": beta, "t2": half_life}),
        2 => {
            json!({"kind": "adafactor", "t2": half_life, "min_dim_to_factor": first % 8, "weight_scaling": flags[1]})
        }
        3 => json!({"kind": "adafactor", "decay_power": beta, "min_dim_to_factor": second % 8}),
        _ => {
            json!({"kind": "muon", "t1": half_life, "nesterov": flags[1], "layout": if flags[2] { "in_out" } else { "out_in" }})
        }
    };
    config["weight_decay"] = decay.into();
    let shape = [axes[0] % 4, axes[1] % 40, axes[2] % 70].map(usize::from)[usize::from(rank % 4)..].to_vec();
    let tensor = |start: u8, scale: f64| -> Vec<f64> {
        let endless = values.iter().chain(&[0]).cycle().skip(start.into());
        endless.take(shape.iter().product()).map(|&value| f64::from(value) / 128.0 * scale).collect()
    };
    let step = |&(lr, tokens, power, start): &Step| CaseStep {
        lr: f64::from(lr) / 1024.0,
        tokens: u64::from(tokens) + 1,
        gradient: tensor(start, 2_f64.powi(i32::from(power / 16))),
    };
    let (weights, steps) = (tensor(0, 1.0), steps.iter().take(6).map(step).collect());
    let case = Case::new(serde_json::from_value(config).unwrap(), &shape, weights, steps);

    let sets: Vec<_> = InstructionSet::available().collect();
    let processor =
        Processor::detect().with_threads(1).with_instruction_set(sets[usize::from(variant) % sets.len()]);
    let Ok(exact) = processor.run(Trial::new(&case, Dtype::F64)) else {
        return assert!(kind % 5 == 4 && case.shape.len() < 2);
    };
    let expected = naive::run(&case);
    let size = expected.iter().fold(1.0_f64, |size, weight| size.max(weight.abs()));
    assert!(
        exact.weights.iter().zip(&expected).all(|(found, expected)| (found - expected).abs() <= 1e-8 * size)
    );

    let trial = Trial::new(&case, [Dtype::F32, Dtype::Bf16, Dtype::F16][usize::from(variant / 4 % 3)]);
    let bits = |delivery| {
        processor
            .run(Trial { delivery, ..trial })
            .unwrap()
            .weights
            .iter()
            .map(|weight| (weight + 0.0).to_bits())
            .collect::<Vec<_>>()
    };
    let dense = bits(Delivery::Dense);
    assert!(
        [Delivery::SortedRows, Delivery::RepeatedRows, Delivery::Blocks(block_rows.into())]
            .into_iter()
            .all(|delivery| bits(delivery) == dense)
    );
});
