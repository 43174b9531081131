//! From a dispatch's tensors to bindings of which no two overlap.
//!
//! WebGPU refuses a dispatch in which a writable binding overlaps another, and it refuses one buffer as both
//! writable and read-only. A binding starts at an aligned offset, so even neighbours overlap. Tensors whose
//! bindings would overlap therefore share one.

use std::ops::Range;

use crate::error::Result;
use crate::kernel::Access;
use crate::slots::Slot;
use crate::{Dtype, Gpu, Kernel, Tensor};

/// A shader counts 16 for each byte before a tensor of blocks, in 32 bits.
const MOST_BEFORE_BLOCKS: u64 = 1 << 27;

pub(crate) struct Bindings {
    /// The tensors as they are bound.
    tensors: Vec<Tensor>,
    /// For each, the one whose binding it uses. At that one's place stand the binding's bytes.
    owners: Vec<usize>,
    bytes: Vec<Range<u64>>,
    /// Copies that the kernel writes, each with the words that it stands for.
    pub detours: Vec<[Tensor; 2]>,
}

impl Bindings {
    pub fn accesses(&self, kernel: &Kernel) -> Vec<Access> {
        let own = |slot: usize| kernel.access(slot, &self.tensors[slot], self.owners[slot]);
        // One variable has one type, and plain words serve every tensor.
        let agrees =
            |slot: usize, other: usize| self.owners[other] != self.owners[slot] || own(other) == own(slot);
        let slots = 0..self.tensors.len();
        let shared = |slot| match slots.clone().all(|other| agrees(slot, other)) {
            true => own(slot),
            false => Access { is_aligned: false, ..own(slot) },
        };
        slots.clone().map(shared).collect()
    }

    /// Where each tensor starts in its binding, as its shader counts.
    pub fn starts(&self) -> impl Iterator<Item = u32> {
        self.tensors
            .iter()
            .zip(&self.owners)
            .map(|(tensor, &owner)| tensor.start_after(self.bytes[owner].start))
    }

    /// Each binding's number, buffer and bytes.
    pub fn entries(&self) -> impl Iterator<Item = (u32, &wgpu::Buffer, Range<u64>)> {
        let owners = (0..self.tensors.len()).filter(|&slot| self.owners[slot] == slot);
        owners.map(|slot| (slot as u32 + 1, &self.tensors[slot].buffer, self.bytes[slot].clone()))
    }
}

impl Gpu {
    /// Where a shared binding would be too large, this records a copy of a tensor to scratch memory, and binds that.
    pub(crate) fn bind(&mut self, kernel: &Kernel, tensors: &[&Tensor]) -> Result<Bindings> {
        let alignment = u64::from(self.limits.min_storage_buffer_offset_alignment);
        let bytes_of = |tensor: &Tensor| tensor.words().start / alignment * alignment..tensor.words().end;
        let bound = tensors.iter().enumerate().map(|(slot, &tensor)| match tensor.is_empty() {
            true => self.unused_binding(slot),
            false => Ok(tensor.clone()),
        });
        let mut tensors = bound.collect::<Result<Vec<_>>>()?;
        let mut bytes: Vec<_> = tensors.iter().map(bytes_of).collect();
        let (mut owners, mut detours) = ((0..tensors.len()).collect::<Vec<_>>(), Vec::new());

        let mut order = owners.clone();
        order.sort_by_key(|&slot| bytes[slot].start);
        for (place, &slot) in order.iter().enumerate() {
            let overlaps = |&&other: &&usize| {
                owners[other] == other
                    && tensors[other].buffer == tensors[slot].buffer
                    && bytes[other].end > bytes[slot].start
            };
            let Some(&owner) = order[..place].iter().find(overlaps) else { continue };
            let joint = bytes[owner].start..bytes[owner].end.max(bytes[slot].end);
            let is_near =
                tensors[slot].dtype != Dtype::Q8 || bytes[slot].start - joint.start < MOST_BEFORE_BLOCKS;
            if is_near && joint.end - joint.start <= self.limits.max_storage_buffer_binding_size.min(1 << 31)
            {
                (owners[slot], bytes[owner]) = (owner, joint);
                continue;
            }
            let words = tensors[slot].as_words();
            let copy = self.scratch(Slot::Detour(slot), words.len)?.as_words();
            self.record_copy(&words, &copy)?;
            tensors[slot] = tensors[slot].moved_to(&copy);
            bytes[slot] = bytes_of(&tensors[slot]);
            detours.extend(kernel.writes(slot).then_some([copy, words]));
        }
        Ok(Bindings { tensors, owners, bytes, detours })
    }
}
