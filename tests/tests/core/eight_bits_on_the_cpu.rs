//! What only the CPU has of weights and state in one byte, and how that state is saved.

use std::ops::Range;

use optim_conformance::case::Kind;
use optim_conformance::cpu::{dequantized, narrowed, quantized, widened};
use optim_conformance::naive;
use optim_conformance::trial::{Delivery, Dtype, Runner, Trial};
use optim_core::cpu::{Factors, Gradient, GradientForm, Processor};
use optim_core::matmul::{Matrix, MatrixMut, Q8Matmul, Q8Matrix};
use optim_core::model::{Moments, Parameter};
use optim_core::{
    Adafactor, Adam, Cpu, Layout, ModelOptimizer, Muon, Optimizer, Q8Block, Sgd, Shape, State, StateType,
    Step,
};

use crate::model::step;
use crate::support::*;
use optim_conformance::suite::eight_bits::packed;

/// Written by `Sample::new(StateType::Q8)` after five steps. It must load in every release.
const VERSION_2: &[u8] = include_bytes!("../../fixtures/state-v2.safetensors");

#[test]
fn threads_and_instruction_sets_do_not_change_a_block() {
    for shape in [&[1031, 131][..], &[3, 140, 320]] {
        for config in every_config() {
            let case = random_case(packed(config), shape, 3);
            let trial = Trial::new(&case, Dtype::Q8);
            let alone = Processor::detect().with_threads(1).run(trial).unwrap();
            let shared = on_threads(3, || {
                Processor::detect().run(Trial { delivery: Delivery::Blocks(50), ..trial }).unwrap()
            });
            assert!(shared == alone, "{shape:?} {config:?}");
            let narrowest = processors().last().filter(|_| config.kind != Kind::Muon);
            assert!(narrowest.is_none_or(|processor| processor.run(trial).unwrap() == alone), "{config:?}");
        }
    }
}

#[test]
fn factors_that_are_made_from_blocks_give_the_dense_step() {
    let (tokens, shape) = (6, Shape::matrix(400, 150).unwrap());
    let start = quantized(shape, &random_values(1, shape.len())).unwrap();
    let right: Vec<f32> = narrowed(&random_values(2, tokens * 150));
    // Each token's left factor is a column of the weights.
    let fill = |rows: Range<usize>, blocks: &[Q8Block], left: &mut [f32]| {
        for (place, value) in left.iter_mut().enumerate() {
            *value = blocks[place % rows.len() * 5].values()[place / rows.len()];
        }
    };
    let mut left = vec![0.0; tokens * 400];
    fill(0..400, &start, &mut left);
    let dense: Vec<f32> =
        narrowed(&naive::product(&naive::transpose(&widened(&left), 400), &widened(&right), tokens));
    let factors = Factors::made_from_weights(&fill, Matrix::new(&right, tokens, 150).unwrap());
    for optimizer in
        [Optimizer::from(Adafactor::default()), Adam::default().into(), Muon::new(Layout::OutIn).into()]
    {
        let [whole, made] = [Gradient::dense(&dense), Gradient::factors(&factors)].map(|gradient| {
            let (mut cpu, mut blocks) = (Cpu::new(), start.clone());
            let mut state = State::new(&mut cpu, optimizer, shape).unwrap();
            optimizer.step(&mut cpu, &mut state, &mut blocks, &gradient, step(0.2)).unwrap();
            dequantized(shape, &blocks).unwrap()
        });
        // A last bit of difference can tip a draw, or a block's new scale.
        let differing = whole.iter().zip(&made).filter(|(whole, made)| whole != made).count();
        assert!(differing < shape.len() / 200 && whole != dequantized(shape, &start).unwrap(), "{differing}");
        assert_close(&made, &whole, 0.03, optimizer);
    }
}

#[test]
fn a_product_with_blocks_is_that_with_their_values() {
    for (tokens, rows, columns) in [(1, 1, 1), (5, 70, 45), (13, 420, 300), (3, 0, 4)] {
        let shape = Shape::matrix(rows + 2, columns + 7).unwrap();
        let blocks = quantized(shape, &random_values(1, shape.len())).unwrap();
        let values: Vec<f64> = dequantized(shape, &blocks)
            .unwrap()
            .chunks(columns + 7)
            .skip(2)
            .flat_map(|row| row[7..].to_vec())
            .collect();
        let right =
            Q8Matrix::new(&blocks, rows + 2, columns + 7).unwrap().block(2..usize::MAX, 7..usize::MAX);
        for (right, values) in
            [(right, values.clone()), (right.transposed(), naive::transpose(&values, columns))]
        {
            let (inner, width) = (right.rows(), right.columns());
            let left = random_values(2, tokens * inner);
            let exact = if inner * width == 0 {
                vec![0.0; tokens * width]
            } else {
                naive::product(&left, &values, inner)
            };
            for processor in processors() {
                let (left, mut out) = (narrowed::<f32>(&left), vec![f32::NAN; tokens * width]);
                for adds in [false, true] {
                    let product =
                        Q8Matmul::new(Matrix::new(&left, tokens, inner).unwrap(), right).added(adds);
                    processor.matmul_q8(product, MatrixMut::new(&mut out, tokens, width).unwrap()).unwrap();
                }
                let halves: Vec<f64> = out.iter().map(|&sum| f64::from(sum) / 2.0).collect();
                assert_close(&halves, &exact, 5e-5, (tokens, inner, width));
            }
        }
    }
}

