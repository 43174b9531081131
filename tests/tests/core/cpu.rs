//! The suite on every instruction set, and what only the CPU backend promises.

use optim_conformance::case::Kind;
use optim_conformance::cpu::{narrowed, widened};
use optim_conformance::trial::{Dtype, Runner, Trial};
use optim_core::backend::Gradients;
use optim_core::cpu::{Element, Gradient, GradientForm, InstructionSet, Processor};
use optim_core::{Cpu, Rounding, RoundingKey, Sgd, Shape, State, Step, bf16, f16};

use crate::support::*;

#[test]
fn this_processor_conforms() {
    assert_eq!(optim_conformance::check_backend(&Processor::detect()).lacks, [""; 0]);
}

#[cfg(target_arch = "x86_64")]
#[test]
#[ignore = "exhaustive"]
fn exhaustive_every_other_instruction_set_conforms() {
    for processor in processors().skip(1) {
        assert_eq!(optim_conformance::check_backend(&processor).lacks, [""; 0]);
    }
}

/// The part of the suite that an emulator has time for.
#[test]
fn this_processor_matches_optax_and_pytorch() {
    for case in optim_conformance::vectors::all() {
        assert_follows(&Processor::detect(), &case, case.expected.as_ref().unwrap());
    }
}

#[test]
fn the_naive_version_matches_optax_and_pytorch() {
    let cases = optim_conformance::vectors::all();
    assert_eq!(cases.len(), 42 + 20 + 19 + 24);
    for case in cases {
        assert_close(
            &optim_conformance::naive::run(&case),
            case.expected.as_ref().unwrap(),
            1e-12,
            case.optimizer,
        );
    }
}

