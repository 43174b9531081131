//! Copies between the host and the device.

use std::ops::Range;
use std::time::Duration;

use futures_channel::oneshot::{Receiver, channel};

use crate::error::{Error, Result};
use crate::gpu::Submission;
use crate::tensor::slices;
use crate::{Gpu, Scalar, Tensor};

/// Large tensors cross in pieces of this many elements, so that staging them takes little memory.
const PIECE: usize = 1 << 22;

/// A buffer through which a tensor reaches the host without stalling the queue. It can be used again.
#[derive(Debug)]
pub struct Readback {
    pub(crate) buffer: wgpu::Buffer,
    /// Where the answer will come, and the bytes of `buffer` that are wanted.
    pub(crate) request: Option<(Receiver<bool>, Vec<Range<usize>>)>,
    pub(crate) submission: Submission,
}

impl Readback {
    /// Room for a tensor of up to `bytes`.
    pub fn new(gpu: &mut Gpu, bytes: u64) -> Result<Self> {
        // A bf16 tensor may start and end in the middle of a word.
        let buffer = gpu.buffer(
            (bytes / 4).saturating_add(2).saturating_mul(4),
            wgpu::BufferUsages::MAP_READ | wgpu::BufferUsages::COPY_DST,
        )?;
        Ok(Self::through(buffer))
    }

    pub(crate) fn through(buffer: wgpu::Buffer) -> Self {
        Self { buffer, request: None, submission: Submission::default() }
    }

    /// Records a copy of `tensor` as it will be at this point of the commands.
    pub fn request(&mut self, gpu: &mut Gpu, tensor: &Tensor) -> Result<()> {
        self.request_all(gpu, std::slice::from_ref(tensor))
    }

    /// Records a copy of each tensor. Their bytes will arrive end to end.
    pub(crate) fn request_all(&mut self, gpu: &mut Gpu, tensors: &[Tensor]) -> Result<()> {
        let size = tensors.iter().map(|tensor| tensor.words().count()).sum();
        Error::check_size("a readback's bytes", size, self.buffer.size() as usize)?;
        if self.request.is_some() {
            return Err(Error::Tensor("the readback's last tensor has not been taken"));
        }
        if !tensors.iter().all(|tensor| tensor.buffer.usage().contains(wgpu::BufferUsages::COPY_SRC)) {
            return Err(Error::Tensor("its buffer lacks COPY_SRC usage"));
        }
        let (mut end, mut wanted, (sender, receiver)) = (0, Vec::new(), channel());
        for tensor in tensors {
            let (words, bytes) = (tensor.words(), tensor.bytes());
            gpu.encoder().copy_buffer_to_buffer(
                &tensor.buffer,
                words.start,
                &self.buffer,
                end,
                words.end - words.start,
            );
            wanted.push((end + bytes.start - words.start) as usize..(end + bytes.end - words.start) as usize);
            gpu.counts.bytes_read += bytes.end - bytes.start;
            end += words.end - words.start;
        }
        gpu.encoder().map_buffer_on_submit(&self.buffer, wgpu::MapMode::Read, .., move |mapped| {
            _ = sender.send(mapped.is_ok())
        });
        self.request = Some((receiver, wanted));
        self.submission = gpu.next_submission();
        Ok(())
    }

    /// The requested bytes, if they have arrived. With `wait`, it waits for them and for no later
    /// commands, and submits only if the request has not been submitted yet.
    pub fn take(&mut self, gpu: &mut Gpu, wait: bool) -> Result<Option<Vec<u8>>> {
        let Some((receiver, _)) = &mut self.request else { return Ok(None) };
        match (wait, self.submission.get()) {
            (true, Some(index)) => gpu.wait_for(Some(index.clone()))?,
            (true, None) => gpu.submit().and_then(|()| gpu.wait_for(None))?,
            (false, _) => _ = gpu.device.poll(wgpu::PollType::Poll),
        }
        // Another thread's poll may have taken the callback, and not yet have run it.
        for _ in 0..10_000 {
            match receiver.try_recv().or(Err(Error::DeviceLost))? {
                Some(is_mapped) => return self.unmapped(gpu, is_mapped).map(Some),
                None if wait => std::thread::sleep(Duration::from_millis(1)),
                None => return Ok(None),
            }
        }
        Err(Error::DeviceLost)
    }

