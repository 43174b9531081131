//! optim-wgpu's tests. Those that need an adapter are reported as ignored where there is none.

mod clipping;
mod embedding;
mod pitfalls;
mod recording;
mod waiting;
mod whole_steps;

use std::sync::{LazyLock, Mutex};

use libtest_mimic::{Arguments, Trial};
use optim_conformance::gpu::{exhaustive, open, test, translate};
use optim_conformance::suite::support;
use optim_wgpu::Gpu;

/// One device for many tests, so that each pipeline is compiled once.
static SHARED: LazyLock<Mutex<Gpu>> = LazyLock::new(|| Mutex::new(default_gpu()));

fn default_gpu() -> Gpu {
    open(Default::default()).unwrap()
}

fn the_backend_conforms() {
    assert_eq!(optim_conformance::check_backend(&Mutex::new(default_gpu())).lacks, ["Threads"]);
}

fn main() {
    let mut tests = vec![Trial::test("every_shader_translates_to_spirv_msl_and_hlsl", || {
        optim_conformance::gpu_runner::kernels().into_iter().for_each(translate);
        Ok(())
    })];
    macro_rules! own {
        ($kind:ident: $($check:path),*) => { tests.extend([$($kind(stringify!($check), $check)),*]) };
    }
    own!(exhaustive:
        the_backend_conforms,
        embedding::the_callers_buffers_and_encoder_are_used_at_any_offset,
        pitfalls::a_tensor_larger_than_a_binding_steps,
        pitfalls::every_optimizer_works_across_bindings_and_axes
    );
    own!(test:
        embedding::recordings_that_are_submitted_late_keep_their_own_scalars,
        embedding::a_later_step_is_one_submission_that_creates_and_reads_nothing,
        embedding::adam_is_one_pass_over_memory,
        embedding::state_moves_between_the_gpu_and_the_cpu,
        embedding::rounding_has_the_cpus_bits,
        embedding::blocks_have_the_cpus_bits,
        embedding::clipping_and_accumulation_stay_on_the_device,
        clipping::a_fused_step_is_clipped_on_the_device,
        clipping::a_norm_beyond_f32_is_clipped,
        embedding::waiting_for_a_readback_leaves_later_commands_unsubmitted,
        embedding::unusable_tensors_are_refused,
        pitfalls::each_of_more_elements_than_a_dispatch_axis_holds_is_updated_once,
        pitfalls::products_are_exact_across_bindings,
        pitfalls::long_sums_and_extreme_norms_are_right,
        pitfalls::a_lost_device_and_a_huge_buffer_are_errors,
        recording::neighbours_in_one_buffer_step_as_if_apart,
        recording::each_tile_size_and_layout_gives_the_exact_product,
        recording::products_share_a_dispatch_only_if_neither_needs_the_other,
        recording::tensors_that_wait_for_muon_get_the_bits_of_stepping_alone,
        recording::a_submission_is_bounded_in_work_and_in_passes,
        recording::a_block_is_made_once_if_it_is_the_whole_gradient,
        recording::a_profile_times_each_dispatch,
        whole_steps::a_handle_on_another_gpu_is_clipped,
        whole_steps::each_optimizer_has_its_own_clip,
        whole_steps::steps_that_the_clip_skips_are_not_in_the_bias_correction,
        whole_steps::a_row_past_the_end_is_an_error_at_the_next_wait,
        whole_steps::a_destroyed_device_is_an_error_at_submit_and_at_wait,
        whole_steps::neither_a_drop_nor_a_panic_loses_commands,
        whole_steps::a_retry_after_a_failed_block_steps_nothing_twice,
        whole_steps::a_second_tensor_that_is_too_wide_leaves_the_first_unwritten,
        whole_steps::a_zero_tensor_and_an_average_step_as_on_the_cpu,
        waiting::each_async_form_agrees_with_the_blocking_one
    );
    libtest_mimic::run(&Arguments::from_args(), tests).exit();
}
