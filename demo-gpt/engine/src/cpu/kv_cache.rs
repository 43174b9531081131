//! Attention over a KV cache that several texts share.

use anyhow::Result;
use fearless_simd::dispatch;
use rayon::prelude::*;

use super::vector::{dot, softmax};
use super::{CpuDevice, isa};
use crate::device::{BatchedKvCache, KvCacheSlot, Lookup};
use crate::model::AttentionWindow;
use crate::workspace::Span;

impl BatchedKvCache for CpuDevice {
    fn assign_slots(&mut self, cache_slots: &[KvCacheSlot]) {
        self.lookups[Lookup::Positions as usize] =
            cache_slots.iter().map(|cache_slot| cache_slot.position as u32).collect();
        cache_slots.clone_into(&mut self.cache_slots);
    }

    fn attend_cached(
        &mut self,
        qkv: Span,
        cache: Span,
        attention_window: AttentionWindow,
        mixed: Span,
    ) -> Result<()> {
        let ([rows, cached, mixed], config, cache_slots) =
            (self.arena.get([qkv, cache, mixed])?, &self.config, &self.cache_slots);
        let (heads, size, group) = (config.heads, config.head_size, config.heads / config.kv_heads());
        for (row, cache_slot) in rows.chunks_exact(qkv.columns).zip(cache_slots) {
            cached[(cache_slot.first_row + cache_slot.position) * cache.columns..][..cache.columns]
                .copy_from_slice(&row[heads * size..]);
        }
        mixed.par_chunks_mut(size).enumerate().for_each_init(Vec::new, |scores, (index, mixed)| {
            let (KvCacheSlot { first_row, position }, head) = (cache_slots[index / heads], index % heads);
            let query = &rows[index / heads * qkv.columns + head * size..][..size];
            let seen = first_row + (position + 1).saturating_sub(config.window(attention_window))..first_row + position + 1;
            let seen = cached[seen.start * cache.columns..seen.end * cache.columns].chunks_exact(cache.columns);
            dispatch!(isa::level(), simd => {
                scores.resize(seen.len(), 0.0);
                for (score, row) in scores.iter_mut().zip(seen.clone()) {
                    *score = config.score_scale() * dot(simd, query, &row[head / group * size..][..size]);
                }
                softmax(simd, scores, 1.0);
                mixed.fill(0.0);
                for (share, row) in scores.iter().zip(seen) {
                    mixed.iter_mut().zip(&row[cache.columns / 2 + head / group * size..]).for_each(|(sum, value)| *sum += share * value);
                }
            });
        });
        Ok(())
    }
}
