//! The device, its encoder and its buffers.

use std::collections::{HashMap, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, OnceLock};

use crate::deferred::Deferred;
use crate::error::{Error, Result};
use crate::failures::Failures;
use crate::kernel::Access;
use crate::pages::Uniforms;
use crate::slots::Slot;
use crate::timing::Profile;
use crate::{Dtype, Tensor};

/// Whether a thread can wait for the device. In a browser it cannot, and the `_async` forms stand in.
pub const CAN_WAIT: bool = !cfg!(target_family = "wasm");

/// wgpu makes two command buffers for a pass, and Metal has room for 4,096 that are not yet submitted.
const MOST_PASSES: u64 = 256;

/// What a [`Gpu`] has done so far. Work that it holds back, to join it to more, is counted once it is recorded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Buffers created.
    pub buffers: u64,
    /// Pipelines created.
    pub pipelines: u64,
    /// Compute passes begun.
    pub passes: u64,
    /// Dispatches recorded.
    pub dispatches: u64,
    /// The sizes of the tensors of all those dispatches, added up.
    pub bytes_bound: u64,
    /// Their work, in the unit of [`Gpu::set_most_work`].
    pub work: u64,
    /// Submissions to the queue.
    pub submissions: u64,
    /// Bytes copied to the host.
    pub bytes_read: u64,
    /// Bytes of tensors copied from the host.
    pub bytes_written: u64,
}

/// Set once the commands that it stands for have been submitted.
pub(crate) type Submission = Arc<OnceLock<wgpu::SubmissionIndex>>;

pub(crate) type Pipeline = (wgpu::ComputePipeline, wgpu::BindGroupLayout);
pub(crate) type Pipelines = HashMap<(usize, Vec<Access>), Pipeline>;

/// The norms that a guarded step has asked for in its earlier tries, in order.
pub(crate) struct KnownNorms {
    pub norms: VecDeque<f64>,
    /// The squares of the first one that it lacked.
    pub wanted: Option<Tensor>,
}

/// The backend for tensors in [`wgpu`] buffers. Keep one for all your tensors.
///
/// Commands go to an encoder of its own until [`submit`](Self::submit), or inside
/// [`record_into`](Self::record_into) to yours. Dropping it submits what is left.
pub struct Gpu {
    pub(crate) device: wgpu::Device,
    pub(crate) queue: wgpu::Queue,
    pub(crate) limits: wgpu::Limits,
    /// The pass that dispatches share. It is listed first so that it ends before its encoder is dropped.
    pub(crate) pass: Option<wgpu::ComputePass<'static>>,
    encoder: Option<wgpu::CommandEncoder>,
    pub(crate) is_callers_encoder: bool,
    next_submission: Submission,
    pub(crate) most_work: u64,
    /// The counts as they stood at the last submission.
    submitted: Counts,
    pub(crate) counts: Counts,
    pub(crate) uniforms: Uniforms,
    pub(crate) pipelines: Pipelines,
    scratch: HashMap<Slot, Tensor>,
    /// What the status is read through, and whether a kernel that can note a fault in it has been recorded since.
    pub(crate) status_readback: Option<wgpu::Buffer>,
    pub(crate) may_have_faults: bool,
    /// The rows of the tensor whose gradient is being made.
    pub(crate) gradient_rows: usize,
    pub(crate) deferred: Deferred,
    pub(crate) failures: Failures,
    pub(crate) profile: Option<Profile>,
    pub(crate) known_norms: Option<KnownNorms>,
}

impl Gpu {
    /// About a third of a second on a GPU that does 50 billion multiply-adds, or moves 12 GB, in a second.
    pub const USUAL_MOST_WORK: u64 = 1 << 34;

