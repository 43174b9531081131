//! Turns what wgpu would panic on, or a browser only log, into errors.
//!
//! A native device answers at once. A browser answers later, so there an error comes from a later submission,
//! and at the latest from the next read.

use crate::Gpu;
use crate::error::{Error, Result};

impl Gpu {
    pub(crate) fn checked<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> Result<T> {
        let [internal, invalid] = [wgpu::ErrorFilter::Internal, wgpu::ErrorFilter::Validation]
            .map(|filter| self.device.push_error_scope(filter));
        let result = work(self);
        let (invalid, internal) = (invalid.pop(), internal.pop());
        let answer = self.failures.ask(async {
            let message = invalid.await.or(internal.await)?.to_string();
            Some(Error::Wgpu(message.split_whitespace().collect::<Vec<_>>().join(" ")))
        });
        answer.map(|()| result).map_err(|error| if self.is_lost() { Error::DeviceLost } else { error })
    }

    /// [`checked`](Self::checked) for `work` that takes so many `bytes` of the device's memory.
    pub(crate) fn allocating<T>(&mut self, bytes: u64, work: impl FnOnce(&mut Self) -> T) -> Result<T> {
        let scope = self.device.push_error_scope(wgpu::ErrorFilter::OutOfMemory);
        let (result, full) = (self.checked(work), scope.pop());
        self.failures.ask(async move { full.await.map(|_| Error::OutOfMemory { bytes }) }).and(result)
    }

    /// By trying it: the device's one callback for this belongs to whoever made the device.
    pub(crate) fn is_lost(&self) -> bool {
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