    /// The wanted bytes, once the device has answered.
    pub(crate) fn unmapped(&mut self, gpu: &mut Gpu, is_mapped: bool) -> Result<Vec<u8>> {
        let (_, wanted) = self.request.take_if(|_| is_mapped).ok_or(Error::DeviceLost)?;
        let mapped = self.buffer.get_mapped_range(..).map_err(|_| Error::DeviceLost)?;
        let bytes = wanted.into_iter().map(|range| &mapped[range]).collect::<Vec<_>>().concat();
        drop(mapped);
        gpu.checked(|_| self.buffer.unmap())?;
        // In a browser, the commands that should have made these bytes may have been refused.
        gpu.failures.take().map(|()| bytes)
    }
}

impl Gpu {
    /// A new tensor that holds `values`.
    pub fn upload<T: Scalar>(&mut self, values: &[T]) -> Result<Tensor> {
        let tensor = self.tensor(values.len().saturating_mul(T::DTYPE.unit().0), T::DTYPE)?;
        self.write_bytes(&tensor, bytemuck::cast_slice(values))?;
        Ok(tensor)
    }

    /// Overwrites `tensor`, after all that has been recorded so far, which is submitted first.
    ///
    /// Whole words are written, so after an odd number of bf16 elements or of blocks two more bytes become zero.
    pub fn write<T: Scalar>(&mut self, tensor: &Tensor, values: &[T]) -> Result<()> {
        tensor.require(&[T::DTYPE], "its type is not that of the values")?;
        optim_core::Error::check_length("values", tensor.len, values.len() * T::DTYPE.unit().0)?;
        self.submit()?;
        self.write_bytes(tensor, bytemuck::cast_slice(values))
    }

    /// Submits, waits, and returns the tensor's elements.
    pub fn download<T: Scalar>(&mut self, tensor: &Tensor) -> Result<Vec<T>> {
        if self.may_have_faults {
            self.wait()?;
        }
        self.read_values(tensor)
    }

    /// It takes effect before any command that has not been submitted yet.
    pub(crate) fn write_bytes(&mut self, tensor: &Tensor, bytes: &[u8]) -> Result<()> {
        let (whole, tail) = bytes.split_at(bytes.len() / 4 * 4);
        self.counts.bytes_written += bytes.len() as u64;
        self.checked(|gpu| {
            gpu.queue.write_buffer(&tensor.buffer, tensor.offset(), whole);
            if let [low, high] = *tail {
                gpu.queue.write_buffer(
                    &tensor.buffer,
                    tensor.offset() + whole.len() as u64,
                    &[low, high, 0, 0],
                );
            }
        })
    }

    /// [`download`](Self::download), leaving the device's faults for later.
    pub(crate) fn read_values<T: Scalar>(&mut self, tensor: &Tensor) -> Result<Vec<T>> {
        let mut values = tensor.room_on_host()?;
        self.read_bytes(&[tensor], &mut filling(&mut values))?;
        Ok(values)
    }

    /// Hands the bytes of all `tensors` to `sink`, in order.
    pub(crate) fn read_bytes(&mut self, tensors: &[&Tensor], sink: &mut dyn FnMut(&[u8])) -> Result<()> {
        let (mut readback, batches) = self.batches_to_read(tensors)?;
        batches.iter().try_for_each(|batch| {
            readback.request_all(self, batch)?;
            readback.take(self, true)?.map(|bytes| sink(&bytes)).ok_or(Error::DeviceLost)
        })
    }

    /// Submits, and returns the tensors' pieces in batches, with a readback that has room for any batch.
    ///
    /// A submission takes time in proportion to all buffers of the device, so small tensors share one.
    pub(crate) fn batches_to_read(&mut self, tensors: &[&Tensor]) -> Result<(Readback, Vec<Vec<Tensor>>)> {
        self.submit()?;
        let (mut batches, mut size, mut largest) = (Vec::<Vec<_>>::new(), 0, 0);
        for piece in
            tensors.iter().flat_map(|tensor| slices(tensor.len, PIECE).map(|piece| tensor.slice(piece)))
        {
            let bytes = piece.words().count();
            match batches.last_mut().filter(|_| size + bytes <= 4 * PIECE) {
                Some(batch) => batch.push(piece),
                None => {
                    batches.push(vec![piece]);
                    size = 0;
                }
            }
            size += bytes;
            largest = size.max(largest);
        }
        Ok((Readback::new(self, largest as u64)?, batches))
    }
}

/// A sink that fills `values` from the front.
pub(crate) fn filling<T: Scalar>(values: &mut [T]) -> impl FnMut(&[u8]) {
    let mut rest: &mut [u8] = bytemuck::cast_slice_mut(values);
    move |piece| _ = std::io::Write::write(&mut rest, piece)
}
