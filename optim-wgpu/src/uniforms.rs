//! Each dispatch's scalars, in pages of uniform buffer that are reused once their commands have run.

use std::sync::PoisonError;

use crate::Gpu;
use crate::error::Result;
use crate::pages::Lease;

/// A multiple of the most that a device may ask an offset to be aligned to.
pub(crate) const SLOT_BYTES: usize = 512;
const PAGE_BYTES: usize = 256 * SLOT_BYTES;
/// The recordings in a caller's encoders that can be in flight before more pages are made.
const IN_FLIGHT: usize = 4;

impl Gpu {
    fn new_page(&mut self) -> Result<usize> {
        let page =
            self.buffer(PAGE_BYTES as u64, wgpu::BufferUsages::UNIFORM | wgpu::BufferUsages::COPY_DST)?;
        self.uniforms.pages.push(page);
        Ok(self.uniforms.pages.len() - 1)
    }

    /// The buffer and offset at which `slot` will be when the commands run.
    pub(crate) fn push_uniform(&mut self, slot: &[u32; SLOT_BYTES / 4]) -> Result<(wgpu::Buffer, u64)> {
        let (page, offset) = (self.uniforms.bytes.len() / PAGE_BYTES, self.uniforms.bytes.len() % PAGE_BYTES);
        if offset == 0 {
            let free = self.uniforms.free.lock().unwrap_or_else(PoisonError::into_inner).pop();
            let page = free.map_or_else(|| self.new_page(), Ok)?;
            self.uniforms.open.push(page);
        }
        self.uniforms.bytes.extend_from_slice(bytemuck::cast_slice(slot));
        Ok((self.uniforms.pages[self.uniforms.open[page]].clone(), offset as u64))
    }

    /// Sends the open recording's scalars to the queue. With `keeps_spares`, makes pages for the next few.
    pub(crate) fn close_uniforms(&mut self, keeps_spares: bool) -> Result<Lease> {
        let lease =
            Lease { pages: std::mem::take(&mut self.uniforms.open), free: self.uniforms.free.clone() };
        let written = self.checked(|gpu| {
            lease
                .pages
                .iter()
                .zip(gpu.uniforms.bytes.chunks(PAGE_BYTES))
                .for_each(|(&page, bytes)| gpu.queue.write_buffer(&gpu.uniforms.pages[page], 0, bytes));
        });
        self.uniforms.bytes.clear();
        while keeps_spares && self.uniforms.pages.len() < IN_FLIGHT * lease.pages.len() {
            drop(Lease { pages: vec![self.new_page()?], free: lease.free.clone() });
        }
        written.map(|()| lease)
    }
}
