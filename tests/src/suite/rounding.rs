//! Rounding to 16 bits.

use optim_core::{Rounding, RoundingKey, bf16, f16};
use proptest::prelude::*;
use proptest::test_runner::TestRunner;

use super::support::*;
use crate::naive;
use crate::trial::{Dtype, Runner, Trial};

pub fn a_quarter_of_an_ulp_moves_a_quarter_of_the_weights(runner: &dyn Runner) {
    let dtype = narrow_dtypes(runner).next().unwrap();
    let below_one = if dtype == Dtype::Bf16 { 1.0 / 256.0 } else { 1.0 / 2048.0 };
    for config in supported(runner, every_config()) {
        let mut case = uniform_case(config, &[100, 1000], 1.0, 1.0, &[1.0]);
        case.steps[0].lr = below_one / 4.0 / (1.0 - naive::run(&case)[0]);
        let stochastic = weights(runner, &case, dtype);
        assert!(stochastic.iter().all(|&weight| weight == 1.0 || weight == 1.0 - below_one));
        let share = stochastic.iter().filter(|&&weight| weight < 1.0).count() as f64 / 1e5;
        assert!(approx::abs_diff_eq!(share, 0.25, epsilon = 0.0055), "{share} {config:?}");
        let nearest = runner.run(Trial { rounding: Rounding::Nearest, ..Trial::new(&case, dtype) }).unwrap();
        assert_eq!(nearest.weights, case.weights);
    }
}

pub fn stochastic_rounding_is_unbiased_and_to_a_neighbour(runner: &dyn Runner) {
    const COPIES: usize = 20_000;
    for dtype in narrow_dtypes(runner) {
        // Positive patterns in order of size. f16's subnormals are normal in f32, so they are included.
        let (patterns, value_of): (_, fn(u16) -> f64) = match dtype {
            Dtype::Bf16 => (0x0800..0x7F7F_u16, |bits| bf16::from_bits(bits).to_f64()),
            _ => (0..0x7BFF, |bits| f16::from_bits(bits).to_f64()),
        };
        let inputs = (
            prop_oneof![patterns.clone(), patterns.start..patterns.start + 1100],
            0..256_u32,
            any::<bool>(),
            any::<u64>(),
        );
        let property = |(bits, fraction, negative, seed): (u16, u32, bool, u64)| {
            let (sign, fraction) = (if negative { -1.0 } else { 1.0 }, f64::from(fraction) / 256.0);
            let (inner, outer) = (sign * value_of(bits), sign * value_of(bits + 1));
            let value = (inner + fraction * (outer - inner)) as f32;
            let rounded =
                round(runner, &[value; COPIES], dtype, Rounding::Stochastic(RoundingKey::from_seed(seed)));
            prop_assert!(rounded.iter().all(|&weight| weight == inner || weight == outer));
            let share = rounded.iter().filter(|&&weight| weight == outer).count() as f64 / COPIES as f64;
            prop_assert!(
                (share - fraction).abs() <= 4.5 * (fraction * (1.0 - fraction) / COPIES as f64).sqrt()
            );
            Ok(())
        };
        TestRunner::new(seeded(64)).run(&inputs, property).unwrap();
    }
}

pub fn rounding_keeps_the_largest_value_and_writes_no_other(runner: &dyn Runner) {
    for dtype in narrow_dtypes(runner) {
        let largest = if dtype == Dtype::Bf16 { bf16::MAX.to_f32() } else { f16::MAX.to_f32() };
        for rounding in [Rounding::Nearest, Rounding::default()] {
            for value in [largest, -largest] {
                assert_eq!(round(runner, &[value; 999], dtype, rounding), [f64::from(value); 999]);
            }
            let nans = [0x7FFF_FFFF, 0xFFFF_FFFF, 0x7FC0_0000].map(f32::from_bits);
            for value in [f32::INFINITY, f32::NEG_INFINITY, f32::MAX].into_iter().chain(nans) {
                assert_eq!(round(runner, &[value; 999], dtype, rounding), [0.0; 999], "{value} {dtype:?}");
            }
        }
    }
}
