//! What every backend must do, written once over a [`Runner`].

pub mod eight_bits;
mod extremes;
mod invariance;
mod options;
mod own_rule;
mod report;
mod rounding;
mod rules;
mod strangers_rule;
pub mod support;

use optim_core::Optimizer;
use report::Need::*;
pub use report::Report;
use report::{Check, Need};

use crate::trial::{Feature, Runner};

/// Checks a backend: its arithmetic against Optax, PyTorch and a naive version, its rounding, its care at the edges
/// of f32, and all that [`check_rule`] does. What the backend lacks is skipped, and named on standard error.
///
/// It panics if a check fails. With `CONFORMANCE_CHECK=word` in the environment, it runs only those with that word.
#[track_caller]
pub fn check_backend(backend: &impl Runner) -> Report {
    report::run(backend, &[INVARIANCE, ARITHMETIC].into_iter().flatten().copied().collect::<Vec<_>>())
}

/// Checks that a rule's results do not depend on threads, the instruction set, the gradient's form, or saving and
/// loading, and that a refused step writes nothing. It panics if one does.
#[track_caller]
pub fn check_rule(rule: impl Into<Optimizer>) -> Report {
    let rule = rule.into();
    strangers_rule::resumes_from_a_file(rule);
    report::run(&strangers_rule::WithRule(rule), INVARIANCE)
}

macro_rules! checks {
    ($($module:ident::$check:ident: $needs:expr,)*) => {
        &[$(Check { name: stringify!($check), run: $module::$check, needs: &$needs }),*]
    };
}

const THREADS: Need = Has(Feature::Threads);
const FORMS: Need = Has(Feature::GradientForms);
const ONE_BYTE: Need = Has(Feature::OneByte);

const INVARIANCE: &[Check] = checks! {
    invariance::threads_give_the_same_bits: [THREADS],
    invariance::gradient_forms_give_the_same_bits: [FORMS],
    invariance::reloaded_state_gives_the_same_bits: [],
    invariance::a_refused_step_writes_nothing: [],
};

const ARITHMETIC: &[Check] = checks! {
    rules::matches_optax_and_pytorch: [],
    rules::matches_the_naive_version_on_every_tail: [],
    rules::matches_the_naive_version_on_large_tensors: [],
    rules::decay_depends_on_tokens_and_not_on_steps: [Adam],
    rules::a_rate_near_one_keeps_its_digits: [Adam, F32],
    rules::epsilon_sits_outside_the_root: [Adam],
    rules::zero_gradients_change_nothing: [],
    rules::no_subnormal_stays_in_the_state: [F32],
    rules::a_huge_gradient_does_not_poison_adam: [Adam, F32],
    rules::adafactor_moves_a_tensor_by_its_own_rms: [Adafactor],
    rules::adafactor_clips_a_tiny_gradient_in_a_quiet_row: [Adafactor],
    rules::muon_scales_by_outputs_over_inputs: [Muon],
    rules::muon_is_accurate_on_ill_conditioned_matrices: [Muon],
    rules::the_guard_sees_nan_and_infinity: [],
    rules::empty_tensors_are_fine: [],
    options::options_match_the_naive_version: [],
    options::a_convolution_is_one_matrix_in_either_layout: [Muon],
    own_rule::a_rule_from_outside_gets_every_type_and_form: [OwnRule],
    rounding::a_quarter_of_an_ulp_moves_a_quarter_of_the_weights: [SixteenBits],
    rounding::stochastic_rounding_is_unbiased_and_to_a_neighbour: [SixteenBits, Sgd],
    rounding::rounding_keeps_the_largest_value_and_writes_no_other: [SixteenBits, Sgd],
    extremes::repeated_rows_are_summed_in_the_states_type: [FORMS, SixteenBits],
    extremes::adam_moves_at_most_its_rate_on_tiny_and_huge_gradients: [Adam, F32],
    extremes::adafactor_is_right_on_huge_gradients_and_weights: [Adafactor, F32],
    extremes::muon_ignores_the_size_of_a_huge_gradient: [Muon, F32],
    extremes::slow_averages_keep_moving: [F32],
    extremes::a_guarded_step_refuses_or_stays_finite: [],
    extremes::adam_stays_within_its_bound: [Adam, F32],
    extremes::nan_and_infinity_are_skipped_and_counted: [],
    extremes::a_long_run_of_skips_is_refused: [],
    eight_bits::blocks_follow_the_naive_version: [ONE_BYTE],
    eight_bits::packed_state_follows_the_naive_version: [ONE_BYTE],
    eight_bits::gradient_forms_give_the_same_blocks: [ONE_BYTE, FORMS],
    eight_bits::rounding_to_a_level_is_unbiased: [ONE_BYTE, Sgd],
    eight_bits::a_zero_update_changes_no_block: [ONE_BYTE],
    eight_bits::a_blocks_scale_follows_its_weights: [ONE_BYTE, Sgd],
    eight_bits::packed_averages_do_not_stall: [ONE_BYTE, Sgd, Adam],
    eight_bits::packed_adam_stays_within_its_bound: [ONE_BYTE, Adam],
    eight_bits::a_guarded_step_leaves_blocks_finite: [ONE_BYTE],
    eight_bits::blocks_stay_finite_on_any_gradient: [ONE_BYTE, Sgd],
};
