//! Adafactor on a few rows, told the weights' norm, takes the dense step and leaves the other rows unread.

use optim_core::cpu::Gradient;
use optim_core::{Adafactor, Beta, Cpu, DecayForm, Optimizer, Shape, State, Step};

use crate::support::*;

fn values(seed: u64, len: usize) -> Vec<f32> {
    random_values(seed, len).into_iter().map(|value| value as f32).collect()
}

fn norm(weights: &[f32]) -> f64 {
    weights.iter().map(|&weight| f64::from(weight).powi(2)).sum::<f64>().sqrt()
}

/// Rows out of order and repeated, at both ends, and so that each comes back after steps without it.
fn indices(step: usize, rows: usize) -> Vec<u32> {
    let own = (0..70).map(|entry| (entry * entry * 31 + step % 3 * 7) % rows);
    own.chain([rows - 1, 0, rows - 1]).map(|row| row as u32).collect()
}

#[test]
fn the_step_is_the_dense_one() {
    let rule = |beta| Optimizer::from(Adafactor::new(Beta::new(beta).unwrap()).with_min_dim_to_factor(4));
    let decayed = rule(0.9).with_weight_decay(0.1).unwrap();
    // The second average is slow enough to be rounded stochastically.
    let optimizers = [rule(0.9), rule(1.0 - 1e-7), decayed, decayed.with_decay_form(DecayForm::Coupled)];
    for (optimizer, axes) in optimizers
        .into_iter()
        .flat_map(|own| [&[3001, 70][..], &[3, 200, 9], &[90, 1100]].map(|axes| (own, axes)))
    {
        let (shape, mut cpu) = (Shape::new(axes).unwrap(), Cpu::new());
        let (columns, mut dense) = (shape.columns(), values(0, shape.len()));
        let (mut sparse, mut states) =
            (dense.clone(), [(); 2].map(|()| State::new(&mut cpu, optimizer, shape).unwrap()));
        for number in 0..5 {
            let indices = indices(number, shape.total_rows());
            let (rows, mut whole) =
                (values(number as u64 + 1, indices.len() * columns), vec![0.0; shape.len()]);
            for (row, &index) in rows.chunks(columns).zip(&indices) {
                whole[index as usize * columns..].iter_mut().zip(row).for_each(|(sum, value)| *sum += value);
            }
            let (step, few) = (
                Step::new(0.05, 1).unwrap(),
                Gradient::rows_with_weight_norm(&indices, &rows, norm(&sparse)),
            );
            optimizer.step(&mut cpu, &mut states[0], &mut dense, &whole, step).unwrap();
            optimizer.step(&mut cpu, &mut states[1], &mut sparse, &few, step).unwrap();
        }
        let worst =
            dense.iter().zip(&sparse).map(|(dense, sparse)| (dense - sparse).abs()).fold(0.0, f32::max);
        assert!(worst < 2e-6 && dense != values(0, shape.len()), "{axes:?}: {worst}");
    }
}

#[test]
fn far_rows_are_not_read_and_a_wrong_norm_is_refused() {
    let (shape, adafactor, mut cpu) = (Shape::matrix(4000, 256).unwrap(), Adafactor::default(), Cpu::new());
    let (mut weights, mut state) =
        (vec![f32::NAN; shape.len()], State::new(&mut cpu, adafactor, shape).unwrap());
    weights[..4 * 256].fill(1.0);
    let mut step = |norm| {
        let gradient = Gradient::rows_with_weight_norm(&[2], &[1.0_f32; 256], norm);
        adafactor.step(&mut cpu, &mut state, &mut weights, &gradient, Step::new(0.01, 1).unwrap()).map(drop)
    };
    for wrong in [f64::NAN, f64::INFINITY, -1.0] {
        assert!(step(wrong).unwrap_err().to_string().contains("the weights' norm"));
    }
    step(1000.0).unwrap();
    assert!(weights[256] == 1.0 && (0.0..1.0).contains(&weights[2 * 256]));
}
