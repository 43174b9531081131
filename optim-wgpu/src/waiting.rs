//! The forms of each wait that block no thread, as a browser needs.

use std::collections::VecDeque;

use futures_channel::oneshot;
use optim_core::ModelOptimizer;
use optim_core::backend::{Backend, Storage};
use optim_core::model::ModelError;

use crate::error::{Error, Result};
use crate::gpu::KnownNorms;
use crate::transfer::filling;
use crate::{CAN_WAIT, Gpu, Readback, Scalar, StateBuffer, Tensor};

impl Gpu {
    /// The answer of a callback of the device's. A native device calls back only while a thread polls it.
    pub(crate) async fn called_back<T>(&mut self, receiver: &mut oneshot::Receiver<T>) -> Result<T> {
        if CAN_WAIT {
            let (device, (sender, polled)) = (self.device.clone(), oneshot::channel());
            let poll = move || sender.send(device.poll(wgpu::PollType::wait_indefinitely()).is_ok());
            std::thread::Builder::new().spawn(poll).map_err(|error| Error::Wgpu(error.to_string()))?;
            polled.await.ok().filter(|&is_alive| is_alive).ok_or(Error::DeviceLost)?;
        }
        let answer = receiver.await;
        self.failures.take_all().await?;
        answer.or(Err(Error::DeviceLost))
    }

    /// [`wait`](Self::wait), without blocking.
    pub async fn wait_async(&mut self) -> Result<()> {
        let status = self.request_status()?.take_async(self).await?;
        self.take_faults(status)
    }

    /// [`download`](Self::download), without blocking.
    pub async fn download_async<T: Scalar>(&mut self, tensor: &Tensor) -> Result<Vec<T>> {
        if self.may_have_faults {
            self.wait_async().await?;
        }
        self.read_values_async(tensor).await
    }

    pub(crate) async fn read_values_async<T: Scalar>(&mut self, tensor: &Tensor) -> Result<Vec<T>> {
        let mut values = tensor.room_on_host()?;
        self.read_bytes_async(&[tensor], filling(&mut values)).await?;
        Ok(values)
    }

    async fn read_bytes_async(&mut self, tensors: &[&Tensor], mut sink: impl FnMut(&[u8])) -> Result<()> {
        let (mut readback, batches) = self.batches_to_read(tensors)?;
        for batch in batches {
            readback.request_all(self, &batch)?;
            sink(&readback.take_async(self).await?.ok_or(Error::DeviceLost)?);
        }
        Ok(())
    }

    /// Takes a [guarded](optim_core::Step::guarded) step without blocking.
    ///
    /// `step` must take that one step, and do nothing else. It is called again after each gradient's norm has
    /// arrived, which is safe since a step writes nothing until it has them all.
    ///
    /// ```no_run
    /// # use optim_core::{Adam, Shape, State, Step};
    /// # async fn run() -> Result<(), optim_wgpu::Error> {
    /// let (adam, mut gpu) = (Adam::default(), optim_wgpu::Gpu::open_async().await?);
    /// let (mut weights, gradient) = (gpu.upload(&[1.0_f32; 6])?, gpu.upload(&[0.5_f32; 6])?);
    /// let (mut state, step) = (State::new(&mut gpu, adam, Shape::vector(6)?)?, Step::new(0.1, 512)?.guarded());
    ///
    /// gpu.guarded_async(|gpu| adam.step(gpu, &mut state, &mut weights, &gradient, step)).await??;
    /// let stepped: Vec<f32> = gpu.download_async(&weights).await?;
    /// # Ok(()) }
    /// ```
    pub async fn guarded_async<T>(&mut self, mut step: impl FnMut(&mut Self) -> T) -> Result<T> {
        let mut norms = VecDeque::new();
        loop {
            self.known_norms = Some(KnownNorms { norms: norms.clone(), wanted: None });
            let result = step(self);
            let Some(squares) = self.known_norms.take().and_then(|known| known.wanted) else {
                return Ok(result);
            };
            norms.push_back(crate::kernels::norm_of(&self.read_values_async(&squares).await?)?);
        }
    }

    /// [`ModelOptimizer::save`], without blocking.
    pub async fn save_async(
        &mut self,
        optimizer: &ModelOptimizer<StateBuffer>,
    ) -> std::result::Result<Vec<u8>, ModelError<Error>> {
        let mut fetched = Fetched::default();
        optimizer.save(&mut fetched)?;
        for buffers in std::mem::take(&mut fetched.wanted) {
            let (buffers, mut bytes) = (buffers.iter().collect::<Vec<_>>(), Vec::new());
            self.read_bytes_async(&buffers, |piece| bytes.extend_from_slice(piece))
                .await
                .map_err(ModelError::Backend)?;
            fetched.answers.push_back(bytes);
        }
        optimizer.save(&mut fetched)
    }
}

impl Readback {
    /// [`take`](Self::take) with `wait`, without blocking. A request in your own encoder must have been submitted.
    pub async fn take_async(&mut self, gpu: &mut Gpu) -> Result<Option<Vec<u8>>> {
        let Some((receiver, _)) = &mut self.request else { return Ok(None) };
        if self.submission.get().is_none() {
            gpu.submit()?;
        }
        let is_mapped = gpu.called_back(receiver).await?;
        self.unmapped(gpu, is_mapped).map(Some)
    }
}

/// Stands in for the device while state is saved: once to list the buffers, and again to give their values.
#[derive(Default)]
struct Fetched {
    wanted: Vec<Vec<Tensor>>,
    answers: VecDeque<Vec<u8>>,
}

impl Backend for Fetched {
    type Real = f32;
    type Buffer = Tensor;
    type Error = Error;

    const LEDGER_LEN: usize = Gpu::LEDGER_LEN;

    fn buffer_len(&self, buffer: &Tensor) -> usize {
        buffer.len
    }
}

impl Storage for Fetched {
    type Owned = StateBuffer;

    fn zeros(&mut self, _: usize) -> Result<StateBuffer> {
        Err(Error::Tensor("saving makes no tensor"))
    }

    fn buffer_from(&mut self, _: &[u8]) -> Result<StateBuffer> {
        self.zeros(0)
    }

    fn read(&mut self, buffers: &[&Tensor], sink: &mut dyn FnMut(&[u8])) -> Result<()> {
        sink(&self.answers.pop_front().unwrap_or_else(|| {
            self.wanted.push(buffers.iter().copied().cloned().collect());
            vec![0; buffers.iter().map(|buffer| 4 * buffer.len).sum()]
        }));
        Ok(())
    }
}
