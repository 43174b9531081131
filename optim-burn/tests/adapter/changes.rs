//! What a trainer changes in mid-run.

use approx::assert_abs_diff_eq;

use super::*;

#[test]
fn a_group_freezes_changes_its_rate_and_resets() {
    let group = Group::new(Adam::new(Beta::new(0.9).unwrap(), Beta::new(0.999).unwrap()));
    let (adam, mut state) = (BurnOptimizer::new(group, 1), None);
    let (held_by_burn, sibling) = (adam.clone(), adam.sibling(group));
    let mut assert_moves = |gradient: f32, expected: f32| {
        let [weight, gradient] = [0.0, gradient].map(|value| Tensor::<1>::full([1], value, &Device::flex()));
        let moved;
        (moved, state) = held_by_burn.step(0.1, weight, gradient, state.take());
        assert_abs_diff_eq!(values(moved)[0], expected, epsilon = 1e-6);
    };
    sibling.freeze();
    assert_moves(1.0, -0.1);
    adam.freeze();
    assert_moves(5.0, 0.0);
    adam.unfreeze();
    adam.set_group(group.with_learning_rate_factor(2.0).unwrap());
    assert_moves(-1.0, 0.010526);
    adam.reset();
    assert_moves(1.0, -0.2);
    sibling.set_gradient_scale(1.0 / 1024.0);
    assert_moves(-1024.0, 0.010526);
    adam.check().unwrap();
}
