//! The device, its encoder and its buffers.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use pollster::block_on;

use crate::error::{Error, Result};
use crate::kernel::Access;
use crate::kernels::Scratch;
use crate::uniforms::Uniforms;
use crate::{Dtype, Tensor};

/// What a [`Gpu`] has done so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Buffers created.
    pub buffers: u64,
    /// Pipelines created.
    pub pipelines: u64,
    /// Dispatches recorded.
    pub dispatches: u64,
    /// The sizes of the tensors of all those dispatches, added up.
    pub bytes_bound: u64,
    /// Submissions to the queue.
    pub submissions: u64,
    /// Bytes copied to the host.
    pub bytes_read: u64,
    /// Bytes of tensors copied from the host.
    pub bytes_written: u64,
}

/// Set once the commands that it stands for have been submitted.
pub(crate) type Submission = Arc<OnceLock<wgpu::SubmissionIndex>>;

/// The backend for tensors in [`wgpu`] buffers. Keep one for all your tensors.
///
/// Commands go to an encoder of its own until [`submit`](Self::submit), or inside
/// [`record_into`](Self::record_into) to yours.
pub struct Gpu {
    pub(crate) device: wgpu::Device,
    pub(crate) queue: wgpu::Queue,
    pub(crate) limits: wgpu::Limits,
    /// The pass that dispatches share. It is listed first so that it ends before its encoder is dropped.
    pub(crate) pass: Option<wgpu::ComputePass<'static>>,
    encoder: Option<wgpu::CommandEncoder>,
    is_callers_encoder: bool,
    next_submission: Submission,
    pub(crate) uniforms: Uniforms,
    pub(crate) pipelines: HashMap<(usize, Vec<Access>), (wgpu::ComputePipeline, wgpu::BindGroupLayout)>,
    pub(crate) scratch: Scratch,
    pub(crate) counts: Counts,
}

impl Gpu {
    /// Works on your device and queue. wgpu's default limits are enough, and no feature is needed.
    pub fn new(device: &wgpu::Device, queue: &wgpu::Queue) -> Self {
        Self {
            device: device.clone(),
            queue: queue.clone(),
            limits: device.limits(),
            pass: None,
            encoder: None,
            is_callers_encoder: false,
            next_submission: Submission::default(),
            uniforms: Uniforms::default(),
            pipelines: HashMap::new(),
            scratch: Scratch::default(),
            counts: Counts::default(),
        }
    }

    /// Opens the first of [`adapters`](Self::adapters), with the largest buffers that it allows.
    pub fn open() -> Result<Self> {
        let adapters = Self::adapters();
        let adapter = adapters.first().ok_or_else(|| {
            Error::NoAdapter("none was found; is a Vulkan, Metal or Direct3D 12 driver installed?".into())
        })?;
        Self::open_adapter(adapter, adapter.limits())
    }

    /// Opens `adapter` within `limits`, with timestamp queries if it has them.
    pub fn open_adapter(adapter: &wgpu::Adapter, limits: wgpu::Limits) -> Result<Self> {
        let required_features = adapter.features() & wgpu::Features::TIMESTAMP_QUERY;
        let descriptor =
            wgpu::DeviceDescriptor { required_features, required_limits: limits, ..Default::default() };
        let (device, queue) = block_on(adapter.request_device(&descriptor))
            .map_err(|error| Error::NoAdapter(error.to_string()))?;
        Ok(Self::new(&device, &queue))
    }

    /// This machine's adapters: discrete ones first, and software ones last.
    ///
    /// `WGPU_BACKEND` and `WGPU_ADAPTER_NAME` narrow the list.
    pub fn adapters() -> Vec<wgpu::Adapter> {
        let options = wgpu::InstanceDescriptor::new_without_display_handle();
        let options = wgpu::InstanceDescriptor {
            backends: wgpu::Backends::PRIMARY,
            flags: wgpu::InstanceFlags::empty(),
            ..options
        };
        let mut adapters =
            block_on(wgpu::Instance::new(options.with_env()).enumerate_adapters(wgpu::Backends::all()));
        let wanted = std::env::var("WGPU_ADAPTER_NAME").unwrap_or_default().to_lowercase();
        adapters.retain(|adapter| adapter.get_info().name.to_lowercase().contains(&wanted));
        adapters.sort_by_key(|adapter| match adapter.get_info().device_type {
            wgpu::DeviceType::DiscreteGpu => 0,
            wgpu::DeviceType::IntegratedGpu => 1,
            wgpu::DeviceType::Cpu => 3,
            _ => 2,
        });
        adapters
    }

    /// The device.
    pub fn device(&self) -> &wgpu::Device {
        &self.device
    }

    /// The queue.
    pub fn queue(&self) -> &wgpu::Queue {
        &self.queue
    }

