//! What a trainer changes in mid-run.

use approx::assert_abs_diff_eq;
use optim_candle::optim_core::model::Moments;

use super::*;

fn adam() -> Adam {
    Adam::new(Beta::new(0.9).unwrap(), Beta::new(0.999).unwrap())
}

fn scalar(value: f32) -> Tensor {
    Tensor::new(&[value], &Device::Cpu).unwrap()
}

#[track_caller]
fn assert_moves(optimizer: &mut CandleOptimizer, weight: &Var, gradient: f32, expected: f32) {
    weight.set(&scalar(0.0)).unwrap();
    optimizer.step(&store(&[(weight, scalar(gradient))])).unwrap();
    assert_abs_diff_eq!(values(weight)[0], expected, epsilon = 1e-6);
}

#[test]
fn variables_join_freeze_regroup_and_reset() {
    let [first, late] = [(); 2].map(|()| variable(scalar(0.0)));
    let mut optimizer = one(&first, Config::new(adam(), 0.1, 1));
    assert_moves(&mut optimizer, &first, 1.0, -0.1);
    optimizer.add("late", late.clone(), adam()).unwrap();
    assert!(optimizer.add("again", late.clone(), adam()).is_err());
    assert_moves(&mut optimizer, &late, -1.0, 0.1);

    optimizer.freeze("w").unwrap();
    assert_moves(&mut optimizer, &first, 5.0, 0.0);
    optimizer.unfreeze("w").unwrap();
    optimizer.regroup(|_, group| group.with_learning_rate_factor(2.0)).unwrap();
    assert_moves(&mut optimizer, &first, -1.0, 0.010526);
    optimizer.reset("w").unwrap();
    assert_moves(&mut optimizer, &first, 1.0, -0.2);
}

#[test]
fn state_comes_from_pytorch_and_from_a_part_of_a_file() {
    let weight = variable(scalar(0.0));
    let mut source = one(&weight, Config::new(adam(), 0.1, 1));
    let moments = Moments::new(
        1,
        [0.9, 0.999].map(|beta| Beta::new(beta).unwrap()),
        [("exp_avg", vec![0.1_f32]), ("exp_avg_sq", vec![0.001])],
    );
    source.set_moments("w", &moments).unwrap();
    assert_eq!(source.moments("w").unwrap(), moments);

    let variables = [("w", weight.clone()), ("head", variable(scalar(0.0)))];
    let mut optimizer = CandleOptimizer::named(variables, Config::new(adam(), 0.1, 1)).unwrap();
    assert_eq!(optimizer.load_matching(&source.save().unwrap()).unwrap().missing, ["head"]);
    assert_moves(&mut optimizer, &weight, -1.0, 0.005263);
}

#[test]
fn a_loss_scale_comes_off_before_clipping() {
    let weight = variable(scalar(0.0));
    let mut optimizer = one(&weight, Config::new(Sgd::new(), 1.0, 1));
    optimizer.set_gradient_scale(1.0 / 1024.0);
    optimizer.set_clipping(Some(2.0)).unwrap();
    assert!(
        optimizer.step(&store(&[(&weight, scalar(f32::INFINITY))])).is_err() && optimizer.refused_gradient()
    );
    assert_moves(&mut optimizer, &weight, 1024.0, -1.0);
    assert_moves(&mut optimizer, &weight, 4096.0, -2.0);
    assert!(!optimizer.refused_gradient());
}
