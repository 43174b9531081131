//! Recording one dispatch.

use std::num::NonZeroU64;

use crate::error::{Error, Result};
use crate::kernel::Access;
use crate::uniforms::SLOT_BYTES;
use crate::{Gpu, Kernel, Tensor, Word};

/// Where `starts`, `lens`, `groups` and `parameters` lie in the shaders' `Frame`, in words.
const FRAME: [usize; 4] = [0, 8, 16, 20];
const MOST_TENSORS: usize = 8;

impl Gpu {
    /// The most 32-bit elements that a tensor of one dispatch may have. Longer ones go in slices.
    pub fn most_bound(&self) -> usize {
        // A binding starts at an aligned offset, which may lie that far before its tensor.
        let bytes = self.limits.max_storage_buffer_binding_size.min(1 << 30) as usize;
        (bytes.saturating_sub(self.limits.min_storage_buffer_offset_alignment as usize) / 4 / 4 * 4).max(4)
    }

    /// Records `groups` workgroups of `kernel`. An empty tensor stands for one that the shader will not touch.
    pub fn dispatch(
        &mut self,
        kernel: &'static Kernel,
        parameters: &[Word],
        tensors: &[&Tensor],
        groups: usize,
    ) -> Result<()> {
        optim_core::Error::check_length("kernel's list of tensors", kernel.tensors.len(), tensors.len())?;
        Error::check_size("a kernel's tensors", tensors.len(), MOST_TENSORS)?;
        Error::check_size("a kernel's parameters", parameters.len(), SLOT_BYTES / 4 - FRAME[3])?;
        let most_across = self.limits.max_compute_workgroups_per_dimension as usize;
        Error::check_size("a dispatch's workgroups", groups, most_across.saturating_mul(most_across))?;
        if groups == 0 {
            return Ok(());
        }
        let down = groups.div_ceil(most_across);
        let across = groups.div_ceil(down);

        let (mut frame, mut bindings) = ([0; SLOT_BYTES / 4], Vec::with_capacity(tensors.len() + 1));
        for (slot, &tensor) in tensors.iter().enumerate() {
            Error::check_size("the elements of one dispatch's tensor", tensor.len, self.most_bound())?;
            let bound = if tensor.is_empty() { self.unused_binding()? } else { tensor.clone() };
            let (words, alignment) =
                (bound.words(), u64::from(self.limits.min_storage_buffer_offset_alignment));
            let offset = words.start / alignment * alignment;
            frame[FRAME[0] + slot] = bound.start_after(offset);
            frame[FRAME[1] + slot] = tensor.len as u32;
            self.counts.bytes_bound += tensor.dtype.bytes_of(tensor.len);
            bindings.push((bound.buffer, offset, words.end - offset));
        }
        frame[FRAME[2]..][..2].copy_from_slice(&[groups as u32, across as u32]);
        frame[FRAME[3]..].iter_mut().zip(parameters).for_each(|(word, parameter)| *word = parameter.0);

        let (pipeline, layout) =
            self.pipeline(kernel, tensors.iter().map(|tensor| kernel.access(tensor)).collect())?;
        let (page, offset) = self.push_uniform(&frame)?;
        bindings.insert(0, (page, offset, SLOT_BYTES as u64));
        let entries = (0..).zip(&bindings).map(|(binding, (buffer, offset, size))| wgpu::BindGroupEntry {
            binding,
            resource: wgpu::BindingResource::Buffer(wgpu::BufferBinding {
                buffer,
                offset: *offset,
                size: NonZeroU64::new(*size),
            }),
        });
        let descriptor = wgpu::BindGroupDescriptor {
            label: Some(kernel.name),
            layout: &layout,
            entries: &entries.collect::<Vec<_>>(),
        };
        let group = self.checked(|gpu| gpu.device.create_bind_group(&descriptor))?;

        let mut pass = self
            .pass
            .take()
            .unwrap_or_else(|| self.encoder().begin_compute_pass(&Default::default()).forget_lifetime());
        pass.set_pipeline(&pipeline);
        pass.set_bind_group(0, &group, &[]);
        pass.dispatch_workgroups(across as u32, down as u32, 1);
        self.pass = Some(pass);
        self.counts.dispatches += 1;
        Ok(())
    }

    fn pipeline(
        &mut self,
        kernel: &'static Kernel,
        accesses: Vec<Access>,
    ) -> Result<(wgpu::ComputePipeline, wgpu::BindGroupLayout)> {
        let key = (std::ptr::from_ref(kernel).addr(), accesses);
        if let Some(known) = self.pipelines.get(&key) {
            return Ok(known.clone());
        }
        // Every tensor is bound as writable: wgpu refuses one buffer as both kinds, even at different offsets.
        let entries = (0..=kernel.tensors.len() as u32).map(|binding| {
            let ty = if binding == 0 {
                wgpu::BufferBindingType::Uniform
            } else {
                wgpu::BufferBindingType::Storage { read_only: false }
            };
            let ty = wgpu::BindingType::Buffer { ty, has_dynamic_offset: false, min_binding_size: None };
            wgpu::BindGroupLayoutEntry { binding, visibility: wgpu::ShaderStages::COMPUTE, ty, count: None }
        });
        let (label, entries, source) =
            (Some(kernel.name), entries.collect::<Vec<_>>(), kernel.source(&key.1));
        let made = self.checked(|Self { device, .. }| {
            let group = device
                .create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor { label, entries: &entries });
            let layout = wgpu::PipelineLayoutDescriptor {
                label,
                bind_group_layouts: &[Some(&group)],
                immediate_size: 0,
            };
            let pipeline = device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
                label,
                layout: Some(&device.create_pipeline_layout(&layout)),
                module: &device.create_shader_module(wgpu::ShaderModuleDescriptor {
                    label,
                    source: wgpu::ShaderSource::Wgsl(source.into()),
                }),
                entry_point: Some("main"),
                compilation_options: wgpu::PipelineCompilationOptions {
                    zero_initialize_workgroup_memory: kernel.needs_zeros,
                    ..Default::default()
                },
                cache: None,
            });
            (pipeline, group)
        })?;
        self.counts.pipelines += 1;
        Ok(self.pipelines.entry(key).or_insert(made).clone())
    }
}
