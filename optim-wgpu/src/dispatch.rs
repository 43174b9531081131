//! Recording one dispatch.

use std::num::NonZeroU64;

use crate::bindings::Bindings;
use crate::error::{Error, Result};
use crate::gpu::Pipeline;
use crate::slots::Slot;
use crate::tensor::slices;
use crate::uniforms::SLOT_BYTES;
use crate::{CAN_WAIT, Gpu, Kernel, Tensor, Word};

/// Where `starts`, `lens`, `groups` and `parameters` lie in the shaders' `Frame`, in words.
const FRAME: [usize; 4] = [0, 8, 16, 20];
const MOST_TENSORS: usize = 8;
const WORK_OF_A_BYTE: u64 = 4;

type Frame = [u32; SLOT_BYTES / 4];

/// The workgroups of a [dispatch](Gpu::dispatch). A plain count converts into this.
#[derive(Clone, Copy, Debug)]
pub struct Groups {
    /// How many there are.
    pub count: usize,
    /// Their arithmetic in all. If it is more than [a submission may hold](Gpu::set_most_work), they go in several.
    pub multiply_adds: u64,
}

impl From<usize> for Groups {
    fn from(count: usize) -> Self {
        Self { count, multiply_adds: 0 }
    }
}

impl Gpu {
    /// The most 32-bit elements that a tensor of one dispatch may have. Longer ones go in slices.
    pub fn most_bound(&self) -> usize {
        // A binding starts at an aligned offset, which may lie that far before its tensor.
        let bytes = self.limits.max_storage_buffer_binding_size.min(1 << 30) as usize;
        (bytes.saturating_sub(self.limits.min_storage_buffer_offset_alignment as usize) / 4 / 4 * 4).max(4)
    }

    /// Records `groups` workgroups of `kernel`. An empty tensor stands for one that the shader will not touch.
    ///
    /// The tensors may lie side by side in one buffer, or overlap where the shader only reads.
    pub fn dispatch(
        &mut self,
        kernel: &'static Kernel,
        parameters: &[Word],
        tensors: &[&Tensor],
        groups: impl Into<Groups>,
    ) -> Result<()> {
        let Groups { count, multiply_adds } = groups.into();
        self.bring_up_to_date(tensors)?;
        self.release_matmul()?;
        self.record(kernel, parameters, tensors, count, multiply_adds)
    }

    /// Records all that has been held back.
    pub(crate) fn catch_up(&mut self) -> Result<()> {
        self.finish_muon()?;
        self.release_matmul()
    }

    /// Records any step that one of these tensors is still waiting for.
    pub(crate) fn bring_up_to_date(&mut self, tensors: &[&Tensor]) -> Result<()> {
        let is_wanted = |own: &Tensor| tensors.iter().any(|tensor| tensor.overlaps(own));
        let waits = self
            .deferred
            .muon
            .iter()
            .any(|waiting| is_wanted(&waiting.weights) || is_wanted(&waiting.momentum));
        if waits { self.finish_muon() } else { Ok(()) }
    }

    /// Another binding for each of a dispatch's empty tensors, as no two may overlap.
    pub(crate) fn unused_binding(&mut self, place: usize) -> Result<Tensor> {
        let step = self.limits.min_storage_buffer_offset_alignment as usize / 4;
        Ok(self.scratch(Slot::Unused, MOST_TENSORS * step)?.slice(place * step..place * step + 4))
    }

