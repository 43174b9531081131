//! Attention's dispatches. `shaders/attention.wgsl` says how a workgroup works.

use anyhow::{Result, ensure};
use optim_wgpu::{Kernel, Tensor, words};

use super::{GpuDevice, shaders};
use crate::device::{Attending, Sequences};
use crate::model::ModelConfig;
use crate::workspace::Span;

const TILE: usize = 16;

pub fn check(config: &ModelConfig) -> Result<()> {
    ensure!(config.head_size <= 256, "on the GPU, --head-size can be at most 256");
    // Beyond this a shader would loop more often than Mesa's software driver allows.
    let loops = config.context.div_ceil(TILE) * (3 * config.head_size.div_ceil(TILE) + 4);
    ensure!(
        loops <= 60_000,
        "--context {} is too long for the GPU's attention at this head size",
        config.context
    );
    Ok(())
}

impl GpuDevice {
    /// Over the sequences of `rows` rows, for every head, or for that `member` of each group of heads.
    fn attention(
        &mut self,
        kernel: &'static Kernel,
        tensors: &[Tensor],
        attending: Attending,
        rows: usize,
        member: Option<usize>,
    ) -> Result<()> {
        let (config, Sequences { length, first_new, .. }) = (self.config, attending.sequences);
        let taken = member.map_or(config.heads, |_| config.kv_heads());
        let parameters = words![
            config.heads,
            config.kv_heads(),
            config.head_size,
            length,
            first_new,
            config.window(attending.reach),
            config.score_scale(),
            taken,
            member.unwrap_or(0)
        ];
        self.dispatch(
            kernel,
            &parameters,
            tensors,
            rows / length * taken * (length - first_new).div_ceil(TILE),
        )
    }

    pub(super) fn record_attention(&mut self, attending: Attending) -> Result<()> {
        let Attending { qkv, mixed, log_sums, sequences, .. } = attending;
        // Outputs have fewer rows only when there is one sequence, and a slice stops at its tensor's end.
        self.row_ranges(&[qkv], sequences.length).try_for_each(|rows| {
            self.attention(
                &shaders::ATTEND,
                &self.slices_of(&[qkv, mixed, log_sums], &rows),
                attending,
                rows.len(),
                None,
            )
        })
    }

    pub(super) fn record_attention_backward(
        &mut self,
        attending: Attending,
        d_mixed: Span,
        d_qkv: Span,
    ) -> Result<()> {
        let Attending { qkv, mixed, log_sums, sequences, .. } = attending;
        for rows in self.row_ranges(&[qkv], sequences.length) {
            let expected = self.by_head.slice(0..rows.len() * self.config.heads);
            let tensors = [self.slices_of(&[mixed, d_mixed], &rows), vec![expected.clone()]].concat();
            self.dispatch(
                &shaders::ATTENTION_EXPECTED,
                &words![self.config.head_size],
                &tensors,
                expected.len().div_ceil(256),
            )?;
            let tensors = [
                self.slices_of(&[qkv, log_sums, d_mixed], &rows),
                vec![expected],
                self.slices_of(&[d_qkv], &rows),
            ]
            .concat();
            self.attention(&shaders::ATTEND_BACKWARD_QUERIES, &tensors, attending, rows.len(), None)?;
            // The heads of a group add to the same keys and values, so they go one after another.
            for member in 0..self.config.heads / self.config.kv_heads() {
                self.attention(
                    &shaders::ATTEND_BACKWARD_KEYS,
                    &tensors,
                    attending,
                    rows.len(),
                    Some(member),
                )?;
            }
        }
        Ok(())
    }
}
