//! Each dispatch's time, by the device's own clock.

use std::time::Duration;

use crate::error::{Error, Result};
use crate::timing::{Profile, Timing};
use crate::{Dtype, Gpu, Kernel, Tensor};

/// The most timestamps that WebGPU allows a query set.
const SET_LEN: usize = 4096;

/// Where a pass writes its two timestamps.
pub(crate) struct Stamps(wgpu::QuerySet, u32);

impl Stamps {
    pub fn writes(&self) -> wgpu::ComputePassTimestampWrites<'_> {
        wgpu::ComputePassTimestampWrites {
            query_set: &self.0,
            beginning_of_pass_write_index: Some(self.1),
            end_of_pass_write_index: Some(self.1 + 1),
        }
    }
}

impl Gpu {
    /// From here on, each dispatch gets a pass of its own and is timed.
    ///
    /// The device needs [`TIMESTAMP_QUERY`](wgpu::Features::TIMESTAMP_QUERY).
    pub fn begin_profile(&mut self) -> Result<()> {
        self.submit()?;
        if !self.device.features().contains(wgpu::Features::TIMESTAMP_QUERY) {
            return Err(Error::Wgpu("the device has no timestamp queries".into()));
        }
        self.profile = Some(Profile::default());
        Ok(())
    }

    /// Waits for the dispatches since [`begin_profile`](Self::begin_profile), and gives their times.
    pub fn end_profile(&mut self) -> Result<Vec<Timing>> {
        let submitted = self.submit();
        let Profile { mut timings, sets, pairs } = self.profile.take().unwrap_or_default();
        submitted?;
        let usage =
            wgpu::BufferUsages::QUERY_RESOLVE | wgpu::BufferUsages::STORAGE | wgpu::BufferUsages::COPY_SRC;
        let ticks = Tensor::new(self.buffer(8 * SET_LEN as u64, usage)?, 0, 2 * SET_LEN, Dtype::U32)?;
        let nanoseconds = f64::from(self.queue.get_timestamp_period());
        for (set, pairs) in sets.iter().zip(pairs.chunks(SET_LEN / 2)) {
            self.encoder().resolve_query_set(set, 0..2 * pairs.len() as u32, &ticks.buffer, 0);
            for (words, &timing) in self.download::<u32>(&ticks)?.chunks(4).zip(pairs) {
                let [begin, end] = [0, 2].map(|low| u64::from(words[low + 1]) << 32 | u64::from(words[low]));
                timings[timing].duration +=
                    Duration::from_nanos((end.saturating_sub(begin) as f64 * nanoseconds) as u64);
            }
        }
        Ok(timings)
    }

    pub(crate) fn note_dispatch(&mut self, kernel: &'static Kernel, tensors: &[&Tensor], multiply_adds: u64) {
        if let Some(profile) = &mut self.profile {
            let bytes = tensors.iter().map(|tensor| tensor.dtype.bytes_of(tensor.len)).collect();
            profile.timings.push(Timing { kernel, bytes, multiply_adds, duration: Duration::ZERO });
        }
    }

    /// For a part of the dispatch that was noted last.
    pub(crate) fn next_stamps(&mut self) -> Result<Option<Stamps>> {
        let Some(used) = self.profile.as_ref().map(|profile| 2 * profile.pairs.len()) else {
            return Ok(None);
        };
        let descriptor =
            wgpu::QuerySetDescriptor { label: None, ty: wgpu::QueryType::Timestamp, count: SET_LEN as u32 };
        let create = |gpu: &mut Self| gpu.device.create_query_set(&descriptor);
        let set =
            used.is_multiple_of(SET_LEN).then(|| self.allocating(8 * SET_LEN as u64, create)).transpose()?;
        Ok(self.profile.as_mut().map(|profile| {
            profile.sets.extend(set);
            profile.pairs.push(profile.timings.len() - 1);
            Stamps(profile.sets[used / SET_LEN].clone(), (used % SET_LEN) as u32)
        }))
    }
}