    /// Records a dispatch before any work that has been held back.
    pub(crate) fn record(
        &mut self,
        kernel: &'static Kernel,
        parameters: &[Word],
        tensors: &[&Tensor],
        groups: usize,
        multiply_adds: u64,
    ) -> Result<()> {
        optim_core::Error::check_length("kernel's list of tensors", kernel.tensors.len(), tensors.len())?;
        Error::check_size("a kernel's tensors", tensors.len(), MOST_TENSORS)?;
        Error::check_size("a kernel's parameters", parameters.len(), SLOT_BYTES / 4 - FRAME[3])?;
        let most_across = self.limits.max_compute_workgroups_per_dimension as usize;
        let most_groups = most_across.saturating_mul(most_across).min(u32::MAX as usize);
        Error::check_size("a dispatch's workgroups", groups, most_groups)?;
        if groups == 0 {
            return Ok(());
        }
        let mut frame = [0; SLOT_BYTES / 4];
        for (len, tensor) in frame[FRAME[1]..].iter_mut().zip(tensors) {
            Error::check_size("the elements of one dispatch's tensor", tensor.len, self.most_bound())?;
            *len = tensor.len as u32;
        }
        frame[FRAME[3]..].iter_mut().zip(parameters).for_each(|(word, parameter)| *word = parameter.0);
        let bindings = self.bind(kernel, tensors)?;
        frame[FRAME[0]..].iter_mut().zip(bindings.starts()).for_each(|(word, start)| *word = start);
        let pipeline = self.pipeline(kernel, bindings.accesses(kernel))?;

        let bytes: u64 = tensors.iter().map(|tensor| tensor.dtype.bytes_of(tensor.len)).sum();
        let work = multiply_adds.saturating_add(WORK_OF_A_BYTE * bytes);
        let share =
            |groups_of_part: usize| (u128::from(work) * groups_of_part as u128).div_ceil(groups as u128);
        let fitting = u128::from(self.most_work) * groups as u128 / u128::from(work.max(1));
        let mut at_once = if multiply_adds == 0 { groups } else { fitting.clamp(1, groups as u128) as usize };
        if (most_across..groups).contains(&at_once) {
            // Only the last part may have workgroups to spare: another's would do the next part's work twice.
            at_once -= at_once % most_across;
        }
        self.counts.bytes_bound += bytes;
        self.note_dispatch(kernel, tensors, multiply_adds);
        for part in slices(groups, at_once) {
            let down = part.len().div_ceil(most_across);
            let [across, down] = [part.len().div_ceil(down) as u32, down as u32];
            frame[FRAME[2]..][..3].copy_from_slice(&[groups as u32, across, part.start as u32]);
            let work = share(part.len()) as u64;
            self.make_room(work)?;
            self.record_part(&pipeline, &bindings, &frame, [across, down])?;
            self.counts.work = self.counts.work.wrapping_add(work);
        }
        bindings.detours.iter().try_for_each(|[copy, original]| self.record_copy(copy, original))
    }

    fn record_part(
        &mut self,
        (pipeline, layout): &Pipeline,
        bindings: &Bindings,
        frame: &Frame,
        [across, down]: [u32; 2],
    ) -> Result<()> {
        let (page, offset) = self.push_uniform(frame)?;
        let all = [(0, &page, offset..offset + SLOT_BYTES as u64)].into_iter().chain(bindings.entries());
        let entries = all.map(|(binding, buffer, bytes)| wgpu::BindGroupEntry {
            binding,
            resource: wgpu::BindingResource::Buffer(wgpu::BufferBinding {
                buffer,
                offset: bytes.start,
                size: NonZeroU64::new(bytes.end - bytes.start),
            }),
        });
        let descriptor =
            wgpu::BindGroupDescriptor { label: None, layout, entries: &entries.collect::<Vec<_>>() };
        let create = |gpu: &mut Self| gpu.device.create_bind_group(&descriptor);
        // In a browser each check is a round trip, and a bad group spoils its submission, which is checked.
        let group = if CAN_WAIT { self.checked(create)? } else { create(self) };

        let stamps = self.next_stamps()?;
        let mut pass = self.pass.take().filter(|_| stamps.is_none()).unwrap_or_else(|| {
            self.counts.passes += 1;
            let timestamp_writes = stamps.as_ref().map(crate::profile::Stamps::writes);
            let descriptor = wgpu::ComputePassDescriptor { label: None, timestamp_writes };
            self.end_pass().begin_compute_pass(&descriptor).forget_lifetime()
        });
        pass.set_pipeline(pipeline);
        pass.set_bind_group(0, &group, &[]);
        pass.dispatch_workgroups(across, down, 1);
        self.pass = stamps.is_none().then_some(pass);
        self.counts.dispatches += 1;
        Ok(())
    }
}
