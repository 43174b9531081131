//! The moving average of a model's weights.

use optim_conformance::cpu::widened;
use optim_core::{Cpu, HalfLife, Parameter, WeightAverage, bf16};

use crate::support::assert_close;

fn average(len: usize, half_life: f64) -> WeightAverage {
    WeightAverage::new(
        &mut Cpu::new(),
        [Parameter::vector("w", len).unwrap()],
        HalfLife::new(half_life).unwrap(),
    )
    .unwrap()
}

#[test]
fn the_half_life_is_in_tokens_however_they_are_cut_into_steps() {
    for cuts in [&[1000][..], &[1, 999], &[10; 100]] {
        let (mut cpu, mut average, mut averaged) = (Cpu::new(), average(1, 1000.0), [7.0_f32]);
        average.update(&mut cpu, &mut [("w", &mut averaged, &[1.0_f32])], 1000).unwrap();
        assert_eq!(averaged, [1.0]);
        for &tokens in cuts {
            average.update(&mut cpu, &mut [("w", &mut averaged, &[4.0_f32])], tokens).unwrap();
        }
        // The older half-life weighs half as much.
        assert_close(&widened(&averaged), &[3.0], 2e-6, cuts.len());
    }
}

#[test]
fn a_bf16_average_follows_steps_far_below_its_precision_and_resumes() {
    const LEN: usize = 4096;
    let run = |resumes: bool| {
        let (mut cpu, mut running, mut averaged) = (Cpu::new(), average(LEN, 2000.0), vec![bf16::ZERO; LEN]);
        running.update(&mut cpu, &mut [("w", &mut averaged, &vec![1.0_f32; LEN])], 1 << 20).unwrap();
        for step in 0..2000 {
            if resumes && step == 700 {
                let saved = running.save(&mut cpu).unwrap();
                running = average(LEN, 2000.0);
                running.load(&mut cpu, &saved).unwrap();
            }
            running.update(&mut cpu, &mut [("w", &mut averaged, &vec![1.5_f32; LEN])], 1).unwrap();
        }
        widened(&averaged)
    };
    let unbroken = run(false);
    assert_close(&[unbroken.iter().sum::<f64>() / LEN as f64], &[1.25], 3e-3, "the mean");
    assert!(run(true) == unbroken);
}
