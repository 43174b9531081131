//! A whole training loop on plain slices: fits `y = 2·x₀ − 3·x₁ + 1`, one example at a time.

use optim_core::{Adam, Beta, Cpu, Error, HalfLife, Schedule, Shape, State};

fn main() -> Result<(), Error> {
    let adam = Adam::new(Beta::new(0.9)?, HalfLife::new(500.0)?);
    let schedule = Schedule::warmup_cosine(0.05, 100, 2000)?;
    let (mut cpu, mut weights) = (Cpu::new(), [0.0_f32; 3]);
    let mut state = State::new(&mut cpu, adam, Shape::vector(3)?)?;

    for seen in 0..2000 {
        let input = [(seen as f32).sin(), (seen as f32 * 0.7).cos(), 1.0];
        let target = 2.0 * input[0] - 3.0 * input[1] + 1.0;
        let prediction: f32 = weights.iter().zip(input).map(|(weight, x)| weight * x).sum();
        let gradient = input.map(|x| (prediction - target) * x);
        adam.step(&mut cpu, &mut state, &mut weights, &gradient, schedule.step(seen, 1)?)?;
    }

    println!("{weights:.3?}");
    approx::assert_abs_diff_eq!(weights[..], [2.0, -3.0, 1.0][..], epsilon = 1e-3);
    Ok(())
}
