//! The model's tests. Those that need an adapter are reported as ignored where there is none.

mod checks;
mod families;
mod gpu;
mod rig;

use gpt_engine::choice::{self, DeviceChoice};
use gpt_engine::device::{Device, Training};
use gpt_engine::model::{ModelConfig, WeightType};
use libtest_mimic::{Arguments, Trial};
use optim_conformance::gpu::{exhaustive, test, translate};

fn on_cpu(config: ModelConfig, weights: WeightType, training: Training) -> Box<dyn Device> {
    choice::open(DeviceChoice::Cpu, config, weights, Some(training), None).unwrap()
}

fn plain(name: &str, check: impl FnOnce() + Send + 'static) -> Trial {
    Trial::test(name, || {
        check();
        Ok(())
    })
}

fn main() {
    let mut tests = vec![plain("every_shader_translates_to_spirv_msl_and_hlsl", || {
        gpt_engine::gpu::KERNELS.iter().for_each(|kernel| translate(kernel));
    })];
    macro_rules! on_both {
        ($on_gpu:ident: $($check:path),*) => {$(
            tests.push(plain(concat!("cpu::", stringify!($check)), || $check(on_cpu)));
            tests.push($on_gpu(concat!("gpu::", stringify!($check)), || $check(gpu::on_gpu)));
        )*};
    }
    macro_rules! on_the_cpu {
        ($($check:path),*) => { tests.extend([$(plain(stringify!($check), $check)),*]) };
    }
    macro_rules! own {
        ($kind:ident: $($check:path),*) => { tests.extend([$($kind(stringify!($check), $check)),*]) };
    }
    on_both!(test:
        checks::gradients_match_jax,
        checks::the_four_loss_trajectories_match_jax,
        checks::the_cache_gives_the_logits_of_a_whole_pass,
        checks::initial_weights_have_their_variances
    );
    on_both!(exhaustive:
        checks::gradients_of_an_awkward_model_match_finite_differences,
        checks::fused_unfused_and_recomputed_steps_give_the_same_bits,
        checks::uneven_micro_batches_give_the_gradient_of_the_whole_batch,
        checks::clipping_scales_the_whole_gradient_to_the_limit,
        checks::blocks_give_the_loss_and_the_step_of_their_values,
        families::logits_match_transformers,
        families::gradients_match_transformers,
        families::adapters_get_their_share_of_the_merged_models_gradient
    );
    on_the_cpu!(
        families::every_gguf_encoding_decodes_as_the_gguf_package_does,
        families::every_budget_gives_the_gradients_of_transformers,
        families::bf16_weights_follow_f32_under_every_budget,
        families::a_streamed_head_takes_a_target_that_is_all_but_impossible,
        families::answers_in_batches_are_those_given_one_at_a_time,
        gpu::a_large_models_step_takes_few_dispatches_passes_and_submissions
    );
    own!(test:
        gpu::wide_heads_that_share_a_key_give_the_cpus_gradients,
        gpu::only_token_ids_go_up_and_only_the_loss_comes_down,
        gpu::gelu_is_right_where_a_drivers_tanh_overflows
    );
    own!(exhaustive:
        gpu::tensors_larger_than_a_binding_give_the_cpus_gradients,
        gpu::fifty_steps_on_real_text_follow_the_cpu_and_resume_on_it
    );
    libtest_mimic::run(&Arguments::from_args(), tests).exit();
}
