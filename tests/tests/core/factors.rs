//! A gradient as its two factors gives the dense step.

use std::ops::Range;

use optim_core::cpu::{Factors, Gradient, Processor};
use optim_core::matmul::Matrix;
use optim_core::{Adafactor, Adam, Beta, Cpu, Error, Layout, Muon, Optimizer, Sgd, Shape, State, Step};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;

#[derive(Clone, Copy, Debug)]
enum Tokens {
    Random,
    Repeated,
    /// The second half all but undoes the first.
    Cancelling,
    /// Only some columns cancel.
    CancellingColumns,
    /// One factor is vast and the other tiny.
    Lopsided(f32),
}

struct Problem {
    sizes: [usize; 3],
    left: Vec<f32>,
    right: Vec<f32>,
    indices: Vec<u32>,
    values: Vec<f32>,
}

fn random(rng: &mut Pcg64, len: usize) -> Vec<f32> {
    (0..len).map(|_| rng.random_range(-1.0..1.0)).collect()
}

impl Problem {
    fn new(rng: &mut Pcg64, sizes @ [tokens, rows, columns]: [usize; 3], kind: Tokens) -> Self {
        let (mut left, mut right, half) =
            (random(rng, tokens * rows), random(rng, tokens * columns), tokens / 2);
        let mut echo = |values: &mut [f32], len: usize, factor: &dyn Fn(usize) -> f32, noise: f32| {
            (0..half * len).for_each(|place| {
                values[half * len + place] = factor(place % len) * values[place] + noise * rng.random::<f32>()
            })
        };
        match kind {
            Tokens::Random => {}
            Tokens::Repeated => echo(&mut right, columns, &|_| 1.0, 0.0),
            Tokens::Cancelling => {
                echo(&mut right, columns, &|_| 1.0, 0.0);
                echo(&mut left, rows, &|_| -1.0, 1e-3);
            }
            Tokens::CancellingColumns => {
                echo(&mut left, rows, &|_| 1.0, 0.0);
                echo(&mut right, columns, &|column| if column % 9 == 0 { -1.0 } else { 1.0 }, 1e-3);
            }
            Tokens::Lopsided(factor) => {
                left.iter_mut().for_each(|value| *value *= factor);
                right.iter_mut().for_each(|value| *value /= factor);
            }
        }
        Self { sizes, left, right, indices: vec![5, rows as u32 - 1, 5], values: random(rng, 3 * columns) }
    }

    /// In f64, so that it has lost nothing.
    fn dense(&self) -> Vec<f32> {
        let [tokens, rows, columns] = self.sizes;
        let term = |token: usize, place: usize| {
            f64::from(self.left[token * rows + place / columns])
                * f64::from(self.right[token * columns + place % columns])
        };
        let mut dense: Vec<f32> = (0..rows * columns)
            .map(|place| (0..tokens).map(|token| term(token, place)).sum::<f64>() as f32)
            .collect();
        for (&row, values) in self.indices.iter().zip(self.values.chunks(columns)) {
            dense[row as usize * columns..].iter_mut().zip(values).for_each(|(sum, value)| *sum += value);
        }
        dense
    }

    fn factors(&self) -> Factors<'_, f32> {
        let [tokens, rows, columns] = self.sizes;
        Factors::new(
            Matrix::new(&self.left, tokens, rows).unwrap(),
            Matrix::new(&self.right, tokens, columns).unwrap(),
        )
        .plus_rows(&self.indices, &self.values)
    }
}

fn optimizers() -> [Optimizer; 5] {
    let adafactor = Adafactor::new(Beta::new(0.9).unwrap()).with_min_dim_to_factor(8);
    let adam = Adam::default().with_epsilon(0.01).unwrap();
    [
        adafactor.into(),
        adafactor.with_min_dim_to_factor(9999).into(),
        Sgd::new().into(),
        adam.into(),
        Muon::new(Layout::OutIn).into(),
    ]
}