    /// What has been done so far.
    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// Records all that `work` does into `encoder`, which is then yours to submit.
    ///
    /// Anything recorded before is submitted first. Scalars live in uniform buffers that are reused once
    /// their commands have run: there are enough for four recordings in flight, and more are made if needed.
    pub fn record_into<T>(
        &mut self,
        encoder: &mut wgpu::CommandEncoder,
        work: impl FnOnce(&mut Self) -> T,
    ) -> Result<T> {
        self.submit()?;
        _ = self.device.poll(wgpu::PollType::Poll);
        let placeholder = self.device.create_command_encoder(&Default::default());
        (self.encoder, self.is_callers_encoder) = (Some(std::mem::replace(encoder, placeholder)), true);
        let result = work(self);
        (self.pass, self.is_callers_encoder) = (None, false);
        *encoder = self.encoder.take().ok_or(Error::InsideEncoder)?;
        let lease = self.close_uniforms(true)?;
        encoder.on_submitted_work_done(move || drop(lease));
        Ok(result)
    }

    /// Submits what has been recorded into the backend's own encoder, if anything. It does not wait.
    pub fn submit(&mut self) -> Result<()> {
        if self.is_callers_encoder {
            return Err(Error::InsideEncoder);
        }
        let pass = self.pass.take();
        let Some(encoder) = self.encoder.take() else { return Ok(()) };
        // The queue runs in order, so once these commands are in it their uniforms may be overwritten.
        let _lease = self.close_uniforms(false)?;
        self.counts.submissions += 1;
        let submission = std::mem::take(&mut self.next_submission);
        self.checked(|gpu| {
            drop(pass);
            if let Some(index) = gpu.queue.submit([encoder.finish()]) {
                _ = submission.set(index);
            }
        })
    }

    /// Submits, and waits until the device has finished.
    pub fn wait(&mut self) -> Result<()> {
        self.submit()?;
        self.wait_for(None)
    }

    /// With `None`, for every submission.
    pub(crate) fn wait_for(&self, submission_index: Option<wgpu::SubmissionIndex>) -> Result<()> {
        self.device
            .poll(wgpu::PollType::Wait { submission_index, timeout: None })
            .map(drop)
            .map_err(|_| Error::DeviceLost)
    }

    /// The one that will carry what is recorded now. That of a caller's encoder is never set.
    pub(crate) fn next_submission(&self) -> Submission {
        if self.is_callers_encoder { Submission::default() } else { self.next_submission.clone() }
    }

    /// The encoder in use, for commands of your own between the backend's.
    pub fn encoder(&mut self) -> &mut wgpu::CommandEncoder {
        self.pass = None;
        self.encoder.get_or_insert_with(|| self.device.create_command_encoder(&Default::default()))
    }

    /// A new tensor of zeros, in a buffer of its own.
    pub fn tensor(&mut self, len: usize, dtype: Dtype) -> Result<Tensor> {
        let usage = wgpu::BufferUsages::STORAGE | wgpu::BufferUsages::COPY_SRC | wgpu::BufferUsages::COPY_DST;
        let bytes = dtype.bytes_of(len).clamp(1, 1 << 62).next_multiple_of(16);
        Tensor::new(self.buffer(bytes, usage)?, 0, len, dtype)
    }

    pub(crate) fn buffer(&mut self, size: u64, usage: wgpu::BufferUsages) -> Result<wgpu::Buffer> {
        if size > self.limits.max_buffer_size {
            return Err(Error::TooLarge {
                what: "a buffer's bytes",
                size,
                limit: self.limits.max_buffer_size,
            });
        }
        self.counts.buffers += 1;
        let scope = self.device.push_error_scope(wgpu::ErrorFilter::OutOfMemory);
        let buffer = self.checked(|gpu| {
            gpu.device.create_buffer(&wgpu::BufferDescriptor {
                label: None,
                size,
                usage,
                mapped_at_creation: false,
            })
        });
        block_on(scope.pop()).map_or(buffer, |_| Err(Error::OutOfMemory { bytes: size }))
    }

    /// Turns what wgpu would panic on into an error.
    pub(crate) fn checked<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> Result<T> {
        let scopes = [wgpu::ErrorFilter::Internal, wgpu::ErrorFilter::Validation]
            .map(|filter| self.device.push_error_scope(filter));
        let result = work(self);
        let errors: Vec<_> = scopes.into_iter().rev().filter_map(|scope| block_on(scope.pop())).collect();
        match errors.first() {
            None => Ok(result),
            Some(_) if self.is_lost() => Err(Error::DeviceLost),
            Some(error) => {
                Err(Error::Wgpu(error.to_string().split_whitespace().collect::<Vec<_>>().join(" ")))
            }
        }
    }

    /// By trying it: the device's one callback for this belongs to whoever made the device.
    fn is_lost(&self) -> bool {
        let _scope = self.device.push_error_scope(wgpu::ErrorFilter::Validation);
        let descriptor = wgpu::BufferDescriptor {
            label: None,
            size: 4,
            usage: wgpu::BufferUsages::MAP_READ,
            mapped_at_creation: false,
        };
        let (probe, (sender, receiver)) =
            (self.device.create_buffer(&descriptor), std::sync::mpsc::channel());
        probe.map_async(wgpu::MapMode::Read, .., move |mapped| _ = sender.send(mapped));
        self.device.poll(wgpu::PollType::wait_indefinitely()).is_err()
            || !matches!(receiver.try_recv(), Ok(Ok(())))
    }
}
