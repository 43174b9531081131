//! Half-lives, schedules and recipes.

use optim_core::{Adafactor, Adam, Beta, HalfLife, Layout, Muon, Recipe, Schedule};
use proptest::prelude::*;

use crate::support::*;

fn beta(value: f64) -> Beta {
    Beta::new(value).unwrap()
}

#[test]
fn the_batch_size_rule_gives_the_published_values() {
    let rescaled =
        [(512, 1), (16, 1), (512, 8192)].map(|(from, to)| beta(0.95).rescale(from, to).unwrap().get());
    assert_close(&rescaled, &[0.99989982, 0.99679930, 0.44012667], 5e-9, "beta2");
    assert_eq!(beta(0.95).half_life(512 * 1024).unwrap().tokens().round(), 7_084_917.0);
}

#[test]
fn a_rate_of_zero_is_a_half_life_of_zero() {
    assert_eq!(Beta::ZERO.half_life(100).unwrap().tokens(), 0.0);
    for zero in [0.0, -0.0] {
        assert_eq!(HalfLife::new(zero).unwrap().beta(100).unwrap(), Beta::ZERO);
    }
    assert_eq!(Beta::ZERO.rescale(512, 1).unwrap(), Beta::ZERO);
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn a_half_life_survives_a_round_trip(exponent in -2.0..14.0_f64, tokens in 1..10_000_000_u64) {
        let half_life = HalfLife::new(tokens as f64 * 10_f64.powf(exponent)).unwrap();
        let back = half_life.beta(tokens).unwrap().half_life(tokens).unwrap();
        prop_assert!(approx::abs_diff_eq!(back.tokens() / half_life.tokens(), 1.0, epsilon = 1e-13));
    }

    #[test]
    fn a_rate_survives_rescaling_there_and_back(value in 0.5..0.9999999_f64, from in 1..1000_u64, to in 1..1000_u64) {
        let back = beta(value).rescale(from, to).unwrap().rescale(to, from).unwrap();
        prop_assert!(approx::abs_diff_eq!(back.complement() / (1.0 - value), 1.0, epsilon = 1e-13));
    }

    #[test]
    fn a_schedule_stays_between_zero_and_its_peak(warmup in 0..100_u64, rest in 1..100_u64, seen: u64, near in 0..300_u64) {
        let schedule = Schedule::warmup_cosine(0.3, warmup, warmup + rest).unwrap();
        for seen in [seen, near] {
            prop_assert!((0.0..=0.3).contains(&schedule.step(seen, 7).unwrap().learning_rate()));
        }
    }
}

#[test]
fn schedules_have_their_shapes() {
    let at =
        |schedule: Schedule| [0, 50, 100, 350, 600, 1000, 1100, u64::MAX].map(|tokens| schedule.at(tokens));
    assert_eq!(at(Schedule::constant(2.0).unwrap()), [2.0; 8]);
    let cosine = Schedule::warmup_cosine(2.0, 100, 1100).unwrap();
    assert_close(&at(cosine), &[0.0, 1.0, 2.0, 1.70710678, 1.0, 0.04894348, 0.0, 0.0], 1e-8, "cosine");
    let trapezium = Schedule::warmup_stable_decay(2.0, 100, 200, 1100).unwrap();
    assert_eq!(at(trapezium), [0.0, 1.0, 2.0, 2.0, 2.0, 1.0, 0.0, 0.0]);
    assert_eq!(at(trapezium.ending_at(1.0).unwrap()), [0.0, 1.0, 2.0, 2.0, 2.0, 1.5, 1.0, 1.0]);
    assert_eq!(cosine.step(0, 100).unwrap().learning_rate(), 1.0);
}

#[test]
fn a_recipe_keeps_beta1_and_the_second_half_life() {
    let by_half_lives = Adam::new(beta(0.9).half_life(64).unwrap(), HalfLife::new(1e6).unwrap());
    let large = Recipe::new(by_half_lives, 0.001, 1, 64).unwrap().rescale(1024).unwrap();
    let half_life = large.beta2().unwrap().half_life(large.tokens_per_step()).unwrap();
    assert_close(
        &[large.learning_rate(), large.beta1().unwrap().get(), half_life.tokens() / 1e6],
        &[0.003, 0.9, 1.0],
        1e-12,
        large,
    );

    let adafactor = Recipe::new(Adafactor::new(beta(0.95)), 0.01, 16, 64).unwrap().rescale(1).unwrap();
    assert_close(&[adafactor.beta2().unwrap().get()], &[0.99679930], 5e-9, adafactor);
    let muon = Muon::new(Layout::InOut);
    assert_eq!(Recipe::new(muon, 0.01, 16, 64).unwrap().rescale(1).unwrap().optimizer(), muon.into());
}

#[test]
fn a_recipe_keeps_the_weight_decay_of_a_token_until_batch_size_one() {
    let recipe = Recipe::new(Adam::default().with_weight_decay(0.1).unwrap(), 0.004, 512, 64).unwrap();
    let per_token = |recipe: Recipe| {
        recipe.learning_rate() * recipe.optimizer().weight_decay() / recipe.tokens_per_step() as f64
    };
    assert_close(&[per_token(recipe.rescale(8).unwrap()) / per_token(recipe)], &[1.0], 1e-12, "ratio");
    assert_eq!(per_token(recipe.rescale(1).unwrap()), 0.0);
}

#[test]
fn beta2_below_beta1_is_reported_and_can_be_floored() {
    let recipe = Recipe::new(Adam::new(beta(0.9), beta(0.95)), 0.004, 512, 1024).unwrap();
    assert!(!recipe.beta2_is_below_beta1());
    assert_eq!(recipe.with_beta2_floor(beta(0.9)), recipe);
    let huge = recipe.rescale(8192).unwrap();
    assert!(huge.beta2_is_below_beta1());
    assert_eq!(huge.with_beta2_floor(beta(0.9)).beta2(), Some(beta(0.9)));
}

#[test]
fn a_step_of_odd_length_takes_the_rate_at_its_middle() {
    let cosine = optim_core::Schedule::warmup_cosine(0.1, 10, 100).unwrap();
    let linear = optim_core::Schedule::warmup_stable_decay(0.1, 0, 10, 10).unwrap();
    let rates = [(cosine, 0, 1), (cosine, 2, 3), (linear, 0, 1), (linear, 9, 1)];
    let rates = rates.map(|(schedule, seen, tokens)| schedule.step(seen, tokens).unwrap().learning_rate());
    assert_close(&rates, &[0.005, 0.035, 0.095, 0.005], 1e-15, "midpoints");
}

#[test]
fn the_square_root_rule_keeps_the_shrinkage_and_coupled_decay_stays() {
    use optim_core::{DecayForm, RateRule};
    for (form, decay) in [(DecayForm::Decoupled, 0.4), (DecayForm::Coupled, 0.1)] {
        let adam = Adam::default().with_weight_decay(0.1).unwrap().with_decay_form(form);
        let large = Recipe::new(adam, 0.001, 4, 8).unwrap().rescale_by(RateRule::SquareRoot, 64).unwrap();
        assert_eq!((large.learning_rate(), large.optimizer().weight_decay()), (0.004, decay));
    }
}

#[test]
fn the_cosine_is_exact_to_the_last_digit() {
    let schedule = optim_core::Schedule::warmup_cosine(1.0, 0, 1000).unwrap();
    for seen in 0..=1000 {
        let exact = 0.5 + 0.5 * (std::f64::consts::PI * seen as f64 / 1000.0).cos();
        assert_close(&[schedule.at(seen)], &[exact], 4e-16, seen);
    }
}
