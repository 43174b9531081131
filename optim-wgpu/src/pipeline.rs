//! A pipeline for each kernel and each way of reaching its tensors.

use crate::error::Result;
use crate::gpu::Pipeline;
use crate::kernel::Access;
use crate::{Gpu, Kernel};

impl Gpu {
    pub(crate) fn pipeline(&mut self, kernel: &'static Kernel, accesses: Vec<Access>) -> Result<Pipeline> {
        let key = (std::ptr::from_ref(kernel).addr(), accesses);
        if let Some(known) = self.pipelines.get(&key) {
            return Ok(known.clone());
        }
        let owners = (0..key.1.len()).filter(|&slot| key.1[slot].owner == slot);
        let storage =
            owners.map(|slot| (slot as u32 + 1, wgpu::BufferBindingType::Storage { read_only: false }));
        let entries =
            [(0, wgpu::BufferBindingType::Uniform)].into_iter().chain(storage).map(|(binding, ty)| {
                let ty = wgpu::BindingType::Buffer { ty, has_dynamic_offset: false, min_binding_size: None };
                wgpu::BindGroupLayoutEntry {
                    binding,
                    visibility: wgpu::ShaderStages::COMPUTE,
                    ty,
                    count: None,
                }
            });
        // In a browser they need a directive, which wgpu's own compiler does not know.
        let has_subgroups =
            !cfg!(target_family = "wasm") && self.device.features().contains(wgpu::Features::SUBGROUP);
        let (label, entries, source) =
            (Some(kernel.name), entries.collect::<Vec<_>>(), kernel.source(&key.1, has_subgroups));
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
