//! Losses on their way to the host, which takes each a step or two late and so never stalls the queue.

use std::collections::VecDeque;

use anyhow::{Context, Result};
use optim_wgpu::{Dtype, Gpu, Readback, Tensor};

/// The host waits once it is this many steps ahead of the device.
const IN_FLIGHT: usize = 3;

pub struct Losses {
    /// The running sum.
    pub total: Tensor,
    free: Vec<Readback>,
    requested: VecDeque<Readback>,
    arrived: Vec<f64>,
}

impl Losses {
    pub fn new(gpu: &mut Gpu) -> Result<Self> {
        let free = (0..IN_FLIGHT).map(|_| Readback::new(gpu, 4)).collect::<Result<_, _>>()?;
        Ok(Self { total: gpu.tensor(1, Dtype::F32)?, free, requested: VecDeque::new(), arrived: Vec::new() })
    }

    pub fn close(&mut self, gpu: &mut Gpu) -> Result<()> {
        self.collect(gpu, IN_FLIGHT - 1)?;
        let mut readback = self.free.pop().context("no buffer is free for the loss")?;
        readback.request(gpu, &self.total)?;
        self.requested.push_back(readback);
        gpu.clear(&self.total);
        Ok(())
    }

    pub fn take(&mut self, gpu: &mut Gpu, wait: bool) -> Result<Vec<f64>> {
        self.collect(gpu, if wait { 0 } else { IN_FLIGHT })?;
        Ok(std::mem::take(&mut self.arrived))
    }

    /// Takes what has arrived, and waits until at most `most_left` have not.
    fn collect(&mut self, gpu: &mut Gpu, most_left: usize) -> Result<()> {
        while let Some(mut oldest) = self.requested.pop_front() {
            let Some(bytes) = oldest.take(gpu, self.requested.len() >= most_left)? else {
                self.requested.push_front(oldest);
                break;
            };
            self.arrived.push(f32::from_le_bytes(bytes[..].try_into()?).into());
            self.free.push(oldest);
        }
        Ok(())
    }
}