#[test]
fn what_cannot_be_one_byte_is_refused() {
    let (mut cpu, shape) = (Cpu::new(), Shape::vector(32).unwrap());
    let mut state = State::new(&mut cpu, Sgd::new(), shape).unwrap();
    let refusal =
        Sgd::new().step(&mut cpu, &mut state, &mut vec![Q8Block::default(); 32], &[0.0_f32; 32], step(1.0));
    assert!(refusal.unwrap_err().to_string().contains("8-bit weights for a vector"));
    for value in [1e7, f64::NAN] {
        assert!(
            quantized(Shape::matrix(1, 1).unwrap(), &[value])
                .unwrap_err()
                .to_string()
                .contains("at most 8.3e6")
        );
    }
    let case = random_case(packed(adam()), &[2, 40], 1);
    assert!(
        format!("{:#}", Processor::detect().run(Trial::new(&case, Dtype::F64)).unwrap_err())
            .contains("8-bit state")
    );
}

struct Sample {
    optimizer: ModelOptimizer,
    weights: [Vec<Q8Block>; 3],
}

impl Sample {
    const NAMES: [&str; 3] = ["adam", "muon", "adafactor"];

    fn new(state_type: StateType) -> Self {
        let shape = Shape::new(&[2, 3, 40]).unwrap();
        let mut optimizers =
            [Optimizer::from(Adam::default()), Muon::new(Layout::InOut).into(), Adafactor::default().into()]
                .into_iter();
        let optimizer = ModelOptimizer::with_groups(
            &mut Cpu::new(),
            Self::NAMES.map(|name| Parameter::new(name, shape)),
            |_| optimizers.next().unwrap().with_state_type(state_type).into(),
        );
        Self {
            optimizer: optimizer.unwrap(),
            weights: [(); 3].map(|()| quantized(shape, &random_values(1, 240)).unwrap()),
        }
    }

    fn train(mut self, steps: u64) -> Self {
        for _ in 0..steps {
            let gradient: Vec<f32> = narrowed(&random_values(self.optimizer.steps(), 240));
            let mut tensors: Vec<_> = self
                .weights
                .iter_mut()
                .enumerate()
                .map(|(index, weights)| (index, weights, &gradient))
                .collect();
            self.optimizer.step(&mut Cpu::new(), &mut tensors, Step::new(0.01, 500).unwrap()).unwrap();
        }
        self
    }

    fn saved(&self) -> Vec<u8> {
        self.optimizer.save(&mut Cpu::new()).unwrap()
    }

    fn loading(mut self, file: &[u8]) -> Self {
        self.optimizer.load(&mut Cpu::new(), file).unwrap();
        self
    }

    fn moments(&self) -> [Moments; 3] {
        Self::NAMES.map(|name| self.optimizer.moments(&mut Cpu::new(), name).unwrap())
    }
}

#[test]
fn a_version_2_file_resumes_with_the_bits_of_an_unbroken_run() {
    let halfway = Sample::new(StateType::Q8).train(5);
    let resumed =
        Sample { weights: halfway.weights, ..Sample::new(StateType::Q8) }.loading(VERSION_2).train(5);
    let unbroken = Sample::new(StateType::Q8).train(10);
    assert_eq!((resumed.saved(), resumed.weights), (unbroken.saved(), unbroken.weights));
}

#[test]
fn state_is_narrowed_or_widened_as_it_loads() {
    let wide = Sample::new(StateType::FullPrecision).train(5);
    let narrow =
        Sample { weights: wide.weights.clone(), ..Sample::new(StateType::Q8) }.loading(&wide.saved());
    assert_eq!(Sample::new(StateType::FullPrecision).loading(&narrow.saved()).moments(), narrow.moments());
    let [before, after] = [&wide, &narrow].map(|sample| {
        sample.moments().map(|own| own.slots.into_values().flatten().collect::<Vec<_>>()).concat()
    });
    assert!(
        before != after
            && before
                .iter()
                .zip(&after)
                .all(|(before, after)| (before - after).abs() <= before.abs() / 8.0 + 1e-5)
    );

    let shape = Shape::new(&[2, 3, 40]).unwrap();
    let [wide, narrow] =
        [wide, narrow].map(|sample| dequantized(shape, &sample.train(1).weights[0]).unwrap());
    assert_close(&narrow, &wide, 0.018, "Adam's next step");
}

#[test]
fn the_footprint_counts_packed_state() {
    let adam = Adam::default().with_state_type(StateType::Q8).into();
    let tensors = [&[1000, 1000][..], &[1000], &[1000, 3]]
        .map(|axes| (adam, Shape::new(axes).unwrap(), GradientForm::Dense));
    assert_eq!(
        Processor::detect().footprint::<f32>(tensors).unwrap().state_bytes,
        2 * (1000 * 32 * 36 + 4000 + 12_000)
    );
}