#[test]
fn a_vector_instruction_set_is_found() {
    let names: Vec<_> = InstructionSet::available().map(InstructionSet::name).collect();
    #[cfg(target_arch = "x86_64")]
    assert_eq!(names.contains(&"avx2"), is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma"));
    #[cfg(target_arch = "aarch64")]
    assert_eq!(names, ["neon"]);
    assert!(!names.is_empty());
}

#[test]
fn instruction_sets_do_not_change_a_bit_outside_muon() {
    for config in every_config().into_iter().filter(|config| config.kind != Kind::Muon) {
        let case = random_case(config, &[131, 77], 5);
        for &dtype in Processor::detect().dtypes() {
            let widest = Processor::detect().run(Trial::new(&case, dtype)).unwrap();
            assert!(
                processors().all(|processor| processor.run(Trial::new(&case, dtype)).unwrap() == widest),
                "{config:?}"
            );
        }
    }
}

#[test]
fn sixteen_bit_conversions_agree_with_the_half_crate() {
    fn check<E: Element<Real = f32>>(dtype: Dtype, from_bits: fn(u16) -> E) {
        let patterns: Vec<E> = (0..=u16::MAX).map(from_bits).collect();
        // Each pattern, the ties on either side of it, and their nearest neighbours in f32.
        let ties = patterns.windows(2).map(|pair| pair[0].to_real() / 2.0 + pair[1].to_real() / 2.0);
        let values = ties.flat_map(|tie| [tie.next_down(), tie, tie.next_up()]).chain([
            65519.0,
            65520.0,
            1e30,
            f32::MAX,
        ]);
        let values: Vec<f32> = values.chain(patterns.iter().map(|pattern| pattern.to_real())).collect();
        // A step to anything larger is skipped.
        let largest = patterns
            .iter()
            .map(|pattern| pattern.to_real())
            .filter(|value| value.is_finite())
            .fold(0.0, f32::max);
        for processor in processors() {
            let rounded = round(&processor, &values, dtype, Rounding::Nearest);
            assert!(values.iter().zip(rounded).all(|(&value, found)| found
                == if value.abs() <= largest { E::from_real(value).to_real().into() } else { 0.0 }));

            let (mut cpu, mut negated) = (Cpu::new().on(processor), vec![0.0_f32; patterns.len()]);
            let mut state = State::new(&mut cpu, Sgd::new(), Shape::vector(patterns.len()).unwrap()).unwrap();
            Sgd::new()
                .step(&mut cpu, &mut state, &mut negated, &patterns, Step::new(1.0, 1).unwrap())
                .unwrap();
            assert!(
                widened(&patterns)
                    .iter()
                    .zip(negated)
                    .all(|(&value, found)| -f64::from(found) == if value.is_finite() { value } else { 0.0 })
            );
        }
    }
    check(Dtype::Bf16, bf16::from_bits);
    check(Dtype::F16, f16::from_bits);
}

/// Saved runs resume with the same bits only while this holds, so the value may never change.
#[test]
fn rounding_noise_is_pinned() {
    let rounding = Rounding::Stochastic(RoundingKey::from_seed(42)).for_tensor("w");
    let rounded = round(&Processor::detect(), &[1.0 + 1.0 / 256.0; 64], Dtype::Bf16, rounding);
    let ups = rounded.iter().fold(0_u64, |bits, &weight| bits << 1 | u64::from(weight > 1.0));
    assert_eq!(ups, 0x5858_6AB0_EC80_348E);
}

#[test]
fn rounding_noise_is_fresh_for_each_step_and_tensor() {
    const LEN: usize = 40_000;
    let ups = |name: &str, steps: usize| {
        let (mut cpu, rounding) = (Cpu::new(), Rounding::default().for_tensor(name));
        let mut state =
            State::new(&mut cpu, Sgd::new(), Shape::vector(LEN).unwrap()).unwrap().with_rounding(rounding);
        let mut weights = Vec::new();
        for _ in 0..steps {
            weights = vec![bf16::ONE; LEN];
            let step = Step::new(1.0 / 256.0, 1).unwrap();
            Sgd::new().step(&mut cpu, &mut state, &mut weights, &vec![-1.0_f32; LEN], step).unwrap();
        }
        weights.iter().map(|&weight| weight > bf16::ONE).collect::<Vec<_>>()
    };
    let base = ups("a", 1);
    for other in [ups("a", 2), ups("b", 1), base[1..].to_vec(), base[16..].to_vec(), base[384..].to_vec()] {
        let agreeing = base.iter().zip(&other).filter(|(a, b)| a == b).count() as f64 / other.len() as f64;
        approx::assert_abs_diff_eq!(agreeing, 0.5, epsilon = 0.01);
    }
}

#[test]
fn a_norm_neither_stalls_nor_overflows() {
    let norm =
        |values: &[f32]| Cpu::new().gradient_norm(Shape::vector(values.len()).unwrap(), values).unwrap();
    assert_close(&[norm(&vec![1.0; 1 << 25])], &[5792.6188], 1e-3, "ones");
    assert_close(
        &[norm(&[1e20, 1.0, 1.0]) / 1e20, norm(&[3e-30, 4e-30]) / 5e-30],
        &[1.0; 2],
        1e-6,
        "extremes",
    );
    let wide = Cpu::new().gradient_norm(Shape::vector(2).unwrap(), &[3e200_f64, 4e200]).unwrap();
    assert_close(&[wide / 5e200], &[1.0], 1e-15, "f64");
}

#[test]
fn repeated_sparse_rows_are_summed() {
    let (mut cpu, mut weights) = (Cpu::new(), [0.0_f32; 6]);
    let mut state = State::new(&mut cpu, Sgd::new(), Shape::matrix(3, 2).unwrap()).unwrap();
    let gradient = Gradient::rows(&[2, 0, 2], &[1.0_f32, 2.0, 3.0, 4.0, 5.0, 6.0]);
    Sgd::new().step(&mut cpu, &mut state, &mut weights, &gradient, Step::new(1.0, 1).unwrap()).unwrap();
    assert_eq!(weights, [-3.0, -4.0, 0.0, 0.0, -6.0, -8.0]);
}

#[test]
fn a_gradient_scale_acts_as_a_scaled_gradient() {
    for config in every_config() {
        let (case, shape) = (random_case(config, &[9, 20], 2), Shape::matrix(9, 20).unwrap());
        let (optimizer, mut cpu, mut weights) = (config.build().unwrap(), Cpu::new(), case.weights.clone());
        let mut state = State::new(&mut cpu, optimizer, shape).unwrap();
        for (step, scale) in case.steps.iter().zip([0.25, 8.0, 0.5]) {
            let gradient: Vec<f64> = step.gradient.iter().map(|g| g / scale).collect();
            let step = step.step().unwrap().with_gradient_scale(scale).unwrap();
            optimizer.step(&mut cpu, &mut state, &mut weights, &gradient, step).unwrap();
        }
        assert_close(&weights, &optim_conformance::naive::run(&case), 1e-12, config);
    }
}

#[test]
fn lent_memory_of_the_stated_size_gives_the_same_bits() {
    for axes in [&[5, 7][..], &[3, 40, 9], &[400, 330]] {
        for config in every_config() {
            let (case, shape, optimizer) =
                (random_case(config, axes, 2), Shape::new(axes).unwrap(), config.build().unwrap());
            // Lent memory may hold anything.
            let mut memory = vec![f32::NAN; optimizer.state_len(shape).unwrap()];
            let mut scratch =
                vec![f32::NAN; Processor::detect().scratch_len(optimizer, shape, GradientForm::Dense)];
            let (mut cpu, mut weights) = (Cpu::with_scratch(&mut scratch), narrowed::<f32>(&case.weights));
            let mut state = State::in_memory(optimizer, shape, &mut memory).unwrap();
            for step in &case.steps {
                optimizer
                    .step(
                        &mut cpu,
                        &mut state,
                        &mut weights,
                        &narrowed::<f32>(&step.gradient),
                        step.step().unwrap(),
                    )
                    .unwrap();
            }
            assert!(
                widened(&weights) == Processor::detect().run(Trial::new(&case, Dtype::F32)).unwrap().weights,
                "{config:?}"
            );
        }
    }
}
