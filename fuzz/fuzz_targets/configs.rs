//! Any numbers are either refused, or give a config whose every derived value is in range.

#![no_main]

use optim_core::cpu::{GradientForm, Processor};
use optim_core::{
    Adafactor, Adam, Beta, Cpu, EmaDecay, Error, HalfLife, Layout, MomentumForm, Muon, Optimizer, Recipe,
    Schedule, Sgd, Shape, State, Step,
};

struct Input {
    decays: [(bool, f64); 2],
    numbers: [f64; 3],
    counts: [u64; 4],
    sizes: [usize; 2],
    axes: Vec<usize>,
}

type Parts = ([(bool, f64); 2], [f64; 3], [u64; 4], [usize; 2], Vec<usize>);

fn decay((is_rate, value): (bool, f64)) -> Result<EmaDecay, Error> {
    Ok(if is_rate { Beta::new(value)?.into() } else { HalfLife::new(value)?.into() })
}

fn exercise(optimizer: Optimizer, input: &Input) -> Result<(), Error> {
    let Input { numbers: [rate, ..], counts: [first, second, third, _], .. } = *input;
    if let Ok(shape) = Shape::new(&input.axes) {
        let forms = [GradientForm::Dense, GradientForm::Rows, GradientForm::Blocks(input.sizes[0])];
        _ = Processor::detect().footprint::<f64>(forms.map(|form| (optimizer, shape, form)));
    }
    let rescaled = Recipe::new(optimizer, rate, first, second).and_then(|recipe| recipe.rescale(third));
    for optimizer in [Ok(optimizer), rescaled.map(|recipe| recipe.optimizer())].into_iter().flatten() {
        let (optimizer, mut cpu, mut weights) = (optimizer.with_weight_decay(0.0)?, Cpu::new(), [1.0_f32; 6]);
        let mut state = State::new(&mut cpu, optimizer, Shape::matrix(2, 3)?)?;
        for tokens in [first, second] {
            optimizer
                .step(&mut cpu, &mut state, &mut weights, &[0.0_f32; 6], Step::new(rate, tokens)?)
                .unwrap();
        }
        assert_eq!(weights, [1.0; 6], "{optimizer:?}");
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|parts: Parts| {
    let (decays, numbers, counts, sizes, axes) = parts;
    let input = Input { decays, numbers, counts, sizes, axes };
    let Input { numbers: [rate, epsilon, power], counts: [warmup, cooldown, total, seen], .. } = input;
    let schedules = [
        Schedule::constant(rate),
        Schedule::warmup_cosine(rate, warmup, total),
        Schedule::warmup_stable_decay(rate, warmup, cooldown, total),
    ];
    for schedule in schedules.into_iter().flatten() {
        assert!((0.0..=rate).contains(&schedule.ending_at(epsilon).unwrap_or(schedule).at(seen)));
    }
    let [Ok(first), Ok(second)] = input.decays.map(decay) else { return };
    assert!(first.beta(seen).iter().all(|beta| (0.0..=1.0).contains(&beta.get()) && beta.complement() > 0.0));
    let adafactor = Adafactor::new(second).with_min_dim_to_factor(input.sizes[1]);
    let optimizers: [Result<Optimizer, Error>; 5] = [
        Ok(Sgd::new().with_momentum(first, MomentumForm::Average).into()),
        Adam::new(first, second).with_epsilon(epsilon).map(Into::into),
        Ok(adafactor.into()),
        adafactor.with_power_decay(power).map(Into::into),
        Ok(Muon::new(Layout::InOut).with_momentum(first).into()),
    ];
    optimizers.into_iter().flatten().for_each(|optimizer| _ = exercise(optimizer, &input));
});
