//! What kernels have to report, and the waits at which the host reads it.

use crate::error::{Error, Result};
use crate::slots::Slot;
use crate::{Gpu, Readback, Tensor};

/// The words of a gate. `shaders/clip.wgsl` lists them.
const GATE_LEN: usize = 8;

impl Gpu {
    /// The open gate, for a kernel that is about to be recorded and may note a fault in it.
    pub(crate) fn status(&mut self) -> Result<Tensor> {
        // Made with the first step, so that no later one creates a buffer.
        self.status_readback()?;
        self.may_have_faults = true;
        self.scratch(Slot::Status, GATE_LEN)
    }

    fn status_readback(&mut self) -> Result<Readback> {
        let buffer = match &self.status_readback {
            Some(buffer) => buffer.clone(),
            None => Readback::new(self, 4 * GATE_LEN as u64)?.buffer,
        };
        Ok(Readback::through(self.status_readback.insert(buffer).clone()))
    }

    /// Records a copy of the status to the host. It is no tensor of the caller's, and is not counted.
    pub(crate) fn request_status(&mut self) -> Result<Readback> {
        if self.is_callers_encoder {
            return Err(Error::InsideEncoder);
        }
        let (status, mut readback, bytes_read) =
            (self.status()?, self.status_readback()?, self.counts.bytes_read);
        readback.request(self, &status)?;
        (self.counts.bytes_read, self.may_have_faults) = (bytes_read, false);
        Ok(readback)
    }

    /// The first fault in the status that has arrived. Each is reported once.
    pub(crate) fn take_faults(&mut self, status: Option<Vec<u8>>) -> Result<()> {
        let words = words_of(status)?;
        let fault = match words {
            [.., row_is_stray, _] if row_is_stray > 0.0 => Error::RowOutOfRange,
            [.., has_diverged, clip_has_diverged, _, _] if has_diverged + clip_has_diverged > 0.0 => {
                optim_core::Error::Diverged.into()
            }
            _ => return Ok(()),
        };
        let faults = self.scratch(Slot::Status, GATE_LEN)?.slice(4..GATE_LEN);
        self.write_bytes(&faults, &[0; 16]).and(Err(fault))
    }

    /// Submits, and waits until the device has finished.
    ///
    /// This and [`download`](Self::download) report what only the device could see: a sparse gradient's row past the
    /// end of its tensor, and more than 100 steps in a row that skipped NaN or infinity.
    pub fn wait(&mut self) -> Result<()> {
        if !crate::CAN_WAIT {
            return Err(Error::CannotWait);
        }
        let status = self.request_status()?.take(self, true)?;
        self.take_faults(status)
    }

    /// How many clipped steps the device has skipped, because their norm was not finite. This waits for it.
    ///
    /// A skipped step changes no weight, no moment and no bias correction. `ModelOptimizer::counters` has each
    /// tensor's skips, in unclipped steps too.
    pub fn skipped_steps(&mut self) -> Result<u64> {
        let status = self.scratch(Slot::Status, GATE_LEN)?;
        Ok(self.read_values::<f32>(&status)?[2] as u64)
    }

    /// [`skipped_steps`](Self::skipped_steps), without blocking.
    pub async fn skipped_steps_async(&mut self) -> Result<u64> {
        let status = self.scratch(Slot::Status, GATE_LEN)?;
        Ok(self.read_values_async::<f32>(&status).await?[2] as u64)
    }
}

fn words_of(bytes: Option<Vec<u8>>) -> Result<[f32; GATE_LEN]> {
    bytes.and_then(|bytes| bytemuck::try_pod_read_unaligned(&bytes).ok()).ok_or(Error::DeviceLost)
}