fn distance(found: &[f32], expected: &[f32]) -> f32 {
    found.iter().zip(expected).map(|(found, expected)| (found - expected).powi(2)).sum::<f32>().sqrt()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn factors_give_the_dense_step(
        seed: u64,
        sizes in (0..5_usize, 90..500_usize, 40..70_usize).prop_map(|(half, rows, columns)| [2 * half, rows, columns]),
        kind in prop::sample::select(&[Tokens::Random, Tokens::Repeated, Tokens::Cancelling, Tokens::CancellingColumns, Tokens::Lopsided(1e25), Tokens::Lopsided(1e-25)]),
    ) {
        let mut rng = Pcg64::seed_from_u64(seed);
        let (shape, step) = (Shape::matrix(sizes[1], sizes[2]).unwrap(), Step::new(1.0, 1).unwrap().with_gradient_scale(0.5).unwrap());
        let (start, problems) = (random(&mut rng, shape.len()), [(); 2].map(|()| Problem::new(&mut rng, sizes, kind)));
        let dense = problems.each_ref().map(Problem::dense);
        // Without factoring, an element's first step is its sign, which no rounding keeps where it is near zero.
        for optimizer in optimizers().into_iter().enumerate().filter(|(place, _)| *place != 1).map(|(_, optimizer)| optimizer) {
            let run = |gradients: [Gradient<'_, f32>; 2]| {
                let (mut cpu, mut weights) = (Cpu::new(), start.clone());
                let mut state = State::new(&mut cpu, optimizer, shape).unwrap();
                gradients.iter().for_each(|gradient| optimizer.step(&mut cpu, &mut state, &mut weights, gradient, step).unwrap());
                weights
            };
            let (factors, expected) = (problems.each_ref().map(Problem::factors), run(dense.each_ref().map(|dense| Gradient::dense(dense))));
            let error = distance(&run(factors.each_ref().map(Gradient::factors)), &expected) / distance(&expected, &start);
            // Making the product in f32 loses as much as the terms cancel.
            let most = if matches!(kind, Tokens::Cancelling | Tokens::CancellingColumns) || optimizer.name() == "muon" { 1e-3 } else { 2e-5 };
            prop_assert!(error <= most, "{error} under {optimizer:?}");
        }
    }
}

#[test]
fn a_factor_that_is_made_from_the_weights_sees_them_as_they_were_on_any_threads() {
    let (mut rng, shape, step) =
        (Pcg64::seed_from_u64(1), Shape::matrix(2000, 70).unwrap(), Step::new(0.5, 1).unwrap());
    let (start, right) = (random(&mut rng, shape.len()), random(&mut rng, 2 * 70));
    let fill = |rows: Range<usize>, weights: &[f32], block: &mut [f32]| {
        block
            .iter_mut()
            .enumerate()
            .for_each(|(place, value)| *value = weights[place % rows.len() * 70 + place / rows.len()])
    };
    let (mut left, right) = (vec![0.0; 2 * 2000], Matrix::new(&right, 2, 70).unwrap());
    fill(0..2000, &start, &mut left);
    let (whole, made) =
        (Factors::new(Matrix::new(&left, 2, 2000).unwrap(), right), Factors::made_from_weights(&fill, right));
    for optimizer in optimizers() {
        let run = |factors, threads, step| {
            let (mut cpu, mut weights) =
                (Cpu::new().on(Processor::detect().with_threads(threads)), start.clone());
            let mut state = State::new(&mut cpu, optimizer, shape)?;
            optimizer
                .step(&mut cpu, &mut state, &mut weights, &Gradient::factors(factors), step)
                .map(|()| weights)
        };
        assert!(run(&made, 2, step).unwrap() == run(&whole, 1, step).unwrap(), "{optimizer:?}");
        assert!(matches!(run(&made, 2, step.guarded()), Err(Error::Unsupported { .. })));
    }
}
