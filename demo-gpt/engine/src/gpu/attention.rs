//! Attention's dispatches. `shaders/attention.wgsl` says how a workgroup works.

use std::ops::Range;

use anyhow::{Result, ensure};
use optim_wgpu::{Groups, Kernel, Tensor, words};

use super::{GpuDevice, shaders, slices};
use crate::device::{Attending, Sequences};
use crate::model::ModelConfig;
use crate::workspace::Span;

const TILE: usize = 16;
/// Mesa's software driver ends a shader's loops after 65,535 turns in all.
const MOST_TURNS: usize = 60_000;

/// The turns of a workgroup's loops, for one head.
fn turns(config: &ModelConfig, length: usize) -> usize {
    length.div_ceil(TILE) * (3 * config.head_size.div_ceil(64) + 4)
}

pub fn check(config: &ModelConfig) -> Result<()> {
    ensure!(config.head_size <= 256, "on the GPU, --head-size can be at most 256");
    ensure!(
        turns(config, config.context) <= MOST_TURNS,
        "--context {} is too long for the GPU's attention at this head size",
        config.context
    );
    Ok(())
}

impl GpuDevice {
    /// Over the sequences of `rows` rows, for these `members` of each group of heads.
    fn attention(
        &mut self,
        kernel: &'static Kernel,
        tensors: &[Tensor],
        (attending, rows): (Attending, usize),
        members: Range<usize>,
        takes_keys: bool,
    ) -> Result<()> {
        let (config, Sequences { length, first_new, .. }) = (self.config, attending.sequences);
        let (window, tiles) =
            (config.window(attending.attention_window), (length - first_new).div_ceil(TILE));
        let of_one_member = rows / length * config.kv_heads() * tiles;
        let (query_groups, key_groups) =
            (of_one_member * members.len(), if takes_keys { of_one_member } else { 0 });
        let parameters = words![
            config.heads,
            config.kv_heads(),
            config.head_size,
            length,
            first_new,
            window,
            config.score_scale(),
            members.start,
            members.len(),
            key_groups
        ];
        // As if every tile saw as far as the last, and with each multiply-add four times a matmul's.
        let sizes =
            [query_groups, TILE * window.min(length), config.head_size, 4 * if takes_keys { 7 } else { 2 }];
        let multiply_adds = sizes.iter().map(|&size| size as u64).product();
        let tensors: Vec<_> = tensors.iter().collect();
        Ok(self.gpu().dispatch(
            kernel,
            &parameters,
            &tensors,
            Groups { count: query_groups + key_groups, multiply_adds },
        )?)
    }

    fn members(&self) -> usize {
        self.config.heads / self.config.kv_heads()
    }

    pub(super) fn record_attention(&mut self, attending: Attending) -> Result<()> {
        let Attending { qkv, mixed, log_sums, sequences, .. } = attending;
        // Outputs have fewer rows only when there is one sequence, and a slice stops at its tensor's end.
        self.row_ranges(&[qkv], sequences.length).try_for_each(|rows| {
            let tensors = self.slices_of(&[qkv, mixed, log_sums], &rows);
            self.attention(&shaders::ATTEND, &tensors, (attending, rows.len()), 0..self.members(), false)
        })
    }

    pub(super) fn record_attention_backward(
        &mut self,
        attending: Attending,
        d_mixed: Span,
        d_qkv: Span,
    ) -> Result<()> {
        let Attending { qkv, mixed, log_sums, sequences, .. } = attending;
        self.row_ranges(&[qkv], sequences.length).try_for_each(|rows| {
            let tensors = self.slices_of(&[qkv, mixed, d_mixed, log_sums, d_qkv], &rows);
            slices(self.members(), MOST_TURNS / turns(&self.config, sequences.length)).try_for_each(
                |members| {
                    self.attention(
                        &shaders::ATTEND_BACKWARD,
                        &tensors,
                        (attending, rows.len()),
                        members,
                        true,
                    )
                },
            )
        })
    }
}