    /// Works on your device and queue. wgpu's default limits are enough, and no feature is needed.
    ///
    /// Sums use subgroups if the device has [`SUBGROUP`](wgpu::Features::SUBGROUP).
    pub fn new(device: &wgpu::Device, queue: &wgpu::Queue) -> Self {
        Self {
            device: device.clone(),
            queue: queue.clone(),
            limits: device.limits(),
            pass: None,
            encoder: None,
            is_callers_encoder: false,
            next_submission: Submission::default(),
            most_work: Self::USUAL_MOST_WORK,
            submitted: Counts::default(),
            counts: Counts::default(),
            uniforms: Uniforms::default(),
            pipelines: Pipelines::new(),
            scratch: HashMap::new(),
            status_readback: None,
            may_have_faults: false,
            gradient_rows: usize::MAX,
            deferred: Deferred::default(),
            failures: Failures::default(),
            profile: None,
            known_norms: None,
        }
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

    /// Bounds a submission, since a desktop's driver resets a device that one keeps busy for two seconds.
    ///
    /// A multiply-add counts 1, and a byte that is bound 4. The backend submits its own encoder before that
    /// would hold more, and cuts a longer product into several dispatches. It cannot submit yours: inside
    /// [`record_into`](Self::record_into), watch [`Counts::work`].
    pub fn set_most_work(&mut self, work: u64) {
        self.most_work = work.max(1);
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
        // The encoder holds the caller's earlier commands, and goes back even if `work` panics.
        let result = catch_unwind(AssertUnwindSafe(|| work(self)));
        let caught_up = self.catch_up();
        (self.pass, self.is_callers_encoder, self.submitted) = (None, false, self.counts);
        *encoder = self.encoder.take().ok_or(Error::InsideEncoder)?;
        let closed =
            self.close_uniforms(true).map(|lease| encoder.on_submitted_work_done(move || drop(lease)));
        let result = result.unwrap_or_else(|panic| resume_unwind(panic));
        caught_up.and(closed).and_then(|()| self.failures.take()).map(|()| result)
    }

    /// Submits what has been recorded into the backend's own encoder, if anything. It does not wait.
    pub fn submit(&mut self) -> Result<()> {
        if self.is_callers_encoder {
            return Err(Error::InsideEncoder);
        }
        self.catch_up()?;
        self.submit_recorded()?;
        self.failures.take()
    }

    fn submit_recorded(&mut self) -> Result<()> {
        let pass = self.pass.take();
        let Some(encoder) = self.encoder.take() else { return Ok(()) };
        // The queue runs in order, so once these commands are in it their uniforms may be overwritten.
        let _lease = self.close_uniforms(false)?;
        self.counts.submissions += 1;
        self.submitted = self.counts;
        let submission = std::mem::take(&mut self.next_submission);
        let index = self.checked(|gpu| {
            drop(pass);
            gpu.queue.submit([encoder.finish()])
        })?;
        match index {
            Some(index) => _ = submission.set(index),
            // No error scope hears of a lost device, but its queue takes no commands.
            None if CAN_WAIT => return Err(Error::DeviceLost),
            None => {}
        }
        Ok(())
    }

    /// Starts another submission if this one has no room for a dispatch of so much `work`.
    pub(crate) fn make_room(&mut self, work: u64) -> Result<()> {
        let held = self.counts.work.wrapping_sub(self.submitted.work);
        let is_full = (held > 0 && held.saturating_add(work) > self.most_work)
            || (self.pass.is_none() && self.counts.passes - self.submitted.passes >= MOST_PASSES);
        if is_full && !self.is_callers_encoder { self.submit_recorded() } else { Ok(()) }
    }

    /// With `None`, for every submission.
    pub(crate) fn wait_for(&self, submission_index: Option<wgpu::SubmissionIndex>) -> Result<()> {
        if !CAN_WAIT {
            return Err(Error::CannotWait);
        }
        self.device
            .poll(wgpu::PollType::Wait { submission_index, timeout: None })
            .map(drop)
            .map_err(|_| Error::DeviceLost)
    }

    /// The one that will carry what is recorded now. That of a caller's encoder is never set.
    pub(crate) fn next_submission(&self) -> Submission {
        if self.is_callers_encoder { Submission::default() } else { self.next_submission.clone() }
    }

    /// The encoder in use, for commands of your own between the backend's. It ends the backend's pass.
    pub fn encoder(&mut self) -> &mut wgpu::CommandEncoder {
        let caught_up = self.catch_up();
        self.failures.keep(caught_up);
        self.end_pass()
    }

    pub(crate) fn end_pass(&mut self) -> &mut wgpu::CommandEncoder {
        self.pass = None;
        self.encoder.get_or_insert_with(|| self.device.create_command_encoder(&Default::default()))
    }

    /// `len` elements of the backend's own tensor `slot`, which grows to the largest need so far.
    pub(crate) fn scratch(&mut self, slot: Slot, len: usize) -> Result<Tensor> {
        if let Some(tensor) = self.scratch.get(&slot).filter(|tensor| tensor.len >= len) {
            return Ok(tensor.slice(0..len));
        }
        let tensor = self.tensor(len, Dtype::F32)?;
        if slot == Slot::Status {
            self.write_bytes(&tensor, bytemuck::cast_slice(&[1.0_f32, 0.0, 0.0, 1.0]))?;
        }
        self.scratch.insert(slot, tensor.clone());
        Ok(tensor)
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
        let descriptor = wgpu::BufferDescriptor { label: None, size, usage, mapped_at_creation: false };
        self.allocating(size, |gpu| gpu.device.create_buffer(&descriptor))
    }
}

impl Drop for Gpu {
    /// The optimizer has counted the steps that are recorded here.
    fn drop(&mut self) {
        _ = self.submit();
    }
}
